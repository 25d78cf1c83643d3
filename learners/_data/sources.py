"""Where a learner's episodes come from: a simulator, or a batch that was stored; and what it is shown of them."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from mfparticles import Episodes, Policy, Record, SimulationError, Simulator
from mfparticles.internal import workers
from mfparticles.internal.episodes import Json, Paths, fields
from mfparticles.internal.simulation import Initial, Inspector
from mfparticles.internal.symbolic import Shape, shape_of

from .compact import compacted
from .digest import matches

_PATHS_OF_A_TRIAL = 2**16
_READ_AHEAD = 2048  # paths, so that a hundred small episodes cost one read
# Of the episodes' settings. The model's name, parameters and fingerprint are truths, and the seed would give the noise.
_SHOWN = ("horizon", "discount", "temperature", "dimension", "action_dimension", "first_path", "periodic")


def _is_angle(simulator: Simulator) -> bool:
    return not simulator.model.dimension and Inspector(simulator).spec().coordinates[0].kind == "angle"


class Request(NamedTuple):
    policy: Policy | None
    policy_parameters: np.ndarray | None
    initial: Initial | None
    seed: int
    mirrored: bool
    record: Record
    particles: int | None = None  # of a population, if not the simulator's

    def run(self, simulator: Simulator, paths: range, **how: object) -> Episodes:
        """`how` are further arguments of `Simulator.run`, or other ones."""
        given: Json = self._asdict() | how
        if particles := given.pop("particles"):
            simulator, given["initial"] = Inspector(simulator).resized(given["initial"], particles)
        given["record"] = dataclasses.replace(given["record"], covariance=True)  # critics and policies read it
        episodes = simulator.run(paths=len(paths), first_path=paths.start, **given)
        is_angle = not simulator.model.dimension and np.any(episodes.settings.get("periodic"))
        return compacted(episodes, is_angle=bool(is_angle)) if given["record"].transitions else episodes


class Evaluation(NamedTuple):
    """Run `policy` itself on these `paths`, counted from `first`. `trial` is its number in the learning run."""

    trial: int
    paths: range
    first: int
    policy: Policy
    initial: Initial | None
    seed: int

    @property
    def numbers(self) -> range:
        return range(self.first + self.paths.start, self.first + self.paths.stop)

    @property
    def labels(self) -> np.ndarray:
        """One for each path, by which a file gives it back."""
        return self.trial * _PATHS_OF_A_TRIAL + np.array(self.paths, float)


class Exhausted(Exception):
    """A stored run ends before the paths that were asked for."""


class Unchecked(Exception):
    """A stored run holds no returns of the policy that was asked about."""


class StoredReturn(NamedTuple):
    """The return of one path of a check, and the digest of the policy that ran. Before format 4 that is empty."""

    value: float
    digest: np.ndarray


def stored_returns(stored: Mapping[float, StoredReturn], check: Evaluation) -> np.ndarray:
    """Raises `Unchecked` unless all paths of the check are stored, and were run by its policy."""
    found = [stored[label] for label in check.labels.tolist() if label in stored]
    digests = {each.digest.tobytes(): each.digest for each in found}
    if len(found) < len(check.paths) or not all(matches(each, check.policy.parameters) for each in digests.values()):
        raise Unchecked
    return np.array([each.value for each in found])


class Source(Protocol):
    state: Shape
    action: Shape
    particles: int | None
    steps: int
    horizon: float
    discount: float
    terms: int  # the numbers that a particle has beside its state, which take room in its episodes
    has_common_noise: bool  # so that it needs more paths
    can_check: bool
    has_transitions: bool  # of single particles
    has_walls: bool  # so that a start must not be moved
    threads: int | None  # the most that learning may take
    off_policy: int  # the number of paths in a batch that was not made for this run; otherwise 0

    def fetch(self, paths: range, request: Callable[[], Request]) -> Paths:
        """The paths with these numbers. `request` says how to make them, should that be needed."""

    def returns(self, check: Evaluation) -> np.ndarray:
        """For each of its paths. They are NaN if the policy cannot be simulated."""


class _Observed:
    def __init__(self, episodes: Paths) -> None:
        self._episodes = episodes

    def __len__(self) -> int:
        return len(self._episodes)

    def __getitem__(self, paths: slice) -> Episodes:
        batch = self._episodes[paths]
        return Episodes(batch.arrays, {name: batch.settings[name] for name in _SHOWN if name in batch.settings})


def observe(source: Source, paths: range, request: Callable[[], Request]) -> Paths:
    """A source's paths, without the settings that a learner must not see. It gets episodes in no other way."""
    return _Observed(source.fetch(paths, request))


class Live:
    """A learner gets episodes and returns from here; the sizes of things, the horizon and the discount; and whether
    there are walls and common noise. It gets nothing else of the model."""

    off_policy, can_check = 0, True

    def __init__(self, simulator: Simulator, executor: workers.Executor | None = None) -> None:
        self._simulator, self._executor, model = simulator, executor, simulator.model
        self.particles, self.steps = simulator.particles, simulator.steps
        self.horizon, self.discount = model.horizon, model.discount
        self.has_transitions, self.has_common_noise = (
            bool(simulator.particles),
            Inspector(simulator).spec().has_common_noise,
        )
        self.has_walls = bool(model.boundary)
        self.terms = Inspector(simulator).declared_terms(statistics=not _is_angle(simulator))
        self.threads: int | None = simulator.threads
        self.state, self.action = shape_of(model.dimension), shape_of(model.action_dimension)

    def fetch(self, paths: range, request: Callable[[], Request]) -> Paths:
        return request().run(self._simulator, paths, executor=self._executor)

    def returns(self, check: Evaluation) -> np.ndarray:
        asked = Request(check.policy, None, check.initial, check.seed, mirrored=False, record=Record())
        try:
            return asked.run(self._simulator, check.numbers, executor=self._executor).returns()
        except SimulationError:
            return np.full(len(check.paths), np.nan)


class Recorded:
    """Stored episodes. If `own`, they are what this very run consumed, in order, and `checks` are the returns
    that it was given, by their labels. A run that is not `finished` may lack the last of them."""

    threads: int | None = None
    has_walls, has_common_noise, terms = False, False, 0  # it chooses no start and no size

    def __init__(
        self,
        episodes: Paths,
        own: bool = False,
        checks: Mapping[float, StoredReturn] | None = None,
        *,
        finished: bool = True,
    ) -> None:
        self._finished = finished
        self._checks, self.can_check = checks or {}, checks is not None
        self._held, self._range = episodes[0:1], range(1)
        settings = self._held.settings
        self._episodes, self.off_policy = episodes, 0 if own else len(episodes)
        self.state, self.action = shape_of(settings["dimension"]), shape_of(settings["action_dimension"])
        self.has_transitions = fields.OWN_REWARD.name in self._held.arrays
        self.particles: int | None = settings["particles"]
        self.steps, self.horizon, self.discount = len(self._held.times) - 1, settings["horizon"], settings["discount"]

    def returns(self, check: Evaluation) -> np.ndarray:
        if not self._finished and not all(label in self._checks for label in check.labels):
            raise Exhausted
        return stored_returns(self._checks, check)

    def fetch(self, paths: range, request: Callable[[], Request]) -> Paths:
        if paths.stop > len(self._episodes):
            raise Exhausted
        if self.off_policy and len(paths) == self.off_policy:
            return self._episodes  # unread, however large it is
        if paths.start < self._range.start or paths.stop > self._range.stop:
            self._range = range(paths.start, min(len(self._episodes), paths.start + max(len(paths), _READ_AHEAD)))
            self._held = self._episodes[self._range.start : self._range.stop]
        return self._held[paths.start - self._range.start : paths.stop - self._range.start]
