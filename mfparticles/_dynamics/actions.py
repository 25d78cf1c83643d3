"""The two ways to give a step's action a meaning.

Sampled dynamics: on the action grid each particle draws its own action, and holds it until the next grid time.
Relaxed dynamics, their limit on ever finer grids: drift E[b], common loading E[sigma_o], and own covariance
E[sigma sigma'] + Cov(sigma_o), all over the policy. The spread of sigma_o is own noise; it does not load on B.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from .._graph.arrays import Graph, average, entries, only, plain
from .._graph.calculus import degree, pair_up, substitute
from .._graph.expression import Expr, lift, walk
from .._graph.linear_algebra import cholesky
from .._machine.noise import Purpose
from .._step.step import Assignments, Control, Motion, Stage, Step
from .system import COEFFICIENTS, step_leaves

Meaning = Callable[[Graph], Graph]  # from a graph in the input `a` to what it is to stand for


def sampled(step: Step, *, apart: bool = False) -> Step:
    """apart: draw the actions in a stage of their own, for a scheme that tries other states under the same action."""
    control = step.control
    assert control
    holds = bool(step.phases.later)

    def taking(a: Graph, held: Assignments, stage: Stage) -> Stage:
        meaning = functools.partial(substitute, replacements={**pair_up(control.a, a), **held})
        if not stage.motion:
            return stage
        coefficients = {name: meaning(getattr(stage.motion, name)) for name in COEFFICIENTS}
        stage = stage._replace(assignments={**stage.assignments, **(held if holds else {})})
        motion = stage.motion._replace(a=a, **coefficients)  # type: ignore[union-attr]
        return _acting(stage, control, motion, meaning, holds or _is_recorded(step, control))

    def holding(stage: Stage) -> Stage:
        moving = {target: value for target, value in stage.assignments.items() if target not in control.frozen}
        return taking(control.a, {}, stage._replace(assignments=moving))

    opening = [stage.defining(control.entropy) for stage in step.phases.first]
    if apart:
        drawn = Stage({**pair_up(control.a, control.action), **control.held})
        first = [drawn, *(taking(control.a, {}, stage) for stage in opening)]
    else:
        first = [taking(control.action, control.held, stage) for stage in opening]
    phases = step.phases._replace(first=first, later=[*map(holding, step.phases.later)])
    closed = dataclasses.replace(step, phases=phases, control=None)
    return closed.drawing(control.noise, control.noise_kind, Purpose.ACTION)


def relaxed(step: Step) -> Step:
    control = step.control
    assert control

    def over_policy(graph: Graph) -> Graph:
        return control.over_policy(substitute(graph, control.held))

    def relax(stage: Stage) -> Stage:
        if not stage.motion:
            return stage
        motion = _relaxed_motion(stage.motion, over_policy)._replace(rates=control.entropy)
        return _acting(stage, control, motion, over_policy, _is_recorded(step, control))

    return dataclasses.replace(step.with_stages(relax), control=None)


def _is_recorded(step: Step, control: Control) -> bool:
    return not set(entries(control.a)).isdisjoint(step.recorded(varying=True))


def _acting(stage: Stage, control: Control, motion: Motion, meaning: Meaning, stores: bool) -> Stage:
    """The stage under another motion. `stores` makes its action a part of the state."""

    def over_the_active(node: Expr) -> Expr:
        """What all particles share needs no pass over them. It may be NaN once none is active."""
        return average(only(control.active, node)) if node.varying else only(control.share, node * control.share)

    def averaged(integrands: Sequence[tuple[Graph, Graph]]) -> dict[Expr, Expr]:
        found = (pair_up(inputs, meaning(graph)) for inputs, graph in integrands)
        return {node: over_the_active(value) for each in found for node, value in each.items()}

    action = pair_up(control.a, only(control.active, motion.a)) if stores else {}
    law = averaged(control.law)  # after the policy's average, whose quadrature must not reach into other particles
    own = {node: lift(only(control.active, meaning(graph))) for node, graph in control.own.items()}
    averages = averaged(control.averages)
    rates = {node: averages.pop(node) for node in list(averages) if node in control.rates}
    stage, motion = stage.defining(averages).defining(law), motion._replace(rates={**motion.rates, **rates, **own})
    return Stage({**stage.assignments, **action}, motion.defining(law))


def _relaxed_motion(motion: Motion, over_policy: Meaning) -> Motion:
    own, mean_common = motion.volatility, over_policy(motion.common_volatility)
    if degree([*entries(own), *entries(motion.common_volatility)], entries(motion.a)):
        spread = motion.common_volatility - mean_common
        if motion.x.shape:
            own = cholesky(plain(over_policy(plain(own) @ plain(own).T + spread @ spread.T)))[0]
        else:
            own = np.sqrt(over_policy(own**2 + spread**2))
    limit = Motion(motion.x, over_policy(motion.a), over_policy(motion.drift), own, mean_common)
    return limit._replace(own_step=motion.own_step) if _own_step_serves(motion, limit) else limit


def _own_step_serves(motion: Motion, limit: Motion) -> bool:
    """A step that works from the action alone knows nothing of the relaxed coefficients. It serves only if it reads
    from `s` each coefficient that relaxing changes."""
    if motion.own_step is None or limit.z.shape != motion.z.shape:
        return False
    inputs, read = step_leaves(motion), set(walk(entries(motion.own_step)))
    controlled = {name for name in COEFFICIENTS if degree(entries(getattr(motion, name)), entries(motion.a))}
    if "common_volatility" in controlled:
        controlled.add("volatility")
    return all(not read.isdisjoint(entries(inputs[name])) for name in controlled)
