"""Tasks for an executor: anything with a `submit` method, such as a Dask client or a pool of concurrent.futures."""

import functools
import hashlib
import importlib
import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Protocol, TypeVar

from .errors import Error, WorkerError
from .limits import available_threads

# A cluster's workers may arrive after its tasks, so the number of tasks follows the work as well as the threads.
_AWAITED_THREADS = 64  # the threads that a cluster may come to have; assumed while it has no worker
_SHORT_TASK = 3e9  # operations (0.1 s, 15 times Dask's cost per task): no task is cut finer for awaited threads
_LONG_TASK = 3e11  # operations (10 s): with tasks this long, one scheduler can serve a thousand threads
_MOST_MEGABYTES = 200  # in all waiting tasks together; each holds a copy of the starting particles and tables
T = TypeVar("T")
U = TypeVar("U")


class Executor(Protocol):
    def submit(self, task: Callable[[], T], /) -> Future[T]: ...


def slots(executor: Executor) -> int:
    """Return how many tasks an executor runs at once. One that is not a Dask client is taken to be local."""
    if not hasattr(executor, "nthreads"):
        return available_threads()
    return sum(executor.nthreads().values()) or _AWAITED_THREADS


def tasks_for(executor: Executor, operations: float, megabytes: float) -> int:
    """Return how many tasks to cut `operations` into, if each task carries `megabytes` of data.
    There are at least two for each thread, so that no thread stands idle while the last tasks finish."""
    by_work = max(min(operations / _SHORT_TASK, 2 * _AWAITED_THREADS), operations / _LONG_TASK)
    return max(2 * slots(executor), math.ceil(min(by_work, _MOST_MEGABYTES / megabytes if megabytes else math.inf)))


@functools.cache
def _digest(package: str) -> str:
    folder, digest = Path(importlib.import_module(package).__path__[0]), hashlib.sha256()
    for file in sorted(folder.rglob("*.py"), key=Path.as_posix):
        digest.update(file.read_text("utf-8").encode())
    return digest.hexdigest()[:8]


def _release(packages: tuple[str, ...]) -> str:
    """Return the version with a digest of the sources, since two commits can have one version number."""
    return f"{importlib.import_module('mfparticles').__version__} ({'-'.join(map(_digest, packages))})"


def _perform(release: str, packages: tuple[str, ...], task: bytes) -> object:
    """Unpickle and run `task` on a worker, after checking that the worker has the same release."""
    if (own := _release(packages)) != release:
        raise WorkerError(
            f"a worker has mfparticles {own} and this process has {release}, and they could give other numbers: "
            "install the same release on all of them, and start the workers again"
        )
    return pickle.loads(task)()


class _Order:
    """A task that runs as it is unpickled."""

    def __init__(self, task: Callable[[], object], packages: tuple[str, ...]) -> None:
        self._arguments = _release(packages), packages, pickle.dumps(task)

    def __reduce__(self) -> tuple[object, ...]:
        return _perform, self._arguments


def submit(executor: Executor, task: Callable[[], T], packages: tuple[str, ...] = ("mfparticles",)) -> Future[T]:
    """Submit `task`, which runs code from `packages`, and return its future.

    The executor is given only Python's own `pickle.loads`, so a worker without this package fails inside the task, and
    that is reported. A Dask worker that cannot even read a task closes, and the run would wait for ever.
    """
    return executor.submit(functools.partial(pickle.loads, pickle.dumps(_Order(task, packages))))


def result_of(future: Future[T]) -> T:
    try:
        return future.result()
    except Error:
        raise
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        raise WorkerError(
            f"the workers could not finish a task ({cause:.200}): check that they are running, with this release "
            "of mfparticles and enough memory"
        ) from error


def mapped(
    executor: Executor, function: Callable[[T], U], tasks: Sequence[T], packages: tuple[str, ...]
) -> Iterator[U]:
    """Submit all tasks, and yield `function` of each in order. Workers need the same release of `packages`."""
    return map(result_of, [submit(executor, functools.partial(function, task), packages) for task in tasks])
