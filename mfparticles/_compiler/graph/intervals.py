"""Interval arithmetic, as graphs: bounds on a value while its inputs range over a box.

Moore, "Interval Analysis". Rounding is monotone, so an operation on the ends bounds the same operation as it is
computed within them. An end that is a NaN says that nothing is known.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

from .expression import Expr, apply, lift, select, walk

Interval = tuple[Expr, Expr]
_UNKNOWN: Interval = lift(math.nan), lift(math.nan)
_RISING = (
    *("exp", "expm1", "log", "log2", "log10", "log1p", "sqrt", "sinh", "tanh", "atan", "asinh", "erf"),
    *("floor", "ceil", "rint", "trunc", "single", "near", "held"),
)


def _hull(*values: Expr) -> Interval:
    def extreme(lower: bool, a: Expr, b: Expr) -> Expr:
        return select(a <= b, a if lower else b, select(b < a, b if lower else a, math.nan))

    low, high = (functools.reduce(functools.partial(extreme, lower), values) for lower in (True, False))
    return low, high


def _only_if(condition: Expr, a: Interval) -> Interval:
    return select(condition, a[0], math.nan), select(condition, a[1], math.nan)


def _is_zero(a: Interval) -> Expr:
    return select(a[0] == 0, a[1] == 0, 0)


def _is_not_zero(a: Interval) -> Expr:
    return select(a[0] <= a[1], (a[0] > 0) + (a[1] < 0), 0)


def _size(a: Interval) -> Interval:
    low, high = _hull(abs(a[0]), abs(a[1]))
    return select(_is_not_zero(a), low, apply("mul", low, 0)), high


def _corners(op: str, a: Interval, b: Interval, *rest: Expr) -> Interval:
    return _hull(*(apply(op, x, y, *rest) for x in dict.fromkeys(a) for y in dict.fromkeys(b)))


def _product(op: str, node: Expr, a: Interval, b: Interval, *rest: Expr) -> Interval:
    if node.args[0] is node.args[1]:
        low, high = (apply(op, end, end, *rest) for end in _size(a))
        return low, high
    return _corners(op, a, b, *rest)


def _less(node: Expr, a: Interval, b: Interval) -> Interval:
    known = select(a[0] <= a[1], b[0] <= b[1], 0)
    return select(known, apply(node.op, a[1], b[0]), 0), select(known, apply(node.op, a[0], b[1]), 1)


def _equal(node: Expr, a: Interval, b: Interval) -> Interval:
    gap = apply("sub", a[0], b[1]), apply("sub", a[1], b[0])
    surely = a[0] <= a[1] if node.args[0] is node.args[1] else _is_zero(gap)
    return (surely, 1 - _is_not_zero(gap)) if node.op == "eq" else (_is_not_zero(gap), 1 - surely)


def _chosen(node: Expr, condition: Interval, a: Interval, b: Interval) -> Interval:
    ends = zip(a, b, _hull(*a, *b), strict=True)
    low, high = (select(_is_not_zero(condition), x, select(_is_zero(condition), y, both)) for x, y, both in ends)
    return low, high


def _remainder(node: Expr, a: Interval, b: Interval) -> Interval:
    low, high, whole = apply("fmod", a[0], b[0]), apply("fmod", a[1], b[0]), abs(b[0])
    within = select(a[1] - a[0] < whole / 2, low <= high, 0)  # of one period
    return _only_if(
        select(b[0] == b[1], low + high < math.inf, 0), (select(within, low, -whole), select(within, high, whole))
    )


def _wave(node: Expr, a: Interval) -> Interval:
    """Enclose a sine or a cosine, whose slope is at most 1. The margin covers its rounding error."""
    middle, reach = apply(node.op, (a[0] + a[1]) / 2), (a[1] - a[0]) / 2 + 1e-12 * (1 + abs(a[0]))
    return middle - reach, middle + reach


_RULES: dict[str, Callable[..., Interval]] = {
    **dict.fromkeys(_RISING, lambda node, a: _hull(apply(node.op, a[0]), apply(node.op, a[1]))),
    **dict.fromkeys(("lt", "le"), _less),
    **dict.fromkeys(("eq", "ne"), _equal),
    **dict.fromkeys(("sin", "cos"), _wave),
    "add": lambda node, a, b: (apply("add", a[0], b[0]), apply("add", a[1], b[1])),
    "sub": lambda node, a, b: (apply("sub", a[0], b[1]), apply("sub", a[1], b[0])),
    "neg": lambda node, a: (-a[1], -a[0]),
    "abs": lambda node, a: _size(a),
    "mul": functools.partial(_product, "mul"),
    "fma": lambda node, a, b, c: (_product("fma", node, a, b, c[0])[0], _product("fma", node, a, b, c[1])[1]),
    "div": lambda node, a, b: _only_if(_is_not_zero(b), _corners("div", a, b)),
    "pow": lambda node, a, b: _only_if(a[0] >= 0, _corners("pow", a, b)),
    "copysign": lambda node, a, b: (-_size(a)[1], _size(a)[1]),
    "fmod": _remainder,
    "select": _chosen,
}


def enclosures(roots: Sequence[Expr], box: Mapping[Expr, Interval]) -> list[Interval]:
    """Return an interval that holds each root, while each varying input ranges over its interval in `box`."""
    found = dict(box)
    for node in walk(roots):
        if not node.varying:
            found[node] = node, node
        elif node.args:
            found[node] = _RULES[node.op](node, *map(found.get, node.args)) if node.op in _RULES else _UNKNOWN
    return [found[root] for root in roots]


def vanish(roots: Sequence[Expr], box: Mapping[Expr, Interval]) -> Expr:
    """Return a graph that is 1 only if all `roots` are exactly zero throughout the box."""
    return functools.reduce(lambda so_far, each: select(so_far, _is_zero(each), 0), enclosures(roots, box), lift(1))
