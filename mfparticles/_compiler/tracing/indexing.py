"""Read and write arrays at indices that vary, by way of positions in the flattened array."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..graph.arrays import Graph, Shape, elementwise, plain
from ..graph.expression import ZERO, Expr, select
from ..graph.tables import LONGEST_CHAIN, Entries
from .attempt import current, unless
from .meanings import add, both, eq, le, lt, trunc
from .values import Numeric


class Varying(NamedTuple):
    """One part of an index: whole numbers that are not known yet."""

    nodes: Graph
    floats: bool  # they are held as floats, and so might not be whole


def _width(part: Numeric) -> int:
    """Return how many axes one part of an index uses up."""
    if part is None or part is Ellipsis:
        return 0
    return np.ndim(part) if not isinstance(part, Varying | slice) and np.asarray(part).dtype == bool else 1


def _checked(index: Expr, length: int, floats: bool) -> Expr:
    sound = both(le(-length, index), lt(index, length))
    sound = both(sound, eq(trunc(index), index)) if floats else sound
    error = IndexError(f"an index is outside its axis of length {length}" + ", or is not whole" * floats)
    return unless(eq(sound, 0), error, select(lt(index, 0), add(index, length), index))


def positions(shape: Shape, parts: Sequence[Numeric]) -> Graph:
    """Return the flat position of each entry that `parts` choose.

    NumPy itself lays out the result: it indexes a grid of coordinates, in which an axis that varies lists the given
    indices in place of its own.
    """
    free = len(shape) - sum(map(_width, parts))
    if free < 0:
        raise IndexError(f"too many indices for an array of shape {shape}")
    axis, fixed, coordinates = 0, [], {}
    for part in parts:
        if isinstance(part, Varying):
            given = plain(part.nodes)
            coordinates[axis] = plain([_checked(index, shape[axis], part.floats) for index in given.flat])
            fixed.append(np.arange(given.size).reshape(given.shape))
        else:
            fixed.append(part)
        axis += free if part is Ellipsis else _width(part)
    axes = [coordinates[i] if i in coordinates else np.arange(length) for i, length in enumerate(shape)]
    total: Graph = ZERO
    for i, grid in enumerate(np.meshgrid(*axes, indexing="ij", copy=False)):
        total = total + grid[tuple(fixed)] * math.prod(shape[i + 1 :])
    return total


def row_of(values: np.ndarray) -> Entries:
    """Flatten an array of numbers or nodes for look-ups. A long one of constants and parameters becomes a table."""
    if values.dtype != object:
        return Entries(values.ravel())
    nodes, known = values.ravel().tolist(), current().known
    if len(nodes) > LONGEST_CHAIN and all(node.op == "const" or node in known for node in nodes):
        return Entries(np.array([node.value if node.op == "const" else known[node] for node in nodes]))
    return Entries(nodes)


def taken(values: np.ndarray, parts: Sequence[Numeric]) -> Graph:
    return elementwise(row_of(values).at, positions(values.shape, parts))


def assigned(nodes: np.ndarray, parts: Sequence[Numeric], new: Graph) -> np.ndarray:
    """Return what `nodes` would be after `nodes[parts] = new`."""
    places = plain(positions(nodes.shape, parts))
    cells = np.arange(nodes.size).reshape(nodes.shape)
    for place, value in zip(places.flat, np.broadcast_to(plain(new), places.shape).flat, strict=True):
        nodes = plain(elementwise(select, elementwise(eq, place, cells), value, nodes))
    return nodes
