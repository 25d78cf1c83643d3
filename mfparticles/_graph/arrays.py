"""Small arrays of nodes. They are NumPy arrays of objects, so all their arithmetic is unrolled into scalar nodes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .expression import Expr, apply, leaf, lift

Shape = tuple[int, ...]
Graph = Any  # a node, or an array of nodes


def plain(value: Any) -> np.ndarray:
    return np.asarray(value, dtype=object)


def entries(value: Any) -> list[Expr]:
    return [value] if type(value) is Expr else [lift(entry) for entry in plain(value).flat]


def shaped(values: Sequence[Any], shape: Shape) -> Graph:
    return np.fromiter(values, object, len(values)).reshape(shape) if shape else values[0]


@functools.lru_cache(maxsize=4096)
def _leaves(name: str, shape: Shape, varying: bool, finite: bool) -> Graph:
    names = (f"{name}{list(index) or ''}" for index in np.ndindex(shape))
    return shaped([leaf(each, varying=varying, finite=finite) for each in names], shape)


def leaves(name: str, shape: Shape = (), *, varying: bool = False, finite: bool = True) -> Graph:
    """An input of the given shape."""
    graph = _leaves(name, shape, varying, finite)
    return graph.copy() if shape else graph


def elementwise(function: Callable[..., Any], *operands: Any) -> Any:
    if not any(isinstance(operand, np.ndarray) for operand in operands):
        return function(*operands)
    with np.errstate(all="ignore"):
        return np.frompyfunc(function, len(operands), 1)(*map(plain, operands))


def average(value: Graph) -> Graph:
    """The average of a value over the population."""
    return elementwise(functools.partial(apply, "average"), value)
