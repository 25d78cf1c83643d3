"""Where a graph is discontinuous. A maximum and an indicator are both a comparison and a select, so this takes numbers.

A node that may be discontinuous has a *level*: a graph that is constant between the places where that can happen. It is
the node itself for a comparison or a floor, and the sign of the denominator for a quotient. Bisection finds such
places, and the gap is followed from there towards the roots. A node *heals* it if it is seen to be continuous there.
One that merely hides it, as a branch that is not taken does, passes it on.
"""

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..graph.expression import ZERO, Expr, apply, walk
from ..graph.interpreter import evaluate
from ..graph.operations import OPERATIONS, Reach
from .equalities import causes, is_local

Points = Mapping[Expr, np.ndarray]
Scatter = Callable[[Points, float], Points]  # from points to others around them, with steps of about this scale
_CROSSINGS = 64
# Brackets around a crossing, as powers of a half of the segment that it lies on. The gap of a cube root falls 400-fold
# from the middle one to the narrow one. That of a discontinuity is the same in the three between those.
_WIDE, _MIDDLE, _STEADY, _NARROW = 7, 24, (30, 36, 42), 50
_LOPSIDED = 0.37  # a bracket's second side over its first. An even cusp has no gap across an even bracket
_STAYS = 0.1  # of the middle gap: a narrow one above this does not close
_SAME = 0.01  # relative: gaps that differ by less are steady
_ROUNDING, _LAST_DIGITS = 1e-9, 1e-13  # relative gaps that rounding explains, on a slope and between constants
_CLIMBS, _FITTEST = 30, 16  # rounds of the search for a side that no point has met, and the points that each keeps
_SCALES = 10.0 ** np.arange(3, 19, 3)  # by which the scatter is widened or narrowed
_MOST_LEVELS = 4096  # that the points may span, or a bracket would hold many crossings
_SUMS, _EQUALITIES = ("add", "sub", "neg"), ("eq", "ne")


class Discontinuity(NamedTuple):
    """node: whose `level` changes there.
    is_near: the start lies on both sides, or the node is a switch that the search met without widening its scale.
    """

    node: Expr
    level: Expr
    is_near: bool


def _is_flat(node: Expr) -> bool:
    operation = OPERATIONS.get(node.op)
    return bool(operation and operation.jumps and node.op not in ("select", "fmod", "copysign"))


def _switch_level(node: Expr) -> Expr | None:
    if node.op == "fmod":
        return apply("trunc", apply("div", *node.args))
    if node.op in ("copysign", "atan2", "abs"):  # the last is continuous, but x / abs(x) is not
        return node.args[node.op == "copysign"] < 0
    return node if _is_flat(node) and OPERATIONS[node.op].reach is Reach.PARTICLE else None


def _factors(node: Expr) -> list[Expr]:
    """Nodes whose zeros are those of `node`, as x is for the root of its square."""
    is_product = node.op in ("mul", "div", "sqrt", "abs", "pow", "neg", "near")
    return [factor for arg, _ in causes(node, ZERO) for factor in _factors(arg)] if is_product else [node]


def _may_be_negative(node: Expr) -> bool:
    if node.op in ("exp", "cosh", "abs", "sqrt") or (node.op == "mul" and node.args[0] is node.args[1]):
        return False
    if node.op in ("add", "mul", "div", "near"):
        return any(map(_may_be_negative, node.args))
    return node.op != "const" or node.value < 0


def _hidden_levels(node: Expr) -> list[Expr]:
    """Those of a pole, which a bounded function can turn into a discontinuity, and those of a special function.

    SciPy's functions have their discontinuities where an operand is whole, or half of a whole number.
    """
    if node.op in ("div", "pow"):
        return [factor < 0 for factor in _factors(node.args[node.op == "div"]) if _may_be_negative(factor)]
    if node.op == "tan":
        return [apply("cos", node.args[0]) < 0]
    if node.op == "call" and is_local(node):
        formulas = zip(node.args, node.data.partials(node), strict=True)
        return [apply("floor", apply("mul", arg, 2)) for arg, formula in formulas if formula is None]
    return []


def _gradual(roots: Sequence[Expr], fixed: Container[Expr] = ()) -> Iterator[Expr]:
    """The nodes with an operand that can change gradually. Any other only passes on the gaps of its operands."""
    gradual: set[Expr] = set()
    for node in walk(roots):
        if (node.op == "input" and node not in fixed) or not gradual.isdisjoint(node.args[node.op == "select" :]):
            yield node
            if not _is_flat(node):
                gradual.add(node)


def switches(roots: Sequence[Expr]) -> list[Expr]:
    """The comparisons, roundings and sizes in which a kink or a discontinuity can be."""
    return [node for node in _gradual(roots) if _switch_level(node) is not None]


def levels_of(roots: Sequence[Expr], fixed: Container[Expr]) -> list[tuple[Expr, Expr]]:
    """Each node that may be discontinuous while the `fixed` inputs stay, with each of its levels."""
    found: dict[Expr, Expr] = {}
    for node in _gradual(roots, fixed):
        own = _switch_level(node)
        for level in _hidden_levels(node) if own is None else [own]:
            if any(each.op == "input" and each not in fixed for each in walk([level])):
                found.setdefault(level, node)
    return [(node, level) for level, node in found.items()]


def discontinuity_at(
    node: Expr, level: Expr, roots: Sequence[Expr], starts: Points, scatter: Scatter, fixed: Container[Expr]
) -> Discontinuity | None:
    """If any root may be discontinuous where the level changes. The search is around `starts`, on every scale."""
    is_switch, chosen = _switch_level(node) is level, None
    if not is_switch and _span(level, starts):  # the start itself shows the scale of a pole
        brackets = _brackets(level, _sides(level, starts))
        if _reaches_roots(level, roots, brackets, _resolved(level, brackets), fixed):
            return Discontinuity(node, level, is_near=True)
    for points, scale in _with_both_sides(level, starts, scatter):
        brackets = _brackets(level, _sides(level, points))
        is_resolved = _resolved(level, brackets)
        if is_resolved.any() or not chosen:
            chosen = brackets, is_resolved | ~is_resolved.any(), scale
        if is_resolved.any():
            break
    if not chosen or not _reaches_roots(level, roots, chosen[0], chosen[1], fixed):
        return None
    return Discontinuity(node, level, is_near=is_switch and chosen[2] <= 1)


def _brackets(level: Expr, ends: Sequence[Points]) -> Points:
    """Points by (side, bracket, crossing), ever closer around a crossing on each segment between these ends."""

    def along(share: np.ndarray | float) -> Points:
        return {node: first + share * (ends[1][node] - first) for node, first in ends[0].items()}

    low, first = np.zeros(_CROSSINGS), values_at(level, ends[0])
    for power in range(1, _NARROW + 1):
        low = np.where(values_at(level, along(low + 0.5**power)) == first, low + 0.5**power, low)
    widths = np.array([*(0.5**power for power in (_WIDE, _MIDDLE, *_STEADY)), 0.0])[:, None]
    return along(np.array([low - widths, low + 0.5**_NARROW + _LOPSIDED * widths]))


def _resolved(level: Expr, brackets: Points) -> np.ndarray:
    """For each crossing: whether rounding has kept its steady brackets apart, in the level's operands."""
    operands = [values_at(arg, brackets) for arg in level.args if arg.op != "table"]
    with np.errstate(all="ignore"):
        *_, wider, narrower, _ = np.sum([np.abs(each[1] - each[0]) for each in operands], axis=0)
    return np.asarray(wider > 16 * narrower)


def _reaches_roots(
    level: Expr, roots: Sequence[Expr], brackets: Points, counted: np.ndarray, fixed: Container[Expr]
) -> bool:
    """`counted` says which crossings to go by."""
    values, shape = evaluate(roots, brackets), next(iter(brackets.values())).shape
    own = {node for node in walk([level]) if node.op == "input"}
    seen: set[Expr] = set()
    marked: set[Expr] = set()
    for node in walk(roots):
        if not node.args:
            continue
        found = _evidence(np.broadcast_to(values[node], shape)[..., counted])
        if found.stays_open and (found.is_steady or not marked.isdisjoint(node.args)):
            seen.add(node)
        if node in seen or (
            found.exists and _passes_on(node, marked, seen, found.varies, lambda n: n in own or n in fixed)
        ):
            marked.add(node)
    return not marked.isdisjoint(roots)


class _Evidence(NamedTuple):
    """What a node does at some crossing."""

    stays_open: bool  # its gap does not close with the bracket. That holds at a pole too
    is_steady: bool  # its gap tends to a finite number other than zero
    varies: bool
    exists: bool  # it is a number on both sides


def _evidence(values: np.ndarray) -> _Evidence:
    """From values by (side, bracket, crossing)."""
    with np.errstate(all="ignore"):
        wide, middle, *steady, narrow = np.abs(values[1] - values[0])
        explained = np.where(narrow >= _STAYS * wide, _LAST_DIGITS, _ROUNDING) * np.abs(values[:, 1:]).max(axis=(0, 1))
        stays_open = (narrow >= _STAYS * middle) & (narrow > explained)
        is_steady = stays_open & (np.ptp(steady, axis=0) <= _SAME * steady[-1]) & (steady[-1] > explained)
    return _Evidence(stays_open.any(), is_steady.any(), (wide > 0).any(), not np.isnan(narrow).all())


def _passes_on(node: Expr, marked: set[Expr], seen: set[Expr], varies: bool, is_known: Callable[[Expr], bool]) -> bool:
    """For a node that was not seen to be discontinuous. `is_known` says whether the crossings settle an input."""
    operands = [arg for arg in node.args if arg in marked]
    if not operands or node.op in _EQUALITIES:
        return False
    if node.op == "select" and node.args[0] not in seen:
        condition = node.args[0]
        return condition in marked or not all(is_known(each) for each in walk([condition]) if each.op == "input")
    return not varies or (node.op in _SUMS and len(operands) == 1)


def values_at(node: Expr, points: Points) -> np.ndarray:
    return np.broadcast_to(evaluate([node], points)[node], next(iter(points.values())).shape)


def _span(level: Expr, points: Points) -> float:
    levels = values_at(level, points)
    levels = levels[np.isfinite(levels)]
    return float(np.ptp(levels)) if len(levels) else 0.0


def _with_both_sides(level: Expr, starts: Points, scatter: Scatter) -> Iterator[tuple[Points, float]]:
    """Points among which the level changes, but not very often, with the scale of their scatter. The scale grows."""
    scale, points = 1.0, scatter(starts, 1.0)
    is_count = level.op in ("floor", "ceil", "rint", "trunc")
    for narrower in 1 / _SCALES if is_count else ():
        if _span(level, points) <= _MOST_LEVELS or not _span(level, closer := scatter(starts, narrower)):
            break
        scale, points = narrower, closer
    if _span(level, points := _climbed(level, points, scatter)):
        yield points, scale
    for wider in _SCALES if scale == 1 else ():
        if 0 < _span(level, points := scatter(starts, wider)) <= (_MOST_LEVELS if is_count else np.inf):
            yield points, wider


def _climbed(level: Expr, points: Points, scatter: Scatter) -> Points:
    """A narrow band is met by no scattered point, so this moves the points towards the other side of an inequality."""
    count = len(next(iter(points.values())))
    for _ in range(_CLIMBS if level.op in ("lt", "le") else 0):
        if _span(level, points):
            break
        margin = np.abs(values_at(apply("sub", *level.args), points))
        if not np.isfinite(margin).any():
            break
        best = np.resize(np.argsort(margin)[:_FITTEST], count)
        parents = {node: values[best] for node, values in points.items()}
        moved = scatter(parents, 1.0)
        points = {node: np.r_[parents[node][:_FITTEST], new[_FITTEST:]] for node, new in moved.items()}
    return points


def _sides(level: Expr, points: Points) -> list[Points]:
    """The two ends of segments along which the level changes."""
    levels, random = values_at(level, points), np.random.default_rng(0)
    sound = np.flatnonzero(np.isfinite(levels))
    first = random.choice(sound, _CROSSINGS)
    second = [random.choice(sound[levels[sound] != levels[i]]) for i in first]
    return [{node: values[chosen] for node, values in points.items()} for chosen in (first, second)]
