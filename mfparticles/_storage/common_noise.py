"""The increments of the common noise, as far as they were observed.

An increment of exactly zero was not observed, and nor was any in episodes that lack the array. A control variate must
vanish there. Otherwise dB^2 - dt is a constant, and a regression on it takes away the signal.
"""

import numpy as np

from .._support import fields
from .episodes import Episodes


def increments(episodes: Episodes) -> np.ndarray:
    """dB by (path, interval, component)."""
    shape = episodes.reward.shape
    recorded = episodes.arrays.get(fields.COMMON_NOISE.name)
    return np.zeros((*shape, 1)) if recorded is None or not recorded.size else recorded.reshape(*shape, -1)


def is_observed(noise: np.ndarray) -> np.ndarray:
    """For each increment. As a number, it is the variance of the increment over that of an observed one."""
    return np.asarray(noise != 0)


def centred_products(z: np.ndarray) -> list[np.ndarray]:
    """z_i z_j less its mean, for each j <= i, from standardised increments by (component, ...)."""
    return [z[i] * z[j] - (i == j) * is_observed(z[i]) for i in range(len(z)) for j in range(i + 1)]
