"""Read a stored run, finished or not, a range of paths at a time.

A run is its final file, if there is one, and then the batches committed since. Files never change once they have
their names, so a reader takes no lock. If a batch vanishes, it has been merged, and the reader looks again.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

import h5py
import numpy as np

from .. import _checks as checks
from .._episodes import SHARED, Episodes, join, path_range
from .._errors import StorageError
from .._limits import fits_in_memory
from .layout import parts_folder, path_bytes, slabs
from .validation import Contents, attribute, check_file, explained

T = TypeVar("T")


class _Piece(NamedTuple):
    file: Path
    start: int
    stop: int


def committed_files(path: Path) -> list[Path]:
    """Batches are listed before the final file is looked for, so that a merge in between loses nothing."""
    try:
        batches = sorted(file for file in parts_folder(path).iterdir() if file.suffix == ".h5")
    except (FileNotFoundError, NotADirectoryError):
        batches = []
    return [path] * path.exists() + batches


def _open(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", locking=False, rdcc_nbytes=2**20)
    except OSError as error:
        if "locking" not in str(error):
            raise
    return h5py.File(path, "r")  # this process has it open elsewhere, and HDF5 insists on the same flags


class Leg:
    """One named set of paths in a stored run. Slicing it reads those paths."""

    def __init__(self, stored: Stored, name: str, paths: int, settings: dict[str, Any]) -> None:
        self._stored, self._name, self._paths, self.settings = stored, name, paths, settings

    def __len__(self) -> int:
        return self._paths

    def __getitem__(self, paths: slice) -> Episodes:
        start, stop, _ = paths.indices(self._paths)
        return self._stored._patiently(lambda: self._stored._read(self._name, start, stop))


class Stored:
    """`legs` maps names to legs, the main one first; `run` holds the settings of the command that made the file."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = checks.file_path(path)
        if self.path.is_dir():
            self.path = self.path / "episodes.h5"
        self._open: tuple[Path, h5py.File, dict[str, Contents]] | None = None
        self._pieces: dict[str, list[_Piece]] = {}
        self._settings: dict[str, dict[str, Any]] = {}
        self._patiently(lambda: None)
        self.legs = {name: Leg(self, name, p[-1].stop, self._settings[name]) for name, p in self._pieces.items()}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._open:
            self._open[1].close()
        self._open = None

    def leg(self, name: str | None = None) -> Leg:
        return self.legs[next(iter(self.legs)) if name is None else checks.choice("leg", name, self.legs)]

    def verify(self) -> None:
        """Read every byte of data, which checks every checksum."""
        for name, leg in self.legs.items():
            for span in slabs(leg):
                leg[span]
            self._patiently(lambda name=name: self._read_scales(name))  # type: ignore[misc]

    def _read_scales(self, name: str) -> None:
        for piece in self._pieces[name]:
            with explained(piece.file):
                for scale in self._contents(piece.file)[name].scales.values():
                    for start in range(0, len(scale), 2**20):
                        scale[start : start + 2**20]

    def _patiently(self, action: Callable[[], T]) -> T:
        for _ in range(5):
            try:
                if not self._pieces:
                    self._index()
                return action()
            except FileNotFoundError:
                self.close()
                self._pieces = {}
        raise StorageError(f"there is no file {self.path}, and no committed batch of it: check the path")

    def _contents(self, path: Path) -> dict[str, Contents]:
        if not self._open or self._open[0] != path:
            self.close()
            if path.exists() and not path.is_file():
                raise StorageError(f"{path} is not a regular file")
            file = _open(path)
            try:
                self._open = path, file, check_file(file)
            except BaseException:
                file.close()
                raise
            self.run, self.software = attribute(file, "run", dict), attribute(file, "software", dict)
            self.version = int(file.attrs["format_version"])
        return self._open[2]

    def _index(self) -> None:
        files = committed_files(self.path)
        if not files:
            raise FileNotFoundError
        found: dict[str, list[_Piece]] = {}
        self.finished = files == [self.path]
        for file in files:
            with explained(file):
                for name, contents in self._contents(file).items():
                    pieces = found.setdefault(name, [])
                    if not pieces:
                        self._settings[name] = contents.settings
                    start = contents.settings["first_path"] - self._settings[name]["first_path"]
                    stop, reached = start + len(contents.scales["path"]), pieces[-1].stop if pieces else 0
                    if start > reached:
                        raise StorageError(
                            f"{file} starts at path {start}, but the batch from path {reached} is missing"
                        )
                    if stop > reached:  # otherwise it has been merged already
                        pieces.append(_Piece(file, start, stop))
        self._pieces = found

    def _read(self, name: str, start: int, stop: int) -> Episodes:
        batches = []
        for piece in self._pieces[name]:
            if piece.start <= start < min(stop, piece.stop):
                with explained(piece.file):
                    settings, datasets, _ = self._contents(piece.file)[name]
                    span = slice(start - piece.start, min(stop, piece.stop) - piece.start)
                    arrays = _arrays(datasets, span)
                batches.append(Episodes(arrays, {**settings, "first_path": settings["first_path"] + span.start}))
                start = piece.stop
        if start < stop or not batches:
            raise StorageError(f"{self.path} does not hold path {start} of {name}")
        return join(batches)


def _arrays(datasets: dict[str, h5py.Dataset], span: slice) -> dict[str, np.ndarray]:
    arrays = {name: np.asarray(data[() if name in SHARED else span], np.float64) for name, data in datasets.items()}
    return {"policy_parameters": np.empty((span.stop - span.start, 0)), **arrays}


def load(path: str | os.PathLike[str], *, leg: str | None = None, paths: slice = slice(None)) -> Episodes:
    """Read stored episodes: all of them, or a range of `paths`. A run that is still going gives what it has
    committed. A study's file holds several named legs; the default is its first."""
    with Stored(path) as stored:
        chosen = stored.leg(leg)
        span = path_range(paths, len(chosen))
        fits_in_memory({"the range of paths to load": len(span) * path_bytes(chosen[0:1].arrays)})
        return chosen[span.start : span.stop]
