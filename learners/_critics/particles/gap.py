"""The optimality gap, by the critic's own q. It is measured in the actions, so the policy's form does not limit it.

The critic is fitted again on separate groups of paths. A product of two groups' slopes has none of their noise in its
mean, so it tells a true slope from a chance one.
"""

from typing import NamedTuple

import numpy as np

from mfparticles import Estimate
from mfparticles.internal import optimisation
from mfparticles.internal.policies import responses

from .fit import Fitted, Map
from .gibbs import AdvantageSample, ExpectedGain, points_of
from .grid import slopes_lost_to_the_grid
from .step import geometry_of, gradient_of, starting_gradient
from .terms import Advantage

_GROUPS = 4
_FEWEST_PATHS = 16  # with fewer in a group, no gap is reported


class OptimalityGap(NamedTuple):
    """The critic's estimate of what a better policy could gain.

    whole: the optimality gap in continuous time. It adds to `beyond` what the grid and the fit's noise cost.
    beyond: what one step to a feedback of any form would gain on this grid, as far as the episodes show its direction.
    """

    whole: Estimate
    beyond: Estimate


def _group_samples(
    fitted: Fitted, response: responses.Response, mapper: Map, groups: int, *, at_the_mean_law: bool = False
) -> list[AdvantageSample]:
    """Fit the advantage of `response`'s policy on each group of the paths, and sample all at the same points."""
    found, size = fitted.found, fitted.found.paths // groups
    parts = (found.like(found.episodes[i * size : (i + 1) * size]) for i in range(groups))
    return [
        AdvantageSample.of(Fitted(each, response, mapper, fitted.kinks), found, at_the_mean_law=at_the_mean_law)
        for each in parts
    ]


def optimality_gap(fitted: Fitted, response: responses.Response, mapper: Map) -> OptimalityGap | None:
    """Estimate the gap of the policy behind `response` from the `fitted` paths, if they suffice."""
    if fitted.found.paths < _GROUPS * _FEWEST_PATHS or not fitted.explored.any():
        return None
    # Without common noise only small populations differ in their laws, and a large one could gain nothing from that.
    samples = _group_samples(fitted, response, mapper, _GROUPS, at_the_mean_law=not fitted.found.common)
    pooled = Advantage(*(np.mean(each, axis=0) for each in zip(*(s.advantage for s in samples), strict=True)))
    points = points_of(response, samples[0])
    law = points.own_law()
    whole = ExpectedGain(samples[0]._replace(advantage=pooled), law, fitted.scales, fitted.temperature)
    gradients = np.array([gradient_of(whole.like(each), points, law) for each in samples])
    within = optimisation.Prospect.of(gradients, geometry_of(whole, points).metric.direction)

    def gain(slopes: np.ndarray) -> Estimate:
        return optimisation.Prospect.from_products(_products(whole, samples, slopes, points, fitted.temperature)).left

    slopes = np.array([each.advantage.slope for each in samples])
    beyond = gain(slopes)
    # The entropy of a law that is not normal depends on its mean, so only its own parameters show its optimum.
    seen = within.left
    if response.is_normal or not fitted.temperature:
        seen = gain(slopes + slopes_lost_to_the_grid(fitted, samples, law))
    # The policy was fitted to these paths. That put it off by their noise, and took as much from the products.
    gap = Estimate(max(seen.estimate + 2 * within.noise, within.noise), seen.standard_error)
    return OptimalityGap(gap, beyond) if np.isfinite([gap.estimate, beyond.estimate]).all() else None


def _products(
    whole: ExpectedGain,
    samples: list[AdvantageSample],
    slopes: np.ndarray,
    points: responses.Points,
    temperature: float,
) -> np.ndarray:
    """Return by (group, group) the particles' summed gain g d - c d^2 / 2, with g and d from the two groups.

    g is one of the groups' `slopes`, and c the curvature. The step is d = clip(a + g / c) - a. Under a temperature the
    entropy adds a slope and a curvature where the law is truncated, and a condition on the variance.
    """
    law, normal = whole.old, points.truncation(whole.old)
    curvatures = np.array([each.advantage.curvature for each in samples])
    spreads = -np.einsum("gijn,ijn->gin", curvatures, law.covariance)  # twice what the variance costs
    variance = np.einsum("iin->in", law.covariance)
    if temperature and (variance > 0).all():
        slopes = slopes + temperature * (law.mean - normal.location) / normal.variance
        stiffness = whole.diagonal + temperature * np.maximum(1 / variance - 1 / normal.variance, 0)
        of_mean = _summed(slopes * whole.weights, slopes / stiffness) / 2
        # With r the variance over its best, the gain is temperature (r - 1 - log r) / 2. Here `errors` are r - 1.
        errors = spreads / temperature - variance / normal.variance
        excess = np.maximum(errors.mean(axis=0), np.finfo(np.float32).eps)
        factors = temperature * (excess - np.log1p(excess)) / (2 * excess**2)
        of_variance = _summed(errors * factors * whole.weights, errors)
    else:
        # Each group's step is the pooled one, to first order in its own slope. On a bound or a kink that has no effect.
        pooled = slopes.mean(axis=0)
        wanted = whole.wanted(pooled)
        reached = np.clip(wanted, normal.low, normal.high)
        is_free = (reached == wanted) & (wanted != 0)
        steps = reached - law.mean + is_free * (slopes - pooled) / whole.diagonal
        kinks = whole.sample.kinks[:, None] * (
            np.abs(reached) - np.abs(law.mean) + np.sign(reached) * (steps + law.mean - reached)
        )
        of_mean = _summed((slopes - whole.diagonal * steps / 2) * whole.weights, steps)
        of_mean -= np.sum(kinks * whole.weights, axis=(1, 2))
        of_variance = np.sum(np.maximum(spreads.mean(axis=0), 0) * whole.weights) / 2
    return np.asarray((of_mean + of_mean.T) / 2 + of_variance)


def _summed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray(first.reshape(len(first), -1) @ second.reshape(len(second), -1).T)


def is_confirmed(objective: ExpectedGain, points: responses.Points, fitted: Fitted, mapper: Map) -> bool:
    """Cross-validate a step: say whether the direction from one half of the paths rises on the other half.

    points: those of the objective, for the policy that takes the step.
    """
    if fitted.found.paths < 2:
        return False
    halves = _group_samples(fitted, fitted.response, mapper, 2)
    geometry = geometry_of(objective, points)
    first, second = (starting_gradient(objective.like(each), points, geometry) for each in halves)
    return bool(first @ geometry.metric.direction(second) > 0)
