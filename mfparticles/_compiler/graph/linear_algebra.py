"""Factorisations of small matrices of nodes, unrolled."""

import numpy as np

from .arrays import elementwise, plain
from .expression import ONE, ZERO, Expr, lift, select

_SINGULAR = 1e-13  # a pivot with |pivot| <= _SINGULAR * its diagonal entry is zero but for rounding


def cholesky(matrix: np.ndarray) -> tuple[np.ndarray, Expr]:
    """Return the lower factor of a positive semi-definite matrix, and whether the matrix is indefinite instead."""
    size, indefinite = len(matrix), ZERO
    factor = np.full((size, size), ZERO, dtype=object)
    for j in range(size):
        pivot = lift(matrix[j, j] - sum(factor[j, :j] ** 2))
        singular = abs(pivot) <= _SINGULAR * matrix[j, j] if j else pivot == 0
        indefinite = select(singular, indefinite, select(pivot < 0, 1, indefinite))
        factor[j, j] = select(singular, 0, np.sqrt(pivot))
        inverse = select(singular, 0, 1 / factor[j, j])
        for i in range(j + 1, size):
            rest = matrix[i, j] - sum(factor[i, :j] * factor[j, :j])
            factor[i, j] = rest * inverse
            # Under a zero pivot, a semi-definite matrix has only zeros, by the Cauchy-Schwarz inequality.
            remains = rest * rest > 10 * _SINGULAR * abs(matrix[i, i] * matrix[j, j])
            indefinite = select(singular, select(remains, 1, indefinite), indefinite)
    return factor, indefinite


def solve(matrix: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, Expr, Expr]:
    """Return the solution, the determinant and whether a pivot is zero, by Gaussian elimination with row pivoting."""
    size, determinant, singular = len(matrix), ONE, ZERO
    rows = list(np.column_stack([plain(matrix), plain(right)]))
    for j in range(size):
        for i in range(j + 1, size):
            swap = abs(rows[i][j]) > abs(rows[j][j])
            rows[i], rows[j] = elementwise(select, swap, rows[j], rows[i]), elementwise(select, swap, rows[i], rows[j])
            determinant = select(swap, -determinant, determinant)
        pivot = rows[j][j]
        determinant, singular = determinant * pivot, select(pivot == 0, 1, singular)
        for i in range(j + 1, size):
            rows[i] = rows[i] - select(pivot == 0, 0, rows[i][j] / pivot) * rows[j]
    solution = plain(rows)[:, size:]
    for j in reversed(range(size)):
        solution[j] = (solution[j] - sum(rows[j][k] * solution[k] for k in range(j + 1, size))) / rows[j][j]
    return solution.reshape(plain(right).shape), determinant, singular
