"""The routines of the moment simulator: the limit of infinitely many particles, for a model whose mean and variance
follow closed equations. It has registers but no particles, and runs on the same driver.

An average over the population is exact here if its integrand is at most quadratic in x, and is refused if not.
"""

import math
from typing import Any

import numpy as np

from .._errors import ModelError
from .._graph.arrays import average, entries, leaves
from .._graph.calculus import degree, gradient, pair_up, substitute
from .._graph.expression import ZERO, Expr, leaf, select, walk
from .._kernel.program import TIME, Routine
from .bookkeeping import Compiled, Options, assemble, assign, interval_records, observations
from .quadrature import expectation
from .system import DT, System

_MEAN, _VARIANCE, _DB = leaf("mean"), leaf("variance"), leaf("dB")
_SIGN_CHECK = leaf("variance check")


def _close(system: System, graph: Any) -> Any:
    """`graph` with each population average written in terms of the mean and the variance."""
    closed: dict[Expr, Expr] = {}
    for node in walk(entries(graph)):
        if node.op == "average":
            integrand = substitute(node.args[0], closed)
            integrand = substitute(integrand, pair_up(system.a, system.graphs["action"]))
            integrand = expectation(integrand, system.graphs["action_noise"], system.noise_kind)
            ends = [substitute(integrand, {system.x: _MEAN + side * np.sqrt(_VARIANCE)}) for side in (-1, 1)]
            if ends[0].varying or degree([integrand], [system.x]) > 2:
                raise ModelError(
                    "the moment simulator knows only the mean and the variance, but a statistic, reward, record or "
                    "the policy here needs more of the population: use the particle simulator"
                )
            closed[node] = 0.5 * (ends[0] + ends[1]) if integrand.varying else integrand
    return substitute(graph, closed)


def _summaries(system: System, mean: Expr, variance: Expr) -> dict[Expr, Expr]:
    law = {_MEAN: mean, _VARIANCE: variance}
    statistics = {name: _close(system, average(graph)) for name, graph in system.named("statistic_").items()}
    result = assign({name: substitute(value, law) for name, value in statistics.items()})
    return {**law, **result, _SIGN_CHECK: select(variance < 0, math.nan, 0)}


def _shocks(step: Any, before: dict[Expr, Expr]) -> dict[str, Any]:
    """The terms in dB and dB^2 - dt, whose conditional expectation is zero, of `step` expanded about `before`."""
    slopes = [gradient(moment, _DB)[0] for moment in entries(step)]
    curvature = substitute(gradient(slopes[1], _DB)[0], before)
    mean, variance = (substitute(slope, before) * _DB for slope in slopes)
    return {"shock_mean": mean, "shock_variance": variance + 0.5 * curvature * (_DB**2 - DT)}


def _substep(system: System, options: Options, first: bool) -> dict[Expr, Expr]:
    """While actions are held, each substep is one longer step from the law at which they were drawn."""
    step, fresh = _close(system, system.graphs["moments"]), first or options.relaxed
    statistics = [node for name, g in system.named("statistic_").items() for node in entries(leaves(name, g.shape))]
    held = {node: leaf(f"held {node.label}") for node in (TIME, _MEAN, _VARIANCE, *statistics, DT, _DB)}
    before = {**{node: node for node in held}, DT: ZERO, _DB: ZERO} if fresh else held
    after = {**before, DT: before[DT] + DT, _DB: before[_DB] + _DB}
    opens = first or options.every_substep

    def mean_of(graph: Any) -> Any:
        if not fresh and degree(entries(graph), entries(system.a)):
            raise ModelError("averages of held actions between grid times need the particle simulator, or substeps=1")
        return _close(system, average(graph))

    entropy = mean_of(system.graphs["entropy"]) if fresh else None
    result = interval_records(system, mean_of, entropy, _shocks(step, before) if options.shocks else {}, opens)
    result |= {held[node]: value for node, value in after.items()}
    return result | _summaries(system, *substitute(step, after))


def build(system: System, options: Options) -> Compiled:
    start = _summaries(system, leaf("initial mean"), leaf("initial factor") ** 2)
    moves = [start, _substep(system, options, True), _substep(system, options, False) if options.holds else {}]
    routines = [*map(Routine, moves), observations(system, lambda graph: _close(system, average(graph)))]
    return assemble(system, options, routines, checks={"negative variance": _SIGN_CHECK})
