"""A model's boundary as graphs: a lower and an upper side for each coordinate, where it has them."""

from typing import NamedTuple

from ..._compiler.graph.arrays import Shape
from ..._compiler.graph.expression import Expr, leaf
from ..._compiler.tracing.arguments import Arguments
from ..._compiler.tracing.tracing import Tracer
from ..._modelling.boundaries import Absorb, Boundaries, Periodic, placed
from ..._support.errors import ModelError

REFLECTING, ABSORBING, PERIODIC = "reflecting", "absorbing", "periodic"
LOWER, UPPER = 1, -1  # the sign of the direction that leads inside
ALIVE = leaf("alive", varying=True)  # 1 for a particle that is not absorbed, and 0 for one that is
ABSORBED = leaf("absorbed")  # the share of the particles that are absorbed


class BoundarySide(NamedTuple):
    kind: str
    coordinate: int
    inward: int
    bound: Expr

    @property
    def end(self) -> str:
        return "lower" if self.inward == LOWER else "upper"

    @property
    def name(self) -> str:
        return f"the {self.end} {self.kind} boundary of coordinate {self.coordinate}"

    @property
    def stored_name(self) -> str:
        """The text that enters fingerprints. Stored runs resume only while it stays the same."""
        return f"the {self.end} {self.kind} wall of coordinate {self.coordinate}"


def trace_boundary(boundary: Boundaries, state: Shape, trace: Tracer, arguments: Arguments) -> tuple[BoundarySide, ...]:
    """Return the sides in the order of their coordinates, the lower one first."""
    sides: dict[tuple[int, int], BoundarySide] = {}
    for each, coordinates, shape in placed(boundary, state):
        kind = ABSORBING if isinstance(each, Absorb) else PERIODIC if isinstance(each, Periodic) else REFLECTING
        for i, ends in zip(coordinates, each._bounds.traced(trace, arguments, shape), strict=True):
            if kind == PERIODIC and (ends[0] is None) != (ends[1] is None):
                raise ModelError("Periodic has no open side: give a coordinate both low and high, or neither")
            for inward, bound in zip((LOWER, UPPER), ends, strict=True):
                if bound is None:
                    continue
                if (side := BoundarySide(kind, i, inward, bound)) is not sides.setdefault((i, -inward), side):
                    raise ModelError(f"the boundary gives coordinate {i} two {side.end} sides: leave one of them open")
    return tuple(sides[key] for key in sorted(sides))


def by_coordinate(sides: tuple[BoundarySide, ...]) -> dict[int, list[BoundarySide]]:
    """Group the sides by coordinate. A coordinate without any has no entry."""
    return {side.coordinate: [each for each in sides if each.coordinate == side.coordinate] for side in sides}
