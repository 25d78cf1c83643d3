"""Makes the pieces of a function agree on a side, where they meet. It changes only what is differentiated.

A *switch* is an inequality, an `abs` or a `copysign`, and it is *tied* where its two operands are equal. One tied
switch gives a valid slope by itself. Several need not: at u = 0, maximum(u, 0) - maximum(-u, 0) would take both its
constant branches, which no u near 0 does. So the switches that are tied on one *seam*, where a node has some value, are
all settled as if that node had moved a little to one side. A smooth function then has its true slope, and a real kink a
one-sided one.

Most seams follow from the graph. Switches that read a particle through one node may also be tied together by the values
that a run has, as two thresholds are if they are equal. They are settled by moving that node.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from typing import NamedTuple

from ..graph.expression import ONE, ZERO, Expr, apply, is_extremum, is_zero, lift, select, walk, with_operands
from .equalities import causes, folded, is_flat, is_infinite, is_local, varying_with
from .partials import partials
from .series import Series

_INEQUALITIES = ("lt", "le")


class _Seam(NamedTuple):
    node: Expr
    value: Expr


def untied(roots: Sequence[Expr], inputs: Sequence[Expr]) -> dict[Expr, Expr]:
    """What to differentiate in `inputs`, in place of each node. Where it is continuous, it keeps its value."""
    active = varying_with(inputs, roots)
    held = {node for node in walk(roots) if node.op == "held"}
    order = walk(roots, held)
    new = {node: node for node in held}
    sides: dict[Expr, list[_OneSidedSlopes | _Coincidence]] = defaultdict(list)
    for seam, switches in _shared_seams(order, active):
        if not seam.node.varying and _may_jump(seam, switches, roots, order):
            continue
        side = _OneSidedSlopes(seam, new)
        for switch in switches:
            sides[switch].append(side)
    for source, group in _shared_sources(order, active):
        coincidence = _Coincidence(source, group, new)
        for switch in group:
            sides[switch].append(coincidence)
    for node in order:
        if node in held:
            continue
        args = [new[arg] for arg in node.args]
        if node in sides:
            new[node] = _settled(node, args, sides[node])
        elif node.op == "select":
            new[node] = select(_condition(node, args), *args[1:])
        else:
            is_same = all(after is before for after, before in zip(args, node.args, strict=True))
            new[node] = node if is_same else with_operands(node, args)
    return new


def _pairs(node: Expr) -> list[tuple[Expr, Expr]]:
    """The operands at whose equality this node switches."""
    if node.op in _INEQUALITIES:
        return [(node.args[0], node.args[1])]
    return [(arg, ZERO) for arg in node.args] if node.op in ("abs", "copysign") else []


def _is_formula(node: Expr) -> bool:
    return is_local(node) and node.op != "held"


def _shared_seams(order: Sequence[Expr], active: Container[Expr]) -> list[tuple[_Seam, set[Expr]]]:
    """Those with more than one tie, and their switches. A later seam overrules an earlier one, so it has more."""
    place = {node: i for i, node in enumerate(order)}
    readers: dict[Expr, list[int]] = defaultdict(list)
    for node in filter(_is_formula, order):
        for arg in node.args:
            readers[arg].append(place[node])
    tied: dict[_Seam, list[Expr]] = {}
    kept: dict[_Seam, set[Expr]] = {}

    def explore(a: Expr, b: Expr, outer: list[Expr]) -> None:
        if a not in active or (b in active and place.get(b, 0) > place[a]):
            a, b = b, a
        if a not in active or is_infinite(b) or (seam := _Seam(a, b)) in tied:
            return
        found = tied[seam] = list(_tied_on(seam, order, place, readers))
        if len(found) > max(1, len(outer)):  # with no more ties, the seam that this one is a part of will do
            kept[seam] = set(found)
        branches = [(branch, b) for branch in a.args[1:]] if is_extremum(a) else []
        for operand, value in (*causes(a, b), *branches) if b.op == "const" else ():
            if is_zero(b) and value in place or value.op in ("const", "neg"):
                explore(operand, value, found)

    for node in order:
        for pair in _pairs(node):
            explore(*pair, [])
    return sorted(kept.items(), key=lambda entry: len(entry[1]))


def _shared_sources(order: Sequence[Expr], active: Container[Expr]) -> list[tuple[Expr, list[Expr]]]:
    """Nodes through which alone several switches read a particle, each with those switches. Later ones have more."""
    chains: dict[Expr, list[Expr]] = {}  # for a varying node: those through which it reads all, and lastly itself
    groups: dict[Expr, list[Expr]] = defaultdict(list)
    for node in order:
        read = [chains[arg] for arg in node.args if arg in chains] if _is_formula(node) else []
        shared = [first for first, *rest in zip(*read, strict=False) if all(each is first for each in rest)]
        if node.varying and node in active:
            chains[node] = [*shared, node]
        for source in shared if _pairs(node) and not any(map(is_infinite, node.args)) else ():
            groups[source].append(node)
    nearest = {tuple(group): source for source, group in groups.items()}
    kept = [(source, list(group)) for group, source in nearest.items() if _may_coincide(source, group)]
    return sorted(kept, key=lambda entry: len(entry[1]))


def _may_coincide(source: Expr, switches: Sequence[Expr]) -> bool:
    """Not if they read the source through constants and straight pieces alone. The graph then shows all their ties."""

    def is_straight(node: Expr) -> bool:
        if node.op in ("mul", "fma", "div"):
            return any(arg.op == "const" for arg in node.args[node.op == "div" : 2])
        return is_flat(node) or node.op in ("const", "add", "sub", "neg", "abs", "select")

    return len(switches) > 1 and not all(node is source or is_straight(node) for node in walk(switches, {source}))


def _tied_on(
    seam: _Seam, order: Sequence[Expr], place: dict[Expr, int], readers: dict[Expr, list[int]]
) -> Iterator[Expr]:
    """A switch for each tie that may hold on the seam. The seam's value is followed through the graph, as far as it
    gives numbers or other nodes of the graph."""
    known, waiting, last = {seam.node: seam.value}, sorted(readers[seam.node]), -1
    while waiting:
        if (index := heapq.heappop(waiting)) == last:
            continue
        node, last = order[index], index
        for pair in _pairs(node):
            a, b = (known.get(each, each) for each in pair)
            if a is b or (is_zero(a) and is_zero(b)):
                yield node
        value = _folded(node, [known.get(arg, arg) for arg in node.args])
        if value is not node and (value.op == "const" or value in place):
            known[node] = value
            for reader in readers[node]:
                heapq.heappush(waiting, reader)


def _folded(node: Expr, args: list[Expr]) -> Expr:
    """The node on these operands. It is zero if it may be, since each tie is checked again when the graph runs."""
    if is_extremum(node) and args[0].op != "const":
        return next((after for after in args[1:] if is_zero(after) and after not in {*node.args}), select(*args))
    return folded(node, args) if is_local(node) else with_operands(node, args)


def _may_jump(seam: _Seam, switches: Iterable[Expr], roots: Sequence[Expr], order: Sequence[Expr]) -> bool:
    """Whether a switch can change a root on the seam itself. A jump that a particle can cross is refused elsewhere,
    but a parameter may sit on one, and the slopes in all others are then those of the piece that a run takes."""

    def on_the_seam(turned: Expr | None) -> list[Expr]:
        known = {seam.node: seam.value}
        for node in order:
            if node is seam.node or known.keys().isdisjoint(node.args):
                continue
            value = _folded(node, [known.get(arg, arg) for arg in node.args])
            if node is turned:
                value = -value if node.op == "copysign" else 1 - value
            known[node] = ZERO if is_zero(value) else value
        return [known.get(root, root) for root in roots]

    plain = on_the_seam(None)
    turned = (on_the_seam(switch) for switch in switches if switch.op != "abs")
    return any(a is not b for other in turned for a, b in zip(plain, other, strict=True))


def _keeping_side(switch: Expr, rate: Expr) -> Expr:
    """1 or -1: the direction in which a tied switch stays on the side that a run takes, if a - b grows at `rate`."""
    if switch.op not in _INEQUALITIES:
        return ONE
    return select(rate > 0, -1, 1) if switch.op == "le" else select(rate > 0, 1, -1)


class _OneSidedSlopes:
    """Leaves a seam on one side. That is the side which the first switch takes in a run, where it is plain to see, so a
    clip still passes a slope at its bound."""

    def __init__(self, seam: _Seam, new: dict[Expr, Expr]) -> None:
        self._seam, self._new = seam, new
        self._series: Series | None = None

    def lean(self, switch: Expr, a: Expr, b: Expr, earlier: Expr) -> Expr:
        """A number with the sign that a - b takes, where the two are tied on this seam. Elsewhere it is 0.

        earlier: the same from the seams that this one overrules.
        """
        node, value = (self._new.get(each, each) for each in self._seam)
        if (node.varying or value.varying) and not switch.varying:
            return ZERO
        if self._series is None:
            self._series = Series({node: 1.0}, {node: value})
            side = _keeping_side(switch, self._series.lean(a, b))
            if side.op == "const" and side.value < 0 and self._seam.node.op != "fmod":  # a remainder would wrap
                self._series = Series({node: -1.0}, {node: value})
        rate = self._series.lean(a, b)
        return select(node == value, rate if {a, b} == {node, value} else select(a == b, rate, 0), 0)


class _Coincidence:
    """Moves a source, where a run finds several of its switches tied. The first of them keeps the side that it has."""

    def __init__(self, source: Expr, switches: Sequence[Expr], new: dict[Expr, Expr]) -> None:
        self._source, self._new = source, new
        self._is_shared = lift(sum(a == b for switch in switches for a, b in _pairs(switch))) > 1
        self._rates: dict[Expr, Expr] = {}
        self._direction = ZERO  # until a tied switch has chosen it

    def lean(self, switch: Expr, a: Expr, b: Expr, earlier: Expr) -> Expr:
        """As `_OneSidedSlopes.lean`, from the first derivative alone."""
        rate = select(self._is_shared, select(a == b, self._rate(a) - self._rate(b), 0), 0)
        following = select(earlier * rate > 0, 1, -1)
        chosen = select(abs(rate) > 0, select(abs(earlier) > 0, following, _keeping_side(switch, rate)), 0)
        self._direction = select(self._direction, self._direction, chosen)
        return lift(self._direction * rate)

    def _rate(self, root: Expr) -> Expr:
        rates = self._rates
        rates[self._new[self._source]] = ONE
        for node in walk([root], rates):
            if node in rates:
                continue
            own = [rates[arg] for arg in node.args]
            if not is_local(node) or all(map(is_zero, own)):
                rates[node] = ZERO
            elif node.op == "select":
                rates[node] = select(node.args[0], *own[1:])
            else:
                rates[node] = sum((rate * slope for rate, slope in zip(own, partials(node), strict=True)), ZERO)
        return rates[root]


def _settled(switch: Expr, args: Sequence[Expr], sides: Sequence[_OneSidedSlopes | _Coincidence]) -> Expr:
    def lean(a: Expr, b: Expr) -> Expr:
        found = ZERO
        for side in sides:
            own = side.lean(switch, a, b, found)
            found = own if found is ZERO else select(abs(own) > 0, own, found)
        return found

    if switch.op in _INEQUALITIES:
        rate, plain = lean(*args), apply(switch.op, *args)
        return select(rate < 0, 1, select(rate > 0, 0, plain))
    a, rate = args[0], lean(args[0], ZERO)
    size = select(rate < 0, -a, select(rate > 0, a, abs(a)))
    if switch.op == "abs":
        return size
    rate = lean(args[1], ZERO)
    return select(rate < 0, -size, select(rate > 0, size, apply("copysign", 1, args[1]) * size))


def _condition(node: Expr, args: Sequence[Expr]) -> Expr:
    """Of a select. A tie is not settled towards a branch that has no value there, as x log x has none at 0."""
    before, after = node.args[0], args[0]
    if before.op in ("eq", "ne"):
        usual = 2 if before.op == "eq" else 1
        if node.args[usual].op in _INEQUALITIES and set(node.args[usual].args) == set(before.args):  # a Heaviside step
            return after if args[usual] is node.args[usual] else lift(usual == 1)
    if after is before or (taken := select(*args)).bound < math.inf:
        return after
    return select(abs(taken) < math.inf, after, before)
