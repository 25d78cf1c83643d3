"""Read a stored run, finished or not, a range of paths at a time.

A run is its final file, if there is one, and then the batches committed since. Files never change once they have
their names, so a reader takes no lock. If a batch vanishes, it has been merged, and the reader looks again.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Self, TypeVar

from .._support import checks
from .._support.errors import StorageError
from .._support.limits import fits_in_memory
from .._support.types import Json
from .episodes import Episodes, join, path_range
from .hdf5.layout import path_bytes, slabs
from .hdf5.reading import OpenFile
from .hdf5.validation import explained

T = TypeVar("T")
_MOST_ATTEMPTS = 5  # a merge takes a file away once, and a resumed run may merge again


class _Piece(NamedTuple):
    file: Path
    start: int
    stop: int


def parts_folder(path: Path) -> Path:
    return path.with_name(path.name + ".parts")


def committed_files(path: Path) -> list[Path]:
    """Return the final file, if any, and the batches. These are listed first, so a merge meanwhile loses nothing."""
    try:
        batches = sorted(file for file in parts_folder(path).iterdir() if file.suffix == ".h5")
    except (FileNotFoundError, NotADirectoryError):
        batches = []
    return [path] * path.exists() + batches


class StoredLeg:
    """One named set of paths in a stored run. Slicing it reads those paths."""

    def __init__(self, stored: Stored, name: str, paths: int, settings: Json) -> None:
        self._stored, self._name, self._paths, self.settings = stored, name, paths, settings

    def __len__(self) -> int:
        return self._paths

    def __getitem__(self, paths: slice) -> Episodes:
        start, stop, _ = paths.indices(self._paths)
        return self._stored._retrying(lambda: self._stored._read(self._name, start, stop))


class Stored:
    """A stored run, open for reading. `legs` holds its named sets of paths, with the main one first.
    `run` holds the settings of the command that made the file."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = checks.file_path(path)
        if self.path.is_dir():
            self.path = self.path / "episodes.h5"
        self._open: OpenFile | None = None
        self._pieces: dict[str, list[_Piece]] = {}
        self._settings: dict[str, Json] = {}
        self._retrying(lambda: None)
        self.legs = {name: StoredLeg(self, name, p[-1].stop, self._settings[name]) for name, p in self._pieces.items()}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._open:
            self._open.close()
        self._open = None

    def leg(self, name: str | None = None) -> StoredLeg:
        return self.legs[next(iter(self.legs)) if name is None else checks.choice("leg", name, self.legs)]

    def verify(self) -> None:
        """Read every byte of data, which checks every checksum."""
        for name, leg in self.legs.items():
            for span in slabs(leg):
                leg[span]
            self._retrying(lambda name=name: self._read_scales(name))  # type: ignore[misc]

    def _read_scales(self, name: str) -> None:
        for piece in self._pieces[name]:
            with explained(piece.file):
                self._file(piece.file).read_scales(name)

    def _retrying(self, action: Callable[[], T]) -> T:
        """Return `action()`. If a merge has removed one of the files, list them again and repeat it."""
        for _ in range(_MOST_ATTEMPTS):
            try:
                if not self._pieces:
                    self._index()
                return action()
            except FileNotFoundError:
                self.close()
                self._pieces = {}
        raise StorageError(f"there is no file {self.path}, and no committed batch of it: check the path")

    def _file(self, path: Path) -> OpenFile:
        if not self._open or self._open.path != path:
            self.close()
            self._open = file = OpenFile(path)
            self.run, self.software, self.version = file.run, file.software, file.version
        return self._open

    def _index(self) -> None:
        files = committed_files(self.path)
        if not files:
            raise FileNotFoundError
        found: dict[str, list[_Piece]] = {}
        self.finished = files == [self.path]
        for file in files:
            with explained(file):
                for name, contents in self._file(file).legs.items():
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
                    file = self._file(piece.file)
                    span = slice(start - piece.start, min(stop, piece.stop) - piece.start)
                    arrays, settings = file.arrays(name, span), file.legs[name].settings
                batches.append(Episodes(arrays, {**settings, "first_path": settings["first_path"] + span.start}))
                start = piece.stop
        if start < stop or not batches:
            raise StorageError(f"{self.path} does not hold path {start} of {name}")
        return join(batches)


def load(path: str | os.PathLike[str], *, leg: str | None = None, paths: slice = slice(None)) -> Episodes:
    """Read `Episodes` from a file. A run that is still going gives the paths that it has committed so far.

    path: an HDF5 file, or a folder with an episodes.h5.
    leg: the name of a set of paths, since a study's file can hold several. The default is the first.
    paths: a slice of consecutive paths. The default is all of them.

    >>> model = mf.Model(volatility=lambda t, x, mu, a, p: 1.0)
    >>> mf.ParticleSimulator(model, particles=100, steps=4).run(None, 0.0, paths=8).save("walk.h5")
    >>> len(mf.load("walk.h5", paths=slice(2, 5)))
    3
    """
    with Stored(path) as stored:
        chosen = stored.leg(leg)
        span = path_range(paths, len(chosen))
        fits_in_memory({"the range of paths to load": len(span) * path_bytes(chosen[0:1].arrays)})
        return chosen[span.start : span.stop]
