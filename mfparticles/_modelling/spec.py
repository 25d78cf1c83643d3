"""What a problem looks like from outside. Free policies and learners are told this, and never the coefficients."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from .._compiler.graph.arrays import Shape


class Coordinate(NamedTuple):
    """One entry of the state. A "bounded" one has a boundary, and an "angle" lies on a torus.
    `low` and `high` are its ends: infinite for an open side, and NaN for a side that moves or is not known."""

    kind: Literal["real", "bounded", "angle"] = "real"
    low: float = -math.inf
    high: float = math.inf


class Reading(NamedTuple):
    """A query on the law that a policy may read as `mu.NAME`.

    kind: what sort of query it is, such as "moment", "statistic" or "interaction".
    entries_read: the flat indices of the entries on which the dynamics or the rewards depend.
    """

    name: str
    shape: Shape
    kind: str
    entries_read: tuple[int, ...]


@dataclass(frozen=True)
class Spec:
    """The shapes, settings and structure of a problem, without its coefficients."""

    state: Shape
    action: Shape
    coordinates: tuple[Coordinate, ...]
    readings: tuple[Reading, ...]
    horizon: float
    discount: float
    temperature: float
    reads_law: bool  # the dynamics or the rewards depend on the law of the states or of the actions
    has_common_noise: bool
    absorbs: bool  # some boundary is absorbing

    @property
    def needs_law(self) -> bool:
        """Whether a policy can gain by reading the law. Without common noise the law is a function of time alone."""
        return self.reads_law and self.has_common_noise
