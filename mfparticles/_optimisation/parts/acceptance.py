"""The acceptance test, which a candidate must pass to take the place of the best so far."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..._storage.episodes import Estimate

SIGNIFICANT = 2.0  # A difference is significant if it exceeds so many standard errors
T = TypeVar("T")


def paired_gain(returns: np.ndarray, others: np.ndarray) -> Estimate:
    """Estimate the mean of `returns - others`, which are two policies' returns on the same paths. If `returns` are not
    all finite the gain is minus infinity, whatever `others` are."""
    if not (np.isfinite(returns).all() and np.isfinite(others).all()):
        return Estimate(math.inf if np.isfinite(returns).all() else -math.inf, 0.0)
    size = float(np.abs(returns - others).max()) or 1.0  # The squares of a ruinous policy's returns would overflow
    scaled = Estimate.of((returns - others) / size)
    return Estimate(scaled.estimate * size, scaled.standard_error * size)


def wins(gain: Estimate) -> bool:
    return bool(gain.estimate > SIGNIFICANT * gain.standard_error)


def loses(gain: Estimate, tolerance: float = math.inf) -> bool:
    """Return whether a loss is significant, or beyond the `tolerance`. One ruinous path makes a loss of only about one
    standard error, however large it is, so a large loss is never put down to noise."""
    return bool(gain.estimate < -min(SIGNIFICANT * gain.standard_error, tolerance))


class Best(NamedTuple, Generic[T]):
    """The best so far, and its gain over the start: the sum of the gains that were accepted."""

    point: T
    gain: float = 0.0

    def challenged(self, candidate: T, gain: Estimate, accepts: Callable[[Estimate], bool]) -> "Best[T]":
        """Return the new best. `gain` is the candidate's over this one, on paths to which neither was fitted."""
        return Best(candidate, self.gain + gain.estimate) if accepts(gain) else self
