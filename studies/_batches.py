"""Simulate into a stream a batch at a time, and read a stored leg back the same way."""

import shutil
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mfparticles import Episodes, InputError
from mfparticles._kernel.noise import check_range
from mfparticles._limits import available_threads
from mfparticles._progress import progress_bar
from mfparticles._storage.layout import Paths, path_bytes, slabs
from mfparticles._storage.stream import Stream
from mfparticles._workers import slots

BATCH_SECONDS, BATCH_BYTES = 1.0, 2**24
_GROWTH = 16


class Leg(NamedTuple):
    paths: int
    simulate: Callable[[range], Episodes]
    weight: float = 1.0  # the work of one path, for the progress bar


def refuse_fewer(stream: Stream, leg: str, paths: int) -> None:
    if (stored := stream.stored_paths(leg)) > paths:
        raise InputError(f"cannot resume {stream.path}: it holds {stored:,} paths, more than the {paths:,} asked for")


def check_room(stream: Stream, sample: Episodes, paths: int) -> None:
    """The merge needs room for the batches and for the final file."""
    needed, free = 2 * paths * path_bytes(sample.arrays), shutil.disk_usage(stream.path.parent).free
    if needed > free:
        raise InputError(
            f"this needs about {needed / 1e9:,.1f} GB of disk and {free / 1e9:,.1f} GB are free: lower paths or steps"
        )


def fill(stream: Stream, legs: Mapping[str, Leg], threads: int | None, executor: Any, batch: int | None = None) -> None:
    """Complete each leg, and merge. A path does not depend on its batch, so batches are sized by the clock, in
    multiples of two paths for each thread here or on the cluster."""

    def sized(wanted: float) -> int:
        unit = 2 * max(2, slots(executor) if executor else threads or available_threads())
        return batch or unit * max(1, int(wanted / unit))

    for name, leg in legs.items():
        check_range("paths", leg.paths)
        refuse_fewer(stream, name, leg.paths)
    total = sum((leg.paths - stream.stored_paths(name)) * leg.weight for name, leg in legs.items())
    with progress_bar(total, "simulating") as advance:
        for name, leg in legs.items():
            done, size = stream.stored_paths(name), sized(0)
            while done < leg.paths:
                began, paths = time.perf_counter(), range(done, min(done + size, leg.paths))
                episodes = leg.simulate(paths)
                fitting = min(
                    size * BATCH_SECONDS / (time.perf_counter() - began), BATCH_BYTES / path_bytes(episodes.arrays)
                )
                check_room(stream, episodes, leg.paths - done)
                stream.commit(name, episodes)
                advance(len(paths) * leg.weight)
                done, size = paths.stop, sized(min(fitting, _GROWTH * size))
    stream.finish()


def by_path(leg: Paths, function: Callable[[Episodes], np.ndarray], most: int | None = None) -> np.ndarray:
    """A function of each path, along its last axis, without holding the leg in memory."""
    return np.concatenate([function(leg[span]) for span in slabs(leg, most)], axis=-1)
