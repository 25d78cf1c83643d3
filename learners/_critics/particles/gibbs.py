"""The objective of the paper's Gibbs step, for a parametric or a free policy.

With dq0/dh quadratic in the action, the Gibbs policy is normal: its mean moves by -slope / curvature, and its variance
is -temperature / curvature. A policy that cannot be that one maximises the same objective,

    sum over particles of exp(-discount t) (E[dq0/dh] + temperature entropy) dt  +  the mean action's own curvature.
"""

import copy
from typing import NamedTuple

import numpy as np

from mfparticles.internal.policies import responses

from .fit import Fitted
from .populations import Populations
from .terms import Advantage

_POINTS, _MOST_PATHS = 48_000, 384  # the size of the objective's sample. The law varies by path, so paths come first
_FLATTEST = 0.1  # no particle's curvature is taken to be below this share of the mean one
_RADIUS = 4.0  # a mean action moves by at most so many root mean squares of the exploration
_ROUNDED = 0.05  # a kink is rounded off over this share of the exploration, so that the objective has a gradient
# The share of the curvature in the entropy that is added, so a variance falls at most eightfold a step.
_ENTROPY_DRAG = 0.15


class AdvantageSample(NamedTuple):
    """A sample of particles by (time, path, particle), with the critic's `advantage` at each.

    weights: these add up to the discounted length of the horizon, and are zero for the absorbed.
    kinks: the reward's coefficients of -|a|, which the advantage leaves out.
    """

    visited: responses.PilotSample
    weights: np.ndarray
    advantage: Advantage
    paths: slice
    kinks: np.ndarray

    @classmethod
    def of(cls, fitted: Fitted, found: Populations, *, at_the_mean_law: bool = False) -> "AdvantageSample":
        """Sample the latest paths that were `found`, which are the nearest to the policy's own.

        at_the_mean_law: leave out how the advantage varies with each population's own law.
        """
        count = min(found.paths, _MOST_PATHS)
        paths, kept = slice(-count, None), slice(max(2, _POINTS // (count * len(fitted.intervals))))
        visited = responses.PolicyInputs(found.episodes).sample(paths, kept)
        parts, alive = [], []
        for time, (frame, within, between, _) in enumerate(fitted.intervals):
            view = frame.view(found.snapshot(time, paths))
            view = frame.at_the_mean_law(view) if at_the_mean_law else view
            living = None if view.alive is None else view.alive[:, kept]
            view = view._replace(variables=view.variables[:, :, kept], terms=view.terms[:, :, kept], alive=living)
            own = fitted.within.advantage(frame, view, within / fitted.length, fitted.values[time + 1].own)
            direct = fitted.between.advantage(view, between / fitted.length)
            parts.append([a + b for a, b in zip(own, direct, strict=True)])
            alive.append(np.ones(own.slope.shape[1:]) if living is None else living)
        *by_point, together = (np.array(each) for each in zip(*parts, strict=True))
        flat = (np.moveaxis(each, 0, -3).reshape(*each.shape[1:-2], -1) for each in by_point)
        weights = np.array(alive) * visited.weights[:, None, None] / alive[0].size
        return cls(visited, weights, Advantage(*flat, together), paths, fitted.kinks)  # type: ignore[call-arg]

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return the weighted mean over the points, which are the last axis."""
        return np.asarray(values @ self.weights.ravel() / (self.weights.sum() or 1.0))


def _concave(curvatures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split matrices by (component, component, point) into N and P, both semidefinite, with matrix = P - N."""
    if len(curvatures) == 1:
        return np.maximum(-curvatures, 0), np.maximum(curvatures, 0)
    values, axes = np.linalg.eigh(np.moveaxis(curvatures, -1, 0))
    falling = np.einsum("nik,nk,njk->ijn", axes, np.maximum(-values, 0), axes)
    return falling, curvatures + falling


class ExpectedGain:
    """The gain in value that the critic expects of a law of actions, over the law `old`.

    It is made concave, and curved enough that no action leaves the range which was explored. That changes no fixed
    point.
    """

    def __init__(
        self, sample: AdvantageSample, old: responses.ActionLaw, scales: np.ndarray, temperature: float
    ) -> None:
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
        spread_cost = np.einsum("ijn,ijn->n", self.stiffness, old.covariance)
        self.of_entropy = (temperature + spread_cost / len(scales)) / len(scales)

    def like(self, sample: AdvantageSample) -> "ExpectedGain":
        """Return the same objective under another fit of the critic, on the same points."""
        return ExpectedGain(sample, self.old, self._scales, self._temperature)

    def _size(self, mean: np.ndarray) -> np.ndarray:
        """Return the absolute value, rounded off near zero."""
        return np.asarray(np.sqrt(mean**2 + (_ROUNDED * self._scales[:, None]) ** 2))

    def wanted(self, slope: np.ndarray | None = None) -> np.ndarray:
        """Return the best mean action at each point, were there no bounds. A kink thresholds it softly.

        slope: takes the place of the advantage's.
        """
        smooth = self.old.mean + (self.slope - self._kink_slope if slope is None else slope) / self.diagonal
        return np.asarray(np.sign(smooth) * np.maximum(np.abs(smooth) - self._kinks / self.diagonal, 0))

    def confined(self, low: np.ndarray, high: np.ndarray) -> "ExpectedGain":
        """Return an objective whose best actions lie between these, or at the old ones if those do not."""
        other, mean = copy.copy(self), self.old.mean
        other.slope = self.diagonal * (np.clip(self.wanted(), np.minimum(low, mean), np.maximum(high, mean)) - mean)
        other._kinks, other._kink_slope = 0 * self._kinks, 0 * self._kink_slope
        return other

    def __call__(self, law: responses.ActionLaw) -> tuple[float, responses.ActionLaw]:
        """Return the gain, and its derivatives in the `law` at each point."""
        old, shape = self.old, self.sample.weights.shape
        move, warming = law.mean - old.mean, law.entropy - old.entropy
        shift = np.mean(move.reshape(-1, *shape) * (self.sample.weights > 0), axis=3, keepdims=True)
        shared = np.broadcast_to(np.einsum("ijt,jtpn->itpn", self._together, shift), (len(move), *shape))
        pull = np.einsum("ijn,jn->in", self.stiffness, move) + shared.reshape(move.shape)
        drag = 2 * _ENTROPY_DRAG * self.of_entropy * warming
        values = np.sum((self.slope - pull / 2) * move, axis=0) + (self._by_entropy - drag / 2) * warming
        values -= np.einsum("ijn,ijn->n", self._falling, law.covariance - old.covariance) / 2
        if self._kinks.any():
            size = self._size(law.mean)
            values -= np.sum(self._kinks * (size - self._old_size) + self._kink_slope * move, axis=0)
            pull += self._kinks * law.mean / size + self._kink_slope
        slopes = responses.ActionLaw(self.slope - pull, -self._falling / 2, self._by_entropy - drag)
        value = float(np.where(self.weights > 0, values, 0) @ self.weights)
        return value if np.isfinite(value) else -np.inf, responses.ActionLaw(*(each * self.weights for each in slopes))


def points_of(response: responses.Response, sample: AdvantageSample) -> responses.Points:
    return response.at(sample.visited.times, sample.visited.inputs)
