"""A critic whose J and q0 are given in closed form, up to parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mfparticles import Episodes, Policy, Record
from mfparticles import _checks as checks
from mfparticles._dynamics.system import action_leaves
from mfparticles._graph.arrays import Shape, entries, leaves
from mfparticles._graph.expression import leaf
from mfparticles._model import Function, check_functions
from mfparticles._storage.layout import Paths
from mfparticles._tracing.tracing import Tracer, joint_law
from mfparticles._tracing.verification import verify

from ._critic import Critic, Traced
from ._least_squares import solve
from ._states import Layout
from ._symbols import Symbols, T


class ParametricCritic(Critic):
    """`value(t, mu, theta)` is J, and must equal the terminal reward at the horizon. `q(t, mu, h, psi)` is q0.
    Both are plain functions, and their gradients are derived for you. `theta` and `psi` are the starting values.

    `h.average(lambda x, a: ...)` averages over states and the policy's actions; `h.mean` is the mean action and
    `h.entropy` the mean entropy.

    policy_parameters: the function from psi to the optimal policy's parameters, which Algorithm 1 needs.
    samples: how many particles stand for a law. With 0, averages are in closed form from the mean and covariance,
        and must be quadratic in x.
    draws: how many actions are sampled for each particle. With 0, actions are averaged by quadrature.
    """

    def __init__(
        self,
        *,
        value: Function,
        q: Function,
        theta: Any,
        psi: Any,
        policy_parameters: Callable[[np.ndarray], Any] | None = None,
        samples: int = 0,
        draws: int = 0,
    ) -> None:
        self._functions = check_functions("critic function", {"value": value, "q": q})
        self.theta, self.psi = checks.array("theta", theta).ravel(), checks.array("psi", psi).ravel()
        self.policy_parameters = policy_parameters
        self._samples, self._draws = checks.count("samples", samples, 0), checks.count("draws", draws, 0)

    def _record(self, state: Shape, action: Shape, particles: bool) -> Record:
        return Record(snapshots=self._samples)

    def _start(self, sample: Episodes, policy: Policy, seed: int = 0) -> "Parametric":
        s = Symbols(Layout(sample, policy, self._samples > 0), self._draws)
        theta, psi = leaves("theta", self.theta.shape), leaves("psi", self.psi.shape)
        trace, of_q = Tracer(), {"t": T, "mu": s.mu, "h": s.joint_law(s.trial), "psi": psi}
        value = trace("the critic's value", self._functions["value"], {"t": T, "mu": s.mu, "theta": theta}, ())
        q = Tracer()("the critic's q", self._functions["q"], of_q, ())
        # Plain numbers have no policy to average over, so q is checked on a population of one state and one action.
        single = joint_law(s.x, action_leaves(s.layout.action), entropy=leaf("entropy"))
        trace("the critic's q", self._functions["q"], {**of_q, "h": single}, ())
        inputs = [*entries(theta), *entries(psi)]
        verify(trace, lambda: s.scene(dict(zip(inputs, [*self.theta, *self.psi], strict=True))))
        return Parametric(s, self.theta, self.psi, value, q)


class Parametric(Traced):
    def fit(self, batch: Paths, target: np.ndarray) -> None:
        self.parameters, self.covariance, self.warnings = solve(self, batch, target)
