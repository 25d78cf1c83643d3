"""Ways to move a particle over one substep. Each turns a step whose motion is open into one that can run."""

from collections.abc import Callable

from ..._step.step import Step
from . import euler, exact, second_order, tamed
from .one_stage import one_stage

SECOND_ORDER = "second-order"
SCHEMES: dict[str, Callable[[Step], Step]] = {
    "euler": one_stage(euler.advance),
    SECOND_ORDER: second_order.scheme,
    "tamed": one_stage(tamed.advance),
    "exact": one_stage(exact.advance),
}
