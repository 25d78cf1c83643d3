"""The link of a policy.json of version 1. It has no units, and squeezes the output into the bounds."""

import math
from collections.abc import Sequence

from .._compiler.graph.expression import Expr, apply, lift, select
from .link import Link

_MARGIN = 0.02  # If 0 is nearer to a bound than this share of the width, the action starts in the middle
_UNIT = math.log(2)  # the softplus of 0


class SqueezedLink(Link):
    def _actions(self, u: Sequence[Expr]) -> list[Expr]:
        return [_squeezed(*each) for each in zip(u, self.low, self.high, strict=True)]


def _softplus(u: Expr) -> Expr:
    """Return log(1 + exp(u)), in branches that each have the right derivative at 0, where a free policy starts."""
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
