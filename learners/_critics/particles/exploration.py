"""How widely particles act around the policy. Too narrow, and the actions' effects drown in noise; too wide, and dq0/dh
is no longer a low polynomial over the range."""

import numpy as np

from mfparticles import Policy
from mfparticles.internal import policies

from .fit import LATEST, Fitted
from .gibbs import ExpectedGain
from .response import Response

_SIGNAL = 0.4  # the width is such that an action's effect is this share of the noise in one particle's target
_MOST_CUBIC = 0.25  # of the slope's and the curvature's effects together, over one width
_OF_THE_SLOPE = 0.25  # what a slope's effect counts for. Most of one is noise, or will be gone after the step
_NARROWEST = 0.05  # of the size of the actions, which is the widest
_FASTEST = (1 / 3, 4.0)  # by which the width may change from one episode to the next
_BY_PATH = (0.6, 1.4)  # the range of a path's width. Their differences show what the spread does to the others
_TURNS = (0.3, 3.0)  # radians for each interval. A shift that soon turns shows the mean action's effect, and no other


def parameters(policy: Policy, widths: np.ndarray, uniforms: np.ndarray, step: float) -> np.ndarray:
    """Those of `Exploring(policy)` by path, from `uniforms` by (path, component, dial). `step` is an interval."""
    low, high = np.transpose([_BY_PATH, (0, 1), np.divide(_TURNS, step), (0, 2 * np.pi)])
    dials = low + (high - low) * uniforms
    dials[:, :, policies.DIALS.index("width")] *= widths
    return np.hstack([dials.reshape(len(dials), -1), np.tile(policy.parameters, (len(dials), 1))])


def next_widths(fitted: Fitted, objective: ExpectedGain, latest: np.ndarray) -> np.ndarray:
    """By component. `latest` are the widths so far."""
    sample = objective.sample

    def size(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.sqrt(sample.mean(values**2)))

    slope, curvature, cubic, _ = sample.advantage
    slope, curvature, cubic = size(slope), size(np.einsum("iin->in", curvature)), size(cubic)
    noises = np.array([each.noise for each in fitted.intervals])
    order = np.argsort(noises)  # the median over time, since a poor fit at some times is no reason to go wider
    noise = noises[order[np.searchsorted(np.cumsum(sample.cloud.weights[order]), sample.cloud.weights.sum() / 2)]]
    # The positive roots of  slope w + curvature w^2 = signal,
    # and of  cubic w^3 / 6 = most (slope w + curvature w^2 / 2).
    lasting = _OF_THE_SLOPE * slope
    wanted = 2 * _SIGNAL * noise / (lasting + np.sqrt(lasting**2 + 4 * curvature * _SIGNAL * noise) + 1e-300)
    half = _MOST_CUBIC * curvature / 2
    widest = 3 * (half + np.sqrt(half**2 + 2 / 3 * cubic * _MOST_CUBIC * slope)) / (cubic + 1e-300)
    # Where an action saturates, a wider exploration shows less curvature, and would call for a wider one still.
    # Without noise the states spread only by the exploration, and a narrower one would call for less still.
    unit = unit_of(fitted.response)
    usual = np.maximum(size(objective.old.mean), unit)
    wanted = np.clip(np.minimum(wanted, widest), _NARROWEST * usual, usual)
    before = np.where(latest > 0, latest, fitted.scales)
    wanted = np.clip(wanted, *np.multiply.outer(_FASTEST, before))
    return np.where(fitted.explored, wanted, unit)


def unit_of(response: Response) -> np.ndarray:
    """A size for each component of a policy's action, where nothing else gives one.

    A free policy knows its own. A family's is the larger of two root mean squares: of its own actions, and of the
    change in its mean that a unit of its median parameter makes.
    """
    if response.layout:
        return np.array(response.layout.link.unit)
    cloud = response.inputs.cloud(LATEST, slice(2))
    points = response.at(cloud.times, cloud.inputs)
    effects = np.sqrt(np.mean(points.jacobian()[:-1] ** 2, axis=2))
    by_parameters = [np.median(each[each > 0]) if each.any() else 0.0 for each in effects]
    law = points.law(response.policy.parameters)
    sizes = np.maximum(by_parameters, np.sqrt(np.mean(law.mean**2 + np.einsum("iin->in", law.covariance), axis=1)))
    return np.where(sizes > 0, sizes, 1.0)
