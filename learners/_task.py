"""What a learner is given, and the state that it hands from one episode to the next."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mfparticles import Episodes, InputError, Policy, Record
from mfparticles.internal.episodes import Paths
from mfparticles.internal.policies import responses
from mfparticles.internal.simulation import Initial

from ._critics.critic import Approximator, Critic, CriticOfLaws
from ._critics.parametric import ParametricCritic
from ._critics.particles.fit import Fitted
from ._critics.particles.gap import OptimalityGap
from ._data.sources import Source
from ._exploration import Neighbourhood
from ._settings import Settings

_RUNAWAY = 1e6  # times a parameter's starting size, or 1: no optimum is that far, and nothing has overflowed yet


class Budget(NamedTuple):
    """The size of a run. A stored run holds these fields by name."""

    episodes: int
    tests: int  # the paths of an episode that each run a test policy
    own: int  # its further paths, which run the current policy
    rereads: bool = False  # whether every episode is the same stored batch
    particles: int | None = None  # the size of a population, if not the simulator's
    work: int | None = (
        None  # the run ends once it has fitted this many episodes, counting each as often as it is fitted
    )


class Runaway(Exception):
    """Learning has diverged. The arguments are the name of a parameter, and what happened to it."""


class Task(NamedTuple):
    """All that stays fixed in a run. Only a user's `Algorithm` can do without a `critic`."""

    source: Source
    policy: Policy
    initial: Initial | None
    critic: Critic | None
    settings: Settings
    seed: int
    record: Record
    budget: Budget = Budget(0, 0, 0)  # The learner chooses it from the fields above.
    notes: tuple[str, ...] = ()  # warnings about the source that are known beforehand
    control_variates: bool = True  # False only to repeat a run that was stored without them
    checks: bool = True  # False once a replay has found that the stored returns are of other policies

    @property
    def follows(self) -> bool:
        """Say whether test policies are drawn around the current policy."""
        return self.settings.box is None and self.settings.scaling is None and not self.source.off_policy

    @property
    def is_checked(self) -> bool:
        """Say whether steps face the acceptance test. A run with given rates is the paper's, which has none."""
        return self.checks and self.source.can_check and not self.settings.rates

    @property
    def starting_weights(self) -> dict[str, np.ndarray]:
        """Return the weights of a critic in closed form. Any other's mean nothing to a user, and have no history."""
        critic = self.critic
        return {"theta": critic.theta, "psi": critic.psi} if isinstance(critic, ParametricCritic) else {}

    def listed(self, phi: np.ndarray) -> np.ndarray:
        """Return those of the policy's parameters that have a history."""
        return responses.response_type(self.policy).named(phi)

    def paths_until(self, episode: int) -> int:
        """Return how many paths the run has consumed when this episode is done."""
        return self.budget.own * self.follows + episode * (self.budget.tests + self.budget.own)

    def approximator(self, state: "State", batch: Paths) -> Approximator:
        """Return the state's critic of laws. The first one takes its layout from the `batch`."""
        if isinstance(state.critic, Approximator):
            return state.critic
        assert isinstance(self.critic, CriticOfLaws)
        critic = self.critic._start(batch[0:1], self.policy, self.seed)
        return dataclasses.replace(critic, uses_variates=self.control_variates and critic.layout.branches == 1)

    def sound(self, critic: Approximator) -> Approximator:
        """Return the `critic`, or raise `Runaway` if its weights have diverged."""
        for name, part in (("theta", "value function"), ("psi", "q-function")):
            if name in self.starting_weights:
                check_bounded(name, getattr(critic, name), self.starting_weights[name])
            elif not np.isfinite(getattr(critic, name)).all():
                raise Runaway(f"the critic's {part}", "is not finite")
        return critic

    def optimal_policy(self, psi: np.ndarray) -> np.ndarray:
        """Return the parameters of the policy that maximises q, for a critic that has them in closed form."""
        assert self.critic and self.critic.policy_parameters
        phi = np.array(self.critic.policy_parameters(psi), float)
        if phi.shape != (expected := self.policy.parameters.shape):
            raise InputError(f"policy_parameters(psi) has shape {phi.shape}, and the policy's {expected}")
        return phi


class Exploration(NamedTuple):
    """The state of the sampling: around what the next episode explores, and how widely."""

    visited: Episodes | None = None  # the latest paths of the current policy, or else some of the test policies
    neighbourhood: Neighbourhood | None = None
    spread: float = 1.0  # that of the latest test policies, as a share of the usual one
    widths: np.ndarray = np.empty(0)  # by component, where particles explore actions in place of test policies


class Proposal(NamedTuple):
    """What a learner says about its latest step."""

    rise: float | None = None  # the gain that the gradient promises. If it is None, the acceptance test measures it
    earlier: np.ndarray | None = None  # where the step before began, in the parameters of the state's origin
    unidentified: tuple[int, ...] = ()  # the indices of the parameters that moved no action


class State(NamedTuple):
    """A run after some episodes. All of it follows from those episodes, so a replay rebuilds it."""

    phi: np.ndarray
    episode: int = 0
    origin: Policy | None = None  # where the latest step began. A free policy's knots may have moved since the start
    proposal: Proposal = Proposal()
    exploration: Exploration = Exploration()
    critic: Approximator | Fitted | None = None
    memory: Any = None  # the learner's own state, which nothing else reads
    notes: tuple[str, ...] = ()
    is_stopped: bool = False  # whether the run ends here, whatever episodes remain

    def is_done(self, budget: Budget) -> bool:
        return self.is_stopped or self.episode >= budget.episodes

    def noting(self, note: str) -> "State":
        return self._replace(notes=(*self.notes, note))

    def exploring(self, **changes: Any) -> "State":
        return self._replace(exploration=self.exploration._replace(**changes))

    def policy(self, task: Task) -> Policy:
        origin = self.origin or task.policy
        return origin if self.phi is origin.parameters else origin.with_parameters(self.phi)


class Learner(NamedTuple):
    """An algorithm as the loop runs it."""

    budget: Callable[[Task], Budget]
    init: Callable[[Task], State]
    step: Callable[[Task, State], State]  # one episode
    checks_each: bool = False  # Few and long steps each face the acceptance test. Otherwise some are only recorded
    gap: Callable[[Task, State], OptimalityGap | None] = lambda task, state: None


def check_bounded(name: str, values: np.ndarray, start: np.ndarray) -> None:
    limit = _RUNAWAY * np.maximum(1, np.abs(start))
    if not (sound := np.abs(values) <= limit).all():
        index = int(sound.argmin())
        raise Runaway(f"{name}[{index}]", f"became {values[index]:.3g}")
