"""The parameters that maximise the objective of the Gibbs step, in its Gauss-Newton metric."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfparticles import Estimate
from mfparticles.internal import optimisation

from .gibbs import ExpectedGain
from .response import ActionLaw, Points

_DAMPING = 0.1  # Marquardt's, of a step that is as long as it may be
_ROUGH = 2e-4  # the weight of a spline's roughness beside its points: that of about one point at a time
_ITERATIONS = 12  # The metric is nearly the Hessian, so most of the gain comes in three
_SETTLED = 1e-3  # of the gain so far


class StepGeometry(NamedTuple):
    """penalty: its matrix, times a step. It holds still what the particles do not show.
    unidentified: the parameters that move no action.
    """

    metric: optimisation.Metric
    penalty: Callable[[np.ndarray], np.ndarray]
    unidentified: tuple[int, ...] = ()

    @classmethod
    def of(cls, objective: ExpectedGain, points: Points) -> "StepGeometry":
        slopes = points.jacobian()
        return _of_free_policy(objective, points, slopes) if points.sites else _of_family(objective, slopes)


def _of_family(objective: ExpectedGain, slopes: np.ndarray) -> StepGeometry:
    pulls = np.einsum("ijn,jpn->ipn", objective.stiffness * objective.weights, slopes[:-1])
    of_mean = np.sum(slopes[:-1] @ pulls.swapaxes(1, 2), axis=0)
    of_entropy = (slopes[-1] * 2 * objective.of_entropy * objective.weights) @ slopes[-1].T
    # A long step leaves the states on which two parameters did the same, so it may not set them against each other.
    pace = objective.sample.mean((objective.slope / objective.diagonal) ** 2) / objective.reach**2
    ridge = _DAMPING * min(1.0, pace.max()) * of_mean.diagonal()
    metric = optimisation.DenseMetric(of_mean + of_entropy, ridge)
    return StepGeometry(metric, lambda step: ridge * step, metric.unidentified)


def _of_free_policy(objective: ExpectedGain, points: Points, slopes: np.ndarray) -> StepGeometry:
    assert points.sites
    link = points.sites.layout.link
    size = link.components
    units = np.array(link.unit)[:, None]
    if not link.random:  # An output that is cut off counts as it would inside the bounds, so that it can come back.
        own = np.einsum("iin->in", slopes[:size])
        own[:] = np.where(own == 0, units, own)
    stiffness = np.einsum("in,ikn->kn", objective.diagonal, slopes[:-1] ** 2)
    stiffness += 2 * objective.of_entropy * slopes[-1] ** 2
    if link.outputs > 2 * size:  # the lower triangle of the covariance's factor
        stiffness[2 * size :] = (objective.diagonal * units**2)[np.tril_indices(size, -1)[0]]
    metric = optimisation.FreeMetric(points.sites, points.by_time(stiffness * objective.weights), _ROUGH)
    return StepGeometry(metric, lambda step: _ROUGH * metric.roughness(step))


class _PenalisedGain:
    """The objective at the parameters `phi`, less the geometry's penalty and an exact penalty on the bounds.

    An output that is cut off at a bound has no gradient. So where the critic's slope points back inside, the excess
    over the bound is charged at that slope.
    """

    def __init__(self, objective: ExpectedGain, points: Points, geometry: StepGeometry, phi: np.ndarray) -> None:
        step = phi - points.response.policy.parameters
        self._points = points.at(phi)
        self._outputs = self._points.outputs(phi)
        self._held = geometry.penalty(step)
        law = points.law(self._outputs)
        self.value, self._adjoints = objective(law)
        excess = points.excess(self._outputs, law)
        self._charges = np.where(objective.slope * excess < 0, objective.slope * objective.weights, 0)
        self.value += float(np.sum(self._charges * excess) - step @ self._held / 2)

    @functools.cached_property
    def gradient(self) -> np.ndarray:
        adjoints = self._points.pulled(self._outputs, self._adjoints)
        if sites := self._points.sites:
            adjoints[: len(self._charges)] += np.array(sites.layout.link.unit)[:, None] * self._charges
        return self._points.gathered(adjoints) - self._held

    def over(self, other: "_PenalisedGain") -> Estimate:
        return Estimate(self.value - other.value, 0.0)


def best_parameters(objective: ExpectedGain, points: Points, geometry: StepGeometry) -> np.ndarray:
    def height(phi: np.ndarray) -> _PenalisedGain | None:
        found = _PenalisedGain(objective, points, geometry, phi)
        return found if np.isfinite(found.value) else None

    start = points.response.policy.parameters
    here = _PenalisedGain(objective, points, geometry, start)
    curvature = optimisation.Curvature.unknown(len(start))
    found = optimisation.maximise(height, start, here, geometry.metric, curvature, steps=_ITERATIONS, share=_SETTLED)
    return found.parameters


def starting_gradient(objective: ExpectedGain, points: Points, geometry: StepGeometry) -> np.ndarray:
    """Of all that `best_parameters` maximises. Unlike `gradient_of`, it sees an output that should leave its bound."""
    return _PenalisedGain(objective, points, geometry, points.response.policy.parameters).gradient


def gradient_of(objective: ExpectedGain, points: Points, law: ActionLaw) -> np.ndarray:
    """Of the objective alone, at the policy's own parameters, where its action has this `law`."""
    outputs = points.outputs(points.response.policy.parameters)
    return points.gathered(points.pulled(outputs, objective(law)[1]))
