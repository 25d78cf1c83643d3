"""Where a run puts its episodes. It commits about a second's work at a time, so a crash loses no more than that."""

from __future__ import annotations

import abc
import contextlib
import functools
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

from .._compiler.machine.noise import check_range
from .._support.errors import InputError
from .._support.limits import available_threads
from .._support.progress import progress_bar
from .._support.types import Json
from .._support.workers import Executor, slots
from .episodes import Episodes, Paths, completed, join
from .hdf5.layout import MAIN, path_bytes

_BATCH_SECONDS = 1.0  # the work in one batch; a commit takes only some milliseconds
_BATCH_BYTES = 2**24  # bounds the memory that a batch takes
_MOST_GROWTH = 16  # a batch's size over the previous one's, whose time may have been mostly overhead


class Batches(NamedTuple):
    """How to simulate one leg."""

    paths: int
    simulate: Callable[[range], Episodes]
    weight: float = 1.0  # the work of one path, for the progress bar


class Leg(Paths, Protocol):
    """One named set of paths."""

    settings: Json


class Run(Protocol):
    """A finished run: its legs, with the main one first, and in `run` the settings of the command that made them."""

    run: Json

    @property
    def legs(self) -> Mapping[str, Leg]: ...
    def leg(self, name: str) -> Leg: ...


class Store(abc.ABC):
    """A store holds a run's paths in named sets, its *legs*. The first leg that is committed is the main one."""

    MAIN = MAIN  # the name of the main leg, in a run that has no other

    @abc.abstractmethod
    def earlier_paths(self, leg: str) -> Paths | None:
        """Return what an interrupted run had committed of a leg, if this run resumes it."""

    @abc.abstractmethod
    def confirm(self, leg: str, simulate: Callable[[], Episodes]) -> None:
        """Refuse to resume if `simulate` does not reproduce the first of the leg's earlier paths.
        This matters only if the model calls a compiled helper, since no digest can see into a C function."""

    @abc.abstractmethod
    def check_space(self, size: float) -> None:
        """Refuse `size` more bytes if they will not fit."""

    @abc.abstractmethod
    def commit(self, leg: str, episodes: Episodes) -> None:
        """Add these paths to the leg for good."""

    @abc.abstractmethod
    def finish(self) -> None:
        """Merge what has been committed."""

    @abc.abstractmethod
    def read(self) -> contextlib.AbstractContextManager[Run]:
        """Open the finished run."""

    def appender(self, leg: str) -> Appender:
        return Appender(self, leg)

    def _earlier(self, leg: str) -> int:
        return len(self.earlier_paths(leg) or ())

    def refuse_fewer(self, leg: str, paths: int) -> None:
        """Refuse to resume a leg that already holds more than `paths`."""
        if (stored := self._earlier(leg)) > paths:
            raise InputError(f"cannot resume {self}: it holds {stored:,} paths, more than the {paths:,} asked for")

    def fill(
        self, legs: Mapping[str, Batches], threads: int | None, executor: Executor | None, batch: int | None = None
    ) -> None:
        """Simulate and commit the paths that each leg lacks, and finish.

        A path does not depend on its batch, so batches are sized to take about a second, unless `batch` fixes the size.
        The size is a multiple of two paths for each thread, here or on the cluster.
        """

        def sized(wanted: float) -> int:
            unit = 2 * max(2, slots(executor) if executor else threads or available_threads())
            return batch or unit * max(1, int(wanted / unit))

        for name, leg in legs.items():
            check_range("paths", leg.paths)
            self.refuse_fewer(name, leg.paths)
            if self._earlier(name):
                self.confirm(name, functools.partial(leg.simulate, range(1)))
        total = sum((leg.paths - self._earlier(name)) * leg.weight for name, leg in legs.items())
        with progress_bar(total, "simulating") as advance:
            for name, leg in legs.items():
                done, size = self._earlier(name), sized(0)
                # The first batches are small, to time the leg, and are committed together.
                appender = Appender(self, name, 0 if batch else _BATCH_SECONDS / 2)
                while done < leg.paths:
                    began, paths = time.perf_counter(), range(done, min(done + size, leg.paths))
                    episodes = completed(leg.simulate(paths))
                    each = path_bytes(episodes.arrays)
                    fitting = min(size * _BATCH_SECONDS / (time.perf_counter() - began), _BATCH_BYTES / each)
                    self.check_space(2 * (leg.paths - done) * each)  # for the batches, and for their merged copy
                    appender.append(episodes)
                    advance(len(paths) * leg.weight)
                    done, size = paths.stop, sized(min(fitting, _MOST_GROWTH * size))
                appender.commit()
        self.finish()


class Appender:
    """An appender gathers a leg's episodes for some seconds, and commits them as one batch."""

    def __init__(self, store: Store, leg: str, seconds: float = _BATCH_SECONDS) -> None:
        self._store, self._leg, self._seconds = store, leg, seconds
        self._waiting: list[Episodes] = []
        self._committed_at = time.perf_counter()

    def append(self, episodes: Episodes) -> None:
        self._waiting.append(completed(episodes))
        size = sum(map(len, self._waiting)) * path_bytes(episodes.arrays)
        if size > _BATCH_BYTES or time.perf_counter() >= self._committed_at + self._seconds:
            self.commit()

    def commit(self) -> None:
        if self._waiting:
            self._store.commit(self._leg, join(self._waiting))
        self._waiting, self._committed_at = [], time.perf_counter()

    def finish(self) -> None:
        self.commit()
        self._store.finish()
