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
from .sides import REFLECTING, BoundarySide

_VANISHES = 0.01  # of the variance where a substep starts: a variance at the boundary below this counts as zero


def overshoot_leaves(equation: Equation) -> Graph:
    """Return the state that holds each coordinate's overshoot: the state without truncation, less the state."""
    return leaves("overshoot", equation.x.shape, varying=True)


def _variances(equation: Equation, side: BoundarySide) -> tuple[Expr, Expr]:
    """Return the variance rate of this side's coordinate where the particle is, and if it were on the boundary."""
    variance = lift(sum(entry * entry for term in equation.noises for entry in term.matrix[side.coordinate]))
    x = entries(equation.x)[side.coordinate]
    on_boundary = Series({x: 0.0}, {x: side.bound}).term(variance, 0)
    faults = {node: lift(math.nan) for node in walk([on_boundary]) if node.op == "fault"}  # no particle is really there
    return variance, variance if on_boundary is variance else replaced([on_boundary], faults)[0]


def truncating(equation: Equation, sides: Sequence[BoundarySide]) -> list[BoundarySide]:
    """The sides at which the volatility may vanish."""
    return [side for side in sides if side.kind == REFLECTING and len(set(_variances(equation, side))) > 1]


def truncated(
    equation: Equation, side: BoundarySide, later: Expr, free: Expr, others: tuple[Expr, Expr]
) -> tuple[Expr, Expr]:
    """Return a coordinate's new state and overshoot.

    later: the side's position at the end of the substep.
    free: the new state without truncation.
    others: the result for a particle that this side does not stop.
    """
    here, on_boundary = _variances(equation, side)
    is_waiting = side.inward * entries(overshoot_leaves(equation))[side.coordinate] < 0
    depth = side.inward * (later - free)
    is_stopped = select(depth > 0, select(is_waiting, 1, on_boundary <= _VANISHES * here), 0)
    pushed = side.inward * (later - side.bound - entries(equation[DRIFT].coefficient)[side.coordinate] * DT)
    kept = depth - select(pushed > 0, pushed, ZERO)
    overshoot = select(kept > 0, -side.inward * kept, ZERO)
    return select(is_stopped, later, others[0]), select(is_stopped, overshoot, others[1])
