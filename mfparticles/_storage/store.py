"""Where a run puts its episodes: a `Stream` of files, or memory."""

import contextlib
import json
from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np

from .._support.limits import fits_in_memory
from .._support.types import Json
from .episodes import Episodes, Paths, join


class Leg(Paths, Protocol):
    """One named set of paths."""

    settings: Json


class Run(Protocol):
    """`run` holds the settings of the command that made the legs. The main leg is the first."""

    run: Json

    @property
    def legs(self) -> Mapping[str, Leg]: ...
    def leg(self, name: str) -> Leg: ...


class Store(Protocol):
    def earlier_paths(self, leg: str) -> Paths | None:
        """What an interrupted run had committed of a leg, if this one resumes it."""

    def confirm(self, leg: str, simulate: Callable[[], Episodes]) -> None:
        """Refuse to resume if `simulate` no longer gives the first of the leg's earlier paths. It is called only if the
        model calls a compiled helper. Earlier releases stored no digest of that, and none can see into a C function."""

    def check_room(self, size: float) -> None:
        """Refuse this many bytes if they will not fit."""

    def commit(self, leg: str, episodes: Episodes) -> None: ...
    def finish(self) -> None: ...
    def read(self) -> contextlib.AbstractContextManager[Run]:
        """After `finish`."""


class InMemory:
    """A store that writes no file. Once finished, it is its own run."""

    def __init__(self, run: Json) -> None:
        self.run: Json = json.loads(json.dumps(run, sort_keys=True))  # as a file gives it back
        self.legs: dict[str, Episodes] = {}
        self._batches: dict[str, list[Episodes]] = {}

    def earlier_paths(self, leg: str) -> None:
        return None

    def confirm(self, leg: str, simulate: Callable[[], Episodes]) -> None:
        pass

    def check_room(self, size: float) -> None:
        fits_in_memory({"paths or steps, or give out= to store them in a folder": size})

    def commit(self, leg: str, episodes: Episodes) -> None:
        """In the order that a file gives back, and with its strides, on which the rounding of a sum can depend."""
        arrays = {name: np.ascontiguousarray(values) for name, values in sorted(episodes.arrays.items())}
        self._batches.setdefault(leg, []).append(Episodes(arrays, episodes.settings))

    def finish(self) -> None:
        for leg in list(self._batches):
            self.legs[leg] = join(self._batches.pop(leg))

    def read(self) -> contextlib.AbstractContextManager[Run]:
        return contextlib.nullcontext(self)

    def leg(self, name: str) -> Leg:
        return self.legs[name]
