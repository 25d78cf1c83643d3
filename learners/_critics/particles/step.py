"""The parameters that maximise the objective of the Gibbs step, in its Gauss-Newton metric."""

import functools

import numpy as np

from mfparticles import Estimate
from mfparticles.internal import optimisation
from mfparticles.internal.policies import responses

from .gibbs import ExpectedGain

_DAMPING = 0.1  # Marquardt's damping, for a step that is as long as it may be
_ITERATIONS = 12  # The metric is nearly the Hessian, so most of the gain comes in three
_SETTLED = 1e-3  # an iteration that adds less than this share of the gain so far is the last


def geometry_of(objective: ExpectedGain, points: responses.Points) -> responses.StepGeometry:
    """Return the metric of the step. A long step is damped: it leaves the states on which two parameters had the same
    effect, so it must not set them against each other."""
    pace = objective.sample.mean((objective.slope / objective.diagonal) ** 2) / objective.reach**2
    stiffness = responses.Stiffness(objective.stiffness, objective.diagonal, objective.of_entropy, objective.weights)
    return points.geometry(stiffness, _DAMPING * min(1.0, pace.max()))


class _PenalisedGain:
    """The objective at the parameters `phi`, less the geometry's penalty and an exact penalty on the bounds.

    An output that is cut off at a bound has no gradient. So where the critic's slope points back inside, the excess
    over the bound is charged at that slope.
    """

    def __init__(
        self, objective: ExpectedGain, points: responses.Points, geometry: responses.StepGeometry, phi: np.ndarray
    ) -> None:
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
        return self._points.gradient(self._outputs, self._adjoints, self._charges) - self._held

    def over(self, other: "_PenalisedGain") -> Estimate:
        return Estimate(self.value - other.value, 0.0)


def best_parameters(objective: ExpectedGain, points: responses.Points, geometry: responses.StepGeometry) -> np.ndarray:
    def evaluate(phi: np.ndarray) -> _PenalisedGain | None:
        found = _PenalisedGain(objective, points, geometry, phi)
        return found if np.isfinite(found.value) else None

    start = points.response.policy.parameters
    here = _PenalisedGain(objective, points, geometry, start)
    curvature = optimisation.Curvature.unknown(len(start))
    found = optimisation.maximise(evaluate, start, here, geometry.metric, curvature, steps=_ITERATIONS, share=_SETTLED)
    return found.parameters


def starting_gradient(
    objective: ExpectedGain, points: responses.Points, geometry: responses.StepGeometry
) -> np.ndarray:
    """Return the gradient of all that `best_parameters` maximises, at the policy's own parameters.

    Unlike `gradient_of`, this sees an output that should leave its bound.
    """
    return _PenalisedGain(objective, points, geometry, points.response.policy.parameters).gradient


def gradient_of(objective: ExpectedGain, points: responses.Points, law: responses.ActionLaw) -> np.ndarray:
    """Return the gradient of the objective alone at the policy's own parameters, where it has this `law`."""
    return points.gradient(points.own_outputs(), objective(law)[1])
