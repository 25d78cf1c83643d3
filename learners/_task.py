"""What an algorithm is given, and the state that it hands from one episode to the next."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfparticles import Episodes, FreePolicy, InputError, Policy, Record
from mfparticles.internal.episodes import Paths
from mfparticles.internal.simulation import Initial

from ._critics.critic import Approximator, Critic, CriticOfLaws
from ._critics.parametric import ParametricCritic
from ._critics.particles.fit import Fitted
from ._critics.particles.left import Left
from ._critics.updates import Preconditioner
from ._data.sources import Source
from ._exploration import Neighbourhood
from ._settings import Settings

_RUNAWAY = 1e6  # times a parameter's starting size, or 1: no optimum is that far, and nothing has overflowed yet


class Budget(NamedTuple):
    episodes: int
    tests: int  # paths of an episode that each run a test policy
    own: int  # further ones that run the current policy
    rereads: bool = False  # every episode is the same stored batch
    particles: int | None = None  # of a population, if not the simulator's
    work: int | None = None  # it ends once it has fitted this many episodes, counting each as often as it is fitted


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
    controls: bool = True  # False only to repeat a run that was stored without them
    checks: bool = True  # False once a replay has found that the stored ones are of other policies

    @property
    def follows(self) -> bool:
        return follows(self.settings, self.source)

    @property
    def is_judged(self) -> bool:
        """Rates are the paper's way, which has no checks."""
        return self.checks and self.source.can_check and not self.settings.rates

    @property
    def starting_weights(self) -> dict[str, np.ndarray]:
        """Of a critic in closed form. Those of any other mean nothing to a user, and have no history."""
        critic = self.critic
        return {"theta": critic.theta, "psi": critic.psi} if isinstance(critic, ParametricCritic) else {}

    def listed(self, phi: np.ndarray) -> np.ndarray:
        """What has a history. A free policy's weights belong to knots that move, so they have none."""
        return phi[:0] if isinstance(self.policy, FreePolicy) else phi

    def start_critic(self, batch: Paths) -> Approximator:
        assert isinstance(self.critic, CriticOfLaws)
        critic = self.critic._start(batch[0:1], self.policy, self.seed)
        return dataclasses.replace(critic, controlled=self.controls and critic.layout.images == 1)

    def sound(self, critic: Approximator) -> Approximator:
        for name, part in (("theta", "value function"), ("psi", "q-function")):
            if name in self.starting_weights:
                check_bounded(name, getattr(critic, name), self.starting_weights[name])
            elif not np.isfinite(getattr(critic, name)).all():
                raise Runaway(f"the critic's {part}", "is not finite")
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
    origin: Policy | None = None  # where the latest step began. A free policy's knots may have moved since the start
    rise: float = 0.0  # the gain that the critic's slope promises for the latest step
    earlier: np.ndarray | None = None  # where the step before the latest began, as parameters of `origin`
    is_stopped: bool = False  # before its budget is spent
    # Of a critic on particles.
    fitted: Fitted | None = None
    window: tuple[tuple[Policy, Episodes], ...] = ()  # what it is fitted to, each with the policy that was explored
    work: int = 0
    widths: np.ndarray = np.empty(0)  # of the exploration, for each component of the action
    unidentified: tuple[int, ...] = ()  # the parameters that moved no action there

    def is_done(self, budget: Budget) -> bool:
        has_worked = budget.work is not None and self.work >= budget.work
        return self.is_stopped or self.episode >= budget.episodes or has_worked

    def noting(self, note: str) -> "State":
        return self._replace(notes=(*self.notes, note))

    def policy(self, task: Task) -> Policy:
        origin = self.origin or task.policy
        return origin if self.phi is origin.parameters else origin.with_parameters(self.phi)


class Algorithm(NamedTuple):
    budget: Callable[[Critic, Settings, Source], Budget]
    init: Callable[[Task], State]
    step: Callable[[Task, State], State]  # one episode
    checks_each: bool = False  # its steps are few and long, so each is checked. Otherwise some are only watched
    left: Callable[[Task, State], Left | None] = lambda task, state: None


def follows(settings: Settings, source: Source) -> bool:
    """Whether test policies are drawn around the current policy."""
    return settings.box is None and settings.scaling is None and not source.off_policy


def check_bounded(name: str, values: np.ndarray, start: np.ndarray) -> None:
    limit = _RUNAWAY * np.maximum(1, np.abs(start))
    if not (sound := np.abs(values) <= limit).all():
        index = int(sound.argmin())
        raise Runaway(f"{name}[{index}]", f"became {values[index]:.3g}")
