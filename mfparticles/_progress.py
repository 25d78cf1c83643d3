"""Progress bars that keep quiet off a terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator


def _is_watched() -> bool:
    return bool(sys.stderr and (sys.stderr.isatty() or "ipykernel" in sys.modules))


@contextlib.contextmanager
def progress_bar(total: float, title: str, shown: bool = True) -> Iterator[Callable[[float], object]]:
    """Yields the function that advances the bar; a silent bar's does nothing."""
    if not (shown and _is_watched()):
        yield lambda amount: None
        return
    from tqdm import tqdm

    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=total, desc=title, leave=False, bar_format=layout) as bar:
        yield bar.update


@contextlib.contextmanager
def status_line(title: str, shown: bool = True) -> Iterator[Callable[[str], object]]:
    """For work of unknown length. Yields the function that sets the text."""
    if not (shown and _is_watched()):
        yield lambda text: None
        return
    from tqdm import tqdm

    with tqdm(desc=title, leave=False, bar_format="{desc} {elapsed}{postfix}") as line:
        yield line.set_postfix_str
