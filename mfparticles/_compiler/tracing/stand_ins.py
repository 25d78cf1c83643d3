"""Python's builtins, `math` and containers, in forms that accept traced values."""

import builtins
import functools
import math
from collections.abc import Callable, Collection, Iterable

import numpy as np

from ..._support.special import special
from ..graph.expression import apply, select
from .array import adopt, converted, holds, is_plain_row, real
from .attempt import as_python_would, could_be_caught
from .functions import about
from .meanings import BOOL, FLOAT, Kind
from .number import Number, kind_of, node_of, number
from .searching import search_sorted
from .ufuncs import common_kind
from .values import Implementation, Numeric


def when_traced(original: Implementation, traced: Implementation) -> Implementation:
    def either(*args: Numeric, **options: Numeric) -> Numeric:
        return (traced if holds([args, list(options.values())], Number) else original)(*args, **options)

    return either


class _Cast(type):
    """The metaclass of a stand-in for a type such as float. The stand-in still works in isinstance() and as a dtype."""

    original: type
    kind: Kind

    def __call__(cls, *args: Numeric) -> Numeric:
        return converted(args[0], cls.kind) if holds(args, Number) else cls.original(*real(args))

    def __instancecheck__(cls, value: object) -> bool:
        return isinstance(value, cls.original)

    def __subclasscheck__(cls, other: type) -> bool:
        return other is cls or issubclass(other, cls.original)

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls.original

    def __hash__(cls) -> int:
        return hash(cls.original)

    def __getattr__(cls, name: str) -> Numeric:
        return getattr(cls.original, name)


def _cast(original: type) -> type:
    kind = original if original in (float, int) else np.dtype(original)
    return _Cast(original.__name__, (), {"original": original, "kind": kind, "dtype": np.dtype(original)})


def _choose(condition: Numeric, a: Numeric, b: Numeric) -> Numeric:
    """Return `a if condition else b`, without a branch."""
    kinds = kind_of(a), kind_of(b)
    kind: Kind = common_kind(*kinds)
    if all(type(each) is type for each in kinds):
        kind = type(kind.type(0).item())
    return number(select(node_of(condition), node_of(a), node_of(b)), kind)


def _extreme(original: Implementation, beats: Callable[[Numeric, Numeric], Numeric]) -> Implementation:
    """Return a stand-in for max or min. As in Python, the first value stays unless a later one beats it, NaN or not."""

    def extreme(*args: Numeric, **options: Numeric) -> Numeric:
        values = list(args[0]) if len(args) == 1 else args
        if options or not holds(values, Number) or any(kind_of(value) is None for value in values):
            return original(values, **options)
        return functools.reduce(lambda best, value: _choose(beats(value, best), value, best), values)

    return extreme


def _float(value: Numeric) -> Numeric:
    return converted(value, float)


def _of_math(ufunc: Implementation, at_infinity: type[Exception] = ValueError) -> Implementation:
    """Return a stand-in for a function of `math`. It raises in place of a NaN or infinity if an `except` is waiting."""

    def function(*args: Numeric) -> Numeric:
        args = tuple(converted(arg, FLOAT) for arg in args)
        result = ufunc(*args)
        if could_be_caught():
            if np.isnan(result) & ~np.any(np.isnan(converted(args, FLOAT))):
                raise as_python_would(ValueError("math domain error"))
            if np.isinf(result) & np.all(np.isfinite(converted(args, FLOAT))):
                raise as_python_would(at_infinity("math range error"))
        return converted(result, bool if kind_of(result) is BOOL else float)

    return function


def _special(name: str) -> Implementation:
    return lambda x: about(getattr(special, name)(x))


def _is_close(a: Numeric, b: Numeric, *, rel_tol: Numeric = 1e-9, abs_tol: Numeric = 0.0) -> Numeric:
    a, b = converted(a, FLOAT), converted(b, FLOAT)
    gap = abs(a - b)
    close = (gap <= abs(rel_tol * a)) | (gap <= abs(rel_tol * b)) | (gap <= abs_tol)
    return converted((a == b) | close & np.isfinite(a) & np.isfinite(b), bool)


def _hypot(*values: Numeric) -> Numeric:
    return _float(functools.reduce(np.hypot, values, 0.0))


def _exact_sum(values: Iterable[Numeric]) -> Numeric:
    """Stand in for math.fsum. Each addition's rounding error is found exactly, and added at the end (Neumaier)."""
    values = list(values)
    if not holds(values, Number):
        return math.fsum(values)
    total = lost = 0.0
    for value in map(_float, values):
        total, before = total + value, total
        lost += (before - (total - (total - before))) + (value - (total - before))
    return about(_choose(np.isfinite(total), total + lost, total))


_log = _of_math(np.log)
_AS_IN_NUMPY = (
    *("sqrt", "cbrt", "log2", "log10", "log1p", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "tanh", "asinh"),
    *("acosh", "atanh", "fabs", "fmod", "copysign", "degrees", "radians", "isnan", "isinf", "isfinite", "nextafter"),
)
_MATH: dict[str, Implementation] = {
    **{name: _of_math(getattr(np, name)) for name in _AS_IN_NUMPY},
    **{name: _of_math(getattr(np, name), OverflowError) for name in ("exp", "exp2", "expm1", "sinh", "cosh", "pow")},
    **{name: lambda x, op=name: Number(apply(op, node_of(x)), float) for name in ("erf", "erfc")},  # type: ignore[misc]
    "log": lambda x, *base: _log(x) / _log(*base) if base else _log(x),
    "gamma": _of_math(_special("gamma")),
    "lgamma": _of_math(_special("gammaln")),
    "modf": lambda x: tuple(map(_float, np.modf(x))),
    "hypot": _hypot,
    "dist": lambda p, q: _hypot(*(a - b for a, b in zip(p, q, strict=True))),
    "isclose": _is_close,
}
_NUMBER_TYPES = (float, int, np.float64, np.float32, np.int64, np.int32, np.int16, np.int8, np.uint8, np.bool_)
STAND_INS: dict[int, Numeric] = {
    **{id(getattr(math, name)): when_traced(getattr(math, name), function) for name, function in _MATH.items()},
    **{id(kind): _cast(kind) for kind in _NUMBER_TYPES},
    id(math.fsum): _exact_sum,
    id(max): _extreme(max, lambda a, b: a > b),
    id(min): _extreme(min, lambda a, b: a < b),
}
BUILTINS = {name: STAND_INS.get(id(value), value) for name, value in vars(builtins).items()}


def _located(keys: Collection[Numeric], key: Number) -> tuple[list[Numeric], Numeric, Numeric]:
    """Return the keys that are numbers, in order; whether `key` is among them; and if so, where."""
    ordered = sorted(each for each in keys if kind_of(each) is not None and each == each)
    if not ordered:
        return ordered, False, 0
    place = np.minimum(search_sorted(ordered, key), len(ordered) - 1)
    return ordered, adopt(np.array(ordered, float))[place] == key, place


def _item(values: list[Numeric] | tuple[Numeric, ...], index: Number) -> Numeric:
    """Index a sequence by a varying `index`: as a table if it holds numbers, and otherwise with a branch by item."""
    if is_plain_row(values) or all(kind_of(value) is not None for value in values):
        return (converted(values, FLOAT) if holds(values, Number) else adopt(np.array(values)))[index]
    for i, value in enumerate(values):
        if (index == i) | (index == i - len(values)):
            return value
    raise as_python_would(IndexError("an index is out of range"))


class _Sequence:
    def __getitem__(self, index: Numeric) -> Numeric:
        return _item(self, index) if type(index) is Number else super().__getitem__(index)  # type: ignore[arg-type,misc]


class _Keyed:
    """A mixin for sets and dictionaries that looks a traced number up by its value."""

    def __contains__(self, key: object) -> bool:
        return bool(_located(self, key)[1]) if type(key) is Number else super().__contains__(key)  # type: ignore


class List(_Sequence, list[Numeric]):  # type: ignore[misc]
    pass


class Tuple(_Sequence, tuple[Numeric, ...]):  # type: ignore[misc]
    pass


class Set(_Keyed, set[Numeric]):
    pass


class FrozenSet(_Keyed, frozenset[Numeric]):
    pass


class Dictionary(_Keyed, dict[Numeric, Numeric]):
    def __getitem__(self, key: Numeric) -> Numeric:
        if type(key) is not Number:
            return super().__getitem__(key)
        ordered, found, place = _located(self, key)
        if not found:
            raise as_python_would(KeyError("a number that is not among the keys"))
        values = [self[each] for each in ordered]
        return _item(values, place) if type(place) is Number else values[place]

    def get(self, key: Numeric, default: Numeric = None) -> Numeric:
        return self[key] if key in self else default  # noqa: SIM401
