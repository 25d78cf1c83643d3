"""The normal law, truncated to an interval, as graphs.

Everything is in terms of y, the distance from the *mode* in deviations; the mode is the point of the interval that is
nearest to the mean. The density of y is proportional to exp(-tilt |y| - y^2 / 2), where the *tilt* is the distance from
the mean to the mode. No term is then large or underflows, however far in the tail the interval lies.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from .arrays import AnyGraph
from .expression import ONE, ZERO, Expr, Scalar, apply, lift, select
from .quadrature import legendre

# (c + 4) times the mean excess over c, in (c - 4) / (c + 4): a Chebyshev fit for all c >= 0, within 3e-16.
# fmt: off
_EXCESS = (
    1.8048571559157687, -1.1822045015192728, 0.40195670380622966, 0.06751792792199353, -0.13822449147883908,
    0.03370366768106973, 0.03165652748283772, -0.020800454769483657, -0.004488589811111346, 0.007961415442013476,
    -0.00037358651112832263, -0.0024858173560453295, 0.0005948583590467411, 0.0006655930822840198,
    -0.0002892987321444466, -0.0001505893676758459, 0.00010490142430447017, 2.6074314572395355e-05,
    -3.172765935919984e-05, -2.066126551503171e-06, 8.13184978841887e-06, -5.947322113650183e-07,
    -1.7011325173221768e-06, 2.5888250892271904e-07, 2.593703637970433e-07, -3.505893247443836e-08,
    -2.127750899911913e-08,
)
# fmt: on
_POLE = 4.0
_SLOPE = 0.8  # a typical slope of the hazard rate, which lies in [2 / pi, 1]. It gives a first guess within 12%
_HALLEY_STEPS = 2  # each cubes the error
# E[(Z - c)^2 | Z > c] in 1 / c^2. From `_FAR` on it is within 1e-10, and the exact formula would cancel.
_SQUARE_SERIES, _FAR = (0, 2, -10, 74, -706, 8162), 30
_NARROW = 0.02  # below this mass, relative to an open side's, the moments' closed forms keep under seven digits


class _Rule(NamedTuple):
    """A Gauss-Legendre rule with `nodes` on each piece, which reaches out until the log density has fallen by `depth`.

    terms: the length of the series that replaces the density. Dozens of true exponentials take seconds to compile.
    """

    nodes: int
    depth: int
    terms: int


_WHOLE = _Rule(32, 32, 12)  # its error is 1e-10
_PIECE = _Rule(16, 18, 9)  # for the pieces between kinks, each of which copies the integrand. Its error is 1e-5
_SHORT = _Rule(4, 1, 6)  # for the moments of a narrow interval, on which the density is nearly constant


def _polynomial(x: Expr, coefficients: Sequence[float]) -> Expr:
    """Evaluate by Estrin's scheme, whose products overlap in time, unlike Horner's. The constant term comes first."""
    terms = list(map(lift, coefficients))
    while len(terms) > 1:
        pairs = [apply("fma", high, x, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _density(fall: Expr, rule: _Rule) -> Expr:
    """Return a multiple of exp(-fall), from a Taylor series about the middle of the rule's range of `fall`."""
    middle = 0.0 if rule is _SHORT else 0.5
    root = _polynomial(middle - fall / rule.depth, [1 / math.factorial(n) for n in range(rule.terms)])
    return lift(root**rule.depth)


def _excess(c: Expr) -> Expr:
    """Return E[Z - c | Z > c] for a standard normal Z. The hazard rate is c plus this."""
    reciprocal = apply("div", 1, c + _POLE)
    return lift(_polynomial(apply("fma", reciprocal, -2 * _POLE, 1), _EXCESS) * reciprocal)


def _square_excess(c: Expr) -> Expr:
    """Return E[(Z - c)^2 | Z > c]."""
    return select(c < _FAR, 1 - c * _excess(c), _polynomial(apply("div", 1, c * c), _SQUARE_SERIES))


def _hazard(c: Expr) -> Expr:
    return lift(c + _excess(c))


def _fall(tilt: Expr, y: Expr) -> Expr:
    """Return how far the log density falls between the mode and the distance y."""
    return lift(y * (tilt + 0.5 * y))


def _distance(tilt: Expr, survival: Expr) -> Expr:
    """Return the y that an open side exceeds with the chance `survival`, by Halley's method on its logarithm."""
    hazard, depth = _hazard(tilt), -apply("log", survival)
    y = 2 * depth / (hazard * (1 + np.sqrt(1 + 2 * _SLOPE * depth / hazard / hazard)))
    for _ in range(_HALLEY_STEPS):
        excess = _excess(tilt + y)
        error = _fall(tilt, y) + apply("log", survival * (tilt + y + excess) / hazard)
        y = y - error / (tilt + y + excess - 0.5 * error * excess)
    return lift(y)


def _clipped(x: Scalar, low: Expr | None, high: Expr | None) -> Expr:
    """Clip x to the bounds that are not None. A NaN stays a NaN."""
    x = lift(x)
    x = x if low is None else select(x < low, low, x)
    return x if high is None else select(x > high, high, x)


class _Tail(NamedTuple):
    """The part of the law on one side of the mode. Each field is relative to the mass that an open side has."""

    cut: Expr  # the mass beyond the bound
    first: Expr  # the integral of |y| within it
    second: Expr  # and of y^2
    edge: Expr  # the density at the bound, times the bound's distance


class Truncated(NamedTuple):
    """A normal law with this `mean` and `deviation`, truncated to [low, high]. A bound of None leaves a side open."""

    mean: Expr
    deviation: Expr
    low: Expr | None = None
    high: Expr | None = None

    @property
    def is_bounded(self) -> bool:
        return self.low is not None or self.high is not None

    @property
    def mode(self) -> Expr:
        return _clipped(self.mean, self.low, self.high)

    def _standard(self, length: Expr) -> Expr:
        """Convert a length to deviations. If the deviation is zero any unit serves, since the law is a point."""
        return lift(length / select(self.deviation == 0, 1, self.deviation))

    @property
    def _tilt(self) -> Expr:
        return self._standard(abs(self.mean - self.mode)) if self.is_bounded else ZERO

    def _widths(self) -> list[Expr | None]:
        """Return the distances from the mode to the two bounds, in deviations, with None for an open side.
        No absolute value is taken, since its derivative would be wrong for a mean that lies exactly on a bound."""
        pairs = (self.mode, self.low), (self.high, self.mode)
        return [None if top is None or bottom is None else self._standard(top - bottom) for top, bottom in pairs]

    def _sides(self) -> list[_Tail]:
        tilt, sides = self._tilt, []
        first, second = _excess(tilt), _square_excess(tilt)
        for width in self._widths():
            if width is None:
                sides.append(_Tail(ZERO, first, second, ZERO))
                continue
            density, beyond = apply("exp", -_fall(tilt, width)) * _hazard(tilt), tilt + width
            cut, distance = apply("div", density, _hazard(beyond)), width + _excess(beyond)
            square = width * (distance + _excess(beyond)) + _square_excess(beyond)
            sides.append(_Tail(cut, first - cut * distance, second - select(cut > 0, cut * square, 0), width * density))
        return sides

    def sample(self, z: Expr) -> Expr:
        """Return the quantile at the level of the standard normal `z`."""
        if not self.is_bounded:
            return lift(self.mean + self.deviation * z)
        below, above = self._sides()
        mass = (1 - below.cut) + (1 - above.cut)
        tail = apply("exp", -0.5 * z * z) / (math.sqrt(2 * math.pi) * _hazard(abs(z)))
        under, over = (mass * select(z < 0, *ways) for ways in ((tail, 1 - tail), (1 - tail, tail)))
        is_below = under < 1 - below.cut
        y = _distance(self._tilt, select(is_below, below.cut + under, above.cut + over))
        return _clipped(self.mode + self.deviation * select(is_below, -y, y), self.low, self.high)

    def entropy(self) -> Expr:
        """Return log(normaliser) + E[tilt |y| + y^2 / 2]. By parts, E[tilt |y| + y^2] is 1 minus the `edge` terms."""
        tilt, sides = self._tilt, self._sides()
        mass = sum(1 - side.cut for side in sides)
        moment = sum(side.first for side in sides)
        spread = 0.5 + 0.5 * (tilt * moment - sum(side.edge for side in sides)) / mass
        return lift(apply("log", self.deviation * mass / _hazard(tilt)) + spread)

    def _quadrature(self, rule: _Rule, kinks: Sequence[Expr] = ()) -> tuple[list[Expr], list[Expr]]:
        """Return nodes in y and their weights, by Gauss-Legendre between the bounds and the kinks."""
        tilt = self._tilt
        reach = 2 * rule.depth / (tilt + np.sqrt(tilt * tilt + 2 * rule.depth))
        below, above = (_clipped(reach, None, width) for width in self._widths())
        cuts = [self._standard(kink - self.mode) for kink in kinks]
        cuts = [select(cut > -below, _clipped(cut, None, above), -below) for cut in cuts]  # a NaN is no kink
        for i, j in itertools.combinations(range(len(cuts)), 2):
            cuts[i], cuts[j] = _clipped(cuts[i], None, cuts[j]), _clipped(cuts[j], cuts[i], None)
        nodes, weights = [], []
        for left, right in itertools.pairwise([-below, *cuts, above]):
            for point, weight in zip(*legendre(rule.nodes), strict=True):
                nodes.append(y := left + (right - left) * point)
                weights.append((right - left) * weight * _density(_fall(tilt, abs(y)), rule))
        return nodes, weights

    def expectation(self, function: Callable[[Expr], AnyGraph], kinks: Sequence[Expr] = ()) -> AnyGraph:
        """Return the mean of a function that is smooth but for the `kinks`, which may lie anywhere, in any order."""
        nodes, weights = self._quadrature(_PIECE if kinks else _WHOLE, kinks)
        total = sum(w * function(self.mode + self.deviation * y) for y, w in zip(nodes, weights, strict=True))
        return cast(AnyGraph, total * (ONE / sum(weights)))

    def matched(self) -> "Truncated":
        """Return the untruncated normal law with the same mean and variance."""
        if not self.is_bounded:
            return self
        below, above = self._sides()
        mass = (1 - below.cut) + (1 - above.cut)
        first, second = (above.first - below.first) / mass, (above.second + below.second) / mass
        if self.low is not None and self.high is not None:
            nodes, weights = self._quadrature(_SHORT)
            short = [sum(w * y**k for y, w in zip(nodes, weights, strict=True)) / sum(weights) for k in (1, 2)]
            first, second = select(mass < _NARROW, short[0], first), select(mass < _NARROW, short[1], second)
        return Truncated(self.mode + self.deviation * first, self.deviation * np.sqrt(second - first * first))
