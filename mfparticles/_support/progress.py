"""Progress bars that keep quiet off a terminal, and notices of a wait."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator

_announced: dict[str, float] = {}  # each notice, with the time at which its wait should be over


def announce(notice: str, seconds: float = 0.0) -> None:
    """Log a `notice` of a wait of about `seconds`. Unless logging is set up otherwise, it goes to standard error.
    No notice is given twice, and none during the wait that an earlier one has announced."""
    if notice in _announced:
        return
    if (now := time.monotonic()) >= max(_announced.values(), default=now):
        logging.getLogger("mfparticles").warning("mfparticles: %s", notice)
        _announced[notice] = now + seconds
    _announced.setdefault(notice, now)


def _is_watched() -> bool:
    return bool(sys.stderr and (sys.stderr.isatty() or "ipykernel" in sys.modules))


@contextlib.contextmanager
def progress_bar(total: float, title: str, shown: bool = True) -> Iterator[Callable[[float], object]]:
    """Yield the function that advances a progress bar. It does nothing if the bar is not shown."""
    if not (shown and _is_watched()):
        yield lambda amount: None
        return
    from tqdm import tqdm

    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=total, desc=title, leave=False, bar_format=layout) as bar:
        yield bar.update


@contextlib.contextmanager
def status_line(title: str, shown: bool = True) -> Iterator[Callable[[str], object]]:
    """Yield the function that sets the text of a status line, for work of unknown length."""
    if not (shown and _is_watched()):
        yield lambda text: None
        return
    from tqdm import tqdm

    with tqdm(desc=title, leave=False, bar_format="{desc} {elapsed}{postfix}") as line:
        yield line.set_postfix_str
