"""Nodes of an expression graph.

Equal expressions are one object, so common terms are computed once and a graph is its own cache key. A node is
*varying* if it differs between the particles of a population, and *uniform* if not.

There are two ways to build one. `apply` keeps every bit of the operation, its NaNs too, and is for users' functions.
The operators of `Expr` are for the project's own formulas: they drop zero terms, and fuse products into sums.
"""

from __future__ import annotations

import functools
import hashlib
import math
import operator
import weakref
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

import numpy as np

from .operations import OPERATIONS, PREDICATES, Reach

# The size that an input is taken not to exceed. Its sixth power is finite, so 0 * x**6 may be dropped.
_LARGEST_INPUT = 1e50
_GENERATION = "2:"  # starts each fingerprint. Change it when the same functions get other graphs
_FORMERLY = {"ndtri": ("call", "ndtri(d)#0")}  # what fingerprints in stored files have in its place
_PARTICLE = Reach.PARTICLE  # an alias for speed: every run traces again, and reading a member of an enum is slow
_NUMBERS = (float, int, np.floating, np.integer, np.bool_)


class Expr:
    """One real number in a graph.

    label: an input's name, a constant in hexadecimal, a fault's message, or the digest of `data`.
    data: a table's numbers, the routine of a call, a pair sum's `Pairing`, or whether an input is known to be finite.
    bound: an upper bound on its absolute value. It is infinite if the value could be an infinity or a NaN.
    """

    __slots__ = ("__weakref__", "args", "bound", "data", "label", "op", "varying")
    op: str
    args: tuple[Expr, ...]
    label: str
    varying: bool
    data: Any
    bound: float
    shape, ndim, size = (), 0, 1
    __hash__ = object.__hash__

    @property
    def value(self) -> float:
        return float.fromhex(self.label)

    def __repr__(self) -> str:
        return f"<node {self.label or self.op}>"

    def __reduce__(self) -> tuple[object, ...]:
        return _rebuild, (_flatten(self),)

    def __bool__(self) -> bool:
        raise TypeError("a node has no truth value: use select")

    # fmt: off
    def __add__(self, other: Operand) -> Any: return _each(_sum, self, other)
    def __radd__(self, other: Operand) -> Any: return _each(_sum, other, self)
    def __sub__(self, other: Operand) -> Any: return _each(_difference, self, other)
    def __rsub__(self, other: Operand) -> Any: return _each(_difference, other, self)
    def __mul__(self, other: Operand) -> Any: return _each(_product, self, other)
    def __rmul__(self, other: Operand) -> Any: return _each(_product, other, self)
    def __truediv__(self, other: Operand) -> Any: return _each(_quotient, self, other)
    def __rtruediv__(self, other: Operand) -> Any: return _each(_quotient, other, self)
    def __pow__(self, other: Operand) -> Any: return _each(power, self, other)
    def __neg__(self) -> Expr: return self if self is ZERO else apply("neg", self)
    def __abs__(self) -> Expr: return apply("abs", self)
    def __lt__(self, other: Scalar) -> Expr: return apply("lt", self, other)
    def __le__(self, other: Scalar) -> Expr: return apply("le", self, other)
    def __gt__(self, other: Scalar) -> Expr: return apply("lt", other, self)
    def __ge__(self, other: Scalar) -> Expr: return apply("le", other, self)
    def __eq__(self, other: Scalar) -> Expr: return apply("eq", self, other)  # type: ignore[override]
    def __ne__(self, other: Scalar) -> Expr: return apply("ne", self, other)  # type: ignore[override]
    # fmt: on

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Operand) -> Expr | np.ndarray:
        function = _ALGEBRA.get(ufunc.__name__) or functools.partial(apply, ufunc.__name__)
        return _each(function, *inputs)


Scalar = Expr | float  # what an operation takes: a number becomes a constant node
Operand = Scalar | np.ndarray  # with an array, an operator gives an array of nodes
_nodes: dict[tuple[object, ...], weakref.KeyedRef] = {}


def _forget(reference: weakref.KeyedRef, nodes: dict = _nodes) -> None:
    """Drop a dead node from the table, so that tracing with many different constants leaks no memory."""
    if nodes.get(reference.key) is reference:
        nodes.pop(reference.key, None)


def intern(op: str, args: tuple[Expr, ...], label: str, varying: bool, data: object = None) -> Expr:
    """Return the one node with these parts. Tables are told apart by their digests, and routines by their identity."""
    key = (op, args, label, varying, None if op == "table" else data)
    reference = _nodes.get(key)
    while reference is None or (found := reference()) is None:
        if reference is not None:
            _forget(reference)
        node = Expr()
        node.op, node.args, node.label, node.varying, node.data = op, args, label, varying, data
        node.bound = _bound(node)
        reference = _nodes.setdefault(key, weakref.KeyedRef(node, _forget, key))
    return found  # type: ignore[no-any-return]


def _bound(node: Expr) -> float:
    if node.op in OPERATIONS:
        bound = OPERATIONS[node.op].bound(*node.args)
    elif node.op == "const":
        bound = abs(node.value)
    elif node.op == "table":
        bound = float(np.abs(node.data).max())
    else:
        bound = _LARGEST_INPUT if node.op == "input" and node.data else math.inf
    if math.isfinite(bound):
        return bound
    # The arithmetic of this bound may have set the processor's flag for an overflow or a NaN, and a NumPy loop over
    # nodes would warn of that as its own. Every operation of NumPy's begins by clearing those flags.
    np.negative(0.0)
    return math.inf


def leaf(name: str, *, varying: bool = False, finite: bool = True) -> Expr:
    """Return an input. It is `finite` if a run would have stopped before giving it a NaN or an infinity."""
    return intern("input", (), name, varying, finite)


def lift(value: object) -> Expr:
    """Return a node as it is, and a real number as a constant node."""
    if type(value) is Expr:
        return value
    if type(value) is not float and not isinstance(value, _NUMBERS):
        raise TypeError(f"expected a real number, found {type(value).__name__}")
    return intern("const", (), float(value).hex(), False)


ZERO, ONE = lift(0), lift(1)


def apply(op: str, *operands: Scalar) -> Expr:
    """Return the node `op(*operands)`, simplified only in ways that change no bit of its value."""
    args = tuple([arg if type(arg) is Expr else lift(arg) for arg in operands])
    first, last = args[0], args[-1]
    if (operation := OPERATIONS[op]).reach is not _PARTICLE:
        if operation.per_particle or first.varying:
            return intern(op, args, "", operation.per_particle)
        return first  # the average, or any quantile, of what all particles share
    if op == "select":
        if first.op == "const":
            return args[1] if first.value else last
        if args[1] is last:
            return last
    elif first.op == "const" and all(arg.op == "const" for arg in args):
        with np.errstate(all="ignore"):
            return lift(float(operation.meaning(*(np.float64(arg.value) for arg in args))))
    elif op in _SIMPLIFIED and (simpler := _simplify(op, args)) is not None:
        return simpler
    return intern(op, args, "", first.varying or last.varying or (len(args) == 3 and args[1].varying))


_SIMPLIFIED = frozenset(("mul", "div", "sub", "neg", "fma", "ne", "near"))


def _simplify(op: str, args: tuple[Expr, ...]) -> Expr | None:
    a, b = args[0], args[-1]
    if op == "mul":
        return b if a is ONE else a if b is ONE else None
    if op == "sub":
        return a if b is ZERO else ZERO if a is b and a.bound < math.inf else None
    if op == "div" and b.op == "const" and abs(math.frexp(b.value)[0]) == 0.5 and 1e-300 < b.bound < 1e300:
        return apply("mul", a, 1 / b.value)  # a power of two has an exact reciprocal
    if op == "fma" and (a is ONE or args[1] is ONE):
        return apply("add", args[1] if a is ONE else a, b)
    if op == "neg" and a.op == "neg":
        return a.args[0]
    if (op == "ne" and b is ZERO and a.op in PREDICATES) or (op == "near" and a.op == "near"):
        return a
    return None


def with_operands(node: Expr, args: Sequence[Expr]) -> Expr:
    """Return the operation of `node` on these operands."""
    if all(map(operator.is_, args, node.args)):
        return node
    if node.op == "call":
        return intern("call", tuple(args), node.label, any(arg.varying for arg in args), node.data)
    if node.op == "pair_sum":
        return node.data.over(args)  # type: ignore[no-any-return]
    return apply(node.op, *args)


def reach_of(node: Expr) -> Reach:
    return OPERATIONS[node.op].reach if node.op in OPERATIONS else Reach.PAIRS if node.op == "pair_sum" else _PARTICLE


def select(condition: Scalar, if_true: Scalar, if_false: Scalar) -> Expr:
    return apply("select", condition, if_true, if_false)


def power(base: Expr, exponent: Expr) -> Expr:
    """Return base ** exponent. A small constant multiple of 1/2 is done by products and a root, which cost far less."""
    if exponent.op != "const" or not exponent.bound <= 64 or not (2 * exponent.value).is_integer():
        return apply("pow", base, exponent)
    if exponent.value < 0:
        return apply("div", 1, power(base, lift(-exponent.value)))
    if exponent.value % 1:
        return apply("mul", power(base, lift(exponent.value - 0.5)), apply("sqrt", base))
    if exponent.value < 2:
        return base if exponent.value else ONE
    half = power(base, lift(exponent.value // 2))
    return apply("mul", apply("mul", half, half), base if exponent.value % 2 else ONE)


def is_extremum(node: Expr) -> bool:
    """Tell whether the node selects between the two sides of its own inequality, as a maximum does."""
    return node.op == "select" and node.args[0].op in ("lt", "le") and set(node.args[0].args) == set(node.args[1:])


def is_zero(node: Expr) -> bool:
    return node.op == "const" and node.bound == 0


def _fusable(node: Expr) -> bool:
    return node.op == "mul" and node.varying


def _sum(a: Expr, b: Expr) -> Expr:
    if is_zero(a) or is_zero(b):
        return b if is_zero(a) else a
    if _fusable(a) or _fusable(b):
        return apply("fma", *b.args, a) if _fusable(b) else apply("fma", *a.args, b)
    return apply("add", a, b)


def _difference(a: Expr, b: Expr) -> Expr:
    return a if is_zero(b) else -b if is_zero(a) else ZERO if a is b else apply("sub", a, b)


def _product(a: Expr, b: Expr) -> Expr:
    return ZERO if is_zero(a) or is_zero(b) else apply("mul", a, b)


def _quotient(a: Expr, b: Expr) -> Expr:
    if is_zero(a):
        return ZERO
    return _product(a, apply("div", 1, b)) if a.varying and not b.varying else apply("div", a, b)


_ALGEBRA: dict[str, Callable[..., Expr]] = {
    "add": _sum,
    "subtract": _difference,
    "multiply": _product,
    "divide": _quotient,
    "less": operator.lt,
    "greater": operator.gt,
}


def _each(function: Callable[..., Expr], *operands: Operand) -> Expr | np.ndarray:
    """Apply a function of nodes to nodes and numbers, or to each entry of arrays of them."""
    if np.ndarray not in map(type, operands):
        return function(*map(lift, operands))
    with np.errstate(all="ignore"):
        on_entries = np.frompyfunc(lambda *entries: function(*map(lift, entries)), len(operands), 1)
        return on_entries(*(np.asarray(operand, object) for operand in operands))


def walk(roots: Iterable[Expr], known: Container[Expr] = ()) -> list[Expr]:
    """List every node under `roots`, operands first. Nodes in `known` are listed, but not what lies under them."""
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


Row = tuple[str, list[int], str, bool, object]


def _flatten(root: Expr) -> list[Row]:
    index = {node: i for i, node in enumerate(walk([root]))}
    return [(node.op, [index[arg] for arg in node.args], node.label, node.varying, node.data) for node in index]


def _rebuild(rows: list[Row]) -> Expr:
    nodes: list[Expr] = []
    for op, args, label, varying, data in rows:
        nodes.append(intern(op, tuple(nodes[i] for i in args), label, varying, data))
    return nodes[-1]


def fingerprint(roots: Iterable[Expr]) -> str:
    """Return a short digest of what the expressions compute, the same in every process. A fault's message names a line
    of the user's file, so it is left out."""

    def row(op: str, args: list[int], label: str) -> tuple[str, list[int], str]:
        op, label = _FORMERLY.get(op, (op, label))
        return op, args, label * (op != "fault")

    rows = [[row(*each[:3]) for each in _flatten(root)] for root in roots]
    return _GENERATION + hashlib.sha256(repr(rows).encode()).hexdigest()[:16]


def is_comparable(stored: str) -> bool:
    """Tell whether a stored fingerprint is from a release that gives the same functions the same graphs."""
    return stored.startswith(_GENERATION)
