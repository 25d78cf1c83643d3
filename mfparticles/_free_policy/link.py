"""A link turns the outputs u of a spline or a network into the law of the action.

An output counts in its component's *unit*, the size of action that matters in the model. So the same weights give the
same feedback whatever the action is measured in, and a bound that is never reached changes nothing.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._compiler.graph.arrays import Shape, entries, shaped
from .._compiler.graph.expression import ONE, ZERO, Expr, apply, lift, select
from .._compiler.graph.truncated import Truncated
from .._modelling.bounds import Bounds
from .._policies.parametric import PolicyGraphs, action_noise, truncated_policy
from .._support.errors import InputError

_MARGIN = 0.25  # units: the distance from a barrier within which the action bends away from it
_DEAD = 0.25  # units: half the width of a dead zone


@dataclasses.dataclass(frozen=True)
class Link:
    """The map from the outputs u to the action's law. Its tuples have one entry for each component of the action.

    low, high: the bounds, with infinities for open sides.
    random: the action is normal, truncated to the bounds, and the outputs are its location, its deviations, and without
        bounds the lower triangle of a factor of its covariance. Otherwise it is the location, cut off at the bounds.
    barriers: whether the model is singular at the low and at the high bound, as log(a) is at 0. The action comes near
        such a bound, but never reaches it.
    dead_zones: the components whose action is exactly 0 over a range of outputs. Where a cost has a kink at 0, the best
        action rests there over a whole region, which a smooth output could only wobble around.
    """

    low: tuple[float, ...]
    high: tuple[float, ...]
    random: bool
    unit: tuple[float, ...]
    barriers: tuple[tuple[bool, bool], ...]
    dead_zones: tuple[int, ...] = ()

    @classmethod
    def plain(cls, low: tuple[float, ...], high: tuple[float, ...], random: bool) -> "Link":
        """Return a link with units of 1 and no barriers."""
        return cls(low, high, random, (1.0,) * len(low), ((False, False),) * len(low))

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

    @property
    def rest(self) -> np.ndarray:
        """The action within the bounds that is nearest to 0."""
        return np.asarray(np.clip(0.0, self.low, self.high))

    @property
    def start(self) -> np.ndarray:
        """The location at u = 0. A cut-off action has no derivative beyond a bound, so it starts a unit inside."""
        low, high = np.array([self.low, self.high])
        inward = np.minimum(self.unit, (high - low) / 2) * (not self.random)
        return np.where(low >= 0, low + inward, np.where(high <= 0, high - inward, 0.0))

    @property
    def edges(self) -> np.ndarray:
        """The outputs at which the action just reaches its low and its high bound, by (side, output)."""
        unreached = np.array([[-np.inf], [np.inf]]) * np.ones(self.outputs)
        if self.random:
            return unreached
        ends = (np.array([self.low, self.high]) - self.start) / self.unit
        ends[:, self.dead_zones] += [[-_DEAD], [_DEAD]]
        return np.where(np.transpose(self.barriers), unreached, ends)

    def graphs(self, u: Sequence[Expr], shape: Shape) -> PolicyGraphs:
        if not self.random:
            return PolicyGraphs(shaped(self._actions(u), shape), lift(-math.inf), action_noise((0,)), "normal")
        laws, z = self.laws(u), action_noise(shape)
        return truncated_policy(laws, z) if self.is_bounded else _normal(laws, self._lower(u), z)

    def locations(self, u: Sequence[Expr]) -> list[Expr]:
        """The actions, or the normal laws' means, before the bounds act."""
        return [lift(unit * own + start) for own, unit, start in zip(u, self.unit, self.start.tolist(), strict=False)]

    def laws(self, u: Sequence[Expr]) -> list[Truncated]:
        """Return the law of each component. With correlations, each deviation is conditional on the earlier ones."""
        laws = []
        for i, location in enumerate(self.locations(u)):
            ends = [lift(end) if math.isfinite(end) else None for end in (self.low[i], self.high[i])]
            laws.append(Truncated(location, lift(self.unit[i] * _positive(u[self.components + i])), *ends))
        return laws

    def means(self, u: Sequence[Expr]) -> list[Expr]:
        return [law.matched().mean for law in self.laws(u)] if self.random else self._actions(u)

    def meanings(self, u: Sequence[Expr]) -> list[Expr]:
        """What each output sets, in the action's units. Each rises with its own output, and depends on no other."""
        if not self.random:
            return self._actions(u)
        return [*self.locations(u), *(law.deviation for law in self.laws(u)), *self._lower(u)]

    def _lower(self, u: Sequence[Expr]) -> list[Expr]:
        rows = np.tril_indices(self.components, -1)[0]
        return [lift(self.unit[i] * entry) for entry, i in zip(u[2 * self.components :], rows, strict=False)]

    def _actions(self, u: Sequence[Expr]) -> list[Expr]:
        u = [_shrunk(own) if i in self.dead_zones else own for i, own in enumerate(u)]
        parts = zip(self.locations(u), self.low, self.high, self.unit, self.barriers, strict=True)
        return [_within(*each) for each in parts]


def ends_of(low: ArrayLike | None, high: ArrayLike | None, shape: Shape) -> tuple[tuple[float, ...], tuple[float, ...]]:
    if callable(low) or callable(high):
        raise InputError("a free policy's bounds must be numbers: let the model scale an action between fixed ones")
    bounds = Bounds.checked("the policy", low, high)
    bounds.check_shape(shape)
    first, second = (tuple(np.broadcast_to(np.asarray(end), shape).ravel().tolist()) for end in bounds[1:])
    return first, second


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


def _shrunk(u: Expr) -> Expr:
    return select(u > _DEAD, u - _DEAD, select(u < -_DEAD, u + _DEAD, ZERO))


def _within(location: Expr, low: float, high: float, unit: float, barriers: tuple[bool, bool]) -> Expr:
    """Bend a location away from the barriers, and cut it off at the bounds."""
    margin = _MARGIN * unit

    def inside(distance: Expr) -> Expr:
        """Return a positive number, which is nearly the distance once that is well above the margin."""
        return lift(margin * _positive(lift(distance / (2 * margin))))

    if all(barriers):
        above, below = inside(lift(location - low)), inside(lift(high - location))
        location = lift(low + (high - low) * above / (above + below))
    elif any(barriers):
        location = lift(low + inside(lift(location - low)) if barriers[0] else high - inside(lift(high - location)))
    location = select(location < low, low, location) if math.isfinite(low) else location
    return select(location > high, high, location) if math.isfinite(high) else location
