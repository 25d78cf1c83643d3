"""The routines of the particle simulator.

Sampled dynamics: on the action grid each particle draws its own action, and holds it until the next grid time.
Relaxed dynamics, their limit on ever finer grids: drift E[b], common loading E[sigma_o], and own covariance
E[sigma sigma'] + Cov(sigma_o), all over the policy. The spread of sigma_o is own noise; it does not load on B.
"""

from typing import Any

import numpy as np

from .._graph.arrays import average, entries, leaves, plain, shaped
from .._graph.calculus import degree, pair_up, substitute
from .._graph.expression import Expr, select, walk
from .._graph.linear_algebra import cholesky
from .._kernel.noise import Purpose, check_range
from .._kernel.program import PARTICLES, SIGN, Draw, Routine
from .bookkeeping import Compiled, Options, assemble, assign, common_noise, interval_records, observations
from .quadrature import expectation
from .schemes import euler, exact, tamed
from .schemes.move import Move
from .system import COEFFICIENTS, DT, RANK, System, interaction_leaves, law_leaves

SCHEMES = {"euler": euler.advance, "tamed": tamed.advance, "exact": exact.advance}


def _over_policy(system: System, graph: Any) -> Any:
    drawn = substitute(graph, pair_up(system.a, system.graphs["action"]))
    return expectation(drawn, system.graphs["action_noise"], system.noise_kind)


def _relaxed_coefficients(system: System) -> list[Any]:
    drift, own, common = (system.graphs[name] for name in COEFFICIENTS)
    mean_common = _over_policy(system, common)
    if degree([*entries(own), *entries(common)], entries(system.a)):
        spread = common - mean_common
        covariance = _over_policy(system, own @ own.T + spread @ spread.T if system.state else own**2 + spread**2)
        own = cholesky(covariance)[0] if system.state else np.sqrt(covariance)
    return [_over_policy(system, drift), own, mean_common]


def _summaries(system: System, x: Any, centre: Any) -> dict[Expr, Expr]:
    """Sums are taken about `centre`, the mean before the move, so a state far from the origin loses no digits."""
    offsets, law = entries(x - centre), law_leaves(system.state)
    shifts = [average(offset) for offset in offsets]
    result = pair_up(law["mean"], centre + shaped(shifts, system.state))
    targets = plain(law["covariance"]).reshape(len(offsets), -1)
    for i, j in zip(*np.triu_indices(len(offsets)), strict=True):
        moment = average(offsets[i] * offsets[j]) - shifts[i] * shifts[j]
        result[targets[i, j]] = select(moment < 0, 0, moment) if i == j else moment  # below zero only by rounding
    moved = pair_up(system.x, x)
    statistics = {name: average(substitute(graph, moved)) for name, graph in system.named("statistic_").items()}
    return {**moved, **result, **assign(statistics)}


def _shocks(system: System, move: Move) -> dict[str, Any]:
    """The parts of an Euler step's change in mean and variance whose conditional expectation is zero."""

    def rate(loading: Any) -> Any:
        return (loading**2).sum(axis=1) if system.state else loading**2

    shock, offset = move.shock, system.x - law_leaves(system.state)["mean"]
    expected = (rate(move.volatility) * (1 - 1 / PARTICLES) + rate(move.common_volatility)) * DT
    spread = average(shock * (2 * offset + shock) - expected) + rate(average(move.common_volatility)) * DT
    return {"shock_mean": average(shock), "shock_variance": spread - average(shock) ** 2}


def _substep(system: System, options: Options, first: bool, draws: dict[Expr, Draw]) -> dict[Expr, Expr]:
    if options.relaxed:
        a, coefficients = _over_policy(system, system.a), _relaxed_coefficients(system)
    else:
        a = system.graphs["action"] if first else system.a
        coefficients = [substitute(system.graphs[name], pair_up(system.a, a)) for name in COEFFICIENTS]

    def mean_of(graph: Any) -> Any:
        return average(_over_policy(system, graph) if options.relaxed else substitute(graph, pair_up(system.a, a)))

    z = _noise("own noise", coefficients[1].shape[1:], Purpose.OWN, draws)
    move = Move(system.x, a, *coefficients, z, SIGN * np.sqrt(DT), common_noise(system))  # type: ignore[call-arg]
    advance = SCHEMES[options.scheme]
    if options.relaxed and options.scheme == "exact" and not exact.serves_relaxed(system, move):
        advance = euler.advance
    result = _summaries(system, advance(system, move), law_leaves(system.state)["mean"])
    if options.keeps_actions or (options.holds and not options.relaxed):
        result |= pair_up(system.a, a)
    entropy = average(system.graphs["entropy"]) if first or options.relaxed else None
    shocks = _shocks(system, move) if options.shocks else {}
    return result | interval_records(system, mean_of, entropy, shocks, opens=first or options.every_substep)


def _noise(name: str, shape: tuple[int, ...], purpose: Purpose, draws: dict[Expr, Draw]) -> Any:
    z = leaves(name, shape, varying=True)
    check_range("noise components", z.size)
    draws.update({node: Draw("normal", purpose, i) for i, node in enumerate(entries(z))})
    return z


def build(system: System, options: Options) -> Compiled:
    noise = entries(system.graphs["action_noise"])
    draws = {node: Draw(system.noise_kind, Purpose.ACTION, i) for i, node in enumerate(noise)}
    x, centre = system.x, leaves("initial mean", system.state)
    if not options.given_particles:
        z = _noise("initial noise", system.state, Purpose.INITIAL, draws)
        x = centre + np.dot(leaves("initial factor", system.state * 2), z)
    moves = [_summaries(system, x, centre), _substep(system, options, True, draws)]
    moves.append(_substep(system, options, False, draws) if options.holds else {})
    used = set(walk(node for graph in system.graphs.values() for node in entries(graph)))
    pairwise = {
        target: value
        for name, graph in system.named("interaction_").items()
        for target, value in pair_up(interaction_leaves(name, graph.shape), graph).items()
        if target in used
    }
    routines = [Routine(move, pairwise, RANK if RANK in used else None) if move else Routine() for move in moves]
    return assemble(system, options, [*routines, observations(system, average)], draws)
