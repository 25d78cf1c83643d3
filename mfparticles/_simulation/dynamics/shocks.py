"""Record the parts of an Euler step's change in mean and variance whose conditional expectation is zero."""

import dataclasses

import numpy as np

from ..._compiler.graph.arrays import Graph, average, only, plain
from ..._compiler.graph.expression import Expr
from ..._compiler.step.equations import DT, Equation
from ..._compiler.step.step import PARTICLES, Phase, Stage, Step
from .queries import law_leaves
from .records import SHOCKS, Records, added_up


def with_shocks(step: Step, every_substep: bool, alive: Expr) -> Step:
    """Record the shocks of the particles that are `alive`, in a step whose actions are settled and whose equation is
    open. What a boundary then does to a particle does not have mean zero, and is left out."""

    def recording(phase: Phase, opens: bool) -> Phase:
        return [
            Stage({**assignments, **(added_up(_shocks(equation, alive), opens) if equation else {})}, equation)
            for assignments, equation in phase
        ]

    first, later = recording(step.phases.first, True), recording(step.phases.later, every_substep)
    return dataclasses.replace(step, phases=step.phases._replace(first=first, later=later))


def _shocks(equation: Equation, alive: Expr) -> Records:
    def rate(loading: Graph) -> Graph:
        return (loading**2).sum(axis=1) if equation.x.shape else loading**2

    loadings = {term.driver: only(alive, term.coefficient) for term in equation.noises}
    moves = [np.dot(plain(loadings[term.driver]), plain(term.factor)) * term.driver.scale for term in equation.noises]
    shock = sum(moves[1:], start=moves[0])
    offset = equation.x - law_leaves(equation.x.shape)["mean"]
    own = sum(rate(loading) for driver, loading in loadings.items() if not driver.is_common)
    common = [loading for driver, loading in loadings.items() if driver.is_common]
    expected = (own * (1 - 1 / PARTICLES) + sum(map(rate, common))) * DT
    spread = average(shock * (2 * offset + shock) - expected) + sum(rate(average(each)) for each in common) * DT
    return dict(zip(SHOCKS, (average(shock), spread - average(shock) ** 2), strict=True))
