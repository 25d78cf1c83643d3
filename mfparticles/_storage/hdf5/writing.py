"""Write a file whole or not at all: under a temporary name, then by an atomic rename."""

import contextlib
import functools
import json
import os
import platform
import uuid
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path

import h5py
import numpy as np

from ..._support.checks import file_path
from ..._support.errors import StorageError
from ..._support.fields import field_named
from ..._support.platform import sync
from ..._version import __version__
from .layout import FORMAT, VERSION, Slabs, checksums, chunk_shape, slabs
from .sink import Sink, sink


def reason(error: BaseException) -> str:
    number = getattr(error, "errno", None)
    return os.strerror(number) if number else str(error).splitlines()[0]


@contextlib.contextmanager
def atomic(path: Path, scratch: Path | None = None) -> Iterator[Path]:
    """Yield a temporary name, in `scratch` or beside `path`, and rename that to `path` if the block raises nothing."""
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
        raise StorageError(f"cannot write {path}: {reason(error)}; free some space or choose another folder") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _set_texts(group: h5py.Group, **values: object) -> None:
    """Store JSON attributes as fixed-length strings. A short one then lies in the header, under HDF5's checksum."""
    texts = {name: json.dumps(value, sort_keys=True).encode() for name, value in values.items()}
    if long := checksums(texts):
        texts["checksums"] = json.dumps(long).encode()
    for name, text in texts.items():
        group.attrs[name] = np.bytes_(text)


@functools.cache
def _software() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("numpy", "numba", "llvmlite", "h5py")}
    return {"mfparticles": __version__, "python": platform.python_version(), **libraries}


def _in_single_precision(episodes: Slabs) -> set[str]:
    """Return the names of the arrays that are float32 on every path."""
    names = {name for name, value in episodes[0:1].arrays.items() if value.dtype == np.float32}
    for span in slabs(episodes) if names else ():
        arrays = episodes[span].arrays
        names = {name for name in names if arrays[name].dtype == np.float32}
    return names


def _write_leg(group: h5py.Group, episodes: Slabs, target: Sink, **attributes: object) -> None:
    first = episodes[0:1]
    single = _in_single_precision(episodes)
    _set_texts(group, settings=first.settings, **attributes)

    def create(name: str, shape: tuple[int, ...], dtype: str) -> h5py.Dataset:
        return group.create_dataset(name, shape, dtype, chunks=chunk_shape(shape), fletcher32=True)

    datasets, scales = {}, {}
    coordinates = {"time": first.times, "interval": first.times[:-1]}
    for name, value in sorted(first.arrays.items()):
        if not value.size:
            continue
        field = field_named(name)
        shape = (len(episodes), *value.shape[1:]) if field.by_path else value.shape
        dataset = datasets[name] = create(name, shape, "<f4" if name in single else "<f8")
        for i, axis in enumerate(field.axes(len(shape))):
            if axis not in scales:
                scales[axis] = create(axis, (shape[i],), "<f8" if axis in coordinates else "<i8")
                scales[axis].make_scale(axis)
                if axis != "path":
                    scales[axis][:] = coordinates.get(axis, np.arange(shape[i]))
            dataset.dims[i].attach_scale(scales[axis])
        if not field.by_path:
            datasets.pop(name)[...] = value
    for span in slabs(episodes):
        target.check()
        batch = episodes[span]
        scales["path"][span] = first.settings["first_path"] + np.arange(span.start, span.stop)
        for name, dataset in datasets.items():
            dataset[span] = batch.arrays[name]


def write(path: Path, legs: Mapping[str, Slabs], run: Mapping[str, object]) -> None:
    """Write a file with the first leg at its root, and each other leg in a group of that leg's name."""
    of_root = {"legs": list(legs), "run": run, "software": _software()}
    with sink(path) as target, h5py.File(target, "w", libver=("v110", "v110"), rdcc_nbytes=2**20) as file:
        file.attrs["format"], file.attrs["format_version"] = np.bytes_(FORMAT), VERSION
        for i, (name, episodes) in enumerate(legs.items()):
            _write_leg(file.create_group(name) if i else file, episodes, target, **({} if i else of_root))


def new_file(path: str | os.PathLike[str], overwrite: bool) -> contextlib.AbstractContextManager[Path]:
    """Return `atomic` for a path that a user has given, or refuse to replace a file without `overwrite`."""
    if (target := file_path(path)).exists() and not overwrite:
        raise StorageError(f"{target} exists: pass overwrite=True, or choose another name")
    return atomic(target)
