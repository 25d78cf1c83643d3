"""Names and axes in a file."""

import hashlib
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

import numpy as np

from .._episodes import SHARED, Episodes, spans_interval

FORMAT, VERSION = "mfparticles-episodes", 1
MAIN = "main"
_CHUNK_BYTES, _SLAB_BYTES = 2**18, 2**24
_LONGEST_COVERED = 4000  # bytes. HDF5 may keep an attribute above 4 KiB apart, where no checksum of its own reaches
_BY_PATH = ("terminal_reward", "policy_parameters", "initial_mean", "initial_variance", "quantiles")
_TRAILING = {
    **dict.fromkeys(("mean", "variance", "initial_mean", "shock_mean", "shock_variance"), ("state",)),
    **dict.fromkeys(("covariance", "initial_variance"), ("state", "state_2")),
    "common_noise": ("common",),
    "policy_parameters": ("parameter",),
    "snapshots": ("particle", "state"),
    "actions": ("particle", "action"),
    "quantiles": ("quantile", "state"),
    "initial_particles": ("initial_particle", "state"),
}


class Paths(Protocol):
    """Episodes, in memory or in files."""

    def __len__(self) -> int: ...
    def __getitem__(self, paths: slice) -> Episodes: ...


def axes(name: str, ndim: int) -> tuple[str, ...]:
    plain = name.removeprefix("mirror_")
    leading = (
        ()
        if name in SHARED
        else ("path",)
        if plain in _BY_PATH
        else ("path", "interval" if spans_interval(name) else "time")
    )
    trailing = _TRAILING.get(plain) or tuple(f"axis_{i}_{plain}" for i in range(ndim))
    return (*leading, *trailing)[:ndim]


def checksums(texts: Mapping[str, bytes]) -> dict[str, str]:
    """Of the attributes that need one of ours."""
    return {name: hashlib.sha256(text).hexdigest() for name, text in texts.items() if len(text) > _LONGEST_COVERED}


def chunk_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Whole trailing axes where they fit, since files are read by ranges of paths."""
    room, chunk = _CHUNK_BYTES // 8, []
    for length in reversed(shape):
        chunk.append(math.ceil(length / math.ceil(length / max(room, 1))))
        room //= chunk[-1]
    return tuple(reversed(chunk))


def path_bytes(arrays: Mapping[str, np.ndarray]) -> int:
    return sum(8 * math.prod(value.shape[1:]) for name, value in arrays.items() if name not in SHARED)


def slabs(episodes: Paths, most: int | None = None) -> list[slice]:
    """Ranges of paths that are small enough to hold in memory, whatever the size of the whole: at most
    `most` bytes each."""
    size = max(1, (most or _SLAB_BYTES) // path_bytes(episodes[0:1].arrays))
    return [slice(start, min(start + size, len(episodes))) for start in range(0, len(episodes), size)]


def parts_folder(path: Path) -> Path:
    return path.with_name(path.name + ".parts")
