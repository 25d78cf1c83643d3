"""Operations on whole graphs: substitution, and polynomial degree."""

import math
from collections.abc import Iterable, Mapping, Sequence

from numpy.typing import ArrayLike

from .arrays import AnyGraph, Graph, entries, like
from .expression import ZERO, Expr, apply, is_zero, walk, with_operands
from .operations import OPERATIONS


def pair_up(inputs: Graph | Sequence[Expr], values: Graph | Sequence[Expr | float] | ArrayLike) -> dict[Expr, Expr]:
    return dict(zip(entries(inputs), entries(values), strict=True))


def replaced(roots: Iterable[Expr], replacements: Mapping[Expr, Expr]) -> list[Expr]:
    """Return `roots` with some nodes replaced, and no other change."""
    roots, new = list(roots), dict(replacements)
    for node in walk(roots, replacements):
        if node not in new:
            new[node] = with_operands(node, [new[arg] for arg in node.args])
    return [new[root] for root in roots]


def substitute(value: AnyGraph, replacements: Mapping[Expr, Expr]) -> AnyGraph:
    """Return `value`, a node or an array, with some of its nodes replaced. Zero terms are dropped where that hides no
    NaN, and where the sign of a zero cannot matter."""
    new, order = dict(replacements), walk(entries(value), replacements)
    signed = _signed(order)
    for node in order:
        if node in new:
            continue
        args = [new[arg] for arg in node.args]
        shorter = _without_zeros(node.op, args) if args and node not in signed else None
        if node.op == "near" or shorter is not None:
            new[node] = args[0] if shorter is None else shorter
        else:
            new[node] = with_operands(node, args)
    return like(value, [new[node] for node in entries(value)])


def _signed(order: Sequence[Expr]) -> set[Expr]:
    """Return the nodes in which the sign of a zero can change a result."""
    signed: set[Expr] = set()
    for node in reversed(order):
        if node in signed or node.op == "call":
            signed.update(node.args)
        elif node.op in OPERATIONS:
            signed.update(node.args[i] for i in OPERATIONS[node.op].signed)
    return signed


def _without_zeros(op: str, args: Sequence[Expr]) -> Expr | None:
    if op == "add" and (is_zero(args[0]) or is_zero(args[1])):
        return args[1] if is_zero(args[0]) else args[0]
    if op in ("mul", "fma") and args[0].bound * args[1].bound == 0 and (is_zero(args[0]) or is_zero(args[1])):
        return args[2] if op == "fma" else ZERO
    if op == "fma" and is_zero(args[2]):
        return apply("mul", *args[:2])
    return None


def degree(roots: Iterable[Expr], variables: Iterable[Expr]) -> float:
    """Bound the degree of `roots` as polynomials in `variables` from above. It is infinite for non-polynomials."""
    roots = list(roots)
    found: dict[Expr, float] = dict.fromkeys(variables, 1.0)
    for node in walk(roots):
        of = [found[arg] for arg in node.args]
        if not any(of) or node.op == "average":
            found.setdefault(node, 0.0)
        elif node.op in ("mul", "fma"):
            product = 0.0 if any(map(is_zero, node.args[:2])) else of[0] + of[1]
            found[node] = max([product, *of[2:]])
        elif node.op in ("add", "sub", "neg") or (node.op, of[-1]) == ("div", 0) or (node.op, of[0]) == ("select", 0):
            found[node] = max(of)
        else:
            found[node] = math.inf
    return max((found[root] for root in roots), default=0.0)
