"""What the two regressions share: the actions as they see them, and what their weights say about dq0/dh."""

from typing import NamedTuple

import numpy as np

from .value import Standardised


class Moves(NamedTuple):
    """d by (component, path, particle), and the policy's covariance by (component, component, path, particle). Both
    are in units of the root mean square of d."""

    d: np.ndarray
    covariance: np.ndarray

    @classmethod
    def none(cls, size: int, shape: tuple[int, ...]) -> "Moves":
        return cls(np.zeros((size, *shape)), np.zeros((size, size, *shape)))

    def second(self, i: int, j: int) -> np.ndarray:
        """It has mean zero under the policy, and so has the next if the action is normal."""
        return np.asarray(self.d[i] * self.d[j] - self.covariance[i, j])

    def third(self, i: int) -> np.ndarray:
        return np.asarray(self.d[i] * (self.d[i] ** 2 - 3 * self.covariance[i, i]))


class Advantage(NamedTuple):
    """dq0/dh around the policy's mean action, as rates. Arrays end in the axes (path, particle).

    slope, curvature, cubic: its first three derivatives; the last in each component alone.
    together: the further curvature in the population's mean action, by (component, component).
    """

    slope: np.ndarray
    curvature: np.ndarray
    cubic: np.ndarray
    together: np.ndarray


def ones_of(view: Standardised) -> np.ndarray:
    return np.ones((1, *view.variables.shape[1:]), np.float32)


def spread_out(by_path: np.ndarray, view: Standardised) -> np.ndarray:
    return np.broadcast_to(by_path[:, :, None].astype(np.float32), (len(by_path), *view.variables.shape[1:]))
