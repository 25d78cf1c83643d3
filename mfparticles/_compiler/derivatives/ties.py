"""Make the pieces of a function agree on one side, where they meet. Only the graph to differentiate is changed.

A *switch* is an inequality, an `abs` or a `copysign`, and it is *tied* where its two operands are equal. One tied
switch gives a valid derivative by itself. Several need not: at u = 0, maximum(u, 0) - maximum(-u, 0) would take both
its constant branches, which no u near 0 does. So the switches that are tied at one *threshold*, where a node has some
value, are all decided as if that node had moved a little to one side. A smooth function then gets its true derivative,
and a real kink a one-sided one.

Most ties follow from the graph. Switches that read a particle through one node may also be tied only by the values of a
run, as x > a and x > b are if the parameters a and b are equal. Those are decided by moving that node.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from typing import NamedTuple

from ..graph.expression import ONE, ZERO, Expr, apply, is_extremum, is_zero, lift, select, walk, with_operands
from ..graph.operations import INEQUALITIES
from .equalities import causes, folded, is_flat, is_infinite, is_local, varying_with
from .partials import partials
from .series import Series

_Readers = dict[Expr, list[int]]  # for a node: the positions, in the graph's order, of the nodes that read it


class _Threshold(NamedTuple):
    node: Expr
    value: Expr


def untied(roots: Sequence[Expr], inputs: Sequence[Expr]) -> dict[Expr, Expr]:
    """Map each node to one whose ties are decided consistently. A node keeps its value where it is continuous."""
    active = varying_with(inputs, roots)
    held = {node for node in walk(roots) if node.op == "held"}
    order = walk(roots, held)
    new = {node: node for node in held}
    sides: dict[Expr, list[_OneSidedSlopes | _Coincidence]] = defaultdict(list)
    for threshold, switches in _shared_thresholds(order, active):
        if not threshold.node.varying and _changes_a_root(threshold, switches, roots, order):
            continue
        side = _OneSidedSlopes(threshold, new)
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
            new[node] = with_operands(node, args)
    return new


def _pairs(node: Expr) -> list[tuple[Expr, Expr]]:
    """Return the pairs of values at whose equality the node switches. There are none unless it is a switch."""
    if node.op in INEQUALITIES:
        return [(node.args[0], node.args[1])]
    return [(arg, ZERO) for arg in node.args] if node.op in ("abs", "copysign") else []


def _is_formula(node: Expr) -> bool:
    return is_local(node) and node.op != "held"


def _shared_thresholds(order: Sequence[Expr], active: Container[Expr]) -> list[tuple[_Threshold, set[Expr]]]:
    """Return each threshold at which several switches are tied, with those switches.
    They are sorted by their number of ties, since a later threshold overrules an earlier one."""
    place = {node: i for i, node in enumerate(order)}
    readers: _Readers = defaultdict(list)
    for node in filter(_is_formula, order):
        for arg in node.args:
            readers[arg].append(place[node])
    tied: dict[_Threshold, list[Expr]] = {}
    kept: dict[_Threshold, set[Expr]] = {}

    def explore(a: Expr, b: Expr, outer: list[Expr]) -> None:
        if a not in active or (b in active and place.get(b, 0) > place[a]):
            a, b = b, a
        if a not in active or is_infinite(b) or (threshold := _Threshold(a, b)) in tied:
            return
        found = tied[threshold] = list(_tied_on(threshold, order, place, readers))
        if len(found) > max(1, len(outer)):  # or else the threshold from which this one was solved will do
            kept[threshold] = set(found)
        branches = [(branch, b) for branch in a.args[1:]] if is_extremum(a) else []
        for operand, value in (*causes(a, b), *branches) if b.op == "const" else ():
            if is_zero(b) and value in place or value.op in ("const", "neg"):
                explore(operand, value, found)

    for node in order:
        for pair in _pairs(node):
            explore(*pair, [])
    return sorted(kept.items(), key=lambda entry: len(entry[1]))


def _shared_sources(order: Sequence[Expr], active: Container[Expr]) -> list[tuple[Expr, list[Expr]]]:
    """Return (source, switches) wherever several switches read a particle only through one node. Larger come last."""
    chains: dict[Expr, list[Expr]] = {}  # the nodes through which all of a node's particle data passes, then itself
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
    """Tell whether a run may tie the switches in a way that the graph does not show. That cannot happen if they are
    piecewise affine in the source, with constant coefficients."""

    def is_straight(node: Expr) -> bool:
        if node.op in ("mul", "fma", "div"):
            return any(arg.op == "const" for arg in node.args[node.op == "div" : 2])
        return is_flat(node) or node.op in ("const", "add", "sub", "neg", "abs", "select")

    return len(switches) > 1 and not all(node is source or is_straight(node) for node in walk(switches, {source}))


def _tied_on(at: _Threshold, order: Sequence[Expr], place: dict[Expr, int], readers: _Readers) -> Iterator[Expr]:
    """Yield a switch for each tie that may hold at the threshold. The threshold's value is propagated through the
    graph, for as long as the results are constants or other nodes of the graph."""
    known, waiting, last = {at.node: at.value}, sorted(readers[at.node]), -1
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
    """Return the node on these operands, or zero if it may be zero. That is safe, since a run checks each tie."""
    if is_extremum(node) and args[0].op != "const":
        return next((after for after in args[1:] if is_zero(after) and after not in {*node.args}), select(*args))
    return folded(node, args) if is_local(node) else with_operands(node, args)


def _changes_a_root(at: _Threshold, switches: Iterable[Expr], roots: Sequence[Expr], order: Sequence[Expr]) -> bool:
    """Tell whether flipping a switch changes a root at the threshold itself. A discontinuity that particles can cross
    is refused elsewhere. But a parameter may sit on one, and derivatives must then follow the piece that is run."""

    def at_threshold(turned: Expr | None) -> list[Expr]:
        known = {at.node: at.value}
        for node in order:
            if node is at.node or known.keys().isdisjoint(node.args):
                continue
            value = _folded(node, [known.get(arg, arg) for arg in node.args])
            if node is turned:
                value = -value if node.op == "copysign" else 1 - value
            known[node] = ZERO if is_zero(value) else value
        return [known.get(root, root) for root in roots]

    plain = at_threshold(None)
    turned = (at_threshold(switch) for switch in switches if switch.op != "abs")
    return any(a is not b for other in turned for a, b in zip(plain, other, strict=True))


def _keeping_side(switch: Expr, rate: Expr) -> Expr:
    """Return the direction, 1 or -1, in which a tied switch keeps its value, if a - b grows at `rate`."""
    if switch.op not in INEQUALITIES:
        return ONE
    return select(rate > 0, -1, 1) if switch.op == "le" else select(rate > 0, 1, -1)


class _OneSidedSlopes:
    """Decides ties by leaving a threshold on one side. Where the graph shows it, that is the side which the first
    switch takes in a run, so a clip still passes a derivative at its bound."""

    def __init__(self, threshold: _Threshold, new: dict[Expr, Expr]) -> None:
        self._threshold, self._new = threshold, new
        self._series: Series | None = None

    def gap_sign(self, switch: Expr, a: Expr, b: Expr, earlier: Expr) -> Expr:
        """Return a number with the sign that a - b takes, where the two are tied at this threshold, and 0 elsewhere.

        earlier: the same number from the thresholds that this one overrules.
        """
        node, value = (self._new.get(each, each) for each in self._threshold)
        if (node.varying or value.varying) and not switch.varying:
            return ZERO
        if self._series is None:
            self._series = Series({node: 1.0}, {node: value})
            side = _keeping_side(switch, self._series.gap_sign(a, b))
            if side.op == "const" and side.value < 0 and self._threshold.node.op != "fmod":  # fmod would wrap round
                self._series = Series({node: -1.0}, {node: value})
        rate = self._series.gap_sign(a, b)
        return select(node == value, rate if {a, b} == {node, value} else select(a == b, rate, 0), 0)


class _Coincidence:
    """Decides ties by moving a source, where a run finds several of its switches tied. The first keeps its value."""

    def __init__(self, source: Expr, switches: Sequence[Expr], new: dict[Expr, Expr]) -> None:
        self._source, self._new = source, new
        self._is_shared = lift(sum(a == b for switch in switches for a, b in _pairs(switch))) > 1
        self._rates: dict[Expr, Expr] = {}
        self._direction = ZERO  # until a tied switch has chosen it

    def gap_sign(self, switch: Expr, a: Expr, b: Expr, earlier: Expr) -> Expr:
        """Return the same as `_OneSidedSlopes.gap_sign`, but from the first derivative in the source alone."""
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
    """Return the switch on `args`, with a tie decided by the last of `sides` that has a sign for it."""

    def gap_sign(a: Expr, b: Expr) -> Expr:
        found = ZERO
        for side in sides:
            own = side.gap_sign(switch, a, b, found)
            found = own if found is ZERO else select(abs(own) > 0, own, found)
        return found

    if switch.op in INEQUALITIES:
        rate, plain = gap_sign(*args), apply(switch.op, *args)
        return select(rate < 0, 1, select(rate > 0, 0, plain))
    a, rate = args[0], gap_sign(args[0], ZERO)
    size = select(rate < 0, -a, select(rate > 0, a, abs(a)))
    if switch.op == "abs":
        return size
    rate = gap_sign(args[1], ZERO)
    return select(rate < 0, -size, select(rate > 0, size, apply("copysign", 1, args[1]) * size))


def _condition(node: Expr, args: Sequence[Expr]) -> Expr:
    """Return a select's new condition. No tie is decided for a branch that has no value there, as x log x at 0."""
    before, after = node.args[0], args[0]
    if before.op in ("eq", "ne"):
        usual = 2 if before.op == "eq" else 1
        if node.args[usual].op in INEQUALITIES and set(node.args[usual].args) == set(before.args):  # a Heaviside step
            return after if args[usual] is node.args[usual] else lift(usual == 1)
    if after is before or (taken := select(*args)).bound < math.inf:
        return after
    return select(abs(taken) < math.inf, after, before)
