"""A metric says how long a step of the parameters is. With the Gauss-Newton matrix as the metric, the steepest ascent
does not depend on the parametrisation: Amari, "Natural Gradient Works Efficiently in Learning"."""

from typing import Protocol

import numpy as np

_COLLINEAR = 1e-7  # An eigenvalue below this share of the largest, at a unit diagonal, gets no step


class Metric(Protocol):
    def direction(self, gradient: np.ndarray) -> np.ndarray:
        """Return the inverse of the metric, times the gradient."""


class DenseMetric:
    """A positive semidefinite `matrix`, plus a diagonal `ridge`. It is the same in any units of the parameters.

    unidentified: the parameters whose entries in the matrix are zero. No step moves them.
    """

    def __init__(self, matrix: np.ndarray, ridge: np.ndarray | float = 0.0) -> None:
        sizes = np.sqrt(matrix.diagonal())
        self.unidentified = tuple(np.flatnonzero(~(sizes > 0)).tolist())
        units = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        values, axes = np.linalg.eigh(np.nan_to_num(matrix * np.outer(units, units)))
        seen = axes[:, values > _COLLINEAR * values[-1]] * units[:, None]
        ridged = matrix + np.diag(np.broadcast_to(ridge, len(matrix)))
        self._inverse = seen @ np.linalg.pinv(seen.T @ ridged @ seen) @ seen.T

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        return np.asarray(self._inverse @ gradient)
