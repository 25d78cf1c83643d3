"""Never worse: a candidate takes the place of the best so far only if it passes an acceptance test."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..._storage.episodes import Estimate

SIGNIFICANT = 2.0  # standard errors
T = TypeVar("T")


def paired_gain(returns: np.ndarray, others: np.ndarray) -> Estimate:
    """From two policies' returns on the same paths. One that is not finite loses, also to another that is not."""
    if not (np.isfinite(returns).all() and np.isfinite(others).all()):
        return Estimate(math.inf if np.isfinite(returns).all() else -math.inf, 0.0)
    size = float(np.abs(returns - others).max()) or 1.0  # The squares of a ruinous policy's returns would overflow
    scaled = Estimate.of((returns - others) / size)
    return Estimate(scaled.estimate * size, scaled.standard_error * size)


def wins(gain: Estimate) -> bool:
    return bool(gain.estimate > SIGNIFICANT * gain.standard_error)


def loses(gain: Estimate, allowance: float = math.inf) -> bool:
    """One ruinous path makes a loss of about one standard error, however large it is. So a loss beyond the
    `allowance` is never put down to noise."""
    return bool(gain.estimate < -min(SIGNIFICANT * gain.standard_error, allowance))


class Best(NamedTuple, Generic[T]):
    """The best so far, and its gain over the start: the sum of the gains that were accepted."""

    point: T
    gain: float = 0.0

    def challenged(self, candidate: T, gain: Estimate, accepts: Callable[[Estimate], bool]) -> "Best[T]":
        """`gain` is the candidate's over this one, on paths that had no say in either."""
        return Best(candidate, self.gain + gain.estimate) if accepts(gain) else self
