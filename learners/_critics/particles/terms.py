"""What the two regressions share: the actions as they see them, and what their weights say about dq0/dh."""

from typing import NamedTuple

import numpy as np

from .value import Standardised


class Moves(NamedTuple):
    """The actions' deviations d from the policy's mean, and the policy's covariance V, in root mean squares of d.

    The axes are (component, path, particle), and V has two of components.
    """

    d: np.ndarray
    covariance: np.ndarray

    @classmethod
    def none(cls, size: int, shape: tuple[int, ...]) -> "Moves":
        return cls(np.zeros((size, *shape)), np.zeros((size, size, *shape)))

    def second(self, i: int, j: int) -> np.ndarray:
        """Return d_i d_j - V_ij, which has mean zero under the policy."""
        return np.asarray(self.d[i] * self.d[j] - self.covariance[i, j])

    def third(self, i: int) -> np.ndarray:
        """Return the Hermite polynomial d_i^3 - 3 V_ii d_i, which has mean zero under a normal policy."""
        return np.asarray(self.d[i] * (self.d[i] ** 2 - 3 * self.covariance[i, i]))


class Advantage(NamedTuple):
    """The Taylor coefficients of dq0/dh around the policy's mean action. Arrays end in the axes (path, particle).

    slope, curvature, cubic: the first three derivatives in the action; the last in each component alone.
    together: the further curvature in the population's mean action, by (component, component).
    """

    slope: np.ndarray
    curvature: np.ndarray
    cubic: np.ndarray
    together: np.ndarray


def ones_of(view: Standardised) -> np.ndarray:
    return np.ones((1, *view.variables.shape[1:]), np.float32)


def for_each_particle(by_path: np.ndarray, view: Standardised) -> np.ndarray:
    return np.broadcast_to(by_path[:, :, None].astype(np.float32), (len(by_path), *view.variables.shape[1:]))
