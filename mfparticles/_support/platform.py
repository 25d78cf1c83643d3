"""Every call that only some systems or file systems have, each with a fallback for where it is missing."""

import contextlib
import ctypes
import errno
import functools
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path

# What a file system answers when it lacks a service. Network and FUSE ones differ in their choice.
_UNSUPPORTED = {errno.ENOSYS, errno.ENOLCK, errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP}


def around_fork(before: Callable[[], object], after: Callable[[], object]) -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=before, after_in_parent=after, after_in_child=after)


@functools.cache
def yield_address() -> int:
    """Return the address of a C function that lets another thread run, or 0, with which a waiting thread spins."""
    for library, name in ((None, "sched_yield"), ("kernel32", "SwitchToThread")):
        with contextlib.suppress(OSError, TypeError, AttributeError):
            return ctypes.cast(getattr(ctypes.CDLL(library), name), ctypes.c_void_p).value or 0
    return 0


def allowed_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def physical_memory() -> float:
    """Return the machine's memory in bytes, or infinity if the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf


def peak_memory() -> float:
    """Return this process's peak memory in bytes, or NaN. Linux's getrusage would count the parent's peak too."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024
    try:
        import resource
    except ImportError:
        return math.nan
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def try_lock(descriptor: int) -> bool | None:
    """Try to lock a file until it is closed or the process dies. Return whether that worked, or None without locks."""
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except ImportError:
        return None
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
        return None
    return True


def has_ended(process: int) -> bool:
    """Return whether a process is known to have ended. Windows is not asked, since signal 0 would interrupt it."""
    try:
        if os.name == "posix":
            os.kill(process, 0)
    except ProcessLookupError:
        return True
    except PermissionError:
        pass
    return False


def sync(path: Path) -> None:
    """Flush a file, or a folder's list of names, to the disk, if the system allows that.
    Windows cannot open a folder, and flushes only a file that is open for writing."""
    folder = path.is_dir()
    try:
        descriptor = os.open(path, os.O_RDONLY if folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED and not (folder and error.errno in (errno.EACCES, errno.EBADF)):
            raise
