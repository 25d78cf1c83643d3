"""The solver's metric: a step's squared change of the action, times the Hamiltonian's curvature, along the paths.

Where the action adds to the drift at a quadratic cost, that is twice the regret. So the gradient in this metric is near
to Newton's step, however the policy is parametrised and in whatever units.
"""

import abc
from collections.abc import Sequence

import numpy as np

from ..._compiler.derivatives.pullback import pullback
from ..._compiler.graph.arrays import entries, leaves
from ..._compiler.graph.calculus import pair_up, replaced
from ..._compiler.graph.expression import ONE, Expr
from ..._compiler.graph.interpreter import Values
from ..._compiler.machine import noise
from ..._free_policy.link import Link
from ..._free_policy.metric import FreeMetric, Sites
from ..._free_policy.policy import FreePolicy
from ..._policies.parametric import Policy, PolicyGraphs
from ..parts.metric import DenseMetric, Metric
from .hamiltonian import Hamiltonian
from .improvement import Choices
from .visits import Visits

_FLAT_STEP = 10.0  # Where the Hamiltonian has no curvature, a typical gradient moves the action by so many units
_SATURATED_SHARE = 0.05  # An output beyond a bound keeps this share of its stiffness, as a step may bring it back


def _stiffness(hamiltonian: Hamiltonian, visits: Visits, link: Link) -> np.ndarray:
    """Return minus the Hamiltonian's curvature in each component of the action, by (component, time, 1, 1).

    The curvature is a secant over half a unit towards the link's start, so it stays within the bounds and feels a kink.
    """
    hessians, taken = hamiltonian.hessians(visits), visits.values(hamiltonian.actions)
    gradients, found = hamiltonian.known_gradient(visits, hessians, visits.costates), []
    for i, (node, unit, start) in enumerate(zip(hamiltonian.actions, link.unit, link.start, strict=True)):
        move = np.where(taken[i] > start, -unit, unit) / 2
        moved = hamiltonian.known_gradient(visits, {**hessians, node: taken[i] + move}, visits.costates)
        secants = np.abs(np.mean((moved[i] - gradients[i]) / move, axis=(1, 2), keepdims=True))
        found.append(secants + np.sqrt(np.mean(visits.action_gradients[i] ** 2)) / (_FLAT_STEP * unit))
    return np.array(found)


class Geometry(abc.ABC):
    """How a policy's actions change with its parameters, at the points of some thinned visits."""

    metric: Metric

    def __init__(self, policy: Policy, visits: Visits, hamiltonian: Hamiltonian, link: Link) -> None:
        self._policy, self._visits, self._hamiltonian, self.link = policy, visits, hamiltonian, link
        self._stiffness = _stiffness(hamiltonian, visits, link)
        self._weights = visits.weights[:, None, None] / visits.shape[1]

    def _weighted_jacobian(self, law: PolicyGraphs, outputs: Sequence[Expr], given: Values) -> np.ndarray:
        """Return the derivatives in `outputs`, by (row, output, time, point, 1). The rows are a drawn action's
        components and any entropy. Each is multiplied by the root of its stiffness and of its quadrature weight."""
        visits, rows, factors = self._visits, entries(law.action), list(self._stiffness)
        for i, node in enumerate(entries(law.noise)):
            draws = noise.draw(law.noise_kind, 0, noise.Purpose.ACTION, visits.action_gradients[0].size, component=i)
            given = {**given, node: draws.reshape(visits.shape)}
        if temperature := self._hamiltonian.temperature:
            rows, factors = [*rows, law.entropy], [*factors, temperature / len(rows)]
        found = (visits.values(pullback([(row, ONE, True)], outputs), given) for row in rows)
        found = (np.nan_to_num(each, posinf=0, neginf=0) for each in found)
        return np.array([each * np.sqrt(c * self._weights) for each, c in zip(found, factors, strict=True)])

    def roughness(self, parameters: np.ndarray) -> np.ndarray:
        """Return R times the parameters p, where p . R p / 2 penalises what few paths cannot determine."""
        return np.zeros_like(parameters)

    @abc.abstractmethod
    def outputs(self, choices: Choices) -> np.ndarray:
        """Return the link's outputs that give the present policy's law, or come nearest to it."""

    @abc.abstractmethod
    def step_to(self, choices: Choices, targets: np.ndarray) -> np.ndarray:
        """Return the step of the parameters that comes nearest to these outputs of the link, by least squares."""

    @abc.abstractmethod
    def terms(self, choices: Choices, parameters: np.ndarray) -> np.ndarray:
        """Return the Hamiltonian's terms under other parameters."""


class ParametricGeometry(Geometry):
    def __init__(self, policy: Policy, visits: Visits, hamiltonian: Hamiltonian, link: Link) -> None:
        super().__init__(policy, visits, hamiltonian, link)
        system, own = visits.system, entries(leaves("own phi", policy.parameters.shape, varying=True))
        *action, entropy = replaced([*entries(system.policy.action), system.policy.entropy], pair_up(system.phi, own))
        law = system.policy._replace(action=np.array(action), entropy=entropy)
        self._jacobian = self._weighted_jacobian(law, own, dict(zip(own, policy.parameters, strict=True)))
        rows = self._jacobian.swapaxes(0, 1).reshape(len(own), -1)
        self.metric = DenseMetric(rows @ rows.T)

    def outputs(self, choices: Choices) -> np.ndarray:
        return choices.nearest

    def step_to(self, choices: Choices, targets: np.ndarray) -> np.ndarray:
        moves = (choices.means(targets) - choices.means(choices.nearest)) * np.sqrt(self._stiffness * self._weights)
        return self.metric.direction(np.einsum("ijtpn,itpn->j", self._jacobian[: len(moves)], np.nan_to_num(moves)))

    def terms(self, choices: Choices, parameters: np.ndarray) -> np.ndarray:
        return choices.terms_under(dict(zip(entries(self._visits.system.phi), parameters, strict=True)))


class FreeGeometry(Geometry):
    def __init__(self, policy: FreePolicy, visits: Visits, hamiltonian: Hamiltonian, damping: float) -> None:
        layout, link = policy._layout, policy._layout.link
        super().__init__(policy, visits, hamiltonian, link)
        operands = visits.values(layout.operands(visits.system.policy_input))[..., 0].swapaxes(0, 1)
        self._sites, self._damping = Sites(layout, policy.parameters, visits.times, operands), damping
        self._outputs = self._sites.outputs(policy.parameters)[..., None]
        own = entries(leaves("output", (link.outputs,), varying=True))
        law = link.graphs(own, layout.action)
        jacobian = self._weighted_jacobian(law, own, dict(zip(own, self._outputs, strict=True)))
        self._unsaturated = np.zeros_like(self._outputs)
        squared_units = np.square(link.unit)[:, None, None, None]
        self._unsaturated[: link.components] = self._stiffness * self._weights * squared_units
        can_saturate = link.is_bounded or bool(link.dead_zones)
        self._by_output = np.sum(jacobian**2, axis=0) + _SATURATED_SHARE * self._unsaturated * can_saturate
        self.metric = self._metric = FreeMetric(self._sites, self._by_output[..., 0], damping)

    def roughness(self, parameters: np.ndarray) -> np.ndarray:
        return self._metric.roughness(parameters)

    def outputs(self, choices: Choices) -> np.ndarray:
        return self._outputs

    def step_to(self, choices: Choices, targets: np.ndarray) -> np.ndarray:
        """An output that stays on its bound is asked to stay where it is."""
        has_moved = targets != choices.within(self._outputs)
        weights = np.maximum(self._by_output, has_moved * self._unsaturated)[..., 0]
        metric, moves = FreeMetric(self._sites, weights, self._damping), (has_moved * (targets - self._outputs))[..., 0]
        step = np.zeros_like(self._policy.parameters)
        for _ in range(3):  # The metric lumps its mass, so one solve is not yet the least-squares fit
            pull = self._sites.gathered(weights * (moves - self._sites.outputs(step)))
            pull[: self._sites.layout.basis.shared] = 0
            step += metric.direction(pull - self._damping * metric.roughness(step))
        return step

    def terms(self, choices: Choices, parameters: np.ndarray) -> np.ndarray:
        return choices.terms(self._sites.outputs(parameters)[..., None])
