"""The step of the moment simulator: the limit of infinitely many particles, for a model whose mean and variance
follow closed equations. It has shared state but no particles, and runs on the same driver.

An average over the population is exact here if its integrand is at most quadratic in x, and is refused if not.
"""

import math

import numpy as np

from ..._compiler.derivatives.pullback import gradient
from ..._compiler.graph.arrays import AnyGraph, Graph, average, entries
from ..._compiler.graph.calculus import degree, pair_up, substitute
from ..._compiler.graph.expression import ZERO, Expr, leaf, select, walk
from ..._compiler.step.equations import DT
from ..._compiler.step.step import TIME, FiniteCheck, Phases, Stage, Step
from ..._support.errors import ModelError
from . import records
from .drawing import initial_leaves
from .queries import ACTION_STATISTIC, STATISTIC
from .records import Keeping
from .system import System

_X, _MEAN, _VARIANCE, _DB = leaf("x", varying=True), leaf("mean"), leaf("variance"), leaf("dB")
_SIGN_CHECK = FiniteCheck("negative variance", leaf("variance check"))
_NEEDS_MORE = (
    "the moment simulator knows only the mean and the variance, but a statistic, reward, record or "
    "the policy here needs more of the population: use the particle simulator"
)


def _with_law_of_control(system: System, graph: AnyGraph) -> AnyGraph:
    """Return the graph with each action statistic's inputs replaced by the average that they stand for."""
    for each in system.computed(ACTION_STATISTIC):
        graph = substitute(graph, pair_up(each.inputs, average(each.integrand)))
    return graph


def _close(system: System, graph: AnyGraph) -> AnyGraph:
    """Return the graph with each population average written in terms of the mean and the variance."""
    closed: dict[Expr, Expr] = {}
    graph = _with_law_of_control(system, graph)
    for node in walk(entries(graph)):
        if node.op == "average":
            integrand = system.policy.averaged(system.a, substitute(node.args[0], closed))
            ends = [substitute(integrand, {_X: _MEAN + side * np.sqrt(_VARIANCE)}) for side in (-1, 1)]
            if ends[0].varying or degree([integrand], [_X]) > 2:
                raise ModelError(_NEEDS_MORE)
            closed[node] = 0.5 * (ends[0] + ends[1]) if integrand.varying else integrand
    graph = substitute(graph, closed)
    if any(node.varying for node in walk(entries(graph))):  # a quantile is uniform, but is made from the particles
        raise ModelError(_NEEDS_MORE)
    return graph


def _summaries(system: System, mean: Expr, variance: Expr) -> dict[Expr, Expr]:
    law = {_MEAN: mean, _VARIANCE: variance}
    result: dict[Expr, Expr] = {}
    for each in system.computed(STATISTIC):
        result |= pair_up(each.inputs, substitute(_close(system, average(each.integrand)), law))
    return {**law, **result, _SIGN_CHECK.state: select(variance < 0, math.nan, 0)}


def _shocks(moments: Graph, before: dict[Expr, Expr]) -> records.Records:
    """Expand `moments` about `before`, and return the terms in dB and dB^2 - dt, whose conditional mean is zero."""
    derivatives = [gradient(moment, _DB)[0] for moment in entries(moments)]
    curvature = substitute(gradient(derivatives[1], _DB)[0], before)
    mean, variance = (substitute(derivative, before) * _DB for derivative in derivatives)
    return dict(zip(records.SHOCKS, (mean, variance + 0.5 * curvature * (_DB**2 - DT)), strict=True))


def _substep(system: System, keeping: Keeping, *, fresh: bool, opens: bool) -> Stage:
    """Return one substep. Under held actions it is one longer step from the law at which they were `fresh`."""
    assert system.moments is not None
    moments = _close(system, system.moments)
    statistics = [node for each in system.computed(STATISTIC) for node in entries(each.inputs)]
    held = {node: leaf(f"held {node.label}") for node in (TIME, _MEAN, _VARIANCE, *statistics, DT, _DB)}
    before = {**{node: node for node in held}, DT: ZERO, _DB: ZERO} if fresh else held
    after = {**before, DT: before[DT] + DT, _DB: before[_DB] + _DB}
    integrands = records.integrands(system) if opens else {records.REWARD: system.reward}
    read = walk(node for graph in integrands.values() for node in entries(_with_law_of_control(system, graph)))
    if not fresh and not set(read).isdisjoint(entries(system.a)):
        raise ModelError("averages of held actions between grid times need the particle simulator, or substeps=1")
    averages = {field: _close(system, average(graph)) for field, graph in integrands.items()}
    entropy = _close(system, average(system.policy.entropy)) if fresh else None
    result = records.interval_records(system, averages, entropy, opens)
    result |= records.added_up(_shocks(moments, before) if keeping.shocks else {}, opens)
    result |= {held[node]: value for node, value in after.items()}
    return Stage(result | _summaries(system, *entries(substitute(moments, after))))


def moment_step(system: System, keeping: Keeping, *, holds: bool, relaxed: bool) -> Step:
    """Return the step. If it `holds`, an action outlasts a substep, but in the relaxed dynamics each is fresh."""
    mean, deviation = entries(initial_leaves(()))
    moves = Phases(
        start=[Stage(_summaries(system, mean, deviation**2))],
        first=[_substep(system, keeping, fresh=True, opens=True)],
        later=[_substep(system, keeping, fresh=relaxed, opens=keeping.every_substep)] if holds else (),
    )
    return records.recording_step(
        system, keeping, moves, lambda graph: _close(system, average(graph)), checks=[_SIGN_CHECK]
    )
