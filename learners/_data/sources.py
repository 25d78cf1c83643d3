"""A learner's episodes come from a simulator or from a stored batch, and are stripped of all that names the model."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from mfparticles import Episodes, InputError, Policy, Record, SimulationError, Simulator
from mfparticles.internal import workers
from mfparticles.internal.episodes import Json, Paths, fields
from mfparticles.internal.simulation import Initial, Inspector, Spec

from .compact import compacted
from .returns import Evaluation, StoredReturns

_READ_AHEAD = 2048  # paths that are read at once, so that a hundred small episodes cost one read
# The settings that a learner sees. The model's name and parameters would tell the truth, and the seed the noise.
_SHOWN = ("horizon", "discount", "temperature", "dimension", "action_dimension", "first_path", "periodic")


class Request(NamedTuple):
    """The arguments of `Simulator.run` that a learner chooses."""

    policy: Policy | None
    policy_parameters: np.ndarray | None
    initial: Initial | None
    seed: int
    mirrored: bool
    record: Record
    particles: int | None = None  # the size of a population, if not the simulator's

    def run(self, simulator: Simulator, paths: range, **changes: object) -> Episodes:
        """Simulate the paths with these numbers. `changes` add to the arguments of `Simulator.run`, or replace some."""
        given: Json = self._asdict() | changes
        if particles := given.pop("particles"):
            simulator, given["initial"] = Inspector(simulator).resized(given["initial"], particles)
        given["record"] = dataclasses.replace(given["record"], covariance=True)  # critics and policies read it
        episodes = simulator.run(paths=len(paths), first_path=paths.start, **given)
        is_angle = not simulator.model.dimension and np.any(episodes.settings.get("periodic"))
        return compacted(episodes, is_angle=bool(is_angle)) if given["record"].transitions else episodes


class Exhausted(Exception):
    """A stored run ends before the paths that were asked for."""


class Source(Protocol):
    """A source gives episodes and returns. Of the problem it tells only the `spec`; its other fields are its own."""

    spec: Spec
    particles: int | None
    steps: int
    terms: int  # how many numbers a particle has in its episodes beside its state
    threads: int | None  # the most that learning may take
    has_transitions: bool  # whether its episodes can hold those of single particles
    can_check: bool  # whether it gives `returns`
    off_policy: int  # the number of paths in a batch that was not made for this run; otherwise 0

    def fetch(self, paths: range, request: Callable[[], Request]) -> Paths:
        """Return the paths with these numbers. `request` says how to make them, should that be needed."""

    def returns(self, check: Evaluation) -> np.ndarray:
        """Return the policy's return on each path of the `check`, or NaNs if it cannot be simulated."""


class _Observed:
    def __init__(self, episodes: Paths) -> None:
        self._episodes = episodes

    def __len__(self) -> int:
        return len(self._episodes)

    def __getitem__(self, paths: slice) -> Episodes:
        batch = self._episodes[paths]
        with contextlib.suppress(InputError):
            _ = batch.covariance  # A run in many dimensions computes it only when it is first read.
        return Episodes(batch.arrays, {name: batch.settings[name] for name in _SHOWN if name in batch.settings})


def observe(source: Source, paths: range, request: Callable[[], Request]) -> Paths:
    """Return a source's paths without the settings that a learner must not see. It gets episodes in no other way."""
    return _Observed(source.fetch(paths, request))


def spec_from(episodes: Episodes) -> Spec:
    """Return what episodes say of their problem. What they do not say in full is None."""
    settings = episodes.settings
    untold: Any = None
    state, action = ((n,) if n else () for n in (settings["dimension"], settings["action_dimension"]))
    return Spec(
        state=state,
        action=action,
        coordinates=untold,
        readings=untold,
        horizon=settings["horizon"],
        discount=settings["discount"],
        temperature=settings["temperature"],
        reads_law=untold,
        has_common_noise=untold,
        absorbs=fields.ABSORBED.name in episodes.arrays,
    )


class Live:
    """A simulator as a source.

    simulated: its paths so far. An antithetic path counts twice, and one of a smaller population by its share.
    """

    off_policy = 0
    can_check = True

    def __init__(self, simulator: Simulator, executor: workers.Executor | None = None) -> None:
        self._simulator, self._executor = simulator, executor
        self.spec = Inspector(simulator).spec()
        self.particles, self.steps = simulator.particles, simulator.steps
        self.has_transitions = bool(simulator.particles)
        is_angle = not self.spec.state and self.spec.coordinates[0].kind == "angle"
        self.terms = Inspector(simulator).declared_terms(statistics=not is_angle)
        self.threads: int | None = simulator.threads
        self.simulated = 0.0

    def fetch(self, paths: range, request: Callable[[], Request]) -> Paths:
        asked = request()
        share = asked.particles / self.particles if asked.particles and self.particles else 1.0
        self.simulated += len(paths) * (1 + asked.mirrored) * share
        return asked.run(self._simulator, paths, executor=self._executor)

    def returns(self, check: Evaluation) -> np.ndarray:
        self.simulated += len(check.paths)
        how: Json = {"first_path": check.numbers.start, "executor": self._executor}
        try:
            return self._simulator.run(check.policy, check.initial, len(check.paths), check.seed, **how).returns()
        except SimulationError:
            return np.full(len(check.paths), np.nan)


class Recorded:
    """Stored episodes as a source.

    own: the episodes are those that this very run consumed, in order.
    can_check, checks: whether that run had acceptance tests, and the leg of its file that holds their returns.
    finished: whether it came to its end. If not, it may lack the last returns.
    """

    threads: int | None = None
    terms = 0  # It serves only to choose the size of new episodes.

    def __init__(
        self,
        episodes: Paths,
        *,
        own: bool = False,
        can_check: bool = False,
        checks: Paths | None = None,
        finished: bool = True,
    ) -> None:
        self._episodes, self._finished = episodes, finished
        self._held, self._range = episodes[0:1], range(1)
        self._returns = StoredReturns(checks if can_check else None)
        self.can_check = can_check
        self.off_policy = 0 if own else len(episodes)
        self.spec = spec_from(self._held)
        self.has_transitions = fields.OWN_REWARD.name in self._held.arrays
        self.particles: int | None = self._held.settings["particles"]
        self.steps = len(self._held.times) - 1

    def returns(self, check: Evaluation) -> np.ndarray:
        if not self._finished and not all(label in self._returns for label in check.labels):
            raise Exhausted
        return self._returns.of(check)

    def fetch(self, paths: range, request: Callable[[], Request]) -> Paths:
        if paths.stop > len(self._episodes):
            raise Exhausted
        if self.off_policy and len(paths) == self.off_policy:
            return self._episodes  # unread, however large it is
        if paths.start < self._range.start or paths.stop > self._range.stop:
            self._range = range(paths.start, min(len(self._episodes), paths.start + max(len(paths), _READ_AHEAD)))
            self._held = self._episodes[self._range.start : self._range.stop]
        return self._held[paths.start - self._range.start : paths.stop - self._range.start]
