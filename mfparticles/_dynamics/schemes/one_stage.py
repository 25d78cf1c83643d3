"""The scheme of a formula for the new state, in terms of the old one, the coefficients and the noise."""

from collections.abc import Callable

from ..._graph.arrays import Graph
from ..._graph.calculus import pair_up
from ..._machine.noise import Purpose, check_range
from ..._step.step import Motion, Stage, Step


def one_stage(advance: Callable[[Motion], Graph]) -> Callable[[Step], Step]:
    def integrate(stage: Stage) -> Stage:
        if not stage.motion:
            return stage
        return Stage(stage.defining(pair_up(stage.motion.moved, advance(stage.motion))).assignments)

    def scheme(step: Step) -> Step:
        for motion in [stage.motion for stage in step.stages() if stage.motion]:
            check_range("noise components", motion.z.size)
            step = step.drawing(motion.z, "normal", Purpose.OWN)
        return step.with_stages(integrate)

    return scheme
