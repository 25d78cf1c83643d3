"""Chebyshev's nodes, and the change between values at them and coefficients: Trefethen, "Approximation Theory and
Approximation Practice". With p nodes the last two coefficients are about the error of interpolation."""

import numpy as np

from ...machine.intrinsics import inner
from .products import NODES

_P, _DEGREE, _NODE = np.ogrid[: NODES + 1, :NODES, :NODES]
_ANGLES = np.pi * (_NODE + 0.5) / np.maximum(_P, 1)
POINTS = np.cos(_ANGLES[:, 0])  # by (p, node)
_TO_SERIES = np.cos(_DEGREE * _ANGLES) * np.where(_DEGREE, 2, 1) / np.maximum(_P, 1)  # by (p, degree, node)
# [0] takes moments to the weights of the nodes, and [1] values to coefficients. Each is by (p, from, to).
_CHANGES = np.array([_TO_SERIES, _TO_SERIES.swapaxes(1, 2)])
TO_WEIGHTS, TO_SERIES = range(2)


@inner
def _multiply(product: np.ndarray, left: np.ndarray, right: np.ndarray, rows: int, terms: int) -> None:
    product[:rows] = 0.0
    for i in range(rows):
        for k in range(terms):
            factor = left[i, k]
            for j in range(NODES):
                product[i, j] += factor * right[k, j]


@inner
def change(way: int, square: np.ndarray, p: int, q: int, spare: np.ndarray) -> None:
    """Transform both axes of `square[:q, :p]` in place. TO_WEIGHTS and TO_SERIES are each other's transposes."""
    _multiply(spare, square, _CHANGES[way, p], q, p)
    _multiply(square, _CHANGES[1 - way, q], spare, q, q)


@inner
def tail_of(square: np.ndarray, p: int) -> float:
    """Return the largest of the last two coefficients, along any row or column of the values `square[:p, :p]`."""
    largest = 0.0
    for degree in range(p - 2, p):
        weights = _TO_SERIES[p, degree]
        for i in range(p):
            row = column = 0.0
            for j in range(p):
                row, column = row + weights[j] * square[i, j], column + weights[j] * square[j, i]
            largest = max(largest, abs(row), abs(column))
    return largest


@inner
def error_of(series: np.ndarray, p: int, q: int) -> float:
    """Estimate a series' error as twice what its next two degrees would add, if they kept the last rate of decay."""
    last = before = 0.0
    for b in range(q):
        for a in range(p):
            from_end = min(p - 1 - a if p > 1 else NODES, q - 1 - b if q > 1 else NODES)
            last, before = last + abs(series[b, a]) * (from_end < 2), before + abs(series[b, a]) * (2 <= from_end < 4)
    is_short = 1 < p < 8 or 1 < q < 8  # the two before are then the bulk of the series, and tell no rate
    return 2 * last * (last / before if last < before and not is_short else 1.0)
