"""What a learning run returns, or raises."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from mfparticles import Error, Estimate, InputError, Policy

from ._critics.functions import CriticFunctions


@dataclass(frozen=True, eq=False)
class Result:
    """What `learn` found. Printing it gives the verdict, and `value` and `q` are the learnt J and q0.

    policy: the policy at the learnt parameters phi.
    theta, psi: the critic's weights, of J and of q0.
    history: "theta", "psi" and "phi" by (episode, parameter), from the start. A critic without a closed form keeps
        only "phi".
    covariance: that of theta and then psi, from the least-squares algorithm.
    warnings: what should be known before relying on it.
    improved: whether the policy beat the start on fresh paths. If not, it is the start. None if nothing was checked.
    gains: the value less the start's by episode, on the paths of the acceptance test.
    left: the optimality gap as a `ParticleCritic` sees it: what a policy of any form would gain within the bounds.
    left_beyond: the part of it that one step could gain now. The rest is the cost of the fit's noise and of the grid.

    >>> problem = models.get("systemic-risk")
    >>> settings = learners.Settings(episodes=2, test_policies=64)
    >>> simulator = mf.ParticleSimulator(problem.model, particles=100, steps=10)
    >>> result = learners.learn(simulator, problem.policy, problem.initial, settings=settings)
    >>> len(result.history["phi"]), np.array_equal(result.history["phi"][-1], result.policy.parameters)
    (3, True)
    """

    policy: Policy
    theta: np.ndarray
    psi: np.ndarray
    history: dict[str, np.ndarray]
    covariance: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    improved: bool | None = None
    gains: Mapping[int, Estimate] = field(default_factory=dict)
    left: Estimate | None = None
    left_beyond: Estimate | None = None
    _gain: Estimate | None = None  # over the start, on the fresh paths of the verdict
    _functions: CriticFunctions | None = None
    _is_off_policy: bool = False  # the gap was estimated from stored episodes of other policies

    @property
    def standard_errors(self) -> np.ndarray | None:
        """Return those of theta and then psi. One is infinite if the data cannot identify its parameter."""
        return None if self.covariance is None else np.sqrt(np.abs(self.covariance.diagonal()))

    def value(self, t: ArrayLike, mu: object) -> np.ndarray:
        """Return the learnt J(t, mu): the reward and entropy bonus still to come, discounted to the time `t`.

        J is that of the critic's last fit, and so of the policy pi with which the last episode began. Under a closed
        form with `policy_parameters` it is the optimal value. It holds only near the laws that the episodes visited.
        After off-policy learning from stored episodes it can be far off, so simulate the policy before you rely on it.

        t: times between 0 and the horizon.
        mu: a `Law`, a `Normal`, an array of particles, or a dictionary of summaries such as "mean", "variance",
            "covariance", "particles", "alive" and the model's statistics. What is needed depends on the critic:

            ParametricCritic, or your own: what its `value` reads. J is that function at `theta`. The summaries
                broadcast with `t`.
            ParticleCritic: one population's particles, and any statistics. J is the fit on the grid of times, at the
                size of the populations that were explored, and linear in t between those times.
            PolynomialCritic, NeuralCritic: the particles (or the moments, after a run on moments), any
                statistics, and "payoff", the terminal reward that this law would earn. J is the payoff plus what was
                fitted, and a learner does not see the model that gives the payoff.

        With dX = a dt, the reward -a^2 / 2 and the terminal reward X, J is the mean plus (1 - t) / 2:

        >>> rewards = {"reward": lambda t, x, mu, a, p: -a * a / 2, "terminal_reward": lambda x, mu, p: x}
        >>> model = mf.Model(drift=lambda t, x, mu, a, p: a, **rewards)
        >>> policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: phi[0], variance=lambda *_: 0, parameters=[0])
        >>> settings = learners.Settings(episodes=4, test_policies=32)
        >>> result = learners.learn(mf.ParticleSimulator(model, 32, 4), policy, mf.Normal(0, 1), settings=settings)
        >>> result.value([0, 0.5], mf.Normal(0.25, 1)).round(2).tolist()
        [0.75, 0.5]
        """
        return self._fitted().value(t, mu)

    def q(self, t: ArrayLike, mu: object, policy: Policy | None = None) -> np.ndarray:
        """Return the learnt q0(t, mu, h): the rate of gain from acting by h at this moment, and by pi afterwards.

        The rate leaves out h's entropy bonus. So the best h maximises q0 + temperature * entropy, which is 0 at h = pi.
        `t`, `mu` and pi are as in `value`.

        policy: h. The default is the learnt policy.

            ParametricCritic, or your own: h is the learnt policy at any parameters, and q0 is its `q` at `psi`.
                It needs mu's particles if the critic has `samples`.
            ParticleCritic: h is any policy whose actions are near pi's. q0 is the fitted cubic in each particle's
                action, averaged as if that action were normal, for an action that is held over the interval around `t`.
            PolynomialCritic, NeuralCritic: h is the learnt policy at nearby parameters, and q0 is the fit.
        """
        return self._fitted().q(t, mu, self.policy if policy is None else policy)

    def _fitted(self) -> CriticFunctions:
        if self._functions is None:
            raise InputError("this result has no J and q0: its run fitted no critic, or it is a copy or a pickle")
        return self._functions

    def __getstate__(self) -> dict[str, object]:
        """Leave out the critic's functions, since compiled code is neither copied nor pickled."""
        return vars(self) | {"_functions": None}

    def __str__(self) -> str:
        lines = [f"After {len(self.history['phi']) - 1:,} episodes: {self.policy!r}"]
        if self.improved is None:
            lines.append("Nothing has checked whether it beats the starting policy.")
        elif self.improved:
            lines.append(f"It beats the starting policy on fresh paths, by {self._gain}.")
        else:
            lines.append("No policy beat the start on fresh paths, so this is the starting policy.")
        if self.left:
            lines.append(
                f"The critic puts the optimality gap, which any other policy could still gain, at {self.left}."
            )
        if self.left and self._is_off_policy:
            lines.append("From stored episodes that gap can be many times too high, and J and q0 can be far off.")
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])

    def __repr__(self) -> str:
        return f"<Result of {len(self.history['phi']) - 1} episodes: {self.policy!r}>"


class Diverged(Error, ArithmeticError):
    """Learning ran away.

    message: names the episode and the parameter.
    result: the run up to its last sound episode.

    >>> model = mf.Model(drift=lambda t, x, mu, a, p: a, terminal_reward=lambda x, mu, p: x)
    >>> policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: phi[0], variance=lambda t, x, mu, phi: 1, parameters=[0])
    >>> forms = {"value": lambda t, mu, theta: mu.mean, "q": lambda t, mu, h, psi: psi[0] * h.mean}
    >>> critic = learners.ParametricCritic(**forms, theta=[0], psi=[0])
    >>> settings = learners.Settings(rates=learners.Rates(lambda n: 1, lambda n: 1e9, lambda n, step: 1))
    >>> try:
    ...     learners.learn(mf.ParticleSimulator(model, 10, 2), policy, 0.0, critic=critic, settings=settings)
    ... except learners.Diverged as error:
    ...     print(error, error.result.psi)
    learning diverged in episode 1: psi[0] became ...; lower the rates, or use the default settings [0.]
    """

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[object, ...]:
        return Diverged, (str(self), self.result)
