"""NumPy's ufuncs on traced numbers and arrays: calls, reductions and matrix products, with their keywords."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import DTypeLike

from ..graph.arrays import Graph, elementwise, plain, shaped
from ..graph.expression import ZERO, Expr, apply, lift, select
from . import meanings
from .array import Array, adopt, converted, holds, real, unwrap, wrap, write
from .attempt import NotTraceable
from .meanings import FLOAT, INTEGER, Kind, dtype_of, near
from .number import Number, Traced, number
from .values import Axis, Implementation, Numeric, Reachable

ABSENT: Numeric = np._NoValue  # type: ignore[attr-defined]
_USUAL_AXES = ([(-2, -1)] * 3, [(-1,), (-2, -1), (-1,)])  # the default axes of matmul, which `@=` passes


def apply_ufunc(ufunc: np.ufunc, method: str, inputs: Sequence[Numeric], options: dict[str, Numeric]) -> Numeric:
    if type(ufunc) is not np.ufunc:
        raise NotTraceable(f"{ufunc.__name__} is not one of NumPy's ufuncs; make it a numba.njit helper of one number")
    if len(inputs) == 1 == ufunc.nout and type(x := inputs[0]) is Number and not options and method == "__call__":
        loop = meanings.loop_of(ufunc, x.kind)  # the commonest case, without the cost of the others
        return number(meanings.compute(ufunc, loop, x.node)[0], loop[1])
    options = {key: item for key, item in options.items() if item is not ABSENT}
    if ufunc is np.matmul and options.get("axes") in _USUAL_AXES:
        del options["axes"]
    out = options.pop("out", None)
    out = out if isinstance(out, tuple) else (out,)
    if method == "__call__" and len(inputs) > ufunc.nin:
        inputs, out = inputs[: ufunc.nin], tuple(inputs[ufunc.nin :])
    if np.dtype(options.get("dtype") or FLOAT) == object:
        del options["dtype"]
    for layout in ("subok", "order"):  # they change no value
        options.pop(layout, None)
    if method == "at":
        return _at(ufunc, *inputs)
    mask = options.pop("where", True) if method == "__call__" else True
    if not holds([inputs, list(options.values())], Number):
        result = adopt(getattr(ufunc, method)(*real(inputs), **{key: real(item) for key, item in options.items()}))
    else:
        result = _method(ufunc, method, inputs, options)
    return _delivered(result, out, mask, options.get("casting", "same_kind"))


Traced.on_ufunc = apply_ufunc


def _method(ufunc: np.ufunc, method: str, inputs: Sequence[Numeric], options: dict[str, Numeric]) -> Numeric:
    name = ufunc.__name__
    function = _PRODUCTS.get(name) if ufunc.signature else _METHODS.get(method)
    allowed = {"dtype", "casting", *(("axis", "keepdims", "initial", "where") if method in _FOLDS else ())}
    if function is None or not allowed >= options.keys():
        what = f"{name}.{method}" if function is None else f"{name} with {min(options.keys() - allowed)}="
        raise NotTraceable(f"{what.removesuffix('.__call__')} is not among the functions that can be compiled")
    return function(ufunc, *inputs, **{key: item for key, item in options.items() if key != "casting"})


def _delivered(result: Numeric, out: tuple[Numeric, ...], mask: Numeric, casting: Reachable) -> Numeric:
    if isinstance(result, tuple):
        targets = out if len(out) > 1 else out * len(result)
        return tuple(_delivered(part, (to,), mask, casting) for part, to in zip(result, targets, strict=True))
    if (target := out[0]) is None:
        if mask is not True:
            raise NotTraceable("where= without out= leaves the other entries undefined; give out=, or use np.where")
        return result
    old, new = target.kind if type(target) is Array else target.dtype, dtype_of(unwrap(result)[1])
    if not old.hasobject and not np.can_cast(new, old, casting):
        raise NotTraceable(f"a result of {new} cannot be written into an array of {old}; make that array of floats")
    return write(target, result if mask is True else where(mask, result, target))


def common_kind(*kinds: Kind) -> np.dtype:
    return np.result_type(*(kind(0) if type(kind) is type else kind for kind in kinds))


def where(condition: Numeric, if_true: Numeric, if_false: Numeric) -> Numeric:
    (a, first), (b, second) = unwrap(if_true), unwrap(if_false)
    kind = common_kind(first, second)
    chosen = elementwise(select, unwrap(condition)[0], a, b)
    return converted(wrap(chosen, FLOAT), kind) if kind == meanings.SINGLE else wrap(chosen, kind)


def _call(ufunc: np.ufunc, *inputs: Numeric, dtype: DTypeLike | None = None) -> Numeric:
    graphs, kinds = zip(*(unwrap(x if dtype is None else converted(x, np.dtype(dtype))) for x in inputs), strict=True)
    loop = meanings.loop_of(ufunc, *kinds)
    if dtype is not None and loop[-1] != dtype:
        raise NotTraceable(
            f"{ufunc.__name__} with dtype={np.dtype(dtype)} cannot be compiled; use astype on its result"
        )
    outputs = [
        wrap(elementwise(lambda *args, i=i: meanings.compute(ufunc, loop, *args)[i], *graphs), kind)
        for i, kind in enumerate(loop[ufunc.nin :])
    ]
    return outputs[0] if ufunc.nout == 1 else tuple(outputs)


def _outer(ufunc: np.ufunc, a: Numeric, b: Numeric, dtype: DTypeLike | None = None) -> Numeric:
    nodes, kind = unwrap(a)
    return _call(ufunc, wrap(plain(nodes)[(..., *[None] * unwrap(b)[0].ndim)], kind), b, dtype=dtype)


def _at(ufunc: np.ufunc, target: Numeric, index: Numeric, *others: Numeric) -> None:
    if isinstance(index, tuple) or target.ndim != 1:
        raise NotTraceable(f"{ufunc.__name__}.at can be compiled for one axis only; write the loop out")
    indices = np.ravel(converted(index, INTEGER))
    columns = [np.broadcast_to(converted(other, unwrap(other)[1]), indices.shape) for other in others]
    for k, i in enumerate(indices):
        target[i] = ufunc(target[i], *(column[k] for column in columns))


def _folding(
    ufunc: np.ufunc, value: Numeric, dtype: DTypeLike | None
) -> tuple[np.ndarray, np.dtype, Callable[[Expr, Expr], Expr]]:
    """Return the nodes to reduce, their type, and one step. Small integers and masks add and multiply as int64."""
    if dtype is None:
        dtype = dtype_of(unwrap(value)[1])
        dtype = INTEGER if ufunc in (np.add, np.multiply) and dtype.kind in "biu" else dtype
        dtype = meanings.loop_of(ufunc, dtype, dtype)[-1]
    dtype = np.dtype(dtype)
    loop = meanings.loop_of(ufunc, dtype, dtype)
    return plain(unwrap(converted(value, dtype))[0]), dtype, lambda a, b: meanings.compute(ufunc, loop, a, b)[0]


def _reduce(
    ufunc: np.ufunc,
    value: Numeric,
    axis: Axis = 0,
    dtype: DTypeLike | None = None,
    keepdims: bool = False,
    initial: Numeric = ABSENT,
    where: Numeric = True,
) -> Numeric:
    nodes, dtype, step = _folding(ufunc, value, dtype)
    axes = tuple(range(nodes.ndim)) if axis is None or not nodes.ndim else normalize_axis_tuple(axis, nodes.ndim)
    rest = tuple(length for i, length in enumerate(nodes.shape) if i not in axes)
    count = math.prod(nodes.shape[i] for i in axes)
    if initial is ABSENT and (where is not True or not count or ufunc is np.add):
        initial = ufunc.identity
    start = None if initial is ABSENT or initial is None else lift(unwrap(converted(initial, dtype))[0])
    if start is None and (where is not True or not count):
        raise ValueError(f"{ufunc.__name__} has no identity, so with where= or an empty axis it needs initial=")

    def rows(array: np.ndarray) -> np.ndarray:
        return np.moveaxis(array, axes, range(-len(axes), 0)).reshape(math.prod(rest), count)

    def fold(row: np.ndarray, mask: np.ndarray) -> Expr:
        total = start
        for node, chosen in zip(row, mask, strict=True):
            total = node if total is None else select(chosen, step(total, node), total)
        assert total is not None
        return near(total) if reordered else total

    terms = count + (start is not None and start is not ZERO)
    reordered = dtype.kind == "f" and ufunc in (np.add, np.multiply) and terms > 2  # NumPy sums in pairs
    masks = rows(np.broadcast_to(plain(unwrap(where)[0]), nodes.shape))
    shape = tuple(1 if i in axes else length for i, length in enumerate(nodes.shape)) if keepdims else rest
    return wrap(shaped(list(map(fold, rows(nodes), masks)), shape), dtype)


def _accumulate(ufunc: np.ufunc, value: Numeric, axis: int = 0, dtype: DTypeLike | None = None) -> Numeric:
    nodes, dtype, step = _folding(ufunc, value, dtype)
    return wrap(np.frompyfunc(step, 2, 1).accumulate(nodes, axis), dtype)


def _inner(left: Graph, right: Graph, kind: np.dtype) -> Graph:
    """Return sums of products along the last axis, by fused multiply-add. NumPy's BLAS is free to fuse them too."""
    left, right = np.broadcast_arrays(plain(left), plain(right))

    def total(a: np.ndarray, b: np.ndarray) -> Expr:
        pairs = zip(a, b, strict=True)
        node = functools.reduce(lambda so_far, pair: apply("fma", *pair, so_far), pairs, ZERO)
        return near(node) if kind == FLOAT else meanings.cast(node, FLOAT, kind)

    shape = left.shape[:-1]
    return shaped([total(left[index], right[index]) for index in np.ndindex(shape)], shape)


def _matmul(ufunc: np.ufunc, a: Numeric, b: Numeric, dtype: DTypeLike | None = None) -> Numeric:
    (left, first), (right, second) = (unwrap(x if dtype is None else converted(x, np.dtype(dtype))) for x in (a, b))
    if not left.ndim or not right.ndim or left.shape[-1] != right.shape[max(right.ndim - 2, 0)]:
        raise ValueError(f"cannot multiply shapes {left.shape} and {right.shape}")
    left, right = plain(left), plain(right)
    if right.ndim > 1:
        right = right.swapaxes(-1, -2)
        left, right = (left[..., None, :], right[..., None, :, :]) if left.ndim > 1 else (left, right)
    kind = common_kind(first, second)
    return wrap(_inner(left, right, kind), kind)


def _vecdot(ufunc: np.ufunc, a: Numeric, b: Numeric) -> Numeric:
    (left, first), (right, second) = unwrap(a), unwrap(b)
    if left.shape[-1:] != right.shape[-1:] or not left.ndim:
        raise ValueError(f"cannot multiply shapes {left.shape} and {right.shape}")
    return wrap(_inner(left, right, common_kind(first, second)), common_kind(first, second))


_FOLDS = ("reduce", "accumulate")
_METHODS: dict[str, Implementation] = {"__call__": _call, "outer": _outer, "reduce": _reduce, "accumulate": _accumulate}
_PRODUCTS: dict[str, Implementation] = {"matmul": _matmul, "vecdot": _vecdot}
