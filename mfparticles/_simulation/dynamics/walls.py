"""A model's boundary as graphs: the walls of each coordinate."""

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
ABSORBED = leaf("absorbed")  # the share of them that are


class Wall(NamedTuple):
    kind: str
    coordinate: int
    inward: int
    bound: Expr

    @property
    def side(self) -> str:
        return "lower" if self.inward == LOWER else "upper"

    @property
    def name(self) -> str:
        return f"the {self.side} {self.kind} wall of coordinate {self.coordinate}"


def trace_walls(boundary: Boundaries, state: Shape, trace: Tracer, arguments: Arguments) -> tuple[Wall, ...]:
    """By coordinate, and the lower one first."""
    walls: dict[tuple[int, int], Wall] = {}
    for each, coordinates, shape in placed(boundary, state):
        kind = ABSORBING if isinstance(each, Absorb) else PERIODIC if isinstance(each, Periodic) else REFLECTING
        for i, ends in zip(coordinates, each._bounds.traced(trace, arguments, shape), strict=True):
            if kind == PERIODIC and (ends[0] is None) != (ends[1] is None):
                raise ModelError("Periodic has no open side: give a coordinate both low and high, or neither")
            for inward, bound in zip((LOWER, UPPER), ends, strict=True):
                if bound is None:
                    continue
                if (wall := Wall(kind, i, inward, bound)) is not walls.setdefault((i, -inward), wall):
                    raise ModelError(f"the boundary gives coordinate {i} two {wall.side} walls: leave one of them open")
    return tuple(walls[key] for key in sorted(walls))


def by_coordinate(walls: tuple[Wall, ...]) -> dict[int, list[Wall]]:
    """Of the coordinates that have any."""
    return {wall.coordinate: [each for each in walls if each.coordinate == wall.coordinate] for wall in walls}
