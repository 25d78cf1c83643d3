"""The constants of the format, and the pieces in which paths are stored and read."""

import hashlib
import math
from collections.abc import Mapping
from typing import Protocol

import numpy as np

from ..._support.fields import field_named
from ..._support.types import Arrays, Json

FORMAT, VERSION = "mfparticles-episodes", 4
MAIN = "main"
_CHUNK_BYTES = 2**18  # several fit in HDF5's cache of 1 MiB
_SLAB_BYTES = 2**24  # enough to hide the cost of a call to HDF5, and little beside what Python itself takes
_LONGEST_COVERED = 4000  # bytes. HDF5 may keep an attribute above 4 KiB apart, where no checksum of its own reaches


class Slab(Protocol):
    """What a file holds of episodes."""

    arrays: Arrays
    settings: Json

    @property
    def times(self) -> np.ndarray: ...


class Slabs(Protocol):
    def __len__(self) -> int: ...
    def __getitem__(self, paths: slice) -> Slab: ...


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
    return sum(v.itemsize * math.prod(v.shape[1:]) for name, v in arrays.items() if field_named(name).by_path)


def slabs(episodes: Slabs, most: int | None = None) -> list[slice]:
    """Ranges of paths that are small enough to hold in memory, whatever the size of the whole: at most
    `most` bytes each."""
    size = max(1, (most or _SLAB_BYTES) // path_bytes(episodes[0:1].arrays))
    return [slice(start, min(start + size, len(episodes))) for start in range(0, len(episodes), size)]
