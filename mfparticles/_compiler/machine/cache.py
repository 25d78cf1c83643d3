"""Compile with Numba's cache where it works, and repair it where it is damaged.

Numba checks nothing that it loads, and damaged machine code could crash or miscalculate. So the files are sealed
with a digest after they are written, and removed if they no longer match it. Numba notices no edit of another file
than the function's own, so the digest also covers the sources that it may use: its own folder, and this one.
"""

import contextlib
import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numba

from ..._support.errors import InputError
from ..._support.progress import announce
from . import jit
from .child import in_child

T = TypeVar("T")


class _Files:
    """Numba's files for one function."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._folder = Path(numba.njit(cache=True)(function).stats.cache_path)
        self._stem = f"{function.__module__.rpartition('.')[2]}.{function.__name__}-"
        self._seal = self._folder / f"{self._stem}seal"
        # Numba caches separately for each Python, Numba release and processor. An empty file shows that one is cached.
        setting = repr((sys.version, numba.__version__, jit.processor())).encode()
        self.stamp = self._folder / f"{self._stem}{hashlib.sha256(setting).hexdigest()[:8]}.made"
        folders = sorted({Path(function.__code__.co_filename).parent, Path(__file__).parent})
        self._sources = [file for folder in folders for file in sorted(folder.glob("*.py"))]

    def _all(self) -> list[Path]:
        return sorted(self._folder.glob(f"{self._stem}*.nb[ic]"))

    def _digest(self) -> bytes:
        return hashlib.sha256(b"".join(file.read_bytes() for file in (*self._sources, *self._all()))).digest()

    def are_sealed(self) -> bool:
        return self._seal.exists() and self._seal.read_bytes() == self._digest()

    def seal(self) -> None:
        with contextlib.suppress(OSError):
            if not self.are_sealed():
                self._seal.write_bytes(self._digest())
            self.stamp.touch()

    def remove(self) -> None:
        for file in (self._seal, *self._all(), *self._folder.glob(f"{self._stem}*.made")):
            file.unlink(missing_ok=True)


def _fill_cache(
    folder: str,
    compiler: Callable[..., Callable[..., object]],
    function: Callable[..., None],
    *args: object,
    **options: object,
) -> None:
    """Compile into Numba's cache, in a child process. `folder` is the parent's setting for the cache's place."""
    numba.config.CACHE_DIR = folder  # type: ignore[attr-defined]
    compiler(*args, cache=True, **options)(function)


def compiled(
    compiler: Callable[..., Callable[[Callable[..., None]], T]],
    function: Callable[..., None],
    signature: object,
    **options: object,
) -> T:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise InputError("the simulator runs only as compiled code, and NUMBA_DISABLE_JIT forbids that: unset it")
    with jit.lock:
        try:
            files = _Files(function)
            if not files.are_sealed():
                files.remove()
            if not files.stamp.exists():
                announce("compiling its own routines, which takes 10 to 30 s, once after installing")
                folder = numba.config.CACHE_DIR  # type: ignore[attr-defined]
                in_child(functools.partial(_fill_cache, folder, compiler, function, signature, **options))
            result = compiler(signature, cache=True, **options)(function)
        except Exception:  # no folder can be written, or the disk is full
            announce("compiling its own routines, which takes 10 to 30 s; set NUMBA_CACHE_DIR to a folder to keep them")
            return compiler(signature, **options)(function)
        files.seal()
        return result


@functools.cache
def _routine(function: Callable[..., None], signature: object) -> "numba.core.ccallback.CFunc":
    return compiled(numba.cfunc, function, signature, error_model="numpy")


def address_of(function: Callable[..., None], signature: object) -> int:
    """Compile a function by Numba, once, and return the address at which emitted code can call it."""
    with jit.lock:
        return int(_routine(function, signature).address)
