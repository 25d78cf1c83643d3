"""The mirror image: each action interval is also taken, from the same state and actions, under the opposite noise."""

import dataclasses
from collections.abc import Collection

from ..._support.fields import Kind
from ..graph.arrays import entries, like
from ..graph.calculus import replaced
from ..graph.expression import Expr, leaf, walk
from .step import Assignments, Phase, Phases, Stage, Step


def mirrored(step: Step, also: Collection[Kind] = ()) -> Step:
    """The image has a twin of each piece of state that changes along a path. `also` are recorded for it, beside
    the kinds that always are."""
    start, first, later, observe, finish = step.phases
    changing = _targets([*first, *later, *observe, *finish])
    twins = {node: leaf(f"mirror {node.label}", varying=node.varying, finite=node.data) for node in changing}
    opposite = {node: draw.antithetic(node) for node, draw in step.draws.items() if draw.antithetic}

    def with_image(stage: Stage, apart: Assignments) -> Stage:
        """`apart` are the twins that have left the path."""
        images = replaced(stage.assignments.values(), {**apart, **opposite})
        return Stage({**stage.assignments, **dict(zip(map(twins.__getitem__, stage.assignments), images, strict=True))})

    def copies(readers: Phase, but: Phase = ()) -> Assignments:
        read = set(walk(value for stage in readers for value in stage.assignments.values())) - set(_targets(but))
        return {twin: node for node, twin in twins.items() if node in read}

    opening = [with_image(stage, {node: twins[node] for node in _targets(first[:i])}) for i, stage in enumerate(first)]
    opening[0] = Stage({**opening[0].assignments, **copies([*later, *observe, *finish], but=first)})
    rest = ([with_image(stage, twins) for stage in phase] for phase in (later, observe, finish))
    outputs = {
        field._replace(mirror=True): like(graph, [twins[node] for node in entries(graph)])
        for field, graph in step.outputs.items()
        if field.kind.mirrored or field.kind in also
    }
    checks = (
        each
        for check in step.checks
        for each in (check, *([check._replace(state=twins[check.state])] if check.state in twins else []))
    )
    return dataclasses.replace(
        step,
        phases=Phases([*start, Stage(copies(observe))], opening, *rest),  # the first time is observed too
        outputs={**step.outputs, **outputs},
        checks=list(checks),
    )


def _targets(stages: Phase) -> list[Expr]:
    return list(dict.fromkeys(target for stage in stages for target in stage.assignments))
