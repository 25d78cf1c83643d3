"""Rows of numbers that a graph indexes or searches.

A row of constants is a *table*: data beside the code, whose length changes neither the code nor the time to compile.
A short row, or one of computed values, is a chain of selects.
"""

import functools
import hashlib
import weakref
from collections.abc import Iterable, Sequence

import numpy as np

from .expression import ZERO, Expr, apply, intern, lift, select, walk

LONGEST_CHAIN = 8  # up to here, a select for each entry is faster on vectors than a look-up for each lane
_SAMPLED = 64  # the entries that form a table's key in `_known`. A match is then compared in full
Row = np.ndarray | Sequence[Expr]
_known: weakref.WeakValueDictionary[tuple[int, bytes], Expr] = weakref.WeakValueDictionary()


def table_node(values: np.ndarray) -> Expr:
    """Return the node of a table. Known ones are looked up first, which is ten times as fast as taking the digest."""
    values = np.ascontiguousarray(values, np.float64)
    key = len(values), values[:: len(values) // _SAMPLED + 1].tobytes()
    node = _known.get(key)
    if node is None or not np.array_equal(node.data.view(np.int64), values.view(np.int64)):
        node = _known[key] = intern("table", (), hashlib.sha256(values.data).hexdigest(), False, values.copy())
    return node


def megabytes(roots: Iterable[Expr]) -> float:
    """Return the size of the tables under `roots`."""
    return sum(node.data.nbytes for node in walk(roots) if node.op == "table") / 1e6


class Entries:
    """A flat row: an array of numbers, or a sequence of nodes."""

    def __init__(self, row: Row) -> None:
        self._row, self._tabled = row, isinstance(row, np.ndarray) and len(row) > LONGEST_CHAIN

    def __len__(self) -> int:
        return len(self._row)

    def __getitem__(self, index: int) -> Expr:
        return lift(self._row[index])

    @functools.cached_property
    def _table(self) -> Expr:
        return table_node(np.asarray(self._row))

    def at(self, index: Expr) -> Expr:
        """Return the entry at `index`, which must be an integer within the row."""
        if self._tabled:
            return apply("lookup", self._table, len(self) - 1, index)
        result = self[0]
        for i in range(1, len(self)):
            result = select(index == i, self[i], result)
        return result

    def count(self, x: Expr, *, equal: bool) -> Expr:
        """Count the entries of an ascending row that are below `x`, or at most `x` if `equal`. A NaN gives 0."""
        if self._tabled:
            return apply("count_at_most" if equal else "count_below", self._table, len(self) - 1, x)
        return sum((apply("le" if equal else "lt", self[i], x) for i in range(len(self))), ZERO)
