"""What every critic offers to the algorithms.

A critic holds J and q0. Its data is the temporal difference of one interval,

    G = J(t', mu') - J(t, mu) + (r - discount J(t, mu) - q0(t, mu, h)) dt,

with J(t', mu') and r averaged over the path and its mirror image where there is one. It is right when G is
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
from mfparticles.internal.symbolic import Shape

from .states import RowLayout, States, Transitions

# From trial parameters by (trial, parameter) to q0 + temperature * entropy by (trial, state), and its gradient.
Objective = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Critic(abc.ABC):
    """The base of `ParticleCritic`, `ParametricCritic`, `PolynomialCritic` and `NeuralCritic`: a family for the
    value J and the q-function q0. Name it where any will do. Learning does not change it, so one serves many runs.

    >>> critics: list[learners.Critic] = [learners.PolynomialCritic(degree=degree) for degree in (2, 4)]
    >>> isinstance(critics[0], learners.Critic)
    True
    """

    policy_parameters: Callable[[np.ndarray], ArrayLike] | None = None  # the optimal policy in terms of psi, if known

    @abc.abstractmethod
    def _record(self, state: Shape, action: Shape, particles: bool) -> Record:
        """What the episodes should hold."""


class CriticOfLaws(Critic):
    """One that takes a population's transition as one equation, and explores by test policies."""

    @abc.abstractmethod
    def _start(self, sample: Episodes, policy: Policy, seed: int) -> "Approximator":
        """The member of the family that learning starts from, for episodes like `sample`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Approximator(abc.ABC):
    """J and q0 at given weights. It never changes: a fit gives another.

    target: the parameters of the policy that it evaluates.
    """

    layout: RowLayout
    theta: np.ndarray
    psi: np.ndarray
    target: np.ndarray
    covariance: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    controlled: bool = False  # it takes the common noise out of G
    actor_states: ClassVar[int] = 4096  # the most that the actor climbs on; its cost is in proportion

    @abc.abstractmethod
    def fit(self, batch: Paths, target: np.ndarray) -> Self:
        """Meet the orthogonality equations on a batch."""

    @abc.abstractmethod
    def differences(self, transitions: Transitions) -> np.ndarray:
        """G for each transition."""

    @abc.abstractmethod
    def value(self, states: States) -> np.ndarray:
        """J at each state."""

    @abc.abstractmethod
    def objective(self, states: States) -> Objective:
        """What the actor climbs at these states."""

    def discounts(self, states: States) -> np.ndarray:
        return np.exp(-self.layout.discount * states.times)
