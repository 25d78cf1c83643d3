"""Choose how widely particles act around the policy.

If the width is too small, the actions' effects drown in noise. If it is too large, dq0/dh is not a cubic over the
range.
"""

import numpy as np

from mfparticles import Policy

from .fit import LATEST, Fitted
from .gibbs import ExpectedGain

_SIGNAL = 0.4  # the width is such that an action's effect is this share of the noise in one particle's target
_MOST_CUBIC = 0.25  # over one width, the cubic term is at most this share of the linear and quadratic ones
_OF_THE_SLOPE = 0.25  # the share of a slope that counts. Most of it is noise, or will be gone after the step
_NARROWEST = 0.05  # the width lies between this share of the actions' size and all of it
_FASTEST = (1 / 3, 4.0)  # the range of factors by which the width may change from one episode to the next
# The ranges of the four parameters that `Exploring` has for each component, in its order. They are drawn for each path.
RANGES = (
    (0.6, 1.4),  # the width, relative to the usual one. Its differences show what the spread does to the others
    (0.0, 1.0),  # the shift that all particles share, in widths
    (0.3, 3.0),  # its frequency, in radians an interval. One that soon turns shows the mean action's effect alone
    (0.0, 2 * np.pi),  # its phase
)


def parameters(policy: Policy, widths: np.ndarray, uniforms: np.ndarray, step: float) -> np.ndarray:
    """Return the parameters of `Exploring(policy)` by path, from `uniforms` by (path, component, range).

    step: the length of the interval to which the frequency refers.
    """
    low, high = np.transpose(RANGES) / [1, 1, step, 1]
    drawn = low + (high - low) * uniforms
    drawn[:, :, 0] *= widths
    return np.hstack([drawn.reshape(len(drawn), -1), np.tile(policy.parameters, (len(drawn), 1))])


def next_widths(fitted: Fitted, objective: ExpectedGain, latest: np.ndarray) -> np.ndarray:
    """Return the next episode's width for each component of the action, given the `latest` ones."""
    sample = objective.sample

    def size(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.sqrt(sample.mean(values**2)))

    slope, curvature, cubic, _ = sample.advantage
    slope, curvature, cubic = map(size, (slope, np.einsum("iin->in", curvature), cubic))
    noises = np.array([each.noise for each in fitted.intervals])
    order = np.argsort(noises)  # the median over time, since a poor fit at some times is no reason to go wider
    noise = noises[order[np.searchsorted(np.cumsum(sample.visited.weights[order]), sample.visited.weights.sum() / 2)]]
    # The positive roots of  slope w + curvature w^2 = signal,
    # and of  cubic w^3 / 6 = most (slope w + curvature w^2 / 2).
    lasting = _OF_THE_SLOPE * slope
    wanted = 2 * _SIGNAL * noise / (lasting + np.sqrt(lasting**2 + 4 * curvature * _SIGNAL * noise) + 1e-300)
    half = _MOST_CUBIC * curvature / 2
    widest = 3 * (half + np.sqrt(half**2 + 2 / 3 * cubic * _MOST_CUBIC * slope)) / (cubic + 1e-300)
    # Where an action saturates, a wider exploration shows less curvature, and would call for a wider one still.
    # Without noise the states spread only by the exploration, and a narrower one would call for less still.
    unit = fitted.response.units(LATEST)
    usual = np.maximum(size(objective.old.mean), unit)
    wanted = np.clip(np.minimum(wanted, widest), _NARROWEST * usual, usual)
    before = np.where(latest > 0, latest, fitted.scales)
    wanted = np.clip(wanted, *np.multiply.outer(_FASTEST, before))
    return np.where(fitted.explored, wanted, unit)
