"""Searching and interpolating in tables."""

import math
from typing import TypeAlias

import numpy as np

from ..graph.arrays import elementwise, plain
from ..graph.expression import Expr, lift, select
from ..graph.tables import Entries
from .array import holds, real, unwrap, wrap
from .attempt import NotTraceable, current
from .functions import FUNCTIONS, as_array, implements
from .indexing import row_of
from .meanings import FLOAT, INTEGER, add, both, div, eq, is_nan, le, lt, maximum, minimum, mul, near, sub
from .number import Number
from .values import Numeric

Table: TypeAlias = Numeric  # an array or a list, of plain or traced numbers


def _stored(table: Table) -> np.ndarray:
    """Return a table as nodes if it holds a traced number, and otherwise as plain floats, however many."""
    return plain(unwrap(table)[0]) if holds(table, Number) else np.asarray(real(table), float)


def _ascending(table: Table, name: str) -> Entries:
    """Return a table's entries, or refuse an unsorted one, for which NumPy silently gives meaningless results."""
    stored, known = _stored(table), current().known
    if stored.ndim != 1 or not stored.size:
        raise NotTraceable(f"{name} needs a flat table with at least one entry, not one of shape {stored.shape}")
    values = stored
    if stored.dtype == object:
        values = np.array([n.value if n.op == "const" else known[n] for n in stored if n.op == "const" or n in known])
    if not (values[1:] >= values[:-1]).all():
        raise NotTraceable(f"the table that {name} searches must be in ascending order, with no NaN; sort it")
    return row_of(stored)


@implements(np.searchsorted)
def search_sorted(a: Table, v: Numeric, side: str = "left") -> Numeric:
    row = _ascending(a, "searchsorted")

    def place(x: Expr) -> Expr:
        return select(is_nan(x), len(row), row.count(x, equal=side == "right"))

    return wrap(elementwise(place, unwrap(v)[0]), INTEGER)


@implements(np.digitize)
def _digitize(x: Numeric, bins: Table, right: bool = False) -> Numeric:
    side = "left" if right else "right"
    if not holds(bins, Number) and bins[0] > bins[-1]:
        return len(bins) - search_sorted(bins[::-1], x, side)
    return search_sorted(bins, x, side)


@implements(np.interp)
def _interpolate(
    x: Numeric, xp: Table, fp: Table, left: Numeric = None, right: Numeric = None, period: Numeric = None
) -> Numeric:
    if period is not None:
        x, xp, fp = _one_period(x, xp, fp, abs(period))
        left = right = None
    knots, values = _ascending(xp, "interp"), row_of(_stored(fp))
    if len(knots) != len(values):
        raise ValueError(f"interp has {len(knots)} knots and {len(values)} values")
    last = len(knots) - 1
    below, above = (values[i] if end is None else lift(unwrap(end)[0]) for i, end in ((0, left), (last, right)))

    def at(point: Expr) -> Expr:
        i = minimum(maximum(sub(knots.count(point, equal=True), 1), lift(0)), lift(max(last - 1, 0)))
        j = add(i, min(last, 1))
        inside = _between(point, knots.at(i), knots.at(j), values.at(i), values.at(j))
        inside = select(le(knots[last], point), values[last], inside) if last else values[0]
        return select(lt(point, knots[0]), below, select(lt(knots[last], point), above, inside))

    return wrap(elementwise(at, unwrap(x)[0]), FLOAT)


def _between(x: Expr, x0: Expr, x1: Expr, y0: Expr, y1: Expr) -> Expr:
    """Interpolate as NumPy does: exactly at a knot, and from the other end where an infinite value makes a NaN."""
    slope = div(sub(y1, y0), sub(x1, x0))
    y = near(add(mul(slope, sub(x, x0)), y0))
    if math.inf in (y0.bound, y1.bound):
        other = near(add(mul(slope, sub(x, x1)), y1))
        y = select(is_nan(x), x, select(is_nan(y), select(both(is_nan(other), eq(y0, y1)), y0, other), y))
    return select(eq(x, x0), y0, y)


def _one_period(x: Numeric, xp: Table, fp: Table, period: Numeric) -> tuple[Numeric, Table, Table]:
    """Return (x, xp, fp) reduced to one period, with one more knot at each end."""
    xp, fp = (as_array(table) if holds(table, Number) else _stored(table) for table in (xp, fp))
    xp = xp % period
    order = np.argsort(xp)
    xp, fp = (FUNCTIONS[np.take](table, order) if holds(order, Number) else table[order] for table in (xp, fp))
    knots = np.concatenate([xp[-1:] - period, xp, xp[:1] + period])
    return as_array(x) % period, knots, np.concatenate([fp[-1:], fp, fp[:1]])
