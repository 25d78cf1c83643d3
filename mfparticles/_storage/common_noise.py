"""The increments of the common noise, as far as they were observed.

An increment of exactly zero counts as not observed, and so do all in episodes that lack the array. A control variate
must vanish there. Otherwise dB^2 - dt is a constant, and a regression on it takes away the signal.
"""

import numpy as np

from .._support import fields
from .episodes import Episodes


def increments(episodes: Episodes) -> np.ndarray:
    """Return dB by (path, interval, component), with zeros if it was not recorded."""
    shape = episodes.reward.shape
    recorded = episodes.arrays.get(fields.COMMON_NOISE.name)
    return np.zeros((*shape, 1)) if recorded is None or not recorded.size else recorded.reshape(*shape, -1)


def is_observed(noise: np.ndarray) -> np.ndarray:
    """Return whether each increment was observed. As 1 or 0, this is the variance of the standardised increment."""
    return np.asarray(noise != 0)


def centred_products(z: np.ndarray) -> list[np.ndarray]:
    """Return z_i z_j minus its mean for each j <= i, from standardised increments z by (component, ...)."""
    return [z[i] * z[j] - (i == j) * is_observed(z[i]) for i in range(len(z)) for j in range(i + 1)]
