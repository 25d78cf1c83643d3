"""NumPy's functions on traced values, where its own code would go wrong on arrays of objects, or branch too much."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import DTypeLike

from ..graph.arrays import elementwise, plain
from .array import Array, adopt, converted, holds, real, unwrap, wrap, write
from .attempt import NotTraceable
from .meanings import BOOL, INTEGER, dtype_of, near
from .number import Number
from .ufuncs import apply_ufunc, common_kind, where
from .values import Axis, Implementation, Numeric

FUNCTIONS: dict[Numeric, Implementation] = {}


def implements(*originals: Numeric) -> Callable[[Implementation], Implementation]:
    def register(function: Implementation) -> Implementation:
        FUNCTIONS.update(dict.fromkeys(originals, function))
        return function

    return register


def about(value: Numeric) -> Numeric:
    """Wrap floats in `near`, which tells the check that NumPy takes another route to them and may round otherwise."""
    nodes, kind = unwrap(value)
    return wrap(elementwise(near, nodes), kind) if dtype_of(kind).kind == "f" else value


@implements(np.array)
def copy_of(
    value: Numeric, dtype: DTypeLike | None = None, *, copy: Numeric = True, order: str | None = None, ndmin: int = 0
) -> Numeric:
    if not copy:
        return as_array(value, dtype)
    kind = dtype_of(unwrap(value)[1]) if dtype is None or np.dtype(dtype) == object else np.dtype(dtype)
    nodes = plain(unwrap(converted(value, kind))[0])
    return wrap(nodes.reshape((1,) * (ndmin - nodes.ndim) + nodes.shape), kind)


@implements(np.asarray, np.asanyarray, np.ascontiguousarray)
def as_array(value: Numeric, dtype: DTypeLike | None = None) -> Numeric:
    if type(value) is Array:
        return value if dtype is None else value.astype(dtype, copy=False)
    return copy_of(value, dtype)


@implements(np.fromiter)
def _from_iterable(values: Numeric, dtype: DTypeLike | None, count: int = -1) -> Numeric:
    return copy_of(list(values)[: count if count >= 0 else None], dtype)


@implements(np.full)
def _full(shape: Numeric, fill_value: Numeric, dtype: DTypeLike | None = None) -> Numeric:
    nodes, kind = unwrap(as_array(fill_value, dtype))
    return wrap(np.broadcast_to(plain(nodes), shape), kind)


@implements(np.full_like)
def _full_like(a: Numeric, fill_value: Numeric, dtype: DTypeLike | None = None, *, shape: Numeric = None) -> Numeric:
    nodes, kind = unwrap(a)
    return _full(nodes.shape if shape is None else shape, fill_value, dtype_of(kind) if dtype is None else dtype)


def _like(fill: int) -> Implementation:
    return lambda a, dtype=None, *, shape=None: _full_like(a, fill, dtype, shape=shape)


def _reduction(ufunc: np.ufunc, *positional: str) -> Implementation:
    def reduce(a: Numeric, *args: Numeric, **options: Numeric) -> Numeric:
        options = {"axis": None, **dict(zip(positional, args, strict=False)), **options}
        return apply_ufunc(ufunc, "reduce", (a,), options)

    return reduce


def _running(ufunc: np.ufunc) -> Implementation:
    def accumulate(a: Numeric, axis: Axis = None, dtype: DTypeLike | None = None) -> Numeric:
        a, axis = (np.ravel(as_array(a)), 0) if axis is None else (a, axis)
        return apply_ufunc(ufunc, "accumulate", (a,), {"axis": axis, "dtype": dtype})

    return accumulate


_BRIEF: dict[Numeric, Implementation] = {
    np.zeros_like: _like(0),
    np.empty_like: _like(0),
    np.ones_like: _like(1),
    np.sum: _reduction(np.add, "axis", "dtype", "out", "keepdims", "initial", "where"),
    np.prod: _reduction(np.multiply, "axis", "dtype", "out", "keepdims", "initial", "where"),
    **dict.fromkeys((np.max, np.amax), _reduction(np.maximum, "axis", "out", "keepdims", "initial", "where")),
    **dict.fromkeys((np.min, np.amin), _reduction(np.minimum, "axis", "out", "keepdims", "initial", "where")),
    np.nanmax: _reduction(np.fmax, "axis", "out", "keepdims", "initial", "where"),
    np.nanmin: _reduction(np.fmin, "axis", "out", "keepdims", "initial", "where"),
    np.any: _reduction(np.logical_or, "axis", "out", "keepdims"),
    np.all: _reduction(np.logical_and, "axis", "out", "keepdims"),
    np.cumsum: _running(np.add),
    np.cumprod: _running(np.multiply),
    np.nansum: lambda a, *args, **options: np.sum(where(np.isnan(as_array(a)), 0, a), *args, **options),
    np.nanmean: lambda a, axis=None, keepdims=False: _mean(a, axis, keepdims=keepdims, where=~np.isnan(as_array(a))),
    np.count_nonzero: lambda a, axis=None, **options: np.sum(as_array(a) != 0, axis, **options),
    np.ptp: lambda a, axis=None, **options: np.max(as_array(a), axis, **options) - np.min(as_array(a), axis, **options),
    np.isposinf: lambda x: as_array(x) == math.inf,
    np.isneginf: lambda x: as_array(x) == -math.inf,
    np.real: as_array,
    np.fix: lambda x: np.trunc(as_array(x)),
    np.allclose: lambda *args, **options: np.all(is_close(*args, **options)),
    np.std: lambda *args, **options: np.sqrt(_variance(*args, **options)),
}
FUNCTIONS |= _BRIEF


@implements(np.where)
def _where(condition: Numeric, x: Numeric = None, y: Numeric = None) -> Numeric:
    return _nonzero(condition) if x is None and y is None else where(condition, x, y)


@implements(np.nonzero)
def _nonzero(a: Numeric) -> Numeric:
    """Return the indices of the nonzero entries. Their number depends on the values, so each entry is a branch."""
    mask = as_array(a) != 0
    return adopt(np.nonzero(np.array([bool(entry) for entry in np.ravel(mask)]).reshape(mask.shape)))


@implements(np.select)
def _select(condlist: Sequence[Numeric], choicelist: Sequence[Numeric], default: Numeric = 0) -> Numeric:
    pairs = list(zip(condlist, choicelist, strict=True))
    return functools.reduce(lambda rest, pair: where(pair[0], pair[1], rest), reversed(pairs), default)


@implements(np.piecewise)
def _piecewise(
    x: Numeric, condlist: Numeric, funclist: Sequence[Numeric], *args: Numeric, **options: Numeric
) -> Numeric:
    x = as_array(x)
    single = not isinstance(condlist, list | tuple) and np.ndim(condlist) == np.ndim(x)
    conditions = [condlist] if single else list(condlist)
    pieces = [piece(x, *args, **options) if callable(piece) else piece for piece in funclist]
    result = pieces.pop() if len(pieces) == len(conditions) + 1 else 0
    for condition, piece in zip(conditions, pieces, strict=True):  # a later piece overwrites an earlier one
        result = where(condition, piece, result)
    return converted(result, dtype_of(unwrap(x)[1]))


@implements(np.clip)
def _clip(
    a: Numeric, a_min: Numeric = None, a_max: Numeric = None, *, min: Numeric = None, max: Numeric = None
) -> Numeric:
    low, high = min if a_min is None else a_min, max if a_max is None else a_max
    if low is None and high is None:
        return copy_of(a)
    if low is None or high is None:
        return _of_two(np.minimum, a, high) if low is None else _of_two(np.maximum, a, low)
    return _of_two(np.minimum, high, _of_two(np.maximum, low, a))  # `a` wins a tie, which decides the sign of a zero


def _of_two(ufunc: np.ufunc, a: Numeric, b: Numeric) -> Numeric:
    return apply_ufunc(ufunc, "__call__", (a, b), {})


@implements(np.round, np.around)
def _round(a: Numeric, decimals: int = 0) -> Numeric:
    a, kind = as_array(a), dtype_of(unwrap(a)[1])
    if kind.kind != "f" and decimals >= 0:
        return copy_of(a)
    scale = 10.0 ** abs(decimals)
    return converted(np.rint(a * scale) / scale if decimals >= 0 else np.rint(a / scale) * scale, kind)


@implements(np.nan_to_num)
def _nan_to_num(
    x: Numeric, copy: bool = True, nan: Numeric = 0.0, posinf: Numeric = None, neginf: Numeric = None
) -> Numeric:
    x, kind = as_array(x), dtype_of(unwrap(x)[1])
    if kind.kind != "f":
        return x
    high = np.finfo(kind).max if posinf is None else posinf
    low = np.finfo(kind).min if neginf is None else neginf
    result = _select([np.isnan(x), x == math.inf, x == -math.inf], [nan, high, low], x)
    if not copy and type(x) is Array:
        x[...] = result
        return x
    return result


@implements(np.isclose)
def is_close(a: Numeric, b: Numeric, rtol: Numeric = 1e-5, atol: Numeric = 1e-8, equal_nan: bool = False) -> Numeric:
    a, b = as_array(a), converted(b, common_kind(unwrap(b)[1], float))
    close = (abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b) | (a == b)
    return close | np.isnan(a) & np.isnan(b) if equal_nan else close


@implements(np.isin)
def _is_in(element: Numeric, test_elements: Numeric, *, invert: bool = False) -> Numeric:
    found = np.any(apply_ufunc(np.equal, "outer", (element, np.ravel(as_array(test_elements))), {}), axis=-1)
    return ~found if invert else found


@implements(np.sinc)
def _sinc(x: Numeric) -> Numeric:
    angle = math.pi * as_array(x)
    return where(angle == 0, 1.0, np.sin(angle) / angle)


@implements(np.polyval)
def _polyval(p: Numeric, x: Numeric) -> Numeric:
    return functools.reduce(lambda total, coefficient: total * as_array(x) + coefficient, p, 0)


def _of_several(a: Numeric, name: str) -> Numeric:
    """Return `a` as an array. Refuse one number, as in np.mean(x), where the user surely means the population."""
    if type(a) is Number:
        raise NotTraceable(
            f"{name} of one particle's value is not a statistic of the population; "
            "use mu.mean, mu.variance or a declared statistic"
        )
    return as_array(a)


@implements(np.mean)
def _mean(
    a: Numeric, axis: Axis = None, dtype: DTypeLike | None = None, *, keepdims: bool = False, where: Numeric = True
) -> Numeric:
    a = _of_several(a, "mean")
    dtype = common_kind(unwrap(a)[1], float) if dtype is None else np.dtype(dtype)
    count = np.sum(_full(a.shape, where, BOOL), axis, keepdims=keepdims)
    return converted(FUNCTIONS[np.sum](a, axis, dtype, keepdims=keepdims, where=where) / count, dtype)


@implements(np.var)
def _variance(
    a: Numeric, axis: Axis = None, *, ddof: float = 0, keepdims: bool = False, where: Numeric = True
) -> Numeric:
    a = _of_several(a, "the spread")
    squares = np.square(a - _mean(a, axis, keepdims=True, where=where))
    count = np.sum(_full(a.shape, where, BOOL), axis, keepdims=keepdims)
    return np.sum(squares, axis, keepdims=keepdims, where=where) / np.maximum(count - ddof, 0)


@implements(np.average)
def _average(a: Numeric, axis: Numeric = None, weights: Numeric = None) -> Numeric:
    a = _of_several(a, "average")
    if weights is None:
        return _mean(a, axis)
    weights = as_array(weights)
    if weights.shape != a.shape:
        weights = np.moveaxis(weights.reshape(-1, *[1] * (a.ndim - 1)), 0, axis)
    return np.sum(a * weights, axis) / np.sum(weights, axis)


def _sorted(a: Numeric, axis: Axis) -> tuple[Numeric, Numeric]:
    """Return the values in order with NaNs last, and their original indices, by a stable sorting network."""
    nodes, kind = unwrap(np.ravel(as_array(a)) if axis is None else a)
    axis = -1 if axis is None else axis
    rows = [wrap(plain(row), kind) for row in np.moveaxis(plain(nodes), axis, 0)]
    origins = [np.full(np.shape(row), i) for i, row in enumerate(rows)]
    for end in range(1, len(rows)):
        for i in reversed(range(end)):
            swap = (rows[i + 1] < rows[i]) | np.isnan(rows[i]) & ~np.isnan(rows[i + 1])
            for items in (rows, origins):
                items[i], items[i + 1] = where(swap, items[i + 1], items[i]), where(swap, items[i], items[i + 1])
    return np.moveaxis(copy_of(rows), 0, axis), np.moveaxis(copy_of(origins), 0, axis)


@implements(np.sort)
def _sort(a: Numeric, axis: Axis = -1, kind: Numeric = None, *, stable: bool | None = None) -> Numeric:
    return _sorted(a, axis)[0]


@implements(np.argsort)
def _argsort(a: Numeric, axis: Axis = -1, kind: Numeric = None, *, stable: bool | None = None) -> Numeric:
    return _sorted(a, axis)[1]


@implements(np.quantile)
def _quantile(a: Numeric, q: Numeric, axis: Axis = None) -> Numeric:
    if holds(q, Number) or np.ndim(q):
        raise NotTraceable("the level of a quantile must be one fixed number")
    ordered = np.moveaxis(_sort(_of_several(a, "a quantile"), axis), axis or 0, 0)
    below, share = divmod(q * (len(ordered) - 1), 1)
    low, high = ordered[int(below)] * 1.0, ordered[min(int(below) + 1, len(ordered) - 1)] * 1.0
    return where(np.isnan(ordered[-1]), math.nan, about(low * (1 - share) + high * share) if share else low + 0)


FUNCTIONS[np.median] = lambda a, axis=None: _quantile(a, 0.5, axis)
FUNCTIONS[np.percentile] = lambda a, q, axis=None: _quantile(a, q / 100, axis)


def _first_extreme(beats: np.ufunc) -> Implementation:
    def position(a: Numeric, axis: Axis = None) -> Numeric:
        rows = np.ravel(as_array(a)) if axis is None else np.moveaxis(as_array(a), axis, 0)
        best, place = rows[0], converted(np.zeros(np.shape(rows[0])), INTEGER)
        for i in range(1, len(rows)):
            better = (beats(rows[i], best) | np.isnan(rows[i])) & ~np.isnan(best)  # the first NaN wins
            best, place = where(better, rows[i], best), where(better, i, place)
        return place

    return position


FUNCTIONS |= {np.argmax: _first_extreme(np.greater), np.argmin: _first_extreme(np.less)}


@implements(np.take)
def _take(a: Numeric, indices: Numeric, axis: Axis = None, mode: str = "raise") -> Numeric:
    a = as_array(a) if holds(a, Number) else adopt(np.asarray(real(a)))
    a, axis = (a.ravel(), 0) if axis is None else (a, axis % a.ndim)
    if mode != "raise":
        indices = as_array(indices) % a.shape[axis] if mode == "wrap" else _clip(indices, 0, a.shape[axis] - 1)
    return copy_of(a[(*[slice(None)] * axis, indices)])


@implements(np.copyto)
def _copy_to(dst: Numeric, src: Numeric, casting: str | None = None, where: Numeric = True) -> None:
    write(dst, _where(where, src, dst))
