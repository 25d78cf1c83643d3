"""Small arrays of nodes. They are NumPy arrays of objects, so all their arithmetic is unrolled into scalar nodes."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import numpy as np

from .expression import ZERO, Expr, apply, leaf, lift, select

Shape = tuple[int, ...]
Graph = Expr | np.ndarray  # a node, or an array of nodes
AnyGraph = TypeVar("AnyGraph", bound=Graph)


def plain(value: object) -> np.ndarray:
    return np.asarray(value, dtype=object)


def entries(value: object) -> list[Expr]:
    return [value] if type(value) is Expr else [lift(entry) for entry in plain(value).flat]


def shaped(values: Sequence[Expr], shape: Shape) -> Graph:
    return np.fromiter(values, object, len(values)).reshape(shape) if shape else values[0]


def like(graph: AnyGraph, values: Sequence[Expr]) -> AnyGraph:
    return cast(AnyGraph, shaped(values, graph.shape))


def zeros(shape: Shape) -> Graph:
    return np.full(shape, ZERO, object) if shape else ZERO


def shape_of(dimension: int | None) -> Shape:
    return () if dimension is None else (dimension,)


@functools.lru_cache(maxsize=4096)
def _leaves(name: str, shape: Shape, varying: bool, finite: bool) -> Graph:
    names = (f"{name}{list(index) or ''}" for index in np.ndindex(shape))
    return shaped([leaf(each, varying=varying, finite=finite) for each in names], shape)


def leaves(name: str, shape: Shape = (), *, varying: bool = False, finite: bool = True) -> Graph:
    """Return an input of the given shape: one node, or an array of nodes."""
    graph = _leaves(name, shape, varying, finite)
    return graph if isinstance(graph, Expr) else graph.copy()


def elementwise(function: Callable[..., object], *operands: Graph | float) -> Graph:
    if not any(isinstance(operand, np.ndarray) for operand in operands):
        return cast(Graph, function(*operands))
    with np.errstate(all="ignore"):
        return np.frompyfunc(function, len(operands), 1)(*map(plain, operands))


def only(condition: Expr, value: AnyGraph) -> AnyGraph:
    """Return `value` where the condition holds and zero elsewhere, even in place of a NaN."""
    return like(value, [select(condition, node, 0) for node in entries(value)])


def average(value: AnyGraph) -> AnyGraph:
    """Return the average of a value over the population."""
    return like(value, [apply("average", node) for node in entries(value)])
