"""The paper's Gibbs step, within a family or a free policy.

With dq0/dh quadratic in the action, the Gibbs policy is normal: its mean moves by -slope / curvature, and its variance
is -temperature / curvature. A policy that cannot be that one climbs the same objective,

    sum over particles of exp(-discount t) (E[dq0/dh] + temperature entropy) dt  +  the mean action's own curvature.
"""

import copy
from typing import NamedTuple

import numpy as np

from mfparticles.internal import policies

from .fit import Fitted
from .populations import Populations
from .response import ActionLaw, Points, PolicyInputs, Response
from .terms import Advantage

_POINTS, _MOST_PATHS = 48_000, 384  # on which the actor climbs. The law varies by path, so paths come first
_FLATTEST = 0.1  # of the mean curvature: what a particle is taken to have where the fit gives it less
_RADIUS = 4.0  # root mean squares of the exploration: the furthest that a mean action may move
_ROUNDED = 0.05  # of the exploration: the width over which the objective rounds a kink off, so that it has a gradient
_ENTROPY_DRAG = 0.15  # of the objective's own curvature in the entropy. A variance then falls at most eightfold a step


class AdvantageSample(NamedTuple):
    """Particles by (time, path, particle), with the critic's `advantage` there. `weights` add up to the discounted
    length of the horizon, and are zero for the absorbed. The advantage leaves out the reward's `kinks`."""

    cloud: policies.PilotSample
    weights: np.ndarray
    advantage: Advantage
    paths: slice
    kinks: np.ndarray

    @classmethod
    def of(cls, fitted: Fitted, found: Populations, *, at_the_mean_law: bool = False) -> "AdvantageSample":
        """From the latest paths that were `found`, which are the nearest to the policy's own.

        at_the_mean_law: leave out how the advantage varies with each population's own law.
        """
        count = min(found.paths, _MOST_PATHS)
        paths, kept = slice(-count, None), slice(max(2, _POINTS // (count * len(fitted.intervals))))
        cloud, parts, alive = PolicyInputs(found.episodes).cloud(paths, kept), [], []
        for time, (frame, within, between, _) in enumerate(fitted.intervals):
            view = frame.view(found.crowd(time, paths))
            view = frame.at_the_mean_law(view) if at_the_mean_law else view
            living = None if view.alive is None else view.alive[:, kept]
            view = view._replace(variables=view.variables[:, :, kept], terms=view.terms[:, :, kept], alive=living)
            own = fitted.within.advantage(frame, view, within / fitted.length, fitted.values[time + 1].own)
            direct = fitted.between.advantage(view, between / fitted.length)
            parts.append([a + b for a, b in zip(own, direct, strict=True)])
            alive.append(np.ones(own.slope.shape[1:]) if living is None else living)
        *by_point, together = (np.array(each) for each in zip(*parts, strict=True))
        flat = (np.moveaxis(each, 0, -3).reshape(*each.shape[1:-2], -1) for each in by_point)
        weights = np.array(alive) * cloud.weights[:, None, None] / alive[0].size
        return cls(cloud, weights, Advantage(*flat, together), paths, fitted.kinks)  # type: ignore[call-arg]

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Over the points, which are the last axis."""
        return np.asarray(values @ self.weights.ravel() / (self.weights.sum() or 1.0))


def _concave(curvatures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Matrices by (component, component, point), as the sizes of their negative and of their positive part."""
    if len(curvatures) == 1:
        return np.maximum(-curvatures, 0), np.maximum(curvatures, 0)
    values, axes = np.linalg.eigh(np.moveaxis(curvatures, -1, 0))
    falling = np.einsum("nik,nk,njk->ijn", axes, np.maximum(-values, 0), axes)
    return falling, curvatures + falling


class ExpectedGain:
    """Its height is the gain in value that the critic expects over the policy `old`. It is made concave, and steep
    enough that no action leaves the range which was explored. That changes no fixed point."""

    def __init__(self, sample: AdvantageSample, old: ActionLaw, scales: np.ndarray, temperature: float) -> None:
        self.sample, self.weights, self.old = sample, sample.weights.ravel(), old
        self._scales, self._temperature = scales, temperature
        smooth_slope, curvature, _, together = sample.advantage
        self._kinks = sample.kinks[:, None]
        self._old_size = self._size(old.mean)
        self._kink_slope = -self._kinks * old.mean / self._old_size
        self.slope = smooth_slope + self._kink_slope
        self._falling, rising = _concave(curvature)
        self._together = _concave(np.moveaxis(together, 0, -1))[0]
        self.stiffness, diagonal = self._falling + rising, np.diag_indices(len(scales))
        self.reach = _RADIUS * scales
        steep = np.abs(self.slope) / self.reach[:, None]
        least = _FLATTEST * sample.mean(self.stiffness[diagonal] + steep)[:, None] + 1e-300
        self.stiffness[diagonal] = np.maximum(self.stiffness[diagonal], np.maximum(steep, least))
        self.diagonal = self.stiffness[diagonal]
        # Where more spread would gain, the gain is taken as linear in the entropy, so that it stays bounded.
        self._by_entropy = temperature + np.einsum("ijn,ijn->n", rising, old.covariance) / len(scales)
        self.of_entropy = (temperature + np.einsum("ijn,ijn->n", self.stiffness, old.covariance) / len(scales)) / len(
            scales
        )

    def like(self, sample: AdvantageSample) -> "ExpectedGain":
        """Under another fit of the critic, on the same points."""
        return ExpectedGain(sample, self.old, self._scales, self._temperature)

    def _size(self, mean: np.ndarray) -> np.ndarray:
        """The absolute value, rounded off near zero."""
        return np.asarray(np.sqrt(mean**2 + (_ROUNDED * self._scales[:, None]) ** 2))

    def wanted(self, slope: np.ndarray | None = None) -> np.ndarray:
        """The best mean action at each point, were there no bounds. A kink thresholds it softly.

        slope: takes the place of the advantage's.
        """
        smooth = self.old.mean + (self.slope - self._kink_slope if slope is None else slope) / self.diagonal
        return np.asarray(np.sign(smooth) * np.maximum(np.abs(smooth) - self._kinks / self.diagonal, 0))

    def confined(self, low: np.ndarray, high: np.ndarray) -> "ExpectedGain":
        """With slopes that lead no further than these actions, or than the old policy's where that lies beyond."""
        other, mean = copy.copy(self), self.old.mean
        other.slope = self.diagonal * (np.clip(self.wanted(), np.minimum(low, mean), np.maximum(high, mean)) - mean)
        other._kinks, other._kink_slope = 0 * self._kinks, 0 * self._kink_slope
        return other

    def __call__(self, law: ActionLaw) -> tuple[float, ActionLaw]:
        """With its derivatives in the law at each point."""
        old, shape = self.old, self.sample.weights.shape
        move, warming = law.mean - old.mean, law.entropy - old.entropy
        shift = np.mean(move.reshape(-1, *shape) * (self.sample.weights > 0), axis=3, keepdims=True)
        shared = np.broadcast_to(np.einsum("ijt,jtpn->itpn", self._together, shift), (len(move), *shape))
        pull = np.einsum("ijn,jn->in", self.stiffness, move) + shared.reshape(move.shape)
        drag = 2 * _ENTROPY_DRAG * self.of_entropy * warming
        heights = np.sum((self.slope - pull / 2) * move, axis=0) + (self._by_entropy - drag / 2) * warming
        heights -= np.einsum("ijn,ijn->n", self._falling, law.covariance - old.covariance) / 2
        if self._kinks.any():
            size = self._size(law.mean)
            heights -= np.sum(self._kinks * (size - self._old_size) + self._kink_slope * move, axis=0)
            pull += self._kinks * law.mean / size + self._kink_slope
        slopes = ActionLaw(self.slope - pull, -self._falling / 2, self._by_entropy - drag)
        height = float(np.where(self.weights > 0, heights, 0) @ self.weights)
        return height if np.isfinite(height) else -np.inf, ActionLaw(*(each * self.weights for each in slopes))


def points_of(response: Response, sample: AdvantageSample) -> Points:
    return response.at(sample.cloud.times, sample.cloud.inputs)
