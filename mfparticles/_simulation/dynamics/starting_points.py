"""The values that a system's inputs have where a run starts, at which its functions are checked."""

import math
from collections.abc import Callable

import numpy as np

from ..._compiler.graph.arrays import entries
from ..._compiler.graph.expression import Expr
from ..._compiler.graph.interpreter import Values
from ..._compiler.graph.layers import WEIGHTS
from ..._compiler.machine import noise
from ..._compiler.step.equations import COMMON, DT
from ..._compiler.step.step import PARTICLES, TIME, Schedule
from ..._compiler.tracing.probes import REAL, TestPoints
from ..._modelling.starts import GIVEN, Start
from ..._support.grid import grid_times
from .drawing import on_points, sample
from .queries import INTERACTION, RANK, STATISTIC, law_leaves
from .sides import ABSORBED
from .system import TEMPERATURE, System

_MOST_TIMES = 2**16  # A branch on the time is sought among at most so many times of the grid


def _spaced(count: int, wanted: int) -> np.ndarray:
    return np.linspace(0, count - 1, wanted).round().astype(int)


def _particles(start: Start, schedule: Schedule) -> np.ndarray:
    """Return a few of the first path's particles, by (coordinate, particle). Given ones span their whole range."""
    if start.kind != GIVEN:
        return sample(start, REAL, schedule.seed, schedule.first_path)
    given = start.columns()
    return given[:, np.argsort(given[0])[_spaced(given.shape[1], REAL)]]


def _finite(value: np.ndarray) -> np.ndarray:
    """Replace what is not finite by 1. The run reports a NaN in one function, and the others are still checked."""
    return np.where(np.isfinite(value), value, 1.0)


def sound_parameters(system: System, test_points: TestPoints) -> Callable[[np.ndarray], np.ndarray]:
    """Return a test of parameters by (trial, parameter): has the policy a finite entropy at all the test points? At
    temperature zero minus infinity passes too, as it does in a run."""
    entropy, lowest = system.policy.entropy, -np.inf if test_points.values[TEMPERATURE] == 0 else np.finfo(float).min

    def is_sound(trials: np.ndarray) -> np.ndarray:
        values: Values = {node: np.resize(value, REAL * len(trials)) for node, value in test_points.values.items()}
        values |= dict(zip(entries(system.phi), np.repeat(trials, REAL, axis=0).T, strict=True))
        found = on_points(entropy, values, REAL * len(trials))[0].reshape(len(trials), REAL)
        return np.asarray(((lowest <= found) & (found < np.inf)).all(axis=1))

    return is_sound


def starting_points(
    system: System, known: dict[Expr, float], start: Start, phi: np.ndarray, schedule: Schedule
) -> TestPoints:
    x, law, random = _particles(start, schedule), law_leaves(system.state), np.random.default_rng(0)
    own = phi[: system.policy_size]
    fine, others = schedule.fine_steps, entries(system.y)
    times = grid_times(schedule.horizon, fine, _spaced(fine, min(fine, _MOST_TIMES)))
    values: Values = {**known, TIME: times[_spaced(len(times), REAL)], DT: schedule.horizon / fine}
    values |= {PARTICLES: schedule.particles, ABSORBED: start.absorbed}
    values |= dict(zip(entries(system.x), x, strict=True))
    values |= {entries(each.inputs)[0]: (x[0][:, None] >= x[0]).mean(axis=1) for each in system.computed(RANK)}
    for inputs, numbers in ((law["mean"], start.mean[0]), (law["covariance"], start.covariance[0]), (system.phi, own)):
        values |= dict(zip(entries(inputs), _finite(np.ravel(numbers)), strict=True))
    for _, _, targets, graph, _ in system.computed(STATISTIC):
        found = [_finite(value).mean() for value in on_points(graph, values, REAL)]
        values |= dict(zip(entries(targets), found, strict=True))
    pairs = {**known, **dict(zip(entries(system.x), np.repeat(x, REAL, axis=1), strict=True))}
    pairs |= dict(zip(others, np.tile(x, REAL), strict=True))
    for _, _, targets, graph, _ in system.computed(INTERACTION):
        found = [_finite(value).reshape(REAL, REAL).mean(axis=1) for value in on_points(graph, pairs, REAL**2)]
        values |= dict(zip(entries(targets), found, strict=True))
    for i, node in enumerate(entries(system.policy.noise)):
        values[node] = noise.draw(system.policy.noise_kind, schedule.seed, noise.Purpose.ACTION, REAL, component=i)
    actions = on_points(system.policy.action, {**values, WEIGHTS: phi}, REAL)
    values |= dict(zip(entries(system.a), map(_finite, actions), strict=True))
    values |= dict(zip(others, x[:, ::-1], strict=True))
    for node in entries(system.equation[COMMON].draws):
        values[node] = math.sqrt(values[DT]) * random.normal(size=REAL)
    grids = {TIME: times, DT: np.array([values[DT]]), PARTICLES: np.array([float(schedule.particles)])}
    return TestPoints(values, grids, dict(zip(others, entries(system.x), strict=True)))
