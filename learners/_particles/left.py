"""What is left to gain, by the critic's own q. The critic is fitted again on separate groups of paths, whose
differences show how much of any slope is noise."""

import itertools
from typing import NamedTuple

import numpy as np

from mfparticles import Estimate

from .fit import Fitted, Map
from .gibbs import Objective, Sample, points_of
from .metric import metric_of
from .populations import Populations
from .response import Response
from .terms import Advantage

_GROUPS, _FEWEST_PATHS = 4, 16


class Left(NamedTuple):
    """within: by a further step in the policy's own parameters, and by removing their noise.
    beyond: by a step of the mean action to any feedback at all.
    """

    within: Estimate
    beyond: Estimate


def left_to_gain(found: Populations, response: Response, spread: Map) -> Left | None:
    if (size := found.paths // _GROUPS) < _FEWEST_PATHS:
        return None
    fits = [Fitted(found.like(found.episodes[i * size : (i + 1) * size]), response, spread) for i in range(_GROUPS)]
    samples = [Sample.of(fit, found) for fit in fits]
    pooled = Advantage(*(np.mean(each, axis=0) for each in zip(*(s.advantage for s in samples), strict=True)))
    points, scales = points_of(response, samples[0]), fits[-1].scales
    outputs = points.outputs(response.policy.parameters)
    law = points.law(outputs)
    whole = Objective(samples[0]._replace(advantage=pooled), law, scales, fits[0].temperature)
    metric = metric_of(whole, points, scales)
    slopes = (Objective(each, law, scales, fits[0].temperature)(law)[1] for each in samples)
    gradients = np.array([points.gathered(points.pulled(outputs, each)) for each in slopes])
    within = gradients @ np.transpose([metric.direction(each) for each in gradients]) / 2
    actions = np.array([each.advantage.slope for each in samples])
    beyond = np.einsum("ain,bin->ab", actions * whole.weights / np.einsum("iin->in", whole.stiffness), actions) / 2
    # The policy was fitted to these paths, so their slopes sum to zero at its best: it is off by the noise of that sum.
    left = Left(_jackknife(within, noise=1.0), _jackknife(beyond, noise=-1.0))
    return left if np.isfinite([within, beyond]).all() else None


def _jackknife(products: np.ndarray, noise: float) -> Estimate:
    """The square of the groups' mean, plus `noise` times that mean's variance. `products` are by (group, group)."""

    def of(groups: tuple[int, ...]) -> float:
        own = products[np.ix_(groups, groups)]
        return float(own.mean() + noise * (own.diagonal().mean() - own.mean()) / (len(own) - 1))

    everyone = tuple(range(len(products)))
    others = [of(groups) for groups in itertools.combinations(everyone, len(products) - 1)]
    return Estimate(of(everyone), float(np.std(others) * np.sqrt(len(products) - 1)))
