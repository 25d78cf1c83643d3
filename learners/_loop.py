"""The one learning loop: fetch an episode's paths, update the critic, improve the policy.

                    critic                          policy
    optimal-q       a step after each episode       read off psi                    (the paper's Algorithm 1)
    actor-critic    a step after each episode       the actor's L steps             (Algorithm 2)
    least-squares   solved on each large batch      read off psi, or by the actor

A critic without a closed form is always fitted on batches, and improved by the actor.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mfparticles import Episodes, InputError, Policy, SimulationError
from mfparticles import _checks as checks
from mfparticles._limits import limited
from mfparticles._progress import progress_bar
from mfparticles._simulators import Simulator
from mfparticles._storage.layout import Paths

from . import _actor as actor
from ._critic import Critic, Learnt, Traced
from ._exploration import Spreader, fixed_test_policies, initial_laws
from ._parametric import ParametricCritic
from ._polynomial import PolynomialCritic
from ._result import Diverged, Result
from ._settings import ALGORITHMS, Settings
from ._sources import Exhausted, Live, Recorded, Request, Source
from ._states import States
from ._updates import Plain, Preconditioned, Update

_RUNAWAY = 1e6  # times a parameter's starting size, or 1
_REACH = 2.0
_RETREATS = 4


class Run:
    """The state of one learning run. Everything in it follows from the episodes, so a replay rebuilds it."""

    def __init__(
        self,
        source: Source,
        policy: Policy,
        initial: Any,
        critic: Critic,
        algorithm: str,
        settings: Settings,
        seed: int,
    ) -> None:
        if not isinstance(policy, Policy) or not len(policy.parameters):
            raise InputError("there is nothing to learn: give a policy with at least one parameter")
        algorithm, parametric = checks.choice("algorithm", algorithm, ALGORITHMS), isinstance(critic, ParametricCritic)
        if algorithm == "optimal-q" and not critic.policy_parameters:
            raise InputError("optimal-q needs a critic that gives the optimal policy in closed form: use actor-critic")
        self.source, self.policy, self.initial, self.choice, self.settings = source, policy, initial, critic, settings
        self.seed, self.parametric = checks.count("seed", seed, 0), parametric
        self.online = parametric and algorithm != "least-squares"
        self.uses_actor = algorithm == "actor-critic" or not critic.policy_parameters
        if settings.rates and not (self.online and (settings.rates.phi or not self.uses_actor)):
            raise InputError("rates are for a parametric critic under optimal-q, or actor-critic with a rate for phi")
        self._size_up()
        self.record = critic._record(source.state, source.action, source.has_particles)
        self.phi = policy.parameters
        self.history: dict[str, list[np.ndarray]] = {}
        if isinstance(critic, ParametricCritic):
            self.history = {"theta": [critic.theta], "psi": [critic.psi]}
            self.phi = self.phi if self.uses_actor else self._read_off(critic.psi)
        self.history["phi"], self.evaluated = [self.phi], self.phi
        self.critic: Learnt | None = None
        self.notes: list[str] = []
        self._next_path = 0

    def _size_up(self) -> None:
        settings, stored = self.settings, self.source.off_policy
        self.tests = settings.test_policies or (20 if self.online else 10_000 if self.parametric else 1024)
        self.episodes = settings.episodes or (2000 if self.online else 1 if self.parametric else 12)
        self.follows = settings.box is None and settings.scaling is None and not stored
        self.own = 0  # paths of an episode that run the current policy
        if self.follows or (self.uses_actor and not stored):
            self.own = 1 if self.online else max(2, min(64, self.tests // 8))
        if stored:
            self.tests = min(self.tests, stored) if self.online else stored
            self.episodes = min(self.episodes, stored // self.tests) if self.online else self.episodes

    @property
    def paths(self) -> int:
        """How many the whole run consumes."""
        return self.own * self.follows + self.episodes * (self.tests + self.own)

    def _read_off(self, psi: np.ndarray) -> np.ndarray:
        assert self.choice.policy_parameters
        phi = np.array(self.choice.policy_parameters(psi), float)
        if phi.shape != self.policy.parameters.shape:
            raise InputError(
                f"policy_parameters(psi) has shape {phi.shape}, and the policy's {self.policy.parameters.shape}"
            )
        return phi

    def request(self, episode: int, paths: range, tests: int, share: float = 1.0) -> Request:
        """The first `tests` paths run test policies, and the rest the current policy."""
        parameters = np.tile(self.phi, (len(paths), 1))
        if tests and self.follows:
            parameters[:tests] = self._spreader.test_policies(self._visited, self.phi, self.seed, paths[:tests], share)
        elif tests:
            parameters[:tests] = fixed_test_policies(self.settings, self.phi, episode, self.seed, paths[:tests])
        initial = initial_laws(self.settings, self.initial, self.source.state, self.seed, paths, len(paths) - tests)
        return Request(self.policy, parameters, initial, self.seed, self.settings.mirrored, self.record)

    def _fetch(self, episode: int, tests: int) -> Paths:
        paths = range(self._next_path, self._next_path + tests + self.own)
        self._next_path = 0 if self.source.off_policy and not self.online else paths.stop
        share = self._share(episode)
        while True:
            try:
                return self.source.fetch(paths, lambda: self.request(episode, paths, tests, share))  # noqa: B023
            except SimulationError as error:
                if not (self.follows and tests) or share <= 0.5**_RETREATS:
                    raise
                share /= 2
                self.notes.append(
                    f"episode {episode} was run again with half the spread of test policies, after: {error}"
                )

    def look_around(self) -> None:
        """Where test policies follow the policy, see first where the starting one goes."""
        if self.follows:
            self._visited = self._fetch(0, 0)[:]
            self._spreader = Spreader(self._visited, self.policy)

    def steps(self) -> Iterator[int]:
        """Yields each episode's number when it is done."""
        self.look_around()
        for episode in range(1, self.episodes + 1):
            try:
                batch = self._fetch(episode, self.tests)
            except Exhausted:
                self.notes.append(f"the stored run is unfinished: it ends after {episode - 1} episodes")
                return
            except SimulationError as error:
                if episode == 1:
                    raise
                raise self._diverged(episode, f"has led to a policy that cannot be simulated ({error})") from None
            with np.errstate(all="ignore"):
                self._learn_from(episode, batch)
            yield episode

    def _learn_from(self, episode: int, batch: Paths) -> None:
        if self.critic is None:
            self.critic = self.choice._start(batch[0:1], self.policy, self.seed)
            if self.online and isinstance(self.critic, Traced):
                rates = self.settings.rates
                self._update: Update = Plain(self.critic, rates) if rates else Preconditioned(self.critic)
        critic, self.evaluated = self.critic, self.phi
        if self.online:
            self._update(episode, batch[: self.tests], self.phi)
        else:
            critic.fit(batch, self.phi)
        latest = {"theta": critic.theta, "psi": critic.psi}
        self._check(episode, latest)
        self._visited = batch[self.tests :] if self.own else batch[: min(len(batch), 256)]
        self.phi = self._climb(episode, critic, batch) if self.uses_actor else self._read_off(critic.psi)
        self._check(episode, {"phi": self.phi})
        for name, values in self.history.items():
            values.append(latest.get(name, self.phi))

    def _actor_states(self, critic: Learnt, batch: Paths) -> States:
        states = critic.layout.states(self._visited)
        if self.parametric and self.own and self.settings.rho and self.own <= self.tests:
            states = critic.layout.mixture(states, critic.layout.states(batch[: self.own]), self.settings.rho)
        return states.take(slice(critic.actor_states - critic.actor_states % (len(critic.layout.times) - 1) or None))

    def _climb(self, episode: int, critic: Learnt, batch: Paths) -> np.ndarray:
        settings, states = self.settings, self._actor_states(critic, batch)
        objective, discounts = critic.objective(states, self.phi), critic.discounts(states)
        inner, last = (
            actor.landscape(objective, discounts),
            actor.landscape(objective, discounts, *settings.weights(episode)),
        )
        if settings.rates and (rate := settings.rates.phi):
            return actor.plain_steps(inner, last, self.phi, settings.inner_iterations, lambda step: rate(episode, step))
        spread = np.ptp(batch[: min(len(batch), 1024)].policy_parameters, axis=0) / 2
        reach = np.inf if self.parametric and not self.online else _REACH
        best = actor.newton_steps(inner, last, self.phi, settings.inner_iterations, np.maximum(spread, 1e-9), reach)
        if self.follows and not self.parametric:
            best = self._spreader.tempered(self._visited, self.phi, best)
        return self.phi + (best - self.phi) / max(1, self._settling(episode))

    def _share(self, episode: int) -> float:
        return 0.5 if self._settling(episode) else 1.0

    def _settling(self, episode: int) -> int:
        """How far an episode is into the second half of the run, for a critic without a closed form. There the test
        policies draw closer, which lessens the critic's bias, and the actor's results are averaged against noise."""
        return 0 if self.parametric or self.source.off_policy else max(0, episode - (self.episodes + 1) // 2)

    def _check(self, episode: int, latest: dict[str, np.ndarray]) -> None:
        for name, values in latest.items():
            limit = (
                _RUNAWAY * np.maximum(1, np.abs(self.history[name][0])) if name in self.history else np.finfo(float).max
            )
            if not (sound := np.abs(values) <= limit).all():
                index = int(sound.argmin())
                raise self._diverged(episode, f"became {values[index]:.3g}", f"{name}[{index}]")

    def _diverged(self, episode: int, what: str, parameter: str = "") -> Diverged:
        if not parameter:
            index = int(np.abs(self.phi - self.history["phi"][0]).argmax())
            parameter = f"phi[{index}] = {self.phi[index]:.3g}"
        fix = (
            "lower the rates, or use the default settings"
            if self.settings.rates
            else "try another start, or more substeps"
        )
        return Diverged(f"learning diverged in episode {episode}: {parameter} {what}; {fix}", self.result())

    def result(self) -> Result:
        history, critic = {name: np.array(values) for name, values in self.history.items()}, self.critic
        theta, psi = (
            history[name][-1] if name in history else getattr(critic, name, np.empty(0)) for name in ("theta", "psi")
        )
        covariance, warnings = (critic.covariance, critic.warnings) if critic else (None, ())
        return Result(
            self.policy.with_parameters(history["phi"][-1]), theta, psi, history, covariance, (*self.notes, *warnings)
        )

    def initial_value(self) -> float | None:
        """The critic's J at the initial law, if the run has paths of its own that start there."""
        if not (self.critic and self.own):
            return None
        states = self.critic.layout.states(self._visited)
        return float(self.critic.value(states.take(states.times == 0), self.evaluated).mean())

    def residuals(self, source: Source, paths: range) -> np.ndarray:
        """The sum of exp(-discount t) G along each of some further paths, under the last episode's test policies."""
        assert self.critic
        request = self.request(self.episodes, paths, len(paths), self._share(self.episodes))
        transitions = self.critic.layout.transitions(source.fetch(paths, lambda: request)[:])
        differences = self.critic.discounts(transitions.states) * self.critic.differences(transitions, self.evaluated)
        return np.asarray(differences.reshape(len(paths), -1).sum(axis=1))

    def finish(self, progress: bool) -> Result:
        with limited(self.source.threads), progress_bar(self.episodes, "learning", progress) as advance:
            for _ in self.steps():
                advance(1)
        return self.result()


def learn(
    source: Simulator | Episodes,
    policy: Policy,
    initial: Any = None,
    *,
    critic: Critic | None = None,
    algorithm: str = "actor-critic",
    settings: Settings | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Result:
    """Learn the best parameters for `policy`, starting from its own, by continuous-time q-learning.

    source: either simulator, or stored episodes of this policy family to learn from off-policy.
    initial: the initial law, for a simulator.
    critic: a `ParametricCritic`, a `NeuralCritic`, or by default a `PolynomialCritic`.
    algorithm: "optimal-q", "actor-critic" or "least-squares".
    """
    if not isinstance(source, Simulator | Episodes):
        raise InputError(f"source must be a simulator or Episodes, not {source!r:.40}")
    episodes = Live(source) if isinstance(source, Simulator) else Recorded(source)
    run = Run(episodes, policy, initial, critic or PolynomialCritic(), algorithm, settings or Settings(), seed)
    return run.finish(progress)
