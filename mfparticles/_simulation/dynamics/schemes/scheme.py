"""What a scheme declares of itself, and the scheme of a formula for the new state."""

import collections
from collections.abc import Callable
from typing import NamedTuple

from ...._compiler.graph.arrays import Graph
from ...._compiler.graph.calculus import pair_up
from ...._compiler.machine.noise import check_range
from ...._compiler.step.equations import Driver, Equation, Noise
from ...._compiler.step.step import Assignments, Stage, Step


class Scheme(NamedTuple):
    """A way to integrate one substep.

    close: turns a step whose equation is still open into one that can run.
    weak_order: the order for smooth coefficients, or None if it depends on the model's own `step`.
    drivers: the classes of the drivers that the scheme can take.
    tries_states: it evaluates the coefficients at trial states, so the actions must be drawn before it starts.
    takes_own_step: it runs the model's own `step`.
    is_exact_for_constants: one step is as good as many while the coefficients stay constant.
    """

    close: Callable[[Step], Step]
    weak_order: int | None = 1
    drivers: tuple[type[Driver], ...] = (Driver,)
    tries_states: bool = False
    takes_own_step: bool = False
    is_exact_for_constants: bool = False


def one_stage(advance: Callable[[Equation], Graph]) -> Callable[[Step], Step]:
    """The `close` of a scheme whose new state is `advance(equation)`. Rates are taken where the substep starts."""
    return lambda step: closed(step, lambda each: {**pair_up(each.variable.moved, advance(each)), **each.rates})


def closed(step: Step, meanings: Callable[[Equation], Assignments]) -> Step:
    """The step with each equation's new state and rates defined by `meanings`, and its idiosyncratic noise drawn."""

    def integrate(stage: Stage) -> Stage:
        return Stage(stage.defining(meanings(stage.equation)).assignments) if stage.equation else stage

    for equation in [stage.equation for stage in step.stages() if stage.equation]:
        taken: dict[int, int] = collections.Counter()  # components, by the purpose in their address
        for term in equation.noises:
            assert isinstance(noise := term.driver, Noise)
            if not noise.is_common:
                first = taken[noise.purpose]
                check_range("noise components", first + term.draws.size)
                step = step.drawing(term.draws, noise.distribution, noise.purpose, first, noise.antithetic)
                taken[noise.purpose] += term.draws.size
    return step.with_stages(integrate)
