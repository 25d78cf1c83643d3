"""Find where a graph is discontinuous. The search is numerical, since a maximum and an indicator look alike as graphs.

A node that may be discontinuous has a *level*: a graph that is constant between the places where that can happen. It is
the node itself for a comparison or a floor, and the sign of the denominator for a quotient. Bisection finds
*crossings*, where the level changes, and the *gap* between a node's values on the two sides is followed towards the
roots. A node that is seen to be continuous there stops it. One that merely hides it, as an untaken branch does, passes
it on.
"""

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..graph.expression import ZERO, Expr, apply, walk
from ..graph.interpreter import evaluate
from .equalities import causes, is_flat, is_local

Points = Mapping[Expr, np.ndarray]
Scatter = Callable[[Points, float], Points]  # from points to others around them, with steps of about this scale
_CROSSINGS = 64  # that are examined for each level
# The widths of the brackets around a crossing, as k in 2^-k of its segment. The gap of a cube root falls 400-fold from
# the middle bracket to the narrow one, while that of a discontinuity is the same in the three steady ones.
_WIDE, _MIDDLE, _STEADY, _NARROW = 7, 24, (30, 36, 42), 50
_LOPSIDED = 0.37  # the ratio of a bracket's two sides. A symmetric cusp has no gap across a symmetric bracket
_OPEN_SHARE = 0.1  # a gap stays open if narrow gap >= _OPEN_SHARE * middle gap
_STEADY_SPREAD = 0.01  # gaps are steady if their range is at most this share of the last
_ROUNDING, _LAST_DIGITS = 1e-9, 1e-13  # relative gaps due to rounding: in a sloping function, and in a flat one
_ROUNDS, _SURVIVORS = 30, 16  # the rounds of `_towards_crossing`, and the points that each round keeps
_SCALES = 10.0 ** np.arange(3, 19, 3)  # the factors by which the scatter is widened or narrowed
_MOST_LEVELS = 4096  # the largest range of a level over the points, or a bracket would hold many crossings
_SUMS, _EQUALITIES = ("add", "sub", "neg"), ("eq", "ne")


class Discontinuity(NamedTuple):
    """A place where the `level` of `node` changes, and a root may be discontinuous.

    is_near: the starting points lie on both sides, or the node is a switch that was met without widening the scatter.
    """

    node: Expr
    level: Expr
    is_near: bool


def _switch_level(node: Expr) -> Expr | None:
    if node.op == "fmod":
        return apply("trunc", apply("div", *node.args))
    if node.op in ("copysign", "atan2", "abs"):  # the last is continuous, but x / abs(x) is not
        return node.args[node.op == "copysign"] < 0
    return node if is_flat(node) and is_local(node) else None


def _factors(node: Expr) -> list[Expr]:
    """Return nodes whose zeros together are the zeros of `node`, as x is for the root of its square."""
    is_product = node.op in ("mul", "div", "sqrt", "abs", "pow", "neg", "near")
    return [factor for arg, _ in causes(node, ZERO) for factor in _factors(arg)] if is_product else [node]


def _may_be_negative(node: Expr) -> bool:
    if node.op in ("exp", "cosh", "abs", "sqrt") or (node.op == "mul" and node.args[0] is node.args[1]):
        return False
    if node.op in ("add", "mul", "div", "near"):
        return any(map(_may_be_negative, node.args))
    return node.op != "const" or node.value < 0


def _hidden_levels(node: Expr) -> list[Expr]:
    """Return the levels of a pole, which a bounded function can turn into a discontinuity, or of a special function.
    SciPy's functions have their discontinuities where an operand is an integer or a half-integer."""
    if node.op in ("div", "pow"):
        return [factor < 0 for factor in _factors(node.args[node.op == "div"]) if _may_be_negative(factor)]
    if node.op == "tan":
        return [apply("cos", node.args[0]) < 0]
    if node.op == "call" and is_local(node):
        formulas = zip(node.args, node.data.partials(node), strict=True)
        return [apply("floor", apply("mul", arg, 2)) for arg, formula in formulas if formula is None]
    return []


def _gradual(roots: Sequence[Expr], fixed: Container[Expr] = ()) -> Iterator[Expr]:
    """Yield the nodes with an operand that can change continuously. Any other only passes on its operands' gaps."""
    gradual: set[Expr] = set()
    for node in walk(roots):
        if (node.op == "input" and node not in fixed) or not gradual.isdisjoint(node.args[node.op == "select" :]):
            yield node
            if not is_flat(node) and node.op != "quantile":  # gradients through a quantile are refused elsewhere
                gradual.add(node)


def switches(roots: Sequence[Expr]) -> list[Expr]:
    """Return the comparisons, roundings and absolute values at which the roots may have a kink or a discontinuity."""
    return [node for node in _gradual(roots) if _switch_level(node) is not None]


def levels_of(roots: Sequence[Expr], fixed: Container[Expr]) -> list[tuple[Expr, Expr]]:
    """Return (node, level) for each node that may be discontinuous in the inputs that are not `fixed`."""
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
    """Return the discontinuity that a root may have where `level` changes. The search widens around `starts`."""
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
    """Return points by (side, bracket, crossing) that close in on a crossing of each segment between `ends`."""

    def along(share: np.ndarray | float) -> Points:
        return {node: first + share * (ends[1][node] - first) for node, first in ends[0].items()}

    low, first = np.zeros(_CROSSINGS), values_at(level, ends[0])
    for power in range(1, _NARROW + 1):
        low = np.where(values_at(level, along(low + 0.5**power)) == first, low + 0.5**power, low)
    widths = np.array([*(0.5**power for power in (_WIDE, _MIDDLE, *_STEADY)), 0.0])[:, None]
    return along(np.array([low - widths, low + 0.5**_NARROW + _LOPSIDED * widths]))


def _resolved(level: Expr, brackets: Points) -> np.ndarray:
    """Tell for each crossing whether the level's operands still differ between the steady brackets after rounding."""
    operands = [values_at(arg, brackets) for arg in level.args if arg.op != "table"]
    with np.errstate(all="ignore"):
        *_, wider, narrower, _ = np.sum([np.abs(each[1] - each[0]) for each in operands], axis=0)
    return np.asarray(wider > 16 * narrower)


def _reaches_roots(
    level: Expr, roots: Sequence[Expr], brackets: Points, counted: np.ndarray, fixed: Container[Expr]
) -> bool:
    """Tell whether a gap at any of the `counted` crossings is carried up to a root."""
    values, shape = evaluate(roots, brackets), next(iter(brackets.values())).shape
    own = {node for node in walk([level]) if node.op == "input"}
    seen: set[Expr] = set()  # the nodes that are seen to be discontinuous
    gapped: set[Expr] = set()  # those, and the nodes that may hide their gap
    for node in walk(roots):
        if not node.args:
            continue
        found = _evidence(np.broadcast_to(values[node], shape)[..., counted])
        if found.stays_open and (found.is_steady or not gapped.isdisjoint(node.args)):
            seen.add(node)
        if node in seen or (
            found.exists and _passes_on(node, gapped, seen, found.varies, lambda n: n in own or n in fixed)
        ):
            gapped.add(node)
    return not gapped.isdisjoint(roots)


class _Evidence(NamedTuple):
    """What a node's values show. Each field holds if it does at any crossing."""

    stays_open: bool  # the gap does not close with the bracket. That holds at a pole too
    is_steady: bool  # the gap tends to a finite number other than zero
    varies: bool
    exists: bool  # the node is a number on both sides


def _evidence(values: np.ndarray) -> _Evidence:
    """Examine the gaps of a node's `values`, which are by (side, bracket, crossing)."""
    with np.errstate(all="ignore"):
        wide, middle, *steady, narrow = np.abs(values[1] - values[0])
        size = np.abs(values[:, 1:]).max(axis=(0, 1))
        explained = np.where(narrow >= _OPEN_SHARE * wide, _LAST_DIGITS, _ROUNDING) * size
        stays_open = (narrow >= _OPEN_SHARE * middle) & (narrow > explained)
        is_steady = stays_open & (np.ptp(steady, axis=0) <= _STEADY_SPREAD * steady[-1]) & (steady[-1] > explained)
    return _Evidence(stays_open.any(), is_steady.any(), (wide > 0).any(), not np.isnan(narrow).all())


def _passes_on(node: Expr, gapped: set[Expr], seen: set[Expr], varies: bool, is_known: Callable[[Expr], bool]) -> bool:
    """Tell whether a node that shows no gap may hide an operand's. `is_known` says if the crossings fix an input."""
    operands = [arg for arg in node.args if arg in gapped]
    if not operands or node.op in _EQUALITIES:
        return False
    if node.op == "select" and node.args[0] not in seen:
        condition = node.args[0]
        return condition in gapped or not all(is_known(each) for each in walk([condition]) if each.op == "input")
    return not varies or (node.op in _SUMS and len(operands) == 1)


def values_at(node: Expr, points: Points) -> np.ndarray:
    return np.broadcast_to(evaluate([node], points)[node], next(iter(points.values())).shape)


def _span(level: Expr, points: Points) -> float:
    levels = values_at(level, points)
    levels = levels[np.isfinite(levels)]
    return float(np.ptp(levels)) if len(levels) else 0.0


def _with_both_sides(level: Expr, starts: Points, scatter: Scatter) -> Iterator[tuple[Points, float]]:
    """Yield points among which the level changes, but not very often, each with its scale. The scales grow."""
    scale, points = 1.0, scatter(starts, 1.0)
    is_count = level.op in ("floor", "ceil", "rint", "trunc")
    for narrower in 1 / _SCALES if is_count else ():
        if _span(level, points) <= _MOST_LEVELS or not _span(level, closer := scatter(starts, narrower)):
            break
        scale, points = narrower, closer
    if _span(level, points := _towards_crossing(level, points, scatter)):
        yield points, scale
    for wider in _SCALES if scale == 1 else ():
        if 0 < _span(level, points := scatter(starts, wider)) <= (_MOST_LEVELS if is_count else np.inf):
            yield points, wider


def _towards_crossing(level: Expr, points: Points, scatter: Scatter) -> Points:
    """Move the points towards the other side of an inequality, since a scatter alone would miss a narrow band."""
    count = len(next(iter(points.values())))
    for _ in range(_ROUNDS if level.op in ("lt", "le") else 0):
        if _span(level, points):
            break
        margin = np.abs(values_at(apply("sub", *level.args), points))
        if not np.isfinite(margin).any():
            break
        best = np.resize(np.argsort(margin)[:_SURVIVORS], count)
        parents = {node: values[best] for node, values in points.items()}
        moved = scatter(parents, 1.0)
        points = {node: np.r_[parents[node][:_SURVIVORS], new[_SURVIVORS:]] for node, new in moved.items()}
    return points


def _sides(level: Expr, points: Points) -> list[Points]:
    """Return the two ends of random segments between `points`, along which the level changes."""
    levels, random = values_at(level, points), np.random.default_rng(0)
    finite = np.flatnonzero(np.isfinite(levels))
    first = random.choice(finite, _CROSSINGS)
    second = [random.choice(finite[levels[finite] != levels[i]]) for i in first]
    return [{node: values[chosen] for node, values in points.items()} for chosen in (first, second)]
