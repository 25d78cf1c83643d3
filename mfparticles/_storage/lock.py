"""A lock that gives a file one writer at a time."""

import contextlib
import os
import re
import socket
import uuid
from pathlib import Path

from .._support import platform as _platform
from .._support.errors import StorageError
from .hdf5.writing import reason


class Lock:
    """The system's lock on a file beside `path`. On a file system without locks, each writer leaves a *claim*: an empty
    file that is named for its process. The writer goes on only if it then sees no other claim."""

    def __init__(self, path: Path) -> None:
        self._path = path.with_name(f".{path.name}.lock")
        self._file: int | None = None
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._take(path)
        except OSError as error:
            self._close()
            if isinstance(error, StorageError):
                raise
            raise StorageError(
                f"cannot write in {path.parent}: {reason(error)}; choose another folder with --out"
            ) from None

    def _take(self, path: Path) -> None:
        self._file = os.open(self._path, os.O_CREAT | os.O_RDWR, 0o666)
        locked = _platform.try_lock(self._file)
        if locked is None:
            self._close()
            with contextlib.suppress(OSError):
                self._path.unlink()
            self._claim(path)
        elif not (locked and self._is_in_place(self._file)):
            raise StorageError(f"another run is writing {path}: wait for it, or choose another --out")

    def _is_in_place(self, file: int) -> bool:
        """Return whether the open lock file still has its name. A lock on a removed file keeps nobody out."""
        try:
            return os.stat(self._path).st_ino == os.fstat(file).st_ino
        except FileNotFoundError:
            return False

    def _claim(self, path: Path) -> None:
        prefix, host = f"{self._path.name}.", re.sub(r"\W", "-", socket.gethostname())
        self._path = path.with_name(f"{prefix}{host}.{os.getpid()}.{uuid.uuid4().hex[:8]}")
        self._path.touch(exist_ok=False)
        for other in path.parent.iterdir():
            owner = re.fullmatch(re.escape(prefix) + r"(.*)\.(\d+)\.\w+", other.name)
            if not owner or other == self._path:
                continue
            if owner[1] == host and _platform.has_ended(int(owner[2])):
                other.unlink(missing_ok=True)
                continue
            self.release()
            raise StorageError(
                f"another run is writing {path}: wait for it, or choose another --out. This file system has no "
                f"locks, so if process {owner[2]} on {owner[1]} has ended, remove {other}"
            )

    def _close(self) -> None:
        if self._file is not None:
            os.close(self._file)
        self._file = None

    def release(self) -> None:
        self._path.unlink(missing_ok=True)
        self._close()
