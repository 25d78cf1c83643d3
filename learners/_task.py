"""What an algorithm is given, and the state that it hands from one episode to the next."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfparticles import Episodes, InputError, Policy, Record
from mfparticles.internal.episodes import Paths
from mfparticles.internal.simulation import Initial

from ._critic import Approximator, Critic
from ._exploration import Neighbourhood
from ._parametric import ParametricCritic
from ._settings import Settings
from ._sources import Source
from ._updates import Preconditioner

_RUNAWAY = 1e6  # times a parameter's starting size, or 1: no optimum is that far, and nothing has overflowed yet


class Budget(NamedTuple):
    episodes: int
    tests: int  # paths of an episode that each run a test policy
    own: int  # further ones that run the current policy
    rereads: bool = False  # every episode is the same stored batch


class Runaway(Exception):
    """Its arguments are the parameter's name, and what happened to it."""


class Task(NamedTuple):
    """All that stays fixed in a run."""

    source: Source
    policy: Policy
    initial: Initial | None
    critic: Critic
    settings: Settings
    seed: int
    budget: Budget
    record: Record
    notes: tuple[str, ...] = ()  # what is known against the source beforehand

    @property
    def follows(self) -> bool:
        return follows(self.settings, self.source)

    @property
    def starting_weights(self) -> dict[str, np.ndarray]:
        """Of a critic in closed form. Those of any other mean nothing to a user, and have no history."""
        critic = self.critic
        return {"theta": critic.theta, "psi": critic.psi} if isinstance(critic, ParametricCritic) else {}

    def start_critic(self, batch: Paths) -> Approximator:
        return self.critic._start(batch[0:1], self.policy, self.seed)

    def sound(self, critic: Approximator) -> Approximator:
        for name in ("theta", "psi"):
            check_bounded(name, getattr(critic, name), self.starting_weights.get(name))
        return critic

    def optimal_policy(self, psi: np.ndarray) -> np.ndarray:
        """The parameters of the policy that maximises q, for a critic that has them in closed form."""
        assert self.critic.policy_parameters
        phi, expected = np.array(self.critic.policy_parameters(psi), float), self.policy.parameters.shape
        if phi.shape != expected:
            raise InputError(f"policy_parameters(psi) has shape {phi.shape}, and the policy's {expected}")
        return phi


class State(NamedTuple):
    """Everything in it follows from the episodes, so a replay rebuilds it."""

    phi: np.ndarray
    episode: int = 0
    critic: Approximator | None = None  # it is started on the first episode, whose layout it takes
    memory: Preconditioner | None = None
    visited: Episodes | None = None  # the latest paths of the current policy, or else some of the test policies
    neighbourhood: Neighbourhood | None = None
    spread: float = 1.0  # the latest test policies', as a share of the usual one
    notes: tuple[str, ...] = ()


class Algorithm(NamedTuple):
    budget: Callable[[Critic, Settings, Source], Budget]
    init: Callable[[Task], State]
    step: Callable[[Task, State], State]  # one episode


def follows(settings: Settings, source: Source) -> bool:
    """Whether test policies are drawn around the current policy."""
    return settings.box is None and settings.scaling is None and not source.off_policy


def check_bounded(name: str, values: np.ndarray, start: np.ndarray | None) -> None:
    limit = np.finfo(float).max if start is None else _RUNAWAY * np.maximum(1, np.abs(start))
    if not (sound := np.abs(values) <= limit).all():
        index = int(sound.argmin())
        raise Runaway(f"{name}[{index}]", f"became {values[index]:.3g}")
