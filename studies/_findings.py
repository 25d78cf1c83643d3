"""What a study found, and its forms as JSON and as text."""

import functools
import math
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mfparticles import Error, Policy
from mfparticles.internal.episodes import Json, Store
from studies._figures import Draw, Panels

POLICY = "policy.json"


class Findings(NamedTuple):
    """Findings hold all that a study reports: its summary, its printed lines, and these.

    figures: the functions that draw them, by file name.
    store: the store of the simulated episodes.
    policy: the policy that was learnt or solved for.
    files: further JSON files, by name. None means that a file of that name from an earlier run is to be removed.
    failure: an error to raise once the rest has been reported.
    """

    summary: Json
    lines: Sequence[str]
    figures: Mapping[str, Draw] = {}
    store: Store | None = None
    policy: Policy | None = None
    files: Mapping[str, Json | None] = {}
    failure: Error | None = None


def strict(content: Mapping[str, object]) -> Json:
    """Return `content` as strict JSON: arrays become lists, and numbers that are not finite become None."""
    return {name: _plain(value) for name, value in content.items()}


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return strict(value)
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def figure(plot: Callable[..., Panels], summary: Json) -> Draw:
    """Bind `plot` to the summary as summary.json holds it, so that the file gives the same figure."""
    return functools.partial(plot, strict(summary))


def with_error(estimate: float, error: float) -> str:
    return f"{estimate:.4g} ± " + ("?" if math.isnan(error) else f"{error:.2g}")


def explanation(*sentences: str) -> list[str]:
    """Return the lines that follow a table: a blank one, and then the sentences as a paragraph."""
    return ["", *textwrap.wrap(" ".join(sentences), 110, break_on_hyphens=False)]


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> list[str]:
    def text(cell: object) -> str:
        return "-" if cell is None else f"{cell:.4g}" if isinstance(cell, float) else str(cell)

    cells = [list(header), *([text(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["   ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in cells]
