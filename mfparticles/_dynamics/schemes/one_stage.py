"""The scheme of a formula for the new state, in terms of the old one, the coefficients and the noise."""

from collections.abc import Callable

from ..._graph.arrays import Graph
from ..._graph.calculus import pair_up
from ..._machine.noise import Purpose, check_range
from ..._step.step import Assignments, Motion, Stage, Step


def one_stage(advance: Callable[[Motion], Graph]) -> Callable[[Step], Step]:
    """Rates are taken where the substep starts."""
    return lambda step: closed(step, lambda motion: {**pair_up(motion.moved, advance(motion)), **motion.rates})


def closed(step: Step, meanings: Callable[[Motion], Assignments]) -> Step:
    """With each motion's new state and rates defined."""

    def integrate(stage: Stage) -> Stage:
        return Stage(stage.defining(meanings(stage.motion)).assignments) if stage.motion else stage

    for motion in [stage.motion for stage in step.stages() if stage.motion]:
        check_range("noise components", motion.z.size)
        step = step.drawing(motion.z, "normal", Purpose.OWN)
    return step.with_stages(integrate)
