"""Makes the pieces of a function agree on a side, where they meet. It changes only what is differentiated.

A *switch* is an inequality, an `abs` or a `copysign`, and it is *tied* where its two operands are equal. One tied
switch gives a valid slope by itself. Several need not: at u = 0, maximum(u, 0) - maximum(-u, 0) would take both its
constant branches, which no u near 0 does. So the switches that are tied on one *seam*, where a node has some value, are
all settled as if that node had moved a little to one side. A smooth function then has its true slope, and a real kink a
one-sided one.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from typing import NamedTuple

from .calculus import substitute
from .expression import ONE, ZERO, Expr, apply, is_zero, lift, reach_of, select, walk, with_operands
from .operations import OPERATIONS, Reach

_INEQUALITIES = ("lt", "le")
_VANISHING = ("neg", "abs", "near", "sqrt", "tanh", "sin", "sinh", "atan", "asinh", "erf", "log1p", "expm1")  # at 0
_ROUNDING = 2.0**-49  # relative: two branches that are this close have one value


class _Seam(NamedTuple):
    node: Expr
    value: Expr


def untied(roots: Sequence[Expr], active: Container[Expr]) -> dict[Expr, Expr]:
    """What to differentiate in place of each node. Where it is continuous, it keeps its value.

    active: the nodes that depend on what the derivative is taken in.
    """
    sides: dict[Expr, list[_Side]] = defaultdict(list)
    new: dict[Expr, Expr] = {}
    order = walk(roots)
    for seam, switches in _shared_seams(order, active):
        if not seam.node.varying and _may_jump(seam, switches, roots, order):
            continue
        side = _Side(seam, new)
        for switch in switches:
            sides[switch].append(side)
    for node in order:
        args = [new[arg] for arg in node.args]
        if node in sides:
            new[node] = _settled(node, args, sides[node])
        elif node.op == "select" and node in active:
            new[node] = select(_condition(node, args, active), *args[1:])
        else:
            is_same = all(after is before for after, before in zip(args, node.args, strict=True))
            new[node] = node if is_same else with_operands(node, args)
    return new


def _pairs(node: Expr) -> list[tuple[Expr, Expr]]:
    """The operands at whose equality this node switches."""
    if node.op in _INEQUALITIES:
        return [(node.args[0], node.args[1])]
    return [(arg, ZERO) for arg in node.args] if node.op in ("abs", "copysign") else []


def _is_local(node: Expr) -> bool:
    return node.op in OPERATIONS and reach_of(node) is Reach.PARTICLE


def _shared_seams(order: Sequence[Expr], active: Container[Expr]) -> list[tuple[_Seam, set[Expr]]]:
    """Those with more than one tie, and their switches. A later seam overrules an earlier one, so it has more."""
    place = {node: i for i, node in enumerate(order)}
    readers: dict[Expr, list[int]] = defaultdict(list)
    for node in filter(_is_local, order):
        for arg in node.args:
            readers[arg].append(place[node])
    tied: dict[_Seam, list[Expr]] = {}
    kept: dict[_Seam, set[Expr]] = {}

    def explore(a: Expr, b: Expr, outer: list[Expr]) -> None:
        if a not in active or (b in active and place[b] > place[a]):
            a, b = b, a
        if a not in active or (b.op == "const" and b.bound == math.inf) or (seam := _Seam(a, b)) in tied:
            return
        found = tied[seam] = list(_tied_on(seam, order, place, readers))
        if len(found) > max(1, len(outer)):  # with no more ties, the seam that this one is a part of will do
            kept[seam] = set(found)
        for inner in _causes(a) if is_zero(b) else ():
            explore(*inner, found)

    for node in order:
        for pair in _pairs(node):
            explore(*pair, [])
    return sorted(kept.items(), key=lambda entry: len(entry[1]))


def _causes(node: Expr) -> list[tuple[Expr, Expr]]:
    """Equalities that make this node zero."""
    if node.op == "sub":
        return [(node.args[0], node.args[1])]
    if node.op == "add":
        return [(a, apply("neg", b)) for a, b in (node.args, node.args[::-1]) if b.op in ("const", "neg")]
    if node.op == "log":
        return [(node.args[0], ONE)]
    count = 2 if node.op == "mul" else int(node.op == "div" or node.op in _VANISHING)
    return [(arg, ZERO) for arg in node.args[:count]]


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


def _folded(node: Expr, args: Sequence[Expr]) -> Expr:
    """The node on these operands. It is zero if it may be, since each tie is checked again when the graph runs."""
    first, last = args[0], args[-1]
    if node.op in ("mul", "fma") and (is_zero(first) or is_zero(args[1])):
        return last if node.op == "fma" else ZERO
    if (node.op in ("div", "copysign") and is_zero(first)) or (node.op == "sub" and first is last):
        return ZERO
    if node.op == "add" and (is_zero(first) or is_zero(last)):
        return last if is_zero(first) else first
    if node.op == "add" and any(a.op == "neg" and a.args[0] is b for a, b in (args, args[::-1])):
        return ZERO
    if node.op == "select" and first.op != "const" and set(node.args[0].args) == set(node.args[1:]):  # a maximum
        return next((after for after in args[1:] if is_zero(after) and after not in {*node.args}), select(*args))
    return with_operands(node, args)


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


class _Side:
    """How fast the nodes move as a seam is left on one side. It is the side that the first switch takes in a run, where
    that is plain to see, so a clip still passes a slope at its bound."""

    def __init__(self, seam: _Seam, new: dict[Expr, Expr]) -> None:
        self.seam, self._new = seam, new
        self._rates: dict[Expr, Expr] = {}
        self._sign = 1.0 if seam.node.op == "fmod" else 0.0  # below 0 a remainder would wrap

    def lean(self, switch: Expr, a: Expr, b: Expr) -> Expr:
        """The rate of a - b, where they are tied on this seam. Elsewhere it is 0."""
        node, value = (self._new.get(each, each) for each in self.seam)
        if (node.varying or value.varying) and not switch.varying:
            return ZERO
        rate = self._rate(a, node) - self._rate(b, node)
        if not self._sign:
            is_plain = rate.op == "const" and switch.op in _INEQUALITIES
            self._sign = -1.0 if is_plain and (rate.value > 0) == (switch.op == "le") else 1.0
        rate = rate if self._sign > 0 else -rate
        return select(node == value, rate if {a, b} == {node, value} else select(a == b, rate, 0), 0)

    def _rate(self, root: Expr, moved: Expr) -> Expr:
        rates = self._rates
        rates[moved] = ONE
        for node in walk([root], rates):
            if node in rates:
                continue
            own = [rates[arg] for arg in node.args]
            if not _is_local(node) or all(map(is_zero, own)):
                rates[node] = ZERO
            elif node.op == "select":
                rates[node] = select(node.args[0], *own[1:])
            else:
                slopes = OPERATIONS[node.op].partials(apply, node, *node.args)
                rates[node] = sum((rate * lift(slope) for rate, slope in zip(own, slopes, strict=True)), ZERO)
        return rates[root]


def _settled(switch: Expr, args: Sequence[Expr], sides: Sequence[_Side]) -> Expr:
    def lean(a: Expr, b: Expr) -> Expr:
        found = ZERO
        for side in sides:
            own = side.lean(switch, a, b)
            found = own if found is ZERO else select(own == 0, found, own)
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


def _condition(node: Expr, args: Sequence[Expr], active: Container[Expr]) -> Expr:
    """Of a select. A tie is not settled towards a branch that has no value there, as x log x has none at 0."""
    before, after = node.args[0], args[0]
    if before.op in ("eq", "ne") and before in active:
        special, usual = (1, 2) if before.op == "eq" else (2, 1)
        if node.args[usual].op in _INEQUALITIES and set(node.args[usual].args) == set(before.args):  # a Heaviside step
            return after if args[usual] is node.args[usual] else lift(usual == 1)
        if _is_shortcut(node, node.args[usual], active):
            agree = abs(node.args[1] - node.args[2]) <= _ROUNDING * abs(node.args[special])
            return select(agree, usual == 1, after)
    if after is before or (taken := select(*args)).bound < math.inf:
        return after
    return select(abs(taken) < math.inf, after, before)


def _is_shortcut(node: Expr, usual: Expr, active: Container[Expr]) -> bool:
    """Whether a branch on an equality may only restate the usual one, which then has the slope. One that reads more
    than the equality does may be another function, and one beside a root guards against the root's slope."""
    a, b = node.args[0].args
    if a is b or usual not in active or any(each.op == "const" and each.bound == math.inf for each in (a, b)):
        return False
    read, special = set(walk([a, b])), node.args[1 + (usual is node.args[1])]
    if any(each.op in ("sqrt", "pow") and each in active for each in {*walk([usual])} - read - {*walk([special])}):
        return False
    if all(_is_local(each) or each not in active or each in read for each in walk(node.args[1:], read)):
        return True
    equal = {a: b} if a in active else {b: a}
    return substitute(usual, equal) is substitute(special, equal)
