"""What a free policy reads, and how it chooses that from a problem's `Spec`."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

from .._compiler.graph.arrays import Shape
from .._compiler.graph.expression import Expr, apply, lift
from .._modelling.spec import Spec
from .._support.errors import ModelError

Read = Callable[[str, int], Expr]  # from "x" or "mu.name", and a flat index, to that entry
Role = Literal["state", "offset", "angle", "mean", "summary"]
_BEND = 2.0  # Beyond so many scales from the centre, a spline's cells widen and a summary levels off


class Feature(NamedTuple):
    """One input of a free policy: (source[entry] - centre) / scale, which nearly all particles have within (-2, 2).

    role: an "offset" is the state less its mean. An "angle" runs from 0 to 1 once round a torus. A "summary" of the law
        has no axis of a spline to itself.
    shape: the shape of `source`, into which `entry` is a flat index.
    """

    role: Role
    source: str
    shape: Shape
    entry: int
    centre: float = 0.0
    scale: float = 1.0

    def raw(self, read: Read) -> Expr:
        value = read(self.source, self.entry)
        return lift(value - read("mu.mean", self.entry) if self.role == "offset" else value)

    def linear(self, read: Read, *, on_axis: bool) -> list[Expr]:
        """Return the operands by which this feature enters the linear part and a network."""
        z = self._standard(read)
        if self.role == "angle":
            return [] if on_axis else [lift(2 * apply(op, 2 * math.pi * z)) for op in ("cos", "sin")]
        return [lift(_BEND * _bent(z))] if self.role == "summary" else [z]

    def position(self, read: Read) -> Expr:
        """Return the position on a spline's axis, between 0 and 1. The whole real line is bent into that."""
        z = self._standard(read)
        return lift(z - apply("floor", z) if self.role == "angle" else 0.5 + 0.5 * _bent(z))

    def _standard(self, read: Read) -> Expr:
        return lift((self.raw(read) - self.centre) * (1 / self.scale))


def _bent(z: Expr) -> Expr:
    return lift(z / apply("sqrt", _BEND**2 + z * z))


def choose_features(spec: Spec) -> list[Feature]:
    """Return the state and, if the law can help, the mean and each other query on the law that the model reads."""
    own, means = [], []
    for i, (kind, low, high) in enumerate(spec.coordinates):
        if kind != "angle":
            own.append(Feature("offset" if spec.needs_law and kind == "real" else "state", "x", spec.state, i))
            means.append(Feature("mean", "mu.mean", spec.state, i))
        elif math.isnan(high - low):
            raise ModelError("a free policy needs a torus whose ends stay put: fix them, or give a parametric policy")
        else:
            own.append(Feature("angle", "x", spec.state, i, low, high - low))
    others = (each for each in spec.readings if each.name != "mean")
    summaries = [Feature("summary", f"mu.{each.name}", each.shape, i) for each in others for i in each.entries_read]
    return [*own, *means, *summaries] if spec.needs_law else own
