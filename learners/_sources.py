"""Where a learner's episodes come from: a simulator, or a batch that was stored; and what it is shown of them."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from mfparticles import Episodes, Policy, Record, Simulator
from mfparticles.internal.episodes import Paths
from mfparticles.internal.machine import Executor
from mfparticles.internal.simulation import Initial
from mfparticles.internal.symbolic import Shape, shape_of

_READ_AHEAD = 2048  # paths, so that a hundred small episodes cost one read
# Of the episodes' settings. The model's name, parameters and fingerprint are truths, and the seed would give the noise.
_SHOWN = ("horizon", "discount", "temperature", "dimension", "action_dimension", "first_path")


class Request(NamedTuple):
    policy: Policy
    policy_parameters: np.ndarray
    initial: Initial | None
    seed: int
    mirrored: bool
    record: Record


class Exhausted(Exception):
    """A stored run ends before the paths that were asked for."""


class Source(Protocol):
    state: Shape
    action: Shape
    has_particles: bool
    has_walls: bool  # so that a start must not be moved
    threads: int | None  # the most that learning may take
    off_policy: int  # the number of paths in a batch that was not made for this run; otherwise 0

    def fetch(self, paths: range, request: Callable[[], Request]) -> Paths:
        """The paths with these numbers. `request` says how to make them, should that be needed."""


class _Observed:
    def __init__(self, episodes: Paths) -> None:
        self._episodes = episodes

    def __len__(self) -> int:
        return len(self._episodes)

    def __getitem__(self, paths: slice) -> Episodes:
        batch = self._episodes[paths]
        return Episodes(batch.arrays, {name: batch.settings[name] for name in _SHOWN})


def observe(source: Source, paths: range, request: Callable[[], Request]) -> Paths:
    """A source's paths, without the settings that a learner must not see. It gets episodes in no other way."""
    return _Observed(source.fetch(paths, request))


class Live:
    """A learner gets the sizes of the state and the action from here, whether there are walls, and episodes. It gets
    nothing else of the model."""

    off_policy = 0

    def __init__(self, simulator: Simulator, executor: Executor | None = None) -> None:
        self._run = functools.partial(simulator.run, executor=executor)
        self.has_particles, self.has_walls = simulator.particles is not None, bool(simulator.model.boundary)
        self.threads: int | None = simulator.threads
        self.state, self.action = shape_of(simulator.model.dimension), shape_of(simulator.model.action_dimension)

    def fetch(self, paths: range, request: Callable[[], Request]) -> Paths:
        return self._run(paths=len(paths), first_path=paths.start, **request()._asdict())


class Recorded:
    """Stored episodes. If `own`, they are what this very run consumed, in order."""

    threads: int | None = None
    has_walls = False  # it chooses no start

    def __init__(self, episodes: Paths, own: bool = False) -> None:
        self._held, self._range = episodes[0:1], range(1)
        settings = self._held.settings
        self._episodes, self.off_policy = episodes, 0 if own else len(episodes)
        self.state, self.action = shape_of(settings["dimension"]), shape_of(settings["action_dimension"])
        self.has_particles = settings["particles"] is not None

    def fetch(self, paths: range, request: Callable[[], Request]) -> Paths:
        if paths.stop > len(self._episodes):
            raise Exhausted
        if self.off_policy and len(paths) == self.off_policy:
            return self._episodes  # unread, however large it is
        if paths.start < self._range.start or paths.stop > self._range.stop:
            self._range = range(paths.start, min(len(self._episodes), paths.start + max(len(paths), _READ_AHEAD)))
            self._held = self._episodes[self._range.start : self._range.stop]
        return self._held[paths.start - self._range.start : paths.stop - self._range.start]
