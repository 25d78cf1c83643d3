"""Write a file whole or not at all: under a temporary name, then by an atomic rename."""

import contextlib
import errno
import functools
import json
import os
import platform
import shutil
import uuid
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._checks import file_path
from .._episodes import SHARED, Episodes
from .._errors import StorageError
from .._version import __version__
from .layout import FORMAT, MAIN, VERSION, Paths, axes, chunk_shape, path_bytes, slabs


def reason(error: BaseException) -> str:
    number = getattr(error, "errno", None)
    return os.strerror(number) if number else str(error).splitlines()[0]


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def atomic(path: Path, scratch: Path | None = None) -> Iterator[Path]:
    """Yields a temporary name in the folder `scratch`, which becomes `path` if the block ends well."""
    temporary = (scratch or path.parent) / f".{uuid.uuid4().hex}.tmp"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        sync(temporary)
        os.replace(temporary, path)
        sync(path.parent)
    except StorageError:
        raise
    except (OSError, RuntimeError) as error:
        raise StorageError(f"cannot write {path}: {reason(error)}; make room or choose another folder") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _reserve(path: Path, size: int) -> None:
    """HDF5 does not recover cleanly from a failed write, so a full disk or a size limit is found out before."""
    with open(path, "wb") as file:
        file.truncate(size)
    if shutil.disk_usage(path.parent).free < size:
        raise OSError(errno.ENOSPC, "")


def _size(episodes: Paths) -> int:
    """An upper bound on the bytes that a leg takes in a file."""
    arrays = episodes[0:1].arrays
    data = len(episodes) * (path_bytes(arrays) + 8) + sum(2 * v.nbytes + 8 * sum(v.shape) for v in arrays.values())
    return int(1.02 * data) + 4096 * (len(arrays) + 8)


def _text(value: Any) -> np.bytes_:
    """Strings of fixed length lie inside the object's header, where HDF5's own checksum covers them."""
    return np.bytes_(value if isinstance(value, str) else json.dumps(value, sort_keys=True))


@functools.cache
def _software() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("numpy", "numba", "llvmlite", "h5py")}
    return {"mfparticles": __version__, "python": platform.python_version(), **libraries}


def _write_leg(group: h5py.Group, episodes: Paths) -> None:
    first = episodes[0:1]
    group.attrs["settings"] = _text(first.settings)

    def create(name: str, shape: tuple[int, ...], dtype: str) -> h5py.Dataset:
        return group.create_dataset(name, shape, dtype, chunks=chunk_shape(shape), fletcher32=True)

    datasets, scales = {}, {}
    coordinates = {"time": first.times, "interval": first.times[:-1]}
    for name, value in sorted(first.arrays.items()):
        if not value.size:
            continue
        shape = value.shape if name in SHARED else (len(episodes), *value.shape[1:])
        dataset = datasets[name] = create(name, shape, "<f8")
        for i, axis in enumerate(axes(name, len(shape))):
            if axis not in scales:
                scales[axis] = create(axis, (shape[i],), "<f8" if axis in coordinates else "<i8")
                scales[axis].make_scale(axis)
                if axis != "path":
                    scales[axis][:] = coordinates.get(axis, np.arange(shape[i]))
            dataset.dims[i].attach_scale(scales[axis])
        if name in SHARED:
            datasets.pop(name)[...] = value
    for span in slabs(episodes):
        batch = episodes[span]
        scales["path"][span] = first.settings["first_path"] + np.arange(span.start, span.stop)
        for name, dataset in datasets.items():
            dataset[span] = batch.arrays[name]


def write(path: Path, legs: Mapping[str, Paths], run: Mapping[str, Any]) -> None:
    """The first leg goes at the root, and each other one in a group of its name."""
    _reserve(path, sum(map(_size, legs.values())))
    with h5py.File(path, "w", libver=("v110", "v110"), locking=False, rdcc_nbytes=2**20) as file:
        file.attrs["format"], file.attrs["format_version"] = _text(FORMAT), VERSION
        for name, value in {"legs": list(legs), "run": run, "software": _software()}.items():
            file.attrs[name] = _text(value)
        for i, (name, episodes) in enumerate(legs.items()):
            _write_leg(file.create_group(name) if i else file, episodes)


def save(episodes: Episodes, path: str | os.PathLike[str], overwrite: bool) -> None:
    target = file_path(path)
    if target.exists() and not overwrite:
        raise StorageError(f"{target} exists: pass overwrite=True, or choose another name")
    with atomic(target) as temporary:
        write(temporary, {MAIN: episodes}, {})
