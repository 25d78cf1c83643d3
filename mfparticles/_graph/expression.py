"""Nodes of an expression graph.

Equal expressions are one object, so common terms are computed once and a graph is its own cache key. A node is
*varying* if it differs between the particles of a population, and *uniform* if not. Truth values are 0.0 and 1.0.
"""

from __future__ import annotations

import hashlib
import math
import operator
import threading
from collections.abc import Callable, Container, Iterable
from typing import Any

import numpy as np

LIBRARY = ("tan", "asin", "acos", "atan", "sinh", "cosh", "asinh", "acosh", "atanh", "expm1", "log1p", "erf", "erfc")
COMPARISONS = ("lt", "le", "eq")
FOLD: dict[str, Callable[..., Any]] = {
    "add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv, "neg": operator.neg,
    "lt": operator.lt, "le": operator.le, "eq": operator.eq, "abs": abs, "pow": np.power, "atan2": np.arctan2,
    **{name: getattr(np, name, None) or getattr(math, name)
       for name in (*LIBRARY, "sqrt", "floor", "exp", "log", "sin", "cos", "tanh")},
}  # fmt: skip

_nodes: dict[tuple[Any, ...], Expr] = {}
branching = threading.local()  # `decide`, while a user's function is traced on this thread


class NotTraceable(TypeError):
    """An operation that needs the number itself, which is not known until the kernel runs."""


class Expr:
    """One real number in a graph. `label` is an input's name, or a constant in hexadecimal."""

    __slots__ = ("args", "label", "op", "varying")
    op: str
    args: tuple[Expr, ...]
    label: str
    varying: bool
    shape, ndim, size = (), 0, 1
    __hash__ = object.__hash__

    @property
    def value(self) -> float:
        return float.fromhex(self.label)

    def __repr__(self) -> str:
        return f"<traced {self.label or self.op}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (_flatten([self]),)

    def __bool__(self) -> bool:
        if self.op == "const":
            return bool(self.value)
        return bool(branching.decide(self if self.op in COMPARISONS else self != 0))

    def __float__(self) -> float:
        raise NotTraceable("this needs a plain number, but the value varies; use arithmetic, math or numpy functions")

    def __index__(self) -> int:
        raise NotTraceable("a loop count or an index must be a fixed whole number, not a parameter or a state")

    def __getitem__(self, index: Any) -> Expr:
        raise NotTraceable("this value is one number and cannot be indexed; for vectors set the model's dimension")

    # fmt: off
    def __add__(self, other: Any) -> Any: return _binary("add", self, other)
    def __radd__(self, other: Any) -> Any: return _binary("add", other, self)
    def __sub__(self, other: Any) -> Any: return _binary("sub", self, other)
    def __rsub__(self, other: Any) -> Any: return _binary("sub", other, self)
    def __mul__(self, other: Any) -> Any: return _binary("mul", self, other)
    def __rmul__(self, other: Any) -> Any: return _binary("mul", other, self)
    def __truediv__(self, other: Any) -> Any: return _binary("div", self, other)
    def __rtruediv__(self, other: Any) -> Any: return _binary("div", other, self)
    def __pow__(self, other: Any) -> Any: return _binary("pow", self, other)
    def __rpow__(self, other: Any) -> Any: return _binary("pow", other, self)
    def __floordiv__(self, other: Any) -> Any: return np.floor(self / other)
    def __rfloordiv__(self, other: Any) -> Any: return np.floor(other / self)
    def __mod__(self, other: Any) -> Any: return self - other * (self // other)
    def __rmod__(self, other: Any) -> Any: return other - self * (other // self)
    def __neg__(self) -> Expr: return apply("neg", self)
    def __pos__(self) -> Expr: return self
    def __abs__(self) -> Expr: return apply("abs", self)
    def __lt__(self, other: Any) -> Any: return _binary("lt", self, other)
    def __le__(self, other: Any) -> Any: return _binary("le", self, other)
    def __gt__(self, other: Any) -> Any: return _binary("lt", other, self)
    def __ge__(self, other: Any) -> Any: return _binary("le", other, self)
    def __eq__(self, other: Any) -> Any: return _binary("eq", self, other)
    def __ne__(self, other: Any) -> Any: return 1 - (self == other)
    def __invert__(self) -> Any: return self == 0
    def __and__(self, other: Any) -> Any: return (self != 0) * (other != 0)
    def __or__(self, other: Any) -> Any: return 1 - (self == 0) * (other == 0)
    def __rand__(self, other: Any) -> Any: return self & other
    def __ror__(self, other: Any) -> Any: return self | other
    # fmt: on

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        from .arrays import apply_ufunc

        return apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        from .arrays import apply_function

        return apply_function(function, args, options)


def _intern(op: str, args: tuple[Expr, ...], label: str, varying: bool) -> Expr:
    key = (op, args, label, varying)
    found = _nodes.get(key)
    if found is None:
        node = Expr()
        node.op, node.args, node.label, node.varying = key
        found = _nodes.setdefault(key, node)
    return found


def leaf(name: str, *, varying: bool = False) -> Expr:
    return _intern("input", (), name, varying)


def lift(value: Any) -> Expr:
    if type(value) is Expr:
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return lift(value.item())
    if not isinstance(value, _NUMBERS):
        raise NotTraceable(f"expected a real number, found {type(value).__name__}")
    return _intern("const", (), (float(value) + 0.0).hex(), False)


_NUMBERS = (float, int, np.floating, np.integer, np.bool_)
ZERO, ONE = lift(0), lift(1)


def _binary(op: str, left: Any, right: Any) -> Any:
    if isinstance(left, (Expr, *_NUMBERS)) and isinstance(right, (Expr, *_NUMBERS)):
        return apply(op, left, right)
    if isinstance(left, np.ndarray | list | tuple) or isinstance(right, np.ndarray | list | tuple):
        from .arrays import elementwise

        return elementwise(lambda a, b: apply(op, a, b), left, right)
    return NotImplemented


def apply(op: str, *operands: Any) -> Expr:
    """The node `op(*operands)`, with constants folded and neutral terms dropped."""
    args = tuple(map(lift, operands))
    first, last = args[0], args[-1]
    if op == "average":
        return _intern(op, args, "", False) if first.varying else first
    if op == "select":
        if first.op == "const" or args[1] is last:
            return last if first is ZERO else args[1]
    elif first.op == "const" and last.op == "const":
        with np.errstate(all="ignore"):
            return lift(FOLD[op](*(np.float64(arg.value) for arg in args)))
    elif (simpler := _simplify(op, first, last)) is not None:
        return simpler
    return _intern(op, args, "", first.varying or last.varying or (op == "select" and args[1].varying))


def _simplify(op: str, a: Expr, b: Expr) -> Expr | None:
    if op == "add":
        return b if a is ZERO else a if b is ZERO else None
    if op == "sub":
        return a if b is ZERO else -b if a is ZERO else ZERO if a is b else None
    if op == "mul":
        return ZERO if a is ZERO or b is ZERO else b if a is ONE else a if b is ONE else None
    if op == "div":
        return a if b is ONE or a is ZERO else a * (1 / b) if a.varying and not b.varying else None
    if op == "neg":
        return a.args[0] if a.op == "neg" else None
    if op == "pow" and b.op == "const" and abs(b.value) <= 64 and (2 * b.value).is_integer():
        return _power(a, b.value)
    return None


def _power(base: Expr, exponent: float) -> Expr:
    if exponent < 0:
        return apply("div", 1, _power(base, -exponent))
    if exponent % 1:
        return apply("mul", _power(base, exponent - 0.5), apply("sqrt", base))
    if exponent < 2:
        return base if exponent else ONE
    half = _power(base, exponent // 2)
    return apply("mul", half * half, _power(base, exponent % 2))


def select(condition: Any, if_true: Any, if_false: Any) -> Expr:
    return apply("select", condition, if_true, if_false)


def walk(roots: Iterable[Expr], known: Container[Expr] = ()) -> list[Expr]:
    """Every node under `roots`, operands first. Nodes in `known` are listed, but not what lies under them."""
    order: list[Expr] = []
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, finished = stack.pop()
        if finished:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if node not in known:
                stack.extend((arg, False) for arg in reversed(node.args))
    return order


def _flatten(roots: list[Expr]) -> list[tuple[str, list[int], str, bool]]:
    index = {node: i for i, node in enumerate(walk(roots))}
    return [(node.op, [index[arg] for arg in node.args], node.label, node.varying) for node in index]


def _rebuild(rows: list[tuple[str, list[int], str, bool]]) -> Expr:
    nodes: list[Expr] = []
    for op, args, label, varying in rows:
        nodes.append(_intern(op, tuple(nodes[i] for i in args), label, varying))
    return nodes[-1]


def fingerprint(roots: Iterable[Expr]) -> str:
    """A short digest of what the expressions compute, the same in every process."""
    return hashlib.sha256(repr([_flatten([root]) for root in roots]).encode()).hexdigest()[:16]
