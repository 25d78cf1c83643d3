"""Maximise a function whose gradient is known: the direction and the step search, in a loop."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import numpy as np

from ..._storage.episodes import Estimate
from .direction import Curvature
from .metric import Metric
from .search import step_length


class Evaluated(Protocol):
    """The objective at one point. The gradient is asked for only where a step ends."""

    @property
    def gradient(self) -> np.ndarray: ...

    def over(self, other: Self) -> Estimate:
        """Return this value of the objective minus that at another point."""


Objective = Callable[[np.ndarray], Evaluated | None]  # None stands for a point without a value


class Ascent(NamedTuple):
    """Where `maximise` ended. It has `settled` if no further step gains, or promises the least that was asked."""

    parameters: np.ndarray
    curvature: Curvature
    gain: float
    settled: bool


def maximise(
    objective: Objective,
    start: np.ndarray,
    here: Evaluated,
    metric: Metric,
    curvature: Curvature,
    *,
    steps: int,
    least: float = 0.0,
    share: float = 0.0,
) -> Ascent:
    """Take at most so many `steps` of L-BFGS from `start`, where the objective is `here`. Stop after a step that gains
    less than `least`, or than this `share` of the gain so far, if the next one promises no more."""
    parameters, gain, gained = start, 0.0, math.inf
    for _ in range(steps):
        step, negligible = curvature.step(metric, here.gradient), max(least, share * gain)
        rise = float(step @ here.gradient)
        if not rise > 0 or max(rise / 2, gained) < negligible:
            return Ascent(parameters, curvature, gain, settled=True)
        length, there = _searched(objective, parameters, step, here, negligible)
        if there is None and len(curvature.moves):  # A step that ignores the stored pairs may still gain
            curvature = curvature.forgotten()
            continue
        if there is None:
            return Ascent(parameters, curvature, gain, settled=True)
        curvature = curvature.learnt(metric, length * step, here.gradient - there.gradient)
        parameters, here, gained = parameters + length * step, there, there.over(here).estimate
        gain += gained
    return Ascent(parameters, curvature, gain, settled=False)


def _searched(
    objective: Objective, start: np.ndarray, step: np.ndarray, here: Evaluated, least: float
) -> tuple[float, Evaluated | None]:
    trials: dict[float, Evaluated | None] = {0.0: None}

    def gain_at(length: float) -> Estimate:
        trial = trials[length] = objective(start + length * step)
        return Estimate(-math.inf, 0.0) if trial is None else trial.over(here)

    length = step_length(gain_at, float(step @ here.gradient), least)
    return length, trials[length]
