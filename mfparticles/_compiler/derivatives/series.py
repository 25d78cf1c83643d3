"""Power series of a graph, as graphs. They give limits and one-sided slopes where a formula fails, as at 0 / 0.

A node leaves its value as `value + direction * t**2`, for a small t > 0. The square lets a root be a series too.
A series may start with a negative power of t. A denominator's term counts as zero only if its graph is the constant
zero, so a cancellation that is missed there gives a NaN in the run.
"""

import math
from collections.abc import Callable, Mapping

from ..graph.expression import ONE, ZERO, Expr, apply, is_zero, lift, select, walk, with_operands
from ..graph.operations import PREDICATES, RESCALING
from .equalities import difference, folded, is_flat, is_infinite, is_local
from .partials import formulas

SLOPE = 2  # the power of t whose term is the slope
_HIGHEST = 8  # the last power at which a leading term is sought: a zero of the fourth order
_CANCELLED = 2.0**-44  # a pole's term is a rounding error if it is this small, by itself or beside the constant term
_LINEAR = ("add", "sub", "neg", "near")
_NAN = lift(math.nan)


class _Where:
    """The nodes for which a test holds, as a container."""

    def __init__(self, test: Callable[[Expr], bool]) -> None:
        self._test = test

    def __contains__(self, node: object) -> bool:
        return isinstance(node, Expr) and self._test(node)


def _constant_exponent(node: Expr) -> float:
    """Return the exponent of a square root or of a constant power, and 0 for any other node."""
    if node.op == "pow" and node.args[1].op == "const":
        return node.args[1].value
    return 0.5 if node.op == "sqrt" else 0.0


class Series:
    """The power series in t of any node, while some nodes move away from given values.

    directions: the nodes that move, each with 1, -1 or 0.
    values: the values at t = 0 of the nodes that move, and of any others that are known there.
    is_singular: a denominator, or the operand of a root, has been found to vanish.
    is_sided: a kink has been met, so the slope from the other side may differ.
    """

    def __init__(self, directions: Mapping[Expr, float], values: Mapping[Expr, Expr]) -> None:
        self._directions, self._values = directions, values
        self._moves = {**dict.fromkeys(values.values(), False), **dict.fromkeys(directions, True)}
        self._fused = {(*map(id, node.args),) for node in directions if node.op == "mul"}  # a sum may hold the factors
        self._terms: dict[int, dict[Expr, Expr]] = {}
        self._starts: dict[Expr, int] = {}
        self._composing: list[Expr] = []  # the nodes whose slopes are being expanded
        self.is_singular = self.is_sided = False

    def moves(self, root: Expr) -> bool:
        """Tell whether `root` changes with the moving nodes of its own particle. A floor, for example, does not."""
        if root not in self._moves:
            for node in walk([root], self._moves):
                follows = is_local(node) and (node.op in PREDICATES or not is_flat(node))
                is_fused = node.op == "fma" and (*map(id, node.args[:2]),) in self._fused
                self._moves.setdefault(node, is_fused or (follows and any(self._moves.get(arg) for arg in node.args)))
        return self._moves[root]

    def term(self, root: Expr, power: int) -> Expr:
        """Return the coefficient of t**power in the series of `root`."""
        if not self.moves(root):
            return ZERO if power else root
        known = self._terms.setdefault(power, {})

        def is_settled(node: Expr) -> bool:
            is_flat_here = power != 0 and node.op in PREDICATES
            return node in known or node in self._directions or is_flat_here or not self._moves[node]

        if root not in known:
            for node in walk([root], _Where(is_settled)):  # operands first, which keeps the recursion shallow
                if node not in known and self._moves[node]:
                    known[node] = _NAN  # a term that is defined in terms of itself becomes a NaN
                    known[node] = self._term(node, power)
        return known[root]

    def limit(self, node: Expr) -> Expr:
        """Return the limit of `node` as t falls to 0, which is infinite at a pole."""
        limit = constant = self.term(node, 0)
        for power in range(-1, self._start(node) - 1, -1):
            if not is_zero(term := self.term(node, power)):
                limit = select(abs(term) > _CANCELLED * (1 + abs(constant)), term * math.inf, limit)
        return limit

    def gap_sign(self, a: Expr, b: Expr) -> Expr:
        """Return a number with the sign of a - b for a small t, given that the two are equal at t = 0."""
        terms: list[Expr] = []
        for power in range(1, _HIGHEST + 1) if a is not b else ():
            if not is_zero(term := lift(self.term(a, power) - self.term(b, power))):
                terms.append(term)
                if term.op == "const" or len(terms) == 2:
                    break
        return select(terms[0] == 0, terms[1], terms[0]) if len(terms) == 2 else [*terms, ZERO][0]

    def _term(self, node: Expr, power: int) -> Expr:
        if not power and node in self._values:
            return self._values[node]
        if node in self._directions:
            return lift(self._directions[node]) if power == SLOPE else ZERO
        if node.op in PREDICATES:
            return ZERO if power else self._compared(node)
        if (form := self._form(node)) is not node:
            return self.term(form, power)
        if power < self._start(node):
            return ZERO
        if node.op == "select":
            return select(self.term(node.args[0], 0), *(self.term(arg, power) for arg in node.args[1:]))
        if node.op in _LINEAR:
            terms = [self.term(arg, power) for arg in node.args]
            return ZERO if all(map(is_zero, terms)) else folded(node, terms)
        if node.op == "mul":
            return self._product(node.args[0], node.args[1], power)
        if node.op == "div":
            return self._quotient(node, power)
        return self._power(node, power) if _constant_exponent(node) else self._composed(node, power)

    def _form(self, node: Expr) -> Expr:
        """Return the node in terms of the operations that have a rule here."""
        a, b = node.args[0], node.args[-1]
        if node.op == "fma":
            return apply("add", apply("mul", a, node.args[1]), b)
        if node.op == "select" and node.args[1] is lift(RESCALING):  # it cancels, and its square would overflow
            return b
        if node.op == "abs":
            return select(a < 0, -a, a)
        if node.op == "copysign":
            return select(b < 0, -abs(a), abs(a))
        if node.op == "pow" and self._start(b) < 0:  # as in (1 + t) ** (1 / t)
            return apply("exp", apply("mul", b, apply("log", a)))
        return node

    def _start(self, node: Expr) -> int:
        """Return a lower bound on the powers of t in the series of `node`."""
        if node in self._directions or node.op in PREDICATES or not self.moves(node):
            return 0
        if node not in self._starts:
            self._starts[node] = self._find_start(node)
        return self._starts[node]

    def _find_start(self, node: Expr) -> int:
        if (form := self._form(node)) is not node:
            return self._start(form)
        if node.op in (*_LINEAR, "select"):
            return min(map(self._start, node.args[node.op == "select" :]))
        if node.op == "mul":
            return sum(map(self._start, node.args))
        if node.op == "div":
            return self._start(node.args[0]) - self._order(node.args[1])
        return math.ceil(self._order(node.args[0]) * exponent) if (exponent := _constant_exponent(node)) else 0

    def _order(self, node: Expr) -> int:
        """Return the lowest power of t whose term is not zero, or 0 if there is none."""
        powers = range(self._start(node), _HIGHEST + 1)
        order = next((power for power in powers if not is_zero(self.term(node, power))), 0)
        self.is_singular |= order > 0
        return order

    def _product(self, a: Expr, b: Expr, power: int) -> Expr:
        total = ZERO
        for i in range(self._start(a), power - self._start(b) + 1):
            if not is_zero(term := self.term(a, i)):
                total = total + term * self.term(b, power - i)
        return total

    def _quotient(self, node: Expr, power: int) -> Expr:
        """Return a term of y = a / b, by matching coefficients in y b = a."""
        a, b = node.args
        order = self._order(b)
        rest = self.term(a, power + order)
        for i in range(self._start(node), power):
            if not is_zero(term := self.term(node, i)):
                rest = difference(rest, term * self.term(b, power + order - i))
        return folded(node, [rest, self.term(b, order)])

    def _power(self, node: Expr, power: int) -> Expr:
        """Return a term of y = a ** p, from y' a = p y a'. A fractional power of t has no series, and gives NaNs."""
        base, exponent, start = node.args[0], _constant_exponent(node), self._start(node)
        order, count = self._order(base), power - start
        self.is_sided |= order != 0
        if order * exponent != start:
            return _NAN
        if not count:
            return with_operands(node, [self.term(base, order), *node.args[1:]])
        total = ZERO
        for j in range(1, count + 1):
            total = total + self.term(base, order + j) * self.term(node, power - j) * (exponent * j - (count - j))
        return lift(total / (count * self.term(base, order)))

    def _composed(self, node: Expr, power: int) -> Expr:
        """Apply the chain rule. An operand's pole is expanded only where the derivative vanishes, as for arctan."""
        if not power:
            return folded(node, [self.limit(arg) for arg in node.args])
        total = ZERO
        self._composing.append(node)
        for arg, slope in zip(node.args, formulas(node), strict=True):
            if not self.moves(arg):
                continue
            first = self._start(arg) if self._start(arg) < 0 < self._start(slope) else 1
            for i in range(first, power - min(0, self._start(slope)) + 1):
                if i and not is_zero(term := self.term(arg, i)):
                    total = total + term * self.term(slope, power - i) * (i / power)
        self._composing.pop()
        for constant in (self.term(arg, 0) for arg in node.args):  # log t has no series, and stands there as -inf
            if any(map(is_infinite, walk([constant]))):
                total = select(abs(constant) == math.inf, math.nan, total)
        return total

    def _compared(self, node: Expr) -> Expr:
        """Return the value of a comparison for a small t. A tie at t = 0 is decided by the higher terms."""
        a, b = map(self.limit, node.args)
        plain = apply(node.op, a, b)
        tied = ONE if a is b else a == b
        is_endless = any(map(is_infinite, node.args))
        # A slope's formula may compare the very node whose terms are being found.
        is_circular = bool(self._composing) and (tied is not ONE or not {*self._composing}.isdisjoint(node.args))
        if is_zero(tied) or is_endless or is_circular or is_zero(gap_sign := self.gap_sign(*node.args)):
            return plain
        self.is_sided |= node.op in ("lt", "le") and tied is ONE
        return select(tied, apply(node.op, gap_sign, 0), plain)
