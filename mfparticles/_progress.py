"""Progress bars that keep quiet off a terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(total: float, title: str, shown: bool = True) -> Iterator[Callable[[float], object]]:
    """Yields the function that advances the bar; a silent bar's does nothing."""
    if not (shown and sys.stderr and (sys.stderr.isatty() or "ipykernel" in sys.modules)):
        yield lambda amount: None
        return
    from tqdm import tqdm

    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=total, desc=title, leave=False, bar_format=layout) as bar:
        yield bar.update
