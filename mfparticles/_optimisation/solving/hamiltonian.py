"""What one particle's action adds to the value, in a unit of time:

    H(a) = reward(a) + costate . drift(a) + trace(hessian covariance(a)) / 2,  plus the temperature times the entropy.

Pontryagin's condition is that the action maximises its mean, given the time, the state and the law. The costate is the
value's gradient in the state. H is a sum of *terms*. The first is known, and each other has a *multiplier* that a
regression finds. Whatever is linear in the action, through the law of the control too, shares one multiplier.
"""

import math

import numpy as np

from ..._compiler.graph.arrays import entries, leaves, plain
from ..._compiler.graph.calculus import degree, pair_up, substitute
from ..._compiler.graph.expression import ZERO, Expr, lift
from ..._compiler.graph.interpreter import Values
from ..._compiler.graph.quadrature import rule
from ..._compiler.step.equations import DRIFT
from ..._free_policy.exploring import action_moments
from ..._policies.parametric import PolicyGraphs
from ..._simulation.dynamics.probes import shocks, steers_noise
from ..._simulation.dynamics.system import System
from ..._support.errors import ModelError
from .visits import Visits


class Hamiltonian:
    """The Hamiltonian of a system, as graphs. `curved` lists the coordinates whose drift is not linear in a."""

    def __init__(self, system: System, temperature: float) -> None:
        self.system, self.actions, self.temperature = system, entries(system.a), temperature
        drift, size = entries(system.equation[DRIFT].coefficient), system.x.size
        self.curved = [i for i, node in enumerate(drift) if degree([node], self.actions) > 1]
        self.steers_noise = steers_noise(system)
        self.weighs_covariance = self.steers_noise and system.policy.noise.size > 0
        self._hessian, known = plain(leaves("hessian", (size, size), varying=True)), lift(system.reward)  # type: ignore[arg-type]
        for loading in [term.matrix for term in system.equation.noises if self.steers_noise]:
            known = lift(known + np.sum(loading * (self._hessian @ loading)) / 2)
        self._parts = [known, *(drift[i] for i in self.curved)]
        self._part_derivatives = system.action_derivatives(self._parts)
        self._shock_derivatives = system.action_derivatives(shocks(system)) if self.steers_noise else []

    def hessians(self, visits: Visits) -> Values:
        """Regress the costate on the state at each time, and return the negative semidefinite part of that Hessian. It
        is needed only if a volatility depends on the action."""
        if not self.steers_noise:
            return {}
        size, found = self.system.x.size, []
        inputs = visits.regressors()
        for z, costates in zip(inputs.swapaxes(0, 1), visits.costates.swapaxes(0, 1), strict=True):
            z, scales = standardised(z.reshape(len(z), -1))
            derivatives = np.linalg.lstsq(z @ z.T, z @ costates.reshape(size, -1).T)[0][:size] / scales[:size, None]
            values, axes = np.linalg.eigh((derivatives + derivatives.T) / 2 * np.outer(scales[:size], scales[:size]))
            found.append(axes * np.minimum(values, 0) @ axes.T / np.outer(scales[:size], scales[:size]))
        return dict(zip(entries(self._hessian), np.reshape(found, (len(found), -1, 1, 1)).swapaxes(0, 1), strict=True))

    def terms(self, law: PolicyGraphs) -> list[Expr]:
        """Return the terms' means under `law`: the known term, the curved drifts, a, and perhaps Cov(a) / 2."""
        known, *drifts = entries(self._averaged(law, plain(self._parts)))
        mean, covariance = action_moments(law)
        halves = [lift(entry / 2) for entry in covariance] if self.weighs_covariance else []
        return [lift(known + self.temperature * law.entropy) if self.temperature else known, *drifts, *mean, *halves]

    def _averaged(self, law: PolicyGraphs, parts: np.ndarray) -> np.ndarray:
        try:
            return law.averaged(self.system.a, parts)
        except ModelError:  # The action has too many components for a product rule. This rule is exact for cubics
            nodes = zip(*rule(law.noise_kind, law.noise.size, 3), strict=True)
            parts = substitute(parts, pair_up(self.system.a, law.action))
            return np.sum([weight * substitute(parts, pair_up(law.noise, z)) for z, weight in nodes], axis=0)  # type: ignore[no-any-return]

    def known_gradient(self, visits: Visits, more: Values, costates: np.ndarray | None = None) -> np.ndarray:
        """Return the gradient in a of the known term, by component and point. `costates` add the curved drifts."""
        size = len(self.actions)
        derivatives = visits.values(self._part_derivatives[: size if costates is None else None], more)
        known, *drifts = np.nan_to_num(derivatives, copy=False, posinf=0, neginf=0).reshape(-1, size, *visits.shape)
        return np.asarray(known + sum(costates[i] * each for i, each in zip(self.curved, drifts, strict=False)))  # type: ignore[index]

    def noise_gradient(self, visits: Visits, costates: np.ndarray) -> np.ndarray:
        """Return the part of the value's gradient in a that is due to the step's own Brownian increments."""
        derivatives = visits.values(self._shock_derivatives).reshape(len(costates), -1, *visits.shape)
        return np.asarray(np.sum(costates[:, None] * derivatives, axis=0))

    def point(self, action: np.ndarray) -> PolicyGraphs:
        """Return the law that always takes this action, and is credited with no entropy."""
        return PolicyGraphs(plain(action.tolist()), ZERO, leaves("action noise", (0,), varying=True), "normal")


def standardised(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows at mean 0 and variance 1, and their scales. A row that varies only by rounding becomes zero."""
    centred = rows - rows.mean(axis=1, keepdims=True)
    scales = np.sqrt(np.einsum("ij,ij->i", centred, centred) / rows.shape[1])
    is_constant = ~(scales > math.sqrt(rows.shape[1]) * np.finfo(float).eps * 16 * np.abs(rows[:, 0]))
    scales[is_constant], centred[is_constant] = 1.0, 0.0
    return centred / scales[:, None], scales
