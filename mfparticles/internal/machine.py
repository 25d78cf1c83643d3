"""Threads, memory and workers."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from .._compiler.machine import jit
from .._support.limits import available_threads, cores, fits_in_memory, limited
from .._support.platform import peak_memory
from .._support.workers import Executor, result_of, slots, submit

__all__ = [
    "Executor",
    "available_threads",
    "fits_in_memory",
    "limited",
    "on_workers",
    "peak_memory",
    "processor",
    "slots",
]

T = TypeVar("T")
U = TypeVar("U")


def on_workers(
    executor: Executor, function: Callable[[T], U], tasks: Sequence[T], packages: tuple[str, ...]
) -> Iterator[U]:
    """The results, in order. A worker must have the same release of `packages`."""
    return map(result_of, [submit(executor, functools.partial(function, task), packages) for task in tasks])


def processor() -> dict[str, int]:
    return {"avx512": jit.wide(), "cores": cores()}
