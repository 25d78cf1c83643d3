"""The times of a regular grid. Each is the double nearest to its true value, so one that should be whole is whole."""

import functools
from fractions import Fraction

import numpy as np


@functools.lru_cache(maxsize=256)
def step_ratio(horizon: float, steps: int) -> tuple[float, float]:
    """Return (top, bottom) such that grid time k is (k * top) / bottom. If the horizon was typed as a decimal or a
    fraction, both are whole numbers, and only the division rounds."""
    typed = Fraction(horizon).limit_denominator(10**6)
    top, bottom = (typed.numerator, typed.denominator) if float(typed) == horizon else (horizon, 1)
    return float(top), float(bottom * steps)


def grid_times(horizon: float, steps: int, indices: np.ndarray | int | None = None) -> np.ndarray:
    """Return all the grid's times, or those with these `indices`. The compiled loop computes the same doubles."""
    top, bottom = step_ratio(horizon, steps)
    indices = np.arange(steps + 1) if indices is None else indices
    return np.where(indices == steps, horizon, indices * top / bottom)
