"""The description of a scalar control problem, in the units in which it is drawn and solved.

dX = (drift(X) + gain(X) a) dt + noise dW
running reward = reward(X) - cost(a) + temperature * entropy - pull / 2 (mean - target(t))^2
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

SHAPES = {
    "constant": lambda u: 1.0 + 0.0 * u,
    "linear": lambda u: u,
    "square": lambda u: u * u,
    "cube": lambda u: u * u * u,
    "sine": np.sin,
    "cosine": np.cos,
    "tanh": np.tanh,
    "bump": lambda u: np.exp(-u * u / 2),
}


class Term(NamedTuple):
    shape: str
    weight: float
    rate: float = 1.0
    centre: float = 0.0


class Curve:
    """A sum of terms weight * shape(rate * (x - centre)). It takes arrays and traced values alike."""

    def __init__(self, *terms):
        self.terms = [Term(*term) for term in terms]

    def __call__(self, x):
        return sum((w * SHAPES[shape](rate * (x - centre)) for shape, w, rate, centre in self.terms), 0.0 * x)

    def __repr__(self):
        shown = (f"{w:+.3g} {shape}({rate:.3g} (x{-centre:+.3g}))" for shape, w, rate, centre in self.terms)
        return " ".join(shown) or "0"


class Cost(NamedTuple):
    """quadratic a^2 / 2 + linear a + kink |a|, for an action in [low, high]."""

    quadratic: float = 1.0
    linear: float = 0.0
    kink: float = 0.0
    low: float = -math.inf
    high: float = math.inf

    def __call__(self, a):
        smooth = (self.quadratic / 2 * a + self.linear) * a
        return smooth + self.kink * abs(a) if self.kink else smooth

    @property
    def rest(self):
        """The allowed action that is nearest to 0."""
        return min(max(0.0, self.low), self.high)

    @property
    def is_bounded(self):
        return math.isfinite(self.low) or math.isfinite(self.high)


class Start(NamedTuple):
    """A "normal" law whose deviation is `width`, a "uniform" one whose half-width it is, or a "point"."""

    law: str
    centre: float
    width: float = 0.0


@dataclass(frozen=True)
class Scalar:
    """`walls` is None, "reflect" or "periodic", and `ends` says where they are. `multiplier` is the slope of the
    mean-field reward in the mean at the optimum, as a curve in time. The target follows from it."""

    start: Start
    drift: Curve = Curve()
    gain: Curve = Curve(("constant", 1.0))
    reward: Curve = Curve()
    terminal: Curve = Curve()
    cost: Cost = Cost()
    own_noise: float = 0.0
    common_noise: float = 0.0
    horizon: float = 1.0
    discount: float = 0.0
    temperature: float = 0.0
    walls: str | None = None
    ends: tuple[float, float] = (-math.inf, math.inf)
    pull: float = 0.0
    multiplier: Curve = Curve()

    @property
    def noise(self):
        return math.hypot(self.own_noise, self.common_noise)


class Split(NamedTuple):
    """A problem under common noise that is the sum of two scalar ones: for the offset X - mean, and for the mean."""

    offset: Scalar
    mean: Scalar


class Units(NamedTuple):
    """The model's state is `state * x + state_shift`, and its action is `action * a`. Its rewards are `reward` times
    the drawn ones, and `reward_shift` is added to the running one."""

    state: float = 1.0
    action: float = 1.0
    reward: float = 1.0
    state_shift: float = 0.0
    reward_shift: float = 0.0
