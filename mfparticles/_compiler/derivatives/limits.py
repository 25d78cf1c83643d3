"""Give a function its true derivative at a point that it treats as a special case. Its values are not changed.

A *guard* is a branch for one place, as in `log(x) if gamma == 1 else (x**(1 - gamma) - 1) / (1 - gamma)`. That branch
has the right derivative along the place, and none across it. The slope across it is taken from the power series of the
other branch, wherever that tends to the guard's value. The root of a square, which hides a kink, is expanded likewise.
"""

import math
from collections.abc import Collection, Container, Iterable, Sequence
from typing import NamedTuple

from ..graph.calculus import replaced
from ..graph.expression import ZERO, Expr, apply, is_extremum, is_zero, lift, select, walk, with_operands
from ..graph.operations import INEQUALITIES, PREDICATES
from .equalities import is_infinite, of_pairs, varying_with
from .places import DEEPEST, Place, band_of, closed, places_of, squares, zeros_of
from .series import SLOPE, Series

_AGREES = 1e-9  # a limit equals a guard's value if |difference| <= _AGREES * (the sum of the sizes of their terms)


class _Case(NamedTuple):
    """A formula to differentiate in place of a node, wherever the condition `applies` holds."""

    applies: Expr
    formula: Expr


class _OneSidedLimit(NamedTuple):
    """What a function does as it leaves a place in one direction."""

    slope: Expr
    is_usable: Expr  # the function tends to the guard's value, with a finite slope
    is_apart: Expr  # the function is known to tend to another value
    leaves_guard: Expr  # the guard's condition changes in this direction
    series: Series


def with_limits(roots: Sequence[Expr], inputs: Sequence[Expr], infinite: float) -> list[Expr]:
    """Return the roots with their guards expanded. A derivative that does not exist is given the value `infinite`."""
    new: dict[Expr, Expr] = {}

    def rewritten(roots: Sequence[Expr]) -> list[Expr]:
        order, active = walk(roots), varying_with(inputs, roots)
        singular, paired = _near_denominators(order, active), of_pairs(order)
        new.update((node, node) for node in order if node.op == "held")
        for node in walk(roots, new):
            if node in new:
                continue
            result = with_operands(node, [new[arg] for arg in node.args])
            if node in active and node.op == "sqrt":
                cases = _unfolded_root(node, active)
            else:
                own = 0.0 if node in paired else infinite  # the pair (i, i) stays at distance zero
                cases = _guarded_cases(node, active, own) if _guards(node, active, singular) else []
            new[node] = result  # a case may read the node itself
            for applies, formula in cases:
                result = select(_held(applies), rewritten([formula])[0], result)
            new[node] = result
        return [new[root] for root in roots]

    return rewritten(roots)


def without_bands(roots: Sequence[Expr]) -> list[Expr]:
    """Return `roots`, with each narrow band that guards against a zero denominator closed to a point."""
    order = walk(roots)
    active = varying_with([node for node in order if node.op == "input"], roots)
    singular = _near_denominators(order, active)
    return replaced(
        roots,
        {
            comparison: closed(comparison)
            for node in order
            for comparison in filter(band_of, _guards(node, active, singular))
            if any(
                _side(node, place, place.free[0], 1).series.is_singular for place in places_of(comparison, node, active)
            )
        },
    )


def _nearby(nodes: Iterable[Expr], depth: int) -> set[Expr]:
    """Return the nodes, and those at most `depth` operations under them."""
    found = fresh = set(nodes)
    for _ in range(depth):
        fresh = {arg for node in fresh for arg in node.args} - found
        found = found | fresh
    return found


def _near_denominators(order: Sequence[Expr], active: Collection[Expr]) -> set[Expr]:
    """Return the active nodes whose value could make a denominator zero."""
    denominators = [node.args[node.op == "div"] for node in order if node.op in ("div", "pow")]
    return _nearby(denominators, 2 * DEEPEST).intersection(active)


def _chooser(node: Expr) -> Expr:
    """Return the select that may guard `node`: itself, or its denominator as in sin(u) / where(u == 0, 1e-20, u)."""
    return node.args[1] if node.op == "div" else node


def _comparisons(condition: Expr, active: Container[Expr]) -> list[Expr]:
    """Return the comparisons of which a condition is made, without the tests for a NaN or an infinity."""
    if condition.op in PREDICATES and any(arg in active for arg in condition.args):
        a, b = condition.args
        return [] if a is b or any(map(is_infinite, (a, b))) else [condition]
    parts = condition.args if condition.op in ("select", *PREDICATES) else ()
    return list(dict.fromkeys(found for part in parts for found in _comparisons(part, active)))


def _guards(node: Expr, active: Container[Expr], singular: set[Expr]) -> list[Expr]:
    """Return the comparisons that may guard this node: any equality, and an inequality near a denominator."""
    if (chooser := _chooser(node)).op != "select" or is_extremum(chooser):
        return []
    found = _comparisons(chooser.args[0], active)
    return [each for each in found if each.op in ("eq", "ne") or not singular.isdisjoint(_nearby([each], 2 * DEEPEST))]


def _size(node: Expr, depth: int = DEEPEST) -> Expr:
    """Return the sum of the absolute values of the node's terms, to which its rounding error is proportional."""
    if not depth or node.op not in ("add", "sub", "neg", "mul", "fma"):
        return abs(node)
    sizes = [_size(arg, depth - 1) for arg in node.args]
    return lift(sizes[0] * sizes[1] + sum(sizes[2:]) if node.op in ("mul", "fma") else sum(sizes))


def _at(place: Place) -> Series:
    return Series(dict.fromkeys(place.free, 0.0), place.values)


def _side(node: Expr, place: Place, moved: Expr, direction: float) -> _OneSidedLimit:
    series = Series({**dict.fromkeys(place.free, 0.0), moved: direction}, place.values)
    condition, there = _chooser(node).args[0], _at(place)
    bands = {
        each: closed(each) for each in _comparisons(condition, varying_with([moved], [condition])) if band_of(each)
    }
    opened, open_condition = replaced([node, condition], bands)
    limit, value, slope = series.limit(opened), there.term(node, 0), series.term(opened, SLOPE)
    gap, allowed = abs(limit - value), _AGREES * (_size(limit) + _size(value))
    is_smooth = select(series.term(opened, 1) == 0, abs(slope) < math.inf, 0)
    is_usable = select(abs(limit) < math.inf, select(gap <= allowed, is_smooth, 0), 0)
    leaves_guard = (series.term(open_condition, 0) != 0) != (there.term(condition, 0) != 0)
    return _OneSidedLimit(slope * direction, is_usable, gap > allowed, leaves_guard, series)


def _sides(node: Expr, place: Place, moved: Expr) -> list[_OneSidedLimit]:
    """Return the limits as `moved` rises and as it falls. The second is left out if it must have the same slope."""
    first = _side(node, place, moved, 1)
    return [first, _side(node, place, moved, -1)] if first.series.is_sided or moved.op == "fmod" else [first]


def _held(node: Expr) -> Expr:
    return apply("held", node)


def _has_slope(sides: Sequence[_OneSidedLimit], is_varying: bool) -> Expr:
    """Return the condition that a slope can be taken. For a particle's value either side will do. For a parameter it
    must be the side that leaves the guard, or the guard's own slope would be taken without a warning."""
    either = select(sides[0].is_usable, 1, sides[-1].is_usable)
    if is_varying or sides[0].leaves_guard is sides[-1].leaves_guard:
        return either
    return select(sides[0].leaves_guard, sides[0].is_usable, sides[-1].is_usable)


def _expansion(sides: Sequence[_OneSidedLimit], offset: Expr, is_alone: bool) -> Expr:
    """Return slope * offset. If the two sides form a kink, the slope is that of the side that leaves the guard.

    If the offset is one of several, the kink is the tip of a cone, and only the mean of the two slopes is valid.
    """
    if len(sides) == 1:
        return lift(_held(sides[0].slope) * offset)
    up, down = (_held(select(own.is_usable, own.slope, other.slope)) for own, other in (sides, sides[::-1]))
    if not is_alone:
        return lift((up + down) / 2 * offset)
    return lift(select(offset > 0 if is_zero(sides[0].leaves_guard) else offset >= 0, up, down) * offset)


def _guarded_cases(node: Expr, active: Container[Expr], infinite: float) -> list[_Case]:
    """Return the node's first-order expansion at each place that it guards. A later case overrules an earlier one.

    Where there is no expansion the slope is `infinite`. But an isolated value at which a particle can sit, such as that
    of a particle's interaction with itself, keeps the derivative of its own branch.
    """
    cases: list[_Case] = []
    for comparison in _comparisons(_chooser(node).args[0], active):
        for place in places_of(comparison, node, active):
            moving = [_at(place).moves(branch) for branch in _chooser(node).args[1:]]
            if not any(moving) or (all(moving) and band_of(comparison) and node.op == "select"):
                continue  # the branch for a band is a series already
            each = [_sides(node, place, moved) for moved in place.free]
            is_singular = any(side.series.is_singular for side in each[0])
            if comparison.op in INEQUALITIES and not is_singular:
                continue
            if not is_singular and (usual := _restated(node, comparison, place)) is not None:
                cases.append(_Case(select(place.is_here, usual == node, 0), usual))
                if len(place.values) == 1:
                    break  # the usual branch is right in any description of the place
                continue
            offsets = [apply("sub", moved, place.values[moved]) for moved in place.free]
            if infinite and not cases:
                is_isolated = each[0][0].is_apart if comparison.varying else ZERO
                cases.append(_Case(select(is_isolated, 0, place.is_here), node + infinite * sum(offsets)))
            usable = math.prod(_has_slope(sides, comparison.varying) for sides in each)
            leaves = sum(side.leaves_guard for sides in each for side in sides)
            terms = (_expansion(*pair, is_alone=len(each) == 1) for pair in zip(each, offsets, strict=True))
            expanded = lift(sum(terms, _at(place).term(node, 0)))
            # A value that is looked up by comparisons must stay the one at which the expansion was made.
            choices = {value: _held(value) for value in place.values.values() if _is_looked_up(value, active)}
            cases.append(_Case(select(place.is_here, select(leaves, usable, 0), 0), replaced([expanded], choices)[0]))
    return cases


def _is_looked_up(value: Expr, active: Container[Expr]) -> bool:
    return bool(value.args) and value not in varying_with([each for each in walk([value]) if each in active], [value])


def _restated(node: Expr, comparison: Expr, place: Place) -> Expr | None:
    """Return the general branch if the guard's branch is the same formula with the place's values put in."""
    if node.op != "select" or node.args[0] is not comparison or comparison.op in INEQUALITIES:
        return None
    there = _at(place)
    is_same = there.term(node.args[1], 0) is there.term(node.args[2], 0)
    return node.args[2 if comparison.op == "eq" else 1] if is_same else None


def _unfolded_root(node: Expr, active: Container[Expr]) -> list[_Case]:
    """Rewrite the root of a square as c |u| at its zero, so that the kink becomes an explicit `abs`."""
    for place in zeros_of(node, node == 0, node, active) if squares(node) else ():
        series = Series(dict.fromkeys(place.free, 1.0), place.values)
        if len(place.free) == 1 and is_zero(series.term(node, 1)):
            offset = apply("sub", place.free[0], place.values[place.free[0]])
            slope = series.term(node, SLOPE)
            return [_Case(select(place.is_here, slope < math.inf, 0), _held(slope) * abs(offset))]
    return []
