"""What a learning run returns, or raises."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mfparticles import Error, Estimate, Policy


@dataclass(frozen=True, eq=False)
class Result:
    """What `learn` found.

    policy: the family, or the free policy, at the learnt parameters phi.
    theta, psi: the critic's weights, of J and of q0.
    history: "theta", "psi" and "phi" by (episode, parameter), from the start. A critic without a closed form keeps
        only "phi".
    covariance: of theta and then psi. It comes from the least-squares algorithm.
    warnings: what should be known before relying on it.
    improved: whether the policy beat the start on fresh paths. If not, it is the start. None if nothing was checked.
    gains: by episode, the value less the start's, on the paths of the checks.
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

    @property
    def standard_errors(self) -> np.ndarray | None:
        """Infinite for a parameter that the data cannot identify."""
        return None if self.covariance is None else np.sqrt(np.abs(self.covariance.diagonal()))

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
