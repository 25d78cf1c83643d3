"""Antithetic steps: each action interval is also taken, from the same state and actions, under the opposite noise."""

import dataclasses
from collections.abc import Collection

from ..._support.fields import Kind
from ..graph.arrays import entries, like
from ..graph.calculus import pair_up, replaced
from ..graph.expression import Expr, leaf, walk
from .step import Assignments, Phase, Phases, Stage, Step


def with_antithetic(step: Step, also: Collection[Kind]) -> Step:
    """Give each state variable that changes along a path an antithetic partner.
    The partners' values are recorded for the kinds of output that declare it, and for those in `also`."""
    start, first, later, observe, finish = step.phases
    changing = _targets([*first, *later, *observe, *finish])
    partners = {node: leaf(f"mirror {node.label}", varying=node.varying, finite=node.data) for node in changing}
    opposite = {node: draw.antithetic(node) for node, draw in step.draws.items() if draw.antithetic}

    def paired(stage: Stage, apart: Assignments) -> Stage:
        """Add the partners' assignments. `apart` has the partners that already differ from the path's own state."""
        values = replaced(stage.assignments.values(), {**apart, **opposite})
        return Stage({**stage.assignments, **pair_up([partners[node] for node in stage.assignments], values)})

    def copies(readers: Phase, but: Phase = ()) -> Assignments:
        """Set the partners that `readers` read to the path's own state, except for those that `but` assigns."""
        read = set(walk(value for stage in readers for value in stage.assignments.values())) - set(_targets(but))
        return {partner: node for node, partner in partners.items() if node in read}

    opening = [paired(stage, {node: partners[node] for node in _targets(first[:i])}) for i, stage in enumerate(first)]
    opening[0] = Stage({**opening[0].assignments, **copies([*later, *observe, *finish], but=first)})
    rest = ([paired(stage, partners) for stage in phase] for phase in (later, observe, finish))
    outputs = {
        field._replace(mirror=True): like(graph, [partners[node] for node in entries(graph)])
        for field, graph in step.outputs.items()
        if field.kind.antithetic or field.kind in also
    }
    checks = []
    for check in step.checks:
        checks += [check, check._replace(state=partners[check.state])] if check.state in partners else [check]
    return dataclasses.replace(
        step,
        phases=Phases([*start, Stage(copies(observe))], opening, *rest),  # the first time is observed too
        outputs={**step.outputs, **outputs},
        checks=checks,
    )


def _targets(stages: Phase) -> list[Expr]:
    return list(dict.fromkeys(target for stage in stages for target in stage.assignments))
