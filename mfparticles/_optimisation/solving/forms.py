"""All that the solver does differently for a parametric policy and for a free one. `form_for` chooses between the two.

A parametric policy keeps its *form*, the set of feedbacks that its parameters can give. A free policy's form changes
from round to round: its knots follow the grid and the population, and it grows.
"""

import abc
import math
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np

from ..._compiler.graph.arrays import entries, shape_of
from ..._compiler.step.equations import DRIFT
from ..._free_policy import placement
from ..._free_policy.features import Feature
from ..._free_policy.layout import Layout, axes_of
from ..._free_policy.link import Link, ends_of
from ..._free_policy.policy import FreePolicy
from ..._free_policy.squeezed import SqueezedLink
from ..._free_policy.units import link_for, with_dead_zones
from ..._modelling.laws import Initial
from ..._modelling.model import Model
from ..._policies.parametric import Policy
from .hamiltonian import Hamiltonian
from .metric import FreeGeometry, Geometry, ParametricGeometry
from .visits import Visits

P = TypeVar("P", bound=Policy)
_MOST_CELLS = (0, 128, 27)  # on each axis of a spline, by the number of axes
_REACH_STEPS = 4  # A spline's scale is at least the distance that a unit of action moves a particle in so many steps
_REACH_POINTS = 8  # at each time, over which the median of that distance is taken


class PolicyForm(abc.ABC, Generic[P]):
    """The solver asks this about every policy that comes from the user's `start`. The defaults change nothing."""

    link: Link  # the bounds and the units of the action, for this model
    can_grow: bool  # A gap that is due to the form can be closed
    limit_advice: str  # for a run that the form keeps from its tolerance
    start_advice = ""  # for a start that cannot be simulated

    def __init__(self, start: P, model: Model, initial: Initial) -> None:
        self.start, self._model, self._initial = start, model, initial
        self.link = self._fitted_link()

    @abc.abstractmethod
    def _fitted_link(self) -> Link: ...

    @abc.abstractmethod
    def geometry(self, policy: P, visits: Visits, hamiltonian: Hamiltonian, prior: float) -> Geometry:
        """Return the policy's metric and roughness penalty. `prior` is the penalty's weight in the objective."""

    def knots(self, policy: P, steps: int) -> tuple[float, ...]:
        """Return the times around which the policy is examined. By default they are those that a network would have."""
        return placement.knots((), self._model.horizon, self._model.discount, steps)

    def damped(self, policy: P, passed_on: float) -> P:
        """Return the policy with only this share of the adjoint passing through its inputs."""
        return policy

    def first_policy(self) -> P:
        """Return the start in the form in which the first round takes it."""
        return self.start

    def start_in_version_1(self) -> P:
        """Return the start by which a checkpoint of version 1 knows this run."""
        return self.start

    def full_size(self, policy: P) -> P:
        """Return the same feedback, with whatever the solver has so far left out of the start's form."""
        return policy

    def can_widen(self, policy: P) -> bool:
        return False

    def suited(self, policy: P, visits: Visits, steps: int, *, wider: bool, open_loop: bool) -> P:
        """Return the same feedback, in a form that suits a grid of so many `steps` and the population in `visits`."""
        return policy


class ParametricForm(PolicyForm[Policy]):
    can_grow = False
    limit_advice = (
        "The best feedback has a shape that this parametric policy cannot take. These are its best parameters, "
        "and a `FreePolicy` would gain at most about the optimality gap."
    )

    def _fitted_link(self) -> Link:
        bounds = ends_of(*self.start._range, shape_of(self._model.action_dimension))
        return link_for(self._model, self._initial, *bounds)

    def geometry(self, policy: Policy, visits: Visits, hamiltonian: Hamiltonian, prior: float) -> Geometry:
        return ParametricGeometry(policy, visits, hamiltonian, self.link)


class FreeForm(PolicyForm[FreePolicy]):
    """A free policy's form. `test_a_heuristic_is_missed` has problems that need its open loop and its dead zones."""

    can_grow = True
    limit_advice = "The best feedback has a shape that this free policy cannot take."
    start_advice = ". A free policy starts near a = 0: if the model cannot take that, bound the action"

    def _fitted_link(self) -> Link:
        link = self.start._layout.link
        if isinstance(link, SqueezedLink):  # A policy from a file of version 1 has no units
            link = replace(link_for(self._model, self._initial, link.low, link.high), random=link.random)
        return with_dead_zones(self._model, self._initial, link)

    def geometry(self, policy: FreePolicy, visits: Visits, hamiltonian: Hamiltonian, prior: float) -> Geometry:
        """The metric is damped by the penalty's weight, plus the weight of one of its own points."""
        return FreeGeometry(policy, visits, hamiltonian, damping=prior + 1 / visits.shape[1])

    def knots(self, policy: FreePolicy, steps: int) -> tuple[float, ...]:
        return policy._layout.times

    def damped(self, policy: FreePolicy, passed_on: float) -> FreePolicy:
        return policy._laid_out(replace(policy._layout, passed_on=passed_on), policy.parameters)

    def first_policy(self) -> FreePolicy:
        """A blank network starts without its hidden units. Its linear part costs a fraction as much, and is all that a
        linear-quadratic problem needs, where hidden units could only fit noise."""
        if axes_of(self.start._layout.features) or self.start._is_fitted:
            return self.start
        layout = replace(self.start._layout, size=0)
        return self.start._laid_out(layout, np.zeros(layout.length))

    def start_in_version_1(self) -> FreePolicy:
        return self.start if self.start._is_fitted else self.start._as_in_version_1(self._model, self._initial)

    def full_size(self, policy: FreePolicy) -> FreePolicy:
        old, full = policy._layout, self.start._layout
        if old.size:
            return policy
        layout, linear = replace(old, size=full.size), old.by_time(policy.parameters)
        if old.features == _no_inputs(old):
            layout, linear = replace(layout, features=full.features), linear[..., :1]
        weights = layout.starting_weights()
        layout.by_time(weights)[..., : linear.shape[-1]] = linear
        return policy._laid_out(layout, weights)

    def can_widen(self, policy: FreePolicy) -> bool:
        return self._wider_size(policy._layout) != policy._layout.size

    def suited(self, policy: FreePolicy, visits: Visits, steps: int, *, wider: bool, open_loop: bool) -> FreePolicy:
        """A `wider` policy has a network's hidden units, or twice a spline's cells.

        An `open_loop` is a function of time alone, for a problem in which nothing is random. One trajectory does not
        determine a feedback's derivative in the state, and a derivative that is left to chance can be unstable.
        """
        policy = self.full_size(policy) if wider else policy
        old, read = policy._layout, visits.system.policy_input
        grid = self._model.horizon, self._model.discount, steps
        link = self.link if policy._is_fitted else replace(self.link, dead_zones=())  # A blank policy would lie in them
        if open_loop:
            new = replace(old, times=placement.even_knots(*grid), link=link, size=0, features=_no_inputs(old))
        else:
            size = self._wider_size(old) if wider else old.size
            new = replace(old, times=placement.knots(old.features, *grid), link=link, size=size)
            new = placement.framed(new, visits, read, least=self._reach(visits, steps))
        if new == old:
            return policy
        return policy._laid_out(new, placement.carried_over(old, policy.parameters, new, visits, read))

    def _wider_size(self, layout: Layout) -> int:
        """Return the next size. Only a spline that began at the default size grows beyond the start's."""
        axes, chosen = len(axes_of(layout.features)), self.start._layout.size
        return min(2 * layout.size, _MOST_CELLS[axes]) if axes and chosen == placement.SIZES[axes] else chosen

    def _reach(self, visits: Visits, steps: int) -> np.ndarray:
        """Return how far a unit of action moves each coordinate in a few steps. A feedback that changes by a unit
        within a shorter distance would be unstable on this grid, however narrow the population is."""
        system = visits.system
        drift = entries(system.equation[DRIFT].coefficient)
        derivatives = visits.thinned(_REACH_POINTS).values(system.action_derivatives(drift))
        typical = np.median(np.abs(np.nan_to_num(derivatives)).reshape(len(drift), system.a.size, -1), axis=2)
        return np.asarray(typical @ self.link.unit * self._model.horizon * _REACH_STEPS / steps)


def _no_inputs(layout: Layout) -> tuple[Feature, ...]:
    """Return features whose scale is so large that they vanish. A stored policy must have one for each coordinate."""
    return tuple(Feature("summary", "x", layout.state, i, scale=1e100) for i in range(math.prod(layout.state)))


def form_for(policy: Policy) -> type[PolicyForm[Any]]:
    return FreeForm if isinstance(policy, FreePolicy) else ParametricForm
