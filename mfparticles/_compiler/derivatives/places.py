"""Describe the place where the two sides of a comparison are equal (a *tie*), by the values that nodes have there."""

import math
from collections.abc import Container, Iterator, Mapping
from typing import NamedTuple

from ..graph.expression import ZERO, Expr, apply, is_zero, lift, select, walk
from .equalities import causes, varying_with

NARROW = 1e-3  # a band abs(u) < b, with b <= NARROW, is taken to stand for the point u = 0
DEEPEST = 4  # the most operations through which an equality is solved for an operand


class Place(NamedTuple):
    """A set of points, described by the values of some nodes on it.

    free: the nodes among `values` that can be moved, one at a time, to leave the place. The others follow from these.
    is_here: the condition that a run is at the place.
    """

    values: Mapping[Expr, Expr]
    free: tuple[Expr, ...]
    is_here: Expr


def band_of(comparison: Expr) -> tuple[Expr, Expr] | None:
    """Return (size, bound) if the comparison is an inequality such as abs(u) < 1e-8 or u > 1e-8, or else None."""
    if comparison.op not in ("lt", "le"):
        return None
    for size, bound in (comparison.args, comparison.args[::-1]):
        if 0 < bound.bound <= NARROW if bound.op == "const" else size.op == "abs":
            return size, bound
    return None


def closed(comparison: Expr) -> Expr:
    """Return the comparison with the bound of a narrow band set to zero, which closes the band to a point."""
    bound = (band_of(comparison) or (None, None))[1]
    return apply(comparison.op, *(select(abs(a) <= NARROW, 0, a) if a is bound else a for a in comparison.args))


def places_of(comparison: Expr, root: Expr, active: Container[Expr]) -> list[Place]:
    """Return descriptions of the place where the comparison is tied. Later ones move nodes deeper under `root`."""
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
    """Return descriptions of the place where `node` is zero. A sum of squares is zero where all of its terms are."""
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
    """Return the u_i if `node` is a sum of terms u_i^2 or |u_i|, or a root or a positive multiple of such a sum."""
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
    """Tell whether the node is a positive constant or a choice among such, as the scale in np.hypot is."""
    if node.op == "select":
        return all(map(_is_positive_constant, node.args[1:]))
    return node.op == "const" and node.value > 0


def _follows(node: Expr, source: Expr) -> bool:
    return node in varying_with([source], [node])


def _solved(place: Place, root: Expr, active: Container[Expr], depth: int) -> Iterator[Place]:
    """Yield the place, and then the same place solved for an operand of its free node, up to `depth` times.
    An operand is taken only if it is a root, or if `root` also reads it by another way than through that node."""
    yield place
    node = place.free[0]
    value = place.values[node]
    is_either_factor = node.op == "mul" and is_zero(value) and node.args[0] is not node.args[1]
    for operand, own in causes(node, value) if depth else ():
        sibling = node.args[-1] if operand is node.args[0] else node.args[0]  # the operand itself, if it is alone
        beside = set(walk([root, sibling], {node}))
        is_shared = operand in active and any(each in beside and each in active for each in walk([operand]))
        is_steep = operand in active and operand.op == "sqrt"  # cos(sqrt(u)) has a slope in u, but not in the root
        if (is_shared or is_steep) and not any(_follows(each, operand) for each in (own, *place.values.values())):
            is_here = select(place.is_here, operand == 0, 0) if is_either_factor else place.is_here
            yield from _solved(Place({**place.values, operand: own}, (operand,), is_here), root, active, depth - 1)
            if not is_either_factor:
                return
