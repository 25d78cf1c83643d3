"""The memory and the threads that this process may use: the machine's, its control groups', and the user's."""

import contextlib
import contextvars
import functools
import math
import threading
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath

from . import platform as _platform
from .errors import InputError
from .platform import peak_memory as peak_memory

ROOT = Path("/")
_ALWAYS_AVAILABLE = 2**28  # bytes. Any machine has this much, so a small run reads no limits
_most_threads: contextvars.ContextVar[float] = contextvars.ContextVar("most_threads", default=math.inf)


def _words(path: Path) -> list[list[str]]:
    try:
        return [line.split() for line in path.read_text().splitlines()]
    except (OSError, ValueError):
        return []


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's cgroup (version 1 or 2) and its ancestors, whose limits all apply."""
    entries = (" ".join(line).split(":", 2) for line in _words(ROOT / "proc/self/cgroup"))
    own = {name: entry[2] for entry in entries if len(entry) == 3 for name in entry[1].split(",")}
    for mount in _words(ROOT / "proc/self/mountinfo"):
        kind, options = mount[-3], mount[-1].split(",")
        name = "" if kind == "cgroup2" else controller if kind == "cgroup" and controller in options else None
        if name in own:
            group, top = PurePosixPath(own[name]), ROOT / mount[4].lstrip("/")
            # A container may see its own group as the top, under a path that means something only outside.
            below = group.relative_to(mount[3]) if group.is_relative_to(mount[3]) else PurePosixPath()
            yield from (top / folder for folder in (below, *below.parents))


def _numbers(*files: Path) -> list[float]:
    """Return the numbers in these files, with infinity for "max" and -1, which mean no limit."""
    words = (word for file in files for line in _words(file) for word in line)
    return [int(word) if word.isdigit() else math.inf for word in words]


def memory_size() -> float:
    files = (folder / name for folder in _groups("memory") for name in ("memory.max", "memory.limit_in_bytes"))
    return min([_platform.physical_memory(), *_numbers(*files)])


def fits_in_memory(needs: dict[str, float]) -> None:
    """Refuse a request for more bytes than the machine has. Each key of `needs` says what to lower for that part."""
    total = sum(needs.values())
    if total > _ALWAYS_AVAILABLE and total > (size := memory_size()):
        largest = max(needs, key=needs.__getitem__)
        raise InputError(
            f"this needs about {total / 1e9:,.1f} GB of memory and the machine has {size / 1e9:,.1f} GB: "
            f"lower {largest}"
        )


@functools.cache
def _quota() -> float:
    """Return the cgroup's CPU quota in cores. More threads would be paused in turn, while the others spin."""
    names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    pairs = (_numbers(*(folder / name for name in names)) for folder in _groups("cpu"))
    return min((pair[0] / pair[1] for pair in pairs if len(pair) == 2 and 0 < pair[1] < math.inf), default=math.inf)


def cores() -> int:
    return max(1, int(min(_platform.allowed_cores(), _quota())))


def available_threads() -> int:
    return int(min(cores(), _most_threads.get()))


class _OneBlasThread:
    """A context that holds the BLAS to one thread, since the rounding of its sums depends on their number, and learning
    magnifies that. The setting is the whole process's, so it is restored when the last thread leaves the context."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._restore: Callable[[], None] = lambda: None

    def __enter__(self) -> None:
        import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which must be loaded to be limited)
        from threadpoolctl import threadpool_limits

        with self._lock:
            if not self._users:
                self._restore = threadpool_limits(1, "blas").restore_original_limits
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore()


_one_blas_thread = _OneBlasThread()


@contextlib.contextmanager
def limited(threads: int | None) -> Iterator[None]:
    """Limit compiled code to `threads` threads by default, and linear algebra to one, within this context."""
    token = _most_threads.set(min(threads or math.inf, _most_threads.get()))
    try:
        with _one_blas_thread:
            yield
    finally:
        _most_threads.reset(token)
