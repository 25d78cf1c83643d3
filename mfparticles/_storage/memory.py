"""The store of a run that is given no folder."""

import contextlib
import json
from collections.abc import Callable

import numpy as np

from .._support.limits import fits_in_memory
from .._support.types import Json
from .episodes import Episodes, join
from .store import Run, Store


class InMemory(Store):
    """A store that writes no file. Once finished, it also serves as the `Run` that `read` gives."""

    def __init__(self, run: Json) -> None:
        self.run: Json = json.loads(json.dumps(run, sort_keys=True))  # through JSON, to match what a file gives back
        self.legs: dict[str, Episodes] = {}
        self._batches: dict[str, list[Episodes]] = {}

    def earlier_paths(self, leg: str) -> None:
        return None

    def confirm(self, leg: str, simulate: Callable[[], Episodes]) -> None:
        pass

    def check_space(self, size: float) -> None:
        fits_in_memory({"paths or steps, or give out= to store them in a folder": size})

    def commit(self, leg: str, episodes: Episodes) -> None:
        """Keep the arrays with the order and the strides that a file gives, since a sum's rounding depends on those."""
        arrays = {name: np.ascontiguousarray(values) for name, values in sorted(episodes.arrays.items())}
        self._batches.setdefault(leg, []).append(Episodes(arrays, episodes.settings))

    def finish(self) -> None:
        for leg in list(self._batches):
            self.legs[leg] = join(self._batches.pop(leg))

    def read(self) -> contextlib.AbstractContextManager[Run]:
        return contextlib.nullcontext(self)

    def leg(self, name: str) -> Episodes:
        return self.legs[name]
