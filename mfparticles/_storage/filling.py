"""Put episodes into a store about a second's work at a time, so that a crash loses no more than that."""

import functools
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

from .._compiler.machine.noise import check_range
from .._support.errors import InputError
from .._support.limits import available_threads
from .._support.progress import progress_bar
from .._support.workers import Executor, slots
from .episodes import Episodes, completed, join
from .hdf5.layout import path_bytes
from .store import Store

_SECONDS = 1.0  # a commit takes some milliseconds
_BYTES = 2**24  # bounds the memory that a batch takes
_GROWTH = 16  # of one batch over the last, whose time may have been mostly overhead


class Batches(NamedTuple):
    """How to simulate one leg."""

    paths: int
    simulate: Callable[[range], Episodes]
    weight: float = 1.0  # the work of one path, for the progress bar


def _earlier(store: Store, leg: str) -> int:
    return len(store.earlier_paths(leg) or ())


def refuse_fewer(store: Store, leg: str, paths: int) -> None:
    if (stored := _earlier(store, leg)) > paths:
        raise InputError(f"cannot resume {store}: it holds {stored:,} paths, more than the {paths:,} asked for")


def fill(
    store: Store, legs: Mapping[str, Batches], threads: int | None, executor: Executor | None, batch: int | None = None
) -> None:
    """Complete each leg, and finish. A path does not depend on its batch, so batches are sized by the clock, in
    multiples of two paths for each thread here or on the cluster."""

    def sized(wanted: float) -> int:
        unit = 2 * max(2, slots(executor) if executor else threads or available_threads())
        return batch or unit * max(1, int(wanted / unit))

    for name, leg in legs.items():
        check_range("paths", leg.paths)
        refuse_fewer(store, name, leg.paths)
        if _earlier(store, name):
            store.confirm(name, functools.partial(leg.simulate, range(1)))
    total = sum((leg.paths - _earlier(store, name)) * leg.weight for name, leg in legs.items())
    with progress_bar(total, "simulating") as advance:
        for name, leg in legs.items():
            done, size = _earlier(store, name), sized(0)
            # The first batches are small, to time the leg, and are committed together.
            appender = Appender(store, name, 0 if batch else _SECONDS / 2)
            while done < leg.paths:
                began, paths = time.perf_counter(), range(done, min(done + size, leg.paths))
                episodes = completed(leg.simulate(paths))
                fitting = min(size * _SECONDS / (time.perf_counter() - began), _BYTES / path_bytes(episodes.arrays))
                store.check_room(2 * (leg.paths - done) * path_bytes(episodes.arrays))  # the batches, and their merge
                appender.append(episodes)
                advance(len(paths) * leg.weight)
                done, size = paths.stop, sized(min(fitting, _GROWTH * size))
            appender.commit()
    store.finish()


class Appender:
    """Gathers a leg's pieces for some seconds, and commits them as one."""

    def __init__(self, store: Store, leg: str, seconds: float = _SECONDS) -> None:
        self._store, self._leg, self._seconds = store, leg, seconds
        self._waiting: list[Episodes] = []
        self._committed_at = time.perf_counter()

    def append(self, episodes: Episodes) -> None:
        self._waiting.append(completed(episodes))
        size = sum(map(len, self._waiting)) * path_bytes(episodes.arrays)
        if size > _BYTES or time.perf_counter() >= self._committed_at + self._seconds:
            self.commit()

    def commit(self) -> None:
        if self._waiting:
            self._store.commit(self._leg, join(self._waiting))
        self._waiting, self._committed_at = [], time.perf_counter()

    def finish(self) -> None:
        self.commit()
        self._store.finish()
