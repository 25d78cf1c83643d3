"""A path's return as a piece of state, which is what the adjoint differentiates."""

import dataclasses

import numpy as np

from ..._compiler.graph.expression import Expr, apply, leaf, lift, select
from ..._compiler.step.equations import DT
from ..._compiler.step.step import TIME, Stage, Step
from .records import ENTROPY, OPENED, PAYOFF, REWARD, WEIGHT, holder
from .system import DISCOUNT, TEMPERATURE

VALUE = leaf("value")
_RUNNING = leaf("value of the open interval")


def valued(step: Step, *, entropy: bool) -> Step:
    """Add the state VALUE, which at the horizon is what `Episodes.returns` gives.

    entropy: the temperature is above zero. At zero the entropy may be minus infinity, and must stay out of the graph.
    """
    rate = holder(REWARD) + TEMPERATURE * holder(ENTROPY) if entropy else holder(REWARD)
    running = Stage({_RUNNING: lift(np.exp(-DISCOUNT * OPENED) * WEIGHT * _discounted(DT) * rate)})
    closed = VALUE + _RUNNING
    _, first, later, _, finish = step.phases
    phases = step.phases._replace(
        first=[*first, Stage({**running.assignments, VALUE: closed})],
        later=[*later, running] if later else (),
        finish=[*finish, Stage({VALUE: closed + np.exp(-DISCOUNT * TIME) * holder(PAYOFF)})],
    )
    return dataclasses.replace(step, phases=phases)


def _discounted(length: Expr) -> Expr:
    """The integral of exp(-discount s) from 0 to `length`."""
    return select(DISCOUNT * length == 0, length, -apply("expm1", -DISCOUNT * length) / DISCOUNT)
