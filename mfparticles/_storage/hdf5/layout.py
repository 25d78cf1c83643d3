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
_SLAB_BYTES = 2**24  # read at once: enough to hide the cost of a call to HDF5, and small beside Python's memory
_LONGEST_COVERED = 4000  # bytes. HDF5 may keep an attribute above 4 KiB apart, where no checksum of its own reaches


class Slab(Protocol):
    """The part of `Episodes` that a file holds. This folder lies below that class, and cannot import it."""

    arrays: Arrays
    settings: Json

    @property
    def times(self) -> np.ndarray: ...


class Slabs(Protocol):
    def __len__(self) -> int: ...
    def __getitem__(self, paths: slice) -> Slab: ...


def checksums(texts: Mapping[str, bytes]) -> dict[str, str]:
    """Return a checksum for each attribute that is too long for HDF5's own checksum to cover."""
    return {name: hashlib.sha256(text).hexdigest() for name, text in texts.items() if len(text) > _LONGEST_COVERED}


def chunk_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return a dataset's chunk shape. Trailing axes stay whole where they fit, since reads are by ranges of paths."""
    entries, chunk = _CHUNK_BYTES // 8, []
    for length in reversed(shape):
        chunk.append(math.ceil(length / math.ceil(length / max(entries, 1))))
        entries //= chunk[-1]
    return tuple(reversed(chunk))


def path_bytes(arrays: Mapping[str, np.ndarray]) -> int:
    return sum(v.itemsize * math.prod(v.shape[1:]) for name, v in arrays.items() if field_named(name).by_path)


def slabs(episodes: Slabs, most: int | None = None) -> list[slice]:
    """Cut the paths into ranges that fit in memory: each has at most `most` bytes, or else a single path."""
    size = max(1, (most or _SLAB_BYTES) // path_bytes(episodes[0:1].arrays))
    return [slice(start, min(start + size, len(episodes))) for start in range(0, len(episodes), size)]
