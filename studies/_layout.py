"""The layout of every figure that a study makes: Matplotlib's constrained layout, with each text kept to its space.

Constrained layout makes space for a title's height but not for its width, so a long name would run into the next panel
or off the page. This module imports Matplotlib, so import it only when a figure is needed.
"""

import bisect
import re
from collections.abc import Callable, Iterator

from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text

_MOST_LINES = 3  # of one text. A longer text loses its middle
_MOST_PASSES = 3  # of the layout. Wrapping a label resizes its panel, which may wrap another label
_LEGEND_SHARE = 0.75  # the widest that a legend's label may be, as a share of its panel
_UNBREAKABLE = re.compile(r"\\\$|\$[^$]*\$|.", re.DOTALL)  # an escaped dollar sign, a formula, or one character


def _most_that_fit(pieces: list[str], fits: Callable[[str], bool], *, from_end: bool = False) -> int:
    """Return how many of the first pieces fit on a line, or of the last ones after an ellipsis. It is at least 1."""

    def is_too_many(count: int) -> bool:
        return not fits("".join(["…", *pieces[-count:]] if from_end else pieces[:count]))

    return max(1, bisect.bisect(range(1, len(pieces) + 1), False, key=is_too_many))


def wrapped(string: str, fits: Callable[[str], bool]) -> str:
    """Break `string` into lines that each fit: at a space if there is one, and never within a formula."""
    rest, lines = _UNBREAKABLE.findall(string), list[str]()
    while len(rest) > 1 and not fits("".join(rest)):
        if len(lines) == _MOST_LINES - 1:
            rest = ["…", *rest[-_most_that_fit(rest, fits, from_end=True) :]]
            break
        end = _most_that_fit(rest, fits)
        space = max((i for i in range(1, end + 1) if rest[i] == " "), default=None)
        lines.append("".join(rest[: space or end]))
        rest = rest[space + 1 if space else end :]
    return "\n".join([*lines, "".join(rest)])


def _spaces(figure: Figure) -> Iterator[tuple[Text, float]]:
    """Yield each title and label with the length, in pixels, that a line of it may have."""
    for text in figure.texts:
        yield text, 0.97 * figure.bbox.width
    for ax in figure.axes:
        box = ax.get_window_extent()
        yield from ((ax.title, box.width), (ax.xaxis.label, box.width), (ax.yaxis.label, box.height))
        if legend := ax.get_legend():
            yield from ((text, _LEGEND_SHARE * box.width) for text in legend.get_texts())


def _fit(text: Text, string: str, length: float) -> None:
    """Make `text` show `string`, in lines of at most `length` pixels."""

    def fits(line: str) -> bool:
        text.set_text(line)
        extent = text.get_window_extent()
        return bool((extent.height if text.get_rotation() % 180 else extent.width) <= length)

    text.set_text(wrapped(string, fits))


class WrappingLayout(ConstrainedLayoutEngine):
    """A constrained layout that wraps titles and labels to their panels whenever the figure is drawn."""

    def __init__(self) -> None:
        super().__init__()
        self._originals: dict[Text, tuple[str, str]] = {}  # each text's string as it was given, and as it is shown

    def _wrap(self, figure: Figure) -> bool:
        """Wrap every text to its present space, and return whether any changed."""
        changed = False
        for text, length in _spaces(figure):
            before = text.get_text()
            original, shown = self._originals.get(text, (before, before))
            original = original if shown == before else before  # a user may have set another string
            _fit(text, original, length)
            self._originals[text] = original, text.get_text()
            changed |= text.get_text() != before
        return changed

    def execute(self, fig: Figure) -> None:
        self._wrap(fig)  # first, since a very wide legend would leave the layout no space for its panel
        for _ in range(_MOST_PASSES):
            super().execute(fig)
            if not self._wrap(fig):
                break
