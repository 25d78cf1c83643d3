"""Files travel between people, so nothing in one is trusted until it has been checked. Nothing in one is ever run."""

import contextlib
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

import h5py
import numpy as np

from ..._support.errors import StorageError
from ..._support.fields import field_named
from ..._support.types import Json
from .layout import FORMAT, VERSION, checksums

T = TypeVar("T")
_NUMBER = (int, float)
_SETTINGS: dict[str, type | tuple[type, ...]] = {
    **dict.fromkeys(("model", "fingerprint", "simulator", "scheme", "dynamics"), str),
    **dict.fromkeys(("steps", "substeps", "seed", "first_path", "common_steps", "population"), int),
    **dict.fromkeys(("horizon", "discount", "temperature"), _NUMBER),
    **dict.fromkeys(("particles", "dimension", "action_dimension"), (int, type(None))),
    "parameters": dict,
}
_ARRAYS = ("mean", "variance", "reward", "entropy", "terminal_reward", "initial_mean", "initial_variance")
_LARGEST_CHUNK = 2**26  # bytes. HDF5 holds a whole chunk in memory, and ours are far smaller


class Unfit(Exception):
    """What is wrong with a file, without its name."""


class FileContents(NamedTuple):
    settings: Json
    datasets: dict[str, h5py.Dataset]
    scales: dict[str, h5py.Dataset]


@contextlib.contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn whatever HDF5 raises into one line about `path`. A missing file is left for the caller to handle."""
    try:
        yield
    except (FileNotFoundError, StorageError):
        raise
    except Unfit as error:
        raise StorageError(f"{path} {error}") from None
    except (IsADirectoryError, PermissionError) as error:
        raise StorageError(f"cannot read {path}: it is a folder, or not readable ({type(error).__name__})") from None
    except (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError) as error:
        if not path.exists():  # a merge took it away while HDF5 was opening it
            raise FileNotFoundError(path) from None
        text = str(error).splitlines()[0] if str(error) else type(error).__name__
        if "signature not found" in text:
            raise StorageError(f"{path} is not an HDF5 file; give an episodes.h5 written by mfparticles") from None
        if any(sign in text for sign in ("already open for write", "unable to lock file")):
            raise StorageError(
                f"{path} is held open for writing by another program: close it there, or read a copy made after "
                f"that. If that program has crashed, run  h5clear -s {path}"
            ) from None
        kind = "truncated" if "truncated" in text else "corrupt"
        detail = "a checksum does not match" if "filter" in text or "checksum" in text else text
        raise StorageError(f"{path} is {kind} ({detail:.160}); copy it again from its source") from None


def attribute(group: h5py.Group, name: str, kind: type[T]) -> T:
    """A JSON attribute."""
    try:
        value = json.loads(group.attrs[name])
    except (KeyError, ValueError, TypeError, RecursionError):
        value = None
    if not isinstance(value, kind):
        raise Unfit(f"is corrupt: its attribute {name!r} is missing or malformed")
    expected = attribute(group, "checksums", dict) if name != "checksums" and "checksums" in group.attrs else {}
    if name in expected and checksums({name: np.bytes_(group.attrs[name])}).get(name) != expected[name]:
        raise Unfit(
            f"is corrupt (the checksum of its attribute {name!r} does not match); copy it again from its source"
        )
    return value


def check_file(file: h5py.File) -> dict[str, FileContents]:
    """The file's legs, by name."""
    label = file.attrs.get("format", "")
    if not isinstance(label, bytes | str) or label not in (FORMAT, FORMAT.encode()):
        raise Unfit("is an HDF5 file, but not one of mfparticles episodes: it lacks their format attribute")
    version = int(file.attrs["format_version"])
    if version > VERSION:
        raise Unfit(
            f"has the newer format version {version}, and this release reads up to {VERSION}: upgrade mfparticles"
        )
    names = attribute(file, "legs", list)
    if version < 1 or not names or not all(isinstance(name, str) for name in names):
        raise Unfit("is corrupt: its format version or its list of legs is malformed")
    members = _members(file)
    if not all(isinstance(members.get(name), h5py.Group) for name in names[1:]):
        raise Unfit("is corrupt: one of its legs is missing")
    size = file.id.get_filesize()
    return {name: _check_leg(members[name] if i else file, size) for i, name in enumerate(names)}


def _members(group: h5py.Group) -> dict[str, h5py.HLObject]:
    for name in group:
        if group.id.links.get_info(name.encode()).type != h5py.h5l.TYPE_HARD:
            raise Unfit(f"has an external or soft link ({name!r}), which could read other files; ask for a plain copy")
    return {name: group[name] for name in group}


def _check_dataset(name: str, dataset: h5py.Dataset, file_size: int) -> None:
    properties = dataset.id.get_create_plist()
    if properties.get_layout() == h5py.h5d.VIRTUAL or properties.get_external_count():
        raise Unfit(f"keeps {name!r} in a virtual dataset or external storage, which could read other files")
    if dataset.dtype.kind not in "fi" or not dataset.shape:
        raise Unfit(f"is corrupt: {name!r} is not an array of numbers")
    if any(properties.get_filter(i)[0] != h5py.h5z.FILTER_FLETCHER32 for i in range(properties.get_nfilters())):
        raise Unfit(f"stores {name!r} compressed or filtered; undo that with  h5repack -f NONE")
    declared = math.prod(dataset.shape) * dataset.dtype.itemsize
    if declared > min(file_size, dataset.id.get_storage_size()) or 8 * math.prod(dataset.chunks or ()) > _LARGEST_CHUNK:
        raise Unfit(
            f"declares a size for {name!r}, {declared:,} bytes, or a chunk, that it does not hold: it is corrupt"
        )


def _are_names(names: object, count: int) -> bool:
    return isinstance(names, list) and len(names) == count and all(isinstance(name, str) for name in names)


def _is_by_coordinate(flags: object, coordinates: int) -> bool:
    return isinstance(flags, list) and len(flags) == coordinates and all(isinstance(each, bool) for each in flags)


def _check_leg(group: h5py.Group, file_size: int) -> FileContents:
    found = {name: member for name, member in _members(group).items() if isinstance(member, h5py.Dataset)}
    for name, dataset in found.items():
        _check_dataset(name, dataset, file_size)
    settings = attribute(group, "settings", dict)
    for name, kind in _SETTINGS.items():
        if not isinstance(settings.get(name, ...), kind):
            raise Unfit(f"is corrupt: its setting {name!r} is missing or malformed")
    if "coordinates" in settings and not _are_names(settings["coordinates"], settings["dimension"] or 1):
        raise Unfit("is corrupt: its setting 'coordinates' is malformed")
    if "periodic" in settings and not _is_by_coordinate(settings["periodic"], settings["dimension"] or 1):
        raise Unfit("is corrupt: its setting 'periodic' is malformed")
    scales = {name: dataset for name, dataset in found.items() if "CLASS" in dataset.attrs}
    datasets = {name: dataset for name, dataset in found.items() if name not in scales}
    if missing := [name for name in _ARRAYS if name not in datasets]:
        raise Unfit(f"is corrupt: it lacks the dataset {missing[0]!r}")
    lengths = {name: len(scale) for name, scale in scales.items()}
    if not lengths.get("path") or not lengths.get("interval") or lengths.get("time") != lengths["interval"] + 1:
        raise Unfit("is corrupt: its axes of paths and times are missing or disagree")
    for name, dataset in datasets.items():
        expected = tuple(lengths.get(axis) for axis in field_named(name).axes(dataset.ndim))
        if dataset.shape != expected or (name in _ARRAYS[:4] and dataset.ndim < 2):
            raise Unfit(f"is corrupt: {name!r} has shape {dataset.shape}, but its axes have the lengths {expected}")
    return FileContents(settings, datasets, scales)
