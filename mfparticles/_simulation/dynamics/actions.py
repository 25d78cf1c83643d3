"""The two ways to give a step's action a meaning.

Sampled dynamics: on the action grid each particle draws its own action, and holds it until the next grid time.
Relaxed dynamics, their limit on ever finer grids: drift E[b], common volatility E[sigma_o], and idiosyncratic
covariance E[sigma sigma'] + Cov(sigma_o), all over the policy. The spread of sigma_o does not load on B.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from ..._compiler.graph.arrays import Graph, average, entries, only, plain
from ..._compiler.graph.calculus import degree, pair_up, substitute
from ..._compiler.graph.expression import Expr, lift, walk
from ..._compiler.graph.linear_algebra import cholesky
from ..._compiler.machine.noise import Purpose
from ..._compiler.step.equations import COMMON, DRIFT, IDIOSYNCRATIC, Equation, Term, coefficient_nodes
from ..._compiler.step.step import Assignments, Control, Stage, Step
from ..._support.errors import ModelError

Meaning = Callable[[Graph], Graph]  # from a graph in the input `a` to what it is to stand for


def sampled(step: Step, *, apart: bool = False) -> Step:
    """Draw and hold the actions. `apart` draws them in a stage of their own, for a scheme that tries other states."""
    control = step.control
    assert control
    holds = bool(step.phases.later)

    def taking(a: Graph, held: Assignments, stage: Stage) -> Stage:
        meaning = functools.partial(substitute, replacements={**pair_up(control.a, a), **held})
        if not stage.equation:
            return stage
        equation = dataclasses.replace(stage.equation.mapped(meaning), a=a)
        stage = stage._replace(assignments={**stage.assignments, **(held if holds else {})})
        return _acting(stage, control, equation, meaning, holds or _is_recorded(step, control))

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
        if not stage.equation:
            return stage
        equation = dataclasses.replace(_relaxed_equation(stage.equation, over_policy), rates=control.entropy)
        return _acting(stage, control, equation, over_policy, _is_recorded(step, control))

    return dataclasses.replace(step.with_stages(relax), control=None)


def _is_recorded(step: Step, control: Control) -> bool:
    return not set(entries(control.a)).isdisjoint(step.recorded(varying=True))


def _acting(stage: Stage, control: Control, equation: Equation, meaning: Meaning, stores: bool) -> Stage:
    """Return the stage under another `equation`, with its averages defined. `stores` keeps the action as state."""

    def over_the_active(node: Expr) -> Expr:
        """Average with 0 for absorbed particles. A shared value needs no pass, but may be NaN once all are absorbed."""
        return average(only(control.active, node)) if node.varying else only(control.share, node * control.share)

    def averaged(integrands: Sequence[tuple[Graph, Graph]]) -> dict[Expr, Expr]:
        found = (pair_up(inputs, meaning(graph)) for inputs, graph in integrands)
        return {node: over_the_active(value) for each in found for node, value in each.items()}

    action = pair_up(control.a, only(control.active, equation.a)) if stores else {}
    law = averaged(control.law)  # after the policy's average, whose quadrature must not reach into other particles
    own = {node: lift(only(control.active, meaning(graph))) for node, graph in control.own.items()}
    averages = averaged(control.averages)
    rates = {node: averages.pop(node) for node in list(averages) if node in control.rates}
    stage = stage.defining(averages).defining(law)
    equation = dataclasses.replace(equation, rates={**equation.rates, **rates, **own})
    return Stage({**stage.assignments, **action}, equation.defining(law))


def _is_controlled(equation: Equation, *terms: Term) -> bool:
    return degree(coefficient_nodes(list(terms)), entries(equation.a)) > 0


def _relaxed_equation(equation: Equation, over_policy: Meaning) -> Equation:
    for term in equation.noises:
        if term.driver not in (IDIOSYNCRATIC, COMMON) and _is_controlled(equation, term):
            raise ModelError(f"there are no relaxed dynamics for a {term.driver.coefficient} that reads the action")
    own, common = equation[IDIOSYNCRATIC].coefficient, equation[COMMON].coefficient
    mean_common = over_policy(common)
    if _is_controlled(equation, *equation.noises):
        spread = common - mean_common
        if equation.x.shape:
            own = cholesky(plain(over_policy(plain(own) @ plain(own).T + spread @ spread.T)))[0]
        else:
            own = np.sqrt(over_policy(own**2 + spread**2))
    changes = {DRIFT: over_policy(equation[DRIFT].coefficient), IDIOSYNCRATIC: own, COMMON: mean_common}
    limit = Equation(equation.variable, equation.with_coefficients(changes).terms, over_policy(equation.a))
    return dataclasses.replace(limit, own_step=equation.own_step) if _own_step_serves(equation, limit) else limit


def _own_step_serves(equation: Equation, limit: Equation) -> bool:
    """Return whether the model's own `step` can run the relaxed dynamics. It can only if it reads from `s` each
    coefficient that relaxing changes, and does not compute it from the action."""
    if equation.own_step is None or limit[IDIOSYNCRATIC].draws.shape != equation[IDIOSYNCRATIC].draws.shape:
        return False
    inputs, read = equation.step_inputs(), set(walk(entries(equation.own_step)))
    controlled = {term.driver for term in equation.terms if _is_controlled(equation, term)}
    if COMMON in controlled:
        controlled.add(IDIOSYNCRATIC)
    return all(not read.isdisjoint(entries(inputs[driver.coefficient])) for driver in controlled)
