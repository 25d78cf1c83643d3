"""A reflecting boundary at which the volatility vanishes, as that of a square-root diffusion does at zero.

A step that passes such a boundary is an error of the scheme, since the process has no noise there to take it across. To
fold it back would add mass each time. So the particle waits on the boundary until its drift makes up its *overshoot*.
This is the full truncation of Lord, Koekkoek and van Dijk, "A comparison of biased simulation schemes for stochastic
volatility models". A drift that points outward is stopped by the boundary, and adds nothing to the overshoot.
"""

import math
from collections.abc import Sequence

from ..._compiler.derivatives.series import Series
from ..._compiler.graph.arrays import Graph, entries, leaves
from ..._compiler.graph.calculus import replaced
from ..._compiler.graph.expression import ZERO, Expr, lift, select, walk
from ..._compiler.step.equations import DRIFT, DT, Equation
from .walls import REFLECTING, Wall

_VANISHES = 0.01  # of the variance where a substep starts: a variance at the boundary below this counts as zero


def overshoot_leaves(equation: Equation) -> Graph:
    """By coordinate: the state without truncation, less the state."""
    return leaves("overshoot", equation.x.shape, varying=True)


def _variances(equation: Equation, wall: Wall) -> tuple[Expr, Expr]:
    """That of the wall's coordinate in a unit of time: where the particle is, and if it were on the wall."""
    variance = lift(sum(entry * entry for term in equation.noises for entry in term.matrix[wall.coordinate]))
    x = entries(equation.x)[wall.coordinate]
    on_wall = Series({x: 0.0}, {x: wall.bound}).term(variance, 0)
    faults = {node: lift(math.nan) for node in walk([on_wall]) if node.op == "fault"}  # no particle is really there
    return variance, variance if on_wall is variance else replaced([on_wall], faults)[0]


def truncating(equation: Equation, walls: Sequence[Wall]) -> list[Wall]:
    """The walls at which the volatility may vanish."""
    return [wall for wall in walls if wall.kind == REFLECTING and len(set(_variances(equation, wall))) > 1]


def truncated(equation: Equation, wall: Wall, later: Expr, free: Expr, others: tuple[Expr, Expr]) -> tuple[Expr, Expr]:
    """A coordinate's new state and overshoot.

    later: the wall's place at the end of the substep.
    free: the new state without truncation.
    others: the result for a particle that this wall does not stop.
    """
    here, on_wall = _variances(equation, wall)
    is_waiting = wall.inward * entries(overshoot_leaves(equation))[wall.coordinate] < 0
    depth = wall.inward * (later - free)
    is_stopped = select(depth > 0, select(is_waiting, 1, on_wall <= _VANISHES * here), 0)
    pushed = wall.inward * (later - wall.bound - entries(equation[DRIFT].coefficient)[wall.coordinate] * DT)
    kept = depth - select(pushed > 0, pushed, ZERO)
    overshoot = select(kept > 0, -wall.inward * kept, ZERO)
    return select(is_stopped, later, others[0]), select(is_stopped, overshoot, others[1])
