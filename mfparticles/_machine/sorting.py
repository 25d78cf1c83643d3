"""Routines that sort a whole population. Each takes its size, and pointers to its result and to its operands."""

import functools

import numba
import numpy as np

from . import jit
from .cache import compiled

Pointer = np.ndarray  # to doubles. Under Numba it is indexed like an array, but has no length


def rank(size: int, result: Pointer, values: Pointer) -> None:
    x = numba.carray(values, size)
    order = np.argsort(x, kind="mergesort")
    below = size
    for i in range(size - 1, -1, -1):
        if x[order[i]] != x[order[below - 1]]:
            below = i + 1
        result[order[i]] = below / size


def quantile(size: int, result: Pointer, values: Pointer, level: Pointer) -> None:
    x = numba.carray(values, size)
    index = max(0, int(min(size * level[0], size)) - 2) if level[0] > 0 else 0  # not above it, whatever the rounding
    while index + 1 < size and (index + 1) / size < level[0]:
        index += 1
    result[0] = np.partition(x, index)[index]


@functools.cache
def _compiled(name: str, pointers: int) -> "numba.core.ccallback.CFunc":
    doubles = numba.types.CPointer(numba.types.float64)
    return compiled(numba.cfunc, globals()[name], numba.types.void(numba.types.int64, *[doubles] * pointers))


def address(name: str, pointers: int) -> int:
    with jit.lock:
        return int(_compiled(name, pointers).address)
