"""Describes the place where a comparison is tied, by the values that nodes have there."""

import math
from collections.abc import Container, Iterator, Mapping
from typing import NamedTuple

from ..graph.expression import ZERO, Expr, apply, is_zero, lift, select, walk
from .equalities import causes, varying_with

NARROW = 1e-3  # a band such as abs(u) < 1e-8 stands for the point u = 0, if its bound is at most this
DEEPEST = 4  # operations through which an equality is solved


class Place(NamedTuple):
    """values: of some nodes, at the place.
    free: those of them that can be moved, one at a time, to leave the place. The others follow from these.
    is_here: whether a run is at the place.
    """

    values: Mapping[Expr, Expr]
    free: tuple[Expr, ...]
    is_here: Expr


def band_of(comparison: Expr) -> tuple[Expr, Expr] | None:
    """The size and its bound, if this is an inequality such as abs(u) < 1e-8 or u > 1e-8."""
    if comparison.op not in ("lt", "le"):
        return None
    for size, bound in (comparison.args, comparison.args[::-1]):
        if 0 < bound.bound <= NARROW if bound.op == "const" else size.op == "abs":
            return size, bound
    return None


def closed(comparison: Expr) -> Expr:
    """The comparison, with a narrow band closed to a point."""
    bound = (band_of(comparison) or (None, None))[1]
    return apply(comparison.op, *(select(abs(a) <= NARROW, 0, a) if a is bound else a for a in comparison.args))


def places_of(comparison: Expr, root: Expr, active: Container[Expr]) -> list[Place]:
    """Descriptions of the place where the comparison is tied. A later one moves more of what `root` reads."""
    if band := band_of(comparison):
        size, bound = band
        return zeros_of(size, select(abs(bound) <= NARROW, abs(size) <= abs(bound), size == 0), root, active)
    a, b = comparison.args
    if a not in active or _follows(b, a):
        a, b = b, a
    if is_zero(b):
        return zeros_of(a, a == b, root, active)
    return list(_solved(Place({a: b}, (a,), a == b), root, active, DEEPEST))


def zeros_of(node: Expr, is_here: Expr, root: Expr, active: Container[Expr]) -> list[Place]:
    """As `places_of`, for the place where `node` is zero. A sum of squares is zero where all of its terms are."""
    terms = squares(node) or [node]
    if not all(term in active for term in terms):
        return []
    each = [list(_solved(Place({term: ZERO}, (term,), is_here), root, active, DEEPEST)) for term in terms]
    if len(each) == 1:
        return each[0]
    joined = {}
    for places in ([own[:depth][-1] for own in each] for depth in range(1, DEEPEST + 2)):
        values = {key: item for place in places for key, item in place.values.items()}
        free = tuple(dict.fromkeys(place.free[0] for place in places))
        joined[free] = Place(values, free, lift(math.prod(dict.fromkeys(place.is_here for place in places))))
    return list(joined.values())


def squares(node: Expr) -> list[Expr] | None:
    """If the node is a sum of squares or of sizes, or a root or a multiple of one: the nodes that are squared."""
    if node.op == "abs" or (node.op == "mul" and node.args[0] is node.args[1]):
        inner = squares(node.args[0]) or []
        return inner if len(inner) > 1 else [node.args[0]]
    if node.op in ("sqrt", "near"):
        return squares(node.args[0])
    if node.op == "select" and node.args[1] is lift(math.inf):  # as in np.hypot
        return squares(node.args[2])
    if node.op == "fma":
        return squares(apply("add", apply("mul", *node.args[:2]), node.args[2]))
    if node.op == "add":
        parts = [squares(arg) for arg in node.args if not is_zero(arg)]
        return list(dict.fromkeys(term for part in parts for term in part or ())) if all(parts) else None
    if node.op in ("mul", "div"):
        rest = [arg for arg in node.args if not _is_positive_constant(arg)]
        return squares(rest[0]) if len(rest) == 1 and (node.op == "mul" or rest[0] is node.args[0]) else None
    return None


def _is_positive_constant(node: Expr) -> bool:
    """A choice among such constants counts too: np.hypot scales by one."""
    if node.op == "select":
        return all(map(_is_positive_constant, node.args[1:]))
    return node.op == "const" and node.value > 0


def _follows(node: Expr, source: Expr) -> bool:
    return node in varying_with([source], [node])


def _solved(place: Place, root: Expr, active: Container[Expr], depth: int) -> Iterator[Place]:
    """The place, and then the same in terms of an operand, unless `root` reads that only through one product or sum."""
    yield place
    node = place.free[0]
    value = place.values[node]
    is_either_factor = node.op == "mul" and is_zero(value) and node.args[0] is not node.args[1]
    for operand, own in causes(node, value) if depth else ():
        sibling = node.args[-1] if operand is node.args[0] else node.args[0]  # the operand itself, if it is alone
        beside = set(walk([root, sibling], {node}))
        is_shared = operand in active and any(each in beside and each in active for each in walk([operand]))
        is_steep = operand in active and operand.op == "sqrt"  # a flat function of a root can still have a slope
        if (is_shared or is_steep) and not any(_follows(each, operand) for each in (own, *place.values.values())):
            is_here = select(place.is_here, operand == 0, 0) if is_either_factor else place.is_here
            yield from _solved(Place({**place.values, operand: own}, (operand,), is_here), root, active, depth - 1)
            if not is_either_factor:
                return
