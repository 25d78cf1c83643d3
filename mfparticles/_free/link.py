"""From the outputs u of a spline or a network to the law of the action. With u = 0 the action is as near 0 as the
bounds allow, and its deviation is 1."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._graph.arrays import Shape, entries, shaped
from .._graph.expression import ONE, ZERO, Expr, apply, lift, select
from .._graph.truncated import Truncated
from .._policies import PolicyGraphs, action_noise, truncated_policy

_MARGIN = 0.02  # of the width. Nearer to a bound than this, a start at 0 would have almost no slope
_UNIT = math.log(2)  # the softplus of 0


class Link(NamedTuple):
    """low, high: by component, with infinities for open sides.
    random: the action is normal, truncated to the bounds, and the outputs are its mean, its deviations, and without
        bounds the lower triangle of a factor of its covariance. Otherwise it is u itself, squeezed into the bounds.
    """

    low: tuple[float, ...]
    high: tuple[float, ...]
    random: bool

    @property
    def components(self) -> int:
        return len(self.low)

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any())

    @property
    def outputs(self) -> int:
        p = self.components
        return p if not self.random else 2 * p if self.is_bounded else p * (p + 3) // 2

    def graphs(self, u: Sequence[Expr], shape: Shape) -> PolicyGraphs:
        if not self.random:
            action = [_squeezed(*each) for each in zip(u, self.low, self.high, strict=True)]
            return PolicyGraphs(shaped(action, shape), lift(-math.inf), action_noise((0,)), "normal")
        p, z = self.components, action_noise(shape)
        laws = self.laws(u)
        return truncated_policy(laws, z) if self.is_bounded else _normal(laws, u[2 * p :], z)

    def laws(self, u: Sequence[Expr]) -> list[Truncated]:
        """Of the components of a random action. With correlations, each deviation is that given the earlier ones."""
        laws = []
        for i, (low, high) in enumerate(zip(self.low, self.high, strict=True)):
            ends = [lift(end) if math.isfinite(end) else None for end in (low, high)]
            laws.append(Truncated(lift(u[i] + min(max(0.0, low), high)), _positive(u[self.components + i]), *ends))
        return laws

    def means(self, u: Sequence[Expr]) -> list[Expr]:
        if not self.random:
            return entries(self.graphs(u, (self.components,)).action)
        return [law.matched().mean for law in self.laws(u)]

    def deviations(self, u: Sequence[Expr]) -> list[Expr]:
        if not self.random:
            return [ZERO] * self.components
        variances = [law.matched().deviation ** 2 for law in self.laws(u)]
        for entry, i in zip(u[2 * self.components :], np.tril_indices(self.components, -1)[0], strict=False):
            variances[i] += entry**2
        return [apply("sqrt", variance) for variance in variances]


def _normal(laws: Sequence[Truncated], lower: Sequence[Expr], z: Expr | np.ndarray) -> PolicyGraphs:
    draws = entries(z)
    action = [law.sample(draw) for law, draw in zip(laws, draws, strict=True)]
    for entry, i, j in zip(lower, *np.tril_indices(len(laws), -1), strict=True):
        action[i] = apply("fma", entry, draws[j], action[i])
    volume = math.prod((law.deviation for law in laws), start=ONE)
    entropy = apply("log", volume) + len(laws) * math.log(2 * math.pi * math.e) / 2
    return PolicyGraphs(shaped(action, z.shape), lift(entropy), z, "normal", () if lower else tuple(laws))


def _positive(u: Expr) -> Expr:
    """The exponential of asinh(u), in a form that does not cancel."""
    larger = apply("sqrt", 1 + u * u) + select(u < 0, -u, u)
    return select(u < 0, 1 / larger, larger)


def _softplus(u: Expr) -> Expr:
    """Each branch has the right slope at 0, where a free policy starts."""
    return lift(select(u < 0, 0, u) + apply("log", 1 + apply("exp", select(u < 0, u, -u))))


def _squeezed(u: Expr, low: float, high: float) -> Expr:
    if math.isfinite(low) and math.isfinite(high):
        start = -low / (high - low)
        shift = math.atanh(2 * start - 1) if _MARGIN < start < 1 - _MARGIN else 0.0
        action = low + (high - low) / 2 * (1 + apply("tanh", u + shift))
        return select(action > high, high, action)  # by rounding only
    if math.isfinite(low):
        return lift(low + (-low if low < 0 else 1.0) / _UNIT * _softplus(u))
    return lift(high - (high if high > 0 else 1.0) / _UNIT * _softplus(-u)) if math.isfinite(high) else u
