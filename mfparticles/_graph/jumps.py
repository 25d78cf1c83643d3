"""Whether a graph jumps. A maximum and an indicator are both a comparison and a select, so this takes numbers.

A *switch* is a node with a *level*, which is constant between the places where the node may jump. Bisection finds such
places, and the jump is followed from there towards the roots. A node *heals* it if it is seen to be continuous there.
One that merely hides it, as a branch that is not taken does, passes it on.
"""

from collections.abc import Callable, Container, Mapping, Sequence

import numpy as np

from .expression import Expr, apply, walk
from .interpreter import evaluate
from .operations import OPERATIONS, Reach

Points = Mapping[Expr, np.ndarray]
Scatter = Callable[[Points], Points]  # from points to others near them and far from them
_CROSSINGS = 64
# Brackets around a crossing, as powers of a half of the segment that it lies on. The gap of a cube root falls 400-fold
# from the middle one to the narrow one, and that of a jump not at all.
_WIDE, _MIDDLE, _NARROW = 7, 24, 50
_LOPSIDED = 0.37  # a bracket's second side over its first. An even cusp has no gap across an even bracket
_STAYS = 0.1  # of the middle gap: a narrow one above this is a jump
_ROUNDING = 1e-9  # relative: a gap below this is not
_CLIMBS, _FITTEST = 30, 16  # rounds of the search for a side that no point has met, and the points that each keeps
_SUMS, _EQUALITIES = ("add", "sub", "neg"), ("eq", "ne")


def _is_flat(node: Expr) -> bool:
    operation = OPERATIONS.get(node.op)
    return bool(operation and operation.jumps and node.op not in ("select", "fmod", "copysign"))


def _level(node: Expr) -> Expr | None:
    if node.op == "fmod":
        return apply("trunc", apply("div", *node.args))
    if node.op in ("copysign", "atan2", "abs"):  # the last is continuous, but x / abs(x) is not
        return node.args[node.op == "copysign"] < 0
    return node if _is_flat(node) and OPERATIONS[node.op].reach is Reach.PARTICLE else None


def switches(roots: Sequence[Expr]) -> list[Expr]:
    """Those with an operand that can change gradually. Any other only passes on the jumps of its operands."""
    gradual: set[Expr] = set()
    found = []
    for node in walk(roots):
        if node.op == "input" or not gradual.isdisjoint(node.args[node.op == "select" :]):
            if _level(node) is not None:
                found.append(node)
            if not _is_flat(node):
                gradual.add(node)
    return found


def jumps_at(switch: Expr, roots: Sequence[Expr], points: Points, scatter: Scatter, fixed: Container[Expr]) -> bool:
    """Whether any root may jump where `switch` does. The `fixed` inputs have one value at all points."""
    level = _level(switch)
    assert level is not None
    if not (ends := _sides(level, _with_both_sides(level, points, scatter))):
        return False

    def along(share: np.ndarray | float) -> Points:
        return {node: ends[0][node] + share * (ends[1][node] - ends[0][node]) for node in points}

    low, first = np.zeros(_CROSSINGS), _values(level, ends[0])
    for power in range(1, _NARROW + 1):
        low = np.where(_values(level, along(low + 0.5**power)) == first, low + 0.5**power, low)
    widths = np.array([0.5**_WIDE, 0.5**_MIDDLE, 0.0])[:, None]
    values = evaluate(roots, along(np.array([low - widths, low + 0.5**_NARROW + _LOPSIDED * widths])))
    own = {node for node in walk([switch]) if node.op == "input"}
    seen: set[Expr] = set()
    jumping: set[Expr] = set()
    for node in walk(roots):
        if not node.args:
            continue
        is_seen, varies, exists = _evidence(np.broadcast_to(values[node], (2, 3, _CROSSINGS)))
        if is_seen:
            seen.add(node)
        if is_seen or (exists and _passes_on(node, jumping, seen, varies, lambda each: each in own or each in fixed)):
            jumping.add(node)
    return not jumping.isdisjoint(roots)


def _evidence(values: np.ndarray) -> tuple[bool, bool, bool]:
    """From values by (side, bracket, crossing): whether it jumps, varies, and is a number on both sides, anywhere."""
    with np.errstate(all="ignore"):
        wide, middle, narrow = np.abs(values[1] - values[0])
        jumps = (narrow >= _STAYS * middle) & (narrow > _ROUNDING * np.abs(values).max(axis=(0, 1)))
    return bool(jumps.any()), bool((wide > 0).any()), not np.isnan(narrow).all()


def _passes_on(node: Expr, jumping: set[Expr], seen: set[Expr], varies: bool, is_known: Callable[[Expr], bool]) -> bool:
    """For a node that was not seen to jump. `is_known` says whether the crossings settle an input."""
    marked = [arg for arg in node.args if arg in jumping]
    if not marked or node.op in _EQUALITIES:
        return False
    if node.op == "select" and node.args[0] not in seen:
        condition = node.args[0]
        return condition in jumping or not all(is_known(each) for each in walk([condition]) if each.op == "input")
    return not varies or (node.op in _SUMS and len(marked) == 1)


def _values(node: Expr, points: Points) -> np.ndarray:
    return np.broadcast_to(evaluate([node], points)[node], next(iter(points.values())).shape)


def _with_both_sides(level: Expr, points: Points, scatter: Scatter) -> Points:
    """A narrow band is met by no scattered point, so this climbs towards it."""
    count = len(next(iter(points.values())))
    for _ in range(_CLIMBS if level.op in ("lt", "le") else 0):
        if np.ptp(_values(level, points)):
            break
        margin = np.abs(_values(apply("sub", *level.args), points))
        if not np.isfinite(margin).any():
            break
        best = np.resize(np.argsort(margin)[:_FITTEST], count)
        parents = {node: values[best] for node, values in points.items()}
        points = {node: np.r_[parents[node][:_FITTEST], new[_FITTEST:]] for node, new in scatter(parents).items()}
    return points


def _sides(level: Expr, points: Points) -> list[Points]:
    """The two ends of segments along which the level changes. None if it never does."""
    levels, random = _values(level, points), np.random.default_rng(0)
    sound = np.flatnonzero(np.isfinite(levels))
    if not len(sound) or not np.ptp(levels[sound]):
        return []
    first = random.choice(sound, _CROSSINGS)
    second = [random.choice(sound[levels[sound] != levels[i]]) for i in first]
    return [{node: values[chosen] for node, values in points.items()} for chosen in (first, second)]
