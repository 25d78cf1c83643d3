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

# A cluster's workers may arrive after its tasks, so tasks are cut by their work too, and not by its size alone.
_AWAITED_THREADS = 64  # that a cluster may come to have; it is taken to have them while it has no worker
_SHORT_TASK = 3e9  # operations: about 0.1 s, 15 times what a task costs on Dask. None is cut finer for those threads
_LONG_TASK = 3e11  # about 10 s. One scheduler can serve a thousand threads with these, so none need be longer
_MOST_MEGABYTES = 200  # of starting particles and tables, of which each waiting task holds a copy
T = TypeVar("T")
U = TypeVar("U")


class Executor(Protocol):
    def submit(self, task: Callable[[], T], /) -> Future[T]: ...


def slots(executor: Executor) -> int:
    """How many tasks an executor runs at once. Only a Dask client says; any other is taken to be of this machine."""
    if not hasattr(executor, "nthreads"):
        return available_threads()
    return sum(executor.nthreads().values()) or _AWAITED_THREADS


def tasks_for(executor: Executor, operations: float, megabytes: float) -> int:
    """At least two for each thread, so that none stands idle while the last ones finish. Each carries `megabytes`."""
    by_work = max(min(operations / _SHORT_TASK, 2 * _AWAITED_THREADS), operations / _LONG_TASK)
    return max(2 * slots(executor), math.ceil(min(by_work, _MOST_MEGABYTES / megabytes if megabytes else math.inf)))


@functools.cache
def _digest(package: str) -> str:
    folder, digest = Path(importlib.import_module(package).__path__[0]), hashlib.sha256()
    for file in sorted(folder.rglob("*.py"), key=Path.as_posix):
        digest.update(file.read_text("utf-8").encode())
    return digest.hexdigest()[:8]


def _release(packages: tuple[str, ...]) -> str:
    """Two commits can have one version number, so the sources count too."""
    return f"{importlib.import_module('mfparticles').__version__} ({'-'.join(map(_digest, packages))})"


def _perform(release: str, packages: tuple[str, ...], task: bytes) -> object:
    """The task stays in bytes until the release is known to be the one that can read them."""
    if (own := _release(packages)) != release:
        raise WorkerError(
            f"a worker has mfparticles {own} and this process has {release}, and they could give other numbers: "
            "install the same release on all of them, and start the workers again"
        )
    return pickle.loads(task)()


class _Order:
    """Loading it from its pickle carries out the task."""

    def __init__(self, task: Callable[[], object], packages: tuple[str, ...]) -> None:
        self._arguments = _release(packages), packages, pickle.dumps(task)

    def __reduce__(self) -> tuple[object, ...]:
        return _perform, self._arguments


def submit(executor: Executor, task: Callable[[], T], packages: tuple[str, ...] = ("mfparticles",)) -> Future[T]:
    """`packages` are those whose code the task runs.

    The executor is given nothing but Python's own `pickle.loads`. A Dask worker that cannot read a task closes, and
    the run would wait for ever; this way one without this module fails within the task, and that is reported.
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
    """The result of `function` for each task, in order. A worker must have the same release of `packages`."""
    return map(result_of, [submit(executor, functools.partial(function, task), packages) for task in tasks])
