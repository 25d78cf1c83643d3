"""The adjoint of a step: the derivatives of one piece of its final state, by a backward sweep over the same noise.

Each phase is taken as one map from the state before it to the state after, and its backward phase is that map's
pullback. It is the exact derivative of what a run computes, so it holds for every scheme, boundary and kind of average.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..derivatives.pullback import pullback
from ..graph.calculus import replaced
from ..graph.expression import ONE, ZERO, Expr, leaf, walk
from ..graph.layers import WEIGHTS
from .step import Assignments, Backward, Phase, Phases, Stage, Step


class Recall(NamedTuple):
    """What the backward sweep records for each particle, at the start of an action interval.

    values: graphs in the state at that time, and in the first substep's noise.
    adjoints: the state variables and probes whose adjoints are recorded after the values.
    probes: inputs of the first substep whose value is zero. They are in the step only so that they have an adjoint.
    """

    values: Sequence[Expr] = ()
    adjoints: Sequence[Expr] = ()
    probes: Sequence[Expr] = ()


def adjoint(step: Step, objective: Expr, inputs: Sequence[Expr], recall: Recall = Recall()) -> Step:  # noqa: B008
    """Return `step` with backward phases that differentiate `objective` in `inputs` and in the table WEIGHTS.

    objective: shared state, at the horizon. It must not depend on what the phase `observe` assigns.
    inputs: shared inputs. Their derivatives are the backward phases' results. Those in WEIGHTS go to the tally.
    """
    maps = [_composed(phase) for phase in step.phases]
    needed = _needed(maps, objective)
    assert needed.keys().isdisjoint(_composed(step.phases.observe))
    # An adjoint is carried only for state that passes a change of the inputs on to the objective.
    moved = _moved(maps, [*inputs, WEIGHTS, *recall.probes])
    carried = [node for node in step.state if node in needed and node in moved]
    adjoints = {node: leaf(f"adjoint of {node.label}", varying=node.varying) for node in (*carried, *inputs, WEIGHTS)}

    rows = [leaf(f"recalled {i}", varying=True) for i in range(len(recall.values) + len(recall.adjoints))]
    zeros = dict.fromkeys(recall.probes, ZERO)

    def reverse(values: Assignments, after: Assignments) -> Stage:
        seeds = [(values.get(node, node), adjoint, node.varying) for node, adjoint in after.items()]
        sought = [*adjoints, *recall.probes]
        found = dict(zip(sought, pullback(seeds, sought, steep=True), strict=True))
        assignments = {adjoint: found[node] for node, adjoint in adjoints.items()}
        if values is first:
            recalled = [*recall.values, *(found.get(node, ZERO) for node in recall.adjoints)]
            assignments |= zip(rows, recalled, strict=True)
        return Stage(assignments).defining(zeros)

    start, first, later, _, finish = maps
    step = step.with_stages(lambda stage: stage.defining(zeros))
    back = [reverse(values, adjoints) if values else Stage({}) for values in (start, first, later)]
    forward, back, handed = _remembering(step.phases[:3], back)
    last = reverse(finish, {objective: ONE}) if objective in adjoints else Stage(dict.fromkeys(adjoints.values(), ZERO))
    backward = [[Stage({**stage.assignments, **handed})] for stage in (*back, last)]
    return dataclasses.replace(
        step,
        phases=Phases._make([*forward, *step.phases[3:]]),
        backward=Backward(Phases._make([*backward[:3], (), backward[3]]), [adjoints[node] for node in inputs], rows),
    )


def _composed(stages: Phase) -> dict[Expr, Expr]:
    """Return the state after the stages, in terms of the state before them."""
    values: dict[Expr, Expr] = {}
    for stage in stages:
        values |= stage.defining(values).assignments
    return values


def _needed(maps: Sequence[Assignments], objective: Expr) -> dict[Expr, None]:
    """Return the inputs on which the objective depends."""
    found, fresh = {objective: None}, [objective]
    while fresh:
        read = walk(values[node] for values in maps for node in fresh if node in values)
        fresh = [node for node in read if node.op == "input" and node not in found]
        found |= dict.fromkeys(fresh)
    return found


def _moved(maps: Sequence[Assignments], inputs: Iterable[Expr]) -> set[Expr]:
    """Return the nodes that depend on `inputs`."""
    order, found, count = walk(value for values in maps for value in values.values()), set(inputs), -1
    while count < len(found):
        count = len(found)
        for node in order:
            if not found.isdisjoint(node.args):
                found.add(node)
        found.update(target for values in maps for target, value in values.items() if value in found)
    return found


def _remembering(forward: Sequence[Phase], backward: Sequence[Stage]) -> tuple[list[Phase], list[Stage], Assignments]:
    """Store the averages of a forward phase that its backward phase reads, which saves a pass for each.

    The tape holds them with the state before the *next* phase, which is reversed first. So every backward phase copies
    them for the one that runs after it. Return the forward phases, the backward stages, and those copying assignments.
    """
    phases: list[Phase] = []
    stages: list[Stage] = []
    handed: dict[Expr, Expr] = {}
    for phase, back in zip(forward, backward, strict=True):
        own = [[node for node in walk(stage.assignments.values()) if node.op == "average"] for stage in phase]
        composed = [replaced(averages, _composed(phase[:i])) for i, averages in enumerate(own)]
        read = set(walk(back.assignments.values(), {node for averages in composed for node in averages}))
        names: dict[Expr, Expr] = {}
        remembered = []
        for stage, averages, from_start in zip(phase, own, composed, strict=True):
            kept = {}
            for average, as_read in zip(averages, from_start, strict=True):
                if as_read in read and as_read not in names:
                    state, names[as_read] = (leaf(f"{kind} average {len(names)}") for kind in ("kept", "handed"))
                    kept[state], handed[names[as_read]] = average, state
            remembered.append(Stage({**stage.assignments, **kept}))
        phases.append(remembered)
        stages.append(back.defining(names))
    return phases, stages, handed
