"""The paper's Gibbs step, within a family or a free policy.

With dq0/dh quadratic in the action, the Gibbs policy is normal: its mean moves by -slope / curvature, and its variance
is -temperature / curvature. A policy that cannot be that one climbs the same objective,

    sum over particles of exp(-discount t) (E[dq0/dh] + temperature entropy) dt  +  the mean action's own curvature.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfparticles.internal import policies

from .fit import Fitted
from .populations import Populations
from .response import ActionLaw, Inputs, Points, Response
from .terms import Advantage

_POINTS, _MOST_PATHS = 48_000, 384  # on which the actor climbs. The law varies by path, so paths come first
_FLATTEST = 0.1  # of the mean curvature: what a particle is taken to have where the fit gives it less
_RADIUS = 4.0  # root mean squares of the exploration: the furthest that a mean action may move
_ENTROPY_DRAG = 0.15  # of the objective's own curvature in the entropy. A variance then falls at most eightfold a step
_ITERATIONS = 12  # of conjugate gradients. The metric is nearly the Hessian, so most of the gain comes in three
_SETTLED = 1e-3  # of the gain so far


class Sample(NamedTuple):
    """Particles by (time, path, particle), with the critic's `advantage` there. `weights` add up to the discounted
    length of the horizon, and are zero for the absorbed."""

    cloud: policies.Cloud
    weights: np.ndarray
    advantage: Advantage

    @classmethod
    def of(cls, fitted: Fitted, found: Populations) -> "Sample":
        """From the latest paths that were `found`, which are the nearest to the policy's own."""
        count = min(found.paths, _MOST_PATHS)
        paths, kept = slice(-count, None), slice(max(2, _POINTS // (count * len(fitted.intervals))))
        cloud, parts, alive = Inputs(found.episodes).cloud(paths, kept), [], []
        for time, (frame, within, between, _) in enumerate(fitted.intervals):
            view = frame.view(found.crowd(time, paths))
            living = None if view.alive is None else view.alive[:, kept]
            view = view._replace(variables=view.variables[:, :, kept], terms=view.terms[:, :, kept], alive=living)
            own = fitted.within.advantage(frame, view, within / fitted.length, fitted.values[time + 1].own)
            direct = fitted.between.advantage(view, between / fitted.length)
            parts.append([a + b for a, b in zip(own, direct, strict=True)])
            alive.append(np.ones(own.slope.shape[1:]) if living is None else living)
        *by_point, together = (np.array(each) for each in zip(*parts, strict=True))
        flat = (np.moveaxis(each, 0, -3).reshape(*each.shape[1:-2], -1) for each in by_point)
        weights = np.array(alive) * cloud.weights[:, None, None] / alive[0].size
        return cls(cloud, weights, Advantage(*flat, together))  # type: ignore[call-arg]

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


class Objective:
    """Its height is the gain in value that the critic expects over the policy `old`. It is made concave, and steep
    enough that no action leaves the range which was explored. That changes no fixed point."""

    def __init__(self, sample: Sample, old: ActionLaw, scales: np.ndarray, temperature: float) -> None:
        self.sample, self.weights, self.old = sample, sample.weights.ravel(), old
        self.slope, curvature, _, together = sample.advantage
        self._falling, rising = _concave(curvature)
        self._together = _concave(np.moveaxis(together, 0, -1))[0]
        self.stiffness, diagonal = self._falling + rising, np.diag_indices(len(scales))
        self.reach = _RADIUS * scales
        steep = np.abs(self.slope) / self.reach[:, None]
        least = _FLATTEST * sample.mean(self.stiffness[diagonal] + steep)[:, None] + 1e-300
        self.stiffness[diagonal] = np.maximum(self.stiffness[diagonal], np.maximum(steep, least))
        # Where more spread would gain, the gain is taken as linear in the entropy, so that it stays bounded.
        self._by_entropy = temperature + np.einsum("ijn,ijn->n", rising, old.covariance) / len(scales)
        self.of_entropy = (temperature + np.einsum("ijn,ijn->n", self.stiffness, old.covariance) / len(scales)) / len(
            scales
        )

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
        slopes = ActionLaw(self.slope - pull, -self._falling / 2, self._by_entropy - drag)
        height = float(np.where(self.weights > 0, heights, 0) @ self.weights)
        return height if np.isfinite(height) else -np.inf, ActionLaw(*(each * self.weights for each in slopes))


def points_of(response: Response, sample: Sample) -> Points:
    return response.at(sample.cloud.times, sample.cloud.inputs)


Landscape = Callable[[np.ndarray], tuple[float, Callable[[], np.ndarray]]]  # to the height, and its gradient on demand


def ascend(landscape: Landscape, direction_of: Callable[[np.ndarray], np.ndarray], phi: np.ndarray) -> np.ndarray:
    """Preconditioned conjugate gradients, after Polak and Ribiere. A trial without a height is a step too long."""
    height, gradient_there = landscape(phi)
    first, way, before = height, np.zeros_like(phi), None
    for _ in range(_ITERATIONS):
        gradient = gradient_there()
        direction = direction_of(gradient)
        share = max(0.0, direction @ (gradient - before[0]) / before[1]) if before else 0.0
        way = direction + share * way if gradient @ (direction + share * way) > 0 else direction
        before, rate, length = (gradient, gradient @ direction), gradient @ way, 1.0
        if not rate > 0:
            break
        while not (trial := landscape(phi + length * way))[0] > height and length > 1e-4:
            length /= 4
        if not trial[0] > height:
            break
        top = rate * length**2 / (2 * max(rate * length - (trial[0] - height), rate * length / 8))
        if not 0.7 < top / length < 1.4 and (other := landscape(phi + top * way))[0] > trial[0]:
            trial, length = other, top
        gained, phi, (height, gradient_there) = trial[0] - height, phi + length * way, trial
        if gained < _SETTLED * (height - first):
            break
    return phi
