"""What every critic offers to the algorithms.

A critic holds J and q0. Its data is the temporal difference of one interval,

    G = J(t', mu') - J(t, mu) + (r - discount J(t, mu) - q0(t, mu, h)) dt,

with J(t', mu') and r averaged over the path and any antithetic end of the interval. It is right when G is
orthogonal to the test functions xi = exp(-discount t) (dJ/dtheta, dq0/dpsi).
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from mfparticles import Episodes, Policy, Record
from mfparticles.internal.episodes import Paths
from mfparticles.internal.simulation import Spec

from .states import RowLayout, States, Transitions

# From trial parameters by (trial, parameter) to q0 + temperature * entropy by (trial, state), and its gradient.
Objective = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Critic:
    """A form for the value J and the q-function q0. Learning does not change a critic, so one serves many runs.

    This is the base of `ParticleCritic`, `ParametricCritic`, `PolynomialCritic` and `NeuralCritic`. For a critic of
    your own, subclass it and define these. They mean what the arguments of `ParametricCritic` mean.

    value: the method `value(self, t, mu, theta)`, which is J in plain NumPy.
        It must equal the terminal reward at the horizon.
    q: the method `q(self, t, mu, h, psi)`, which is q0 in plain NumPy.
    theta, psi: the starting weights.
    policy_parameters, samples, draws: these are optional. The first is a method of `psi`.

    >>> class Quadratic(learners.Critic):
    ...     theta, psi = [0.0], [0.0]
    ...     def value(self, t, mu, theta):
    ...         return mu.mean + theta[0] * (1 - t)
    ...     def q(self, t, mu, h, psi):
    ...         return -((h.mean - psi[0]) ** 2) / 2
    >>> model = mf.Model(
    ...     drift=lambda t, x, mu, a, p: a, reward=lambda t, x, mu, a, p: -a * a / 2, terminal_reward=lambda x, mu, p: x
    ... )
    >>> policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: phi[0], variance=lambda *_: 0, parameters=[0.5])
    >>> learners.learn(mf.ParticleSimulator(model, 2, 4), policy, 0.0, critic=Quadratic(), algorithm="least-squares")
    <Result of 1 episodes: GaussianPolicy(parameters=[1])>
    """

    policy_parameters: Callable[[np.ndarray], ArrayLike] | None = None  # the optimal policy in terms of psi, if known

    def _record(self, spec: Spec, has_particles: bool) -> Record:
        """Return what the episodes should hold."""
        raise NotImplementedError


class CriticOfLaws(Critic, abc.ABC):
    """A critic that takes a population's transition as one equation, and explores by test policies."""

    @abc.abstractmethod
    def _start(self, sample: Episodes, policy: Policy, seed: int) -> "Approximator":
        """Return J and q0 at the starting weights, for episodes like `sample`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Approximator(abc.ABC):
    """J and q0 at given weights. An approximator never changes: a fit gives another.

    target: the parameters of the policy that it evaluates.
    uses_variates: whether control variates take the common noise out of G.
    """

    layout: RowLayout
    theta: np.ndarray
    psi: np.ndarray
    target: np.ndarray
    covariance: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    uses_variates: bool = False  # it takes the common noise out of G
    actor_states: ClassVar[int] = 4096  # the most laws that the actor sums over; its cost is in proportion

    @abc.abstractmethod
    def fit(self, batch: Paths, target: np.ndarray) -> Self:
        """Meet the orthogonality equations on a batch."""

    @abc.abstractmethod
    def differences(self, transitions: Transitions) -> np.ndarray:
        """Return G for each transition."""

    @abc.abstractmethod
    def value(self, states: States) -> np.ndarray:
        """Return J at each state."""

    @abc.abstractmethod
    def q(self, states: States) -> np.ndarray:
        """Return q0 at each state for the one policy that acts at all of them. Recorded joint averages are not read."""

    @abc.abstractmethod
    def objective(self, states: States) -> Objective:
        """Return what the actor maximises at these states."""

    def discounts(self, states: States) -> np.ndarray:
        return np.exp(-self.layout.discount * states.times)

    def residuals(self, episodes: Episodes) -> np.ndarray:
        """Return the sum of exp(-discount t) G along each path."""
        transitions = self.layout.transitions(episodes)
        differences = self.discounts(transitions.states) * self.differences(transitions)
        return np.asarray(differences.reshape(len(episodes), -1).sum(axis=1))
