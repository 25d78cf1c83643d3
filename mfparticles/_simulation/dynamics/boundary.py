"""Apply the boundary to a step whose actions are settled, whatever scheme is to move the particles.

A substep reads a moving boundary at its two times. Both readings see the law at its start, as the coefficients do.

Reflection folds the new state back at the boundary: Bossy, Gobet and Talay, "A symmetrized Euler scheme for an
efficient approximation of reflected diffusions". Absorption takes the path within a substep as a Brownian bridge:
Gobet, "Weak approximation of killed diffusion using Euler schemes". Each has weak order 1. Where the volatility
vanishes at a reflecting boundary, `truncation.py` takes the place of the fold.
"""

import dataclasses
import math
from collections.abc import Sequence

from ..._compiler.graph.arrays import Graph, average, entries, shaped
from ..._compiler.graph.calculus import degree, pair_up, replaced
from ..._compiler.graph.expression import ONE, ZERO, Expr, apply, is_zero, leaf, lift, select, walk
from ..._compiler.step.equations import COMMON, DT, IDIOSYNCRATIC, Equation
from ..._compiler.step.step import END, TIME, Assignments, FiniteCheck, Stage, Step
from ..._support import fields
from ..._support.errors import ModelError
from ..._support.fields import Field
from . import records
from .particles import summaries
from .queries import law_leaves
from .sides import ABSORBED, ABSORBING, ALIVE, LOWER, PERIODIC, REFLECTING, UPPER, BoundarySide, by_coordinate
from .system import System
from .truncation import overshoot_leaves, truncated, truncating

_ORDER_CHECK = FiniteCheck("boundary", leaf("walls check"))
_GOLDEN = 0x9E3779B9  # 2^32 over the golden ratio: the multiplier that spreads neighbouring numbers most evenly


def bounded(step: Step, system: System, *, continued: bool, continuable: bool) -> Step:
    """Return the step with the boundary applied to the start and to each new state.
    continued: the run goes on from an earlier one's `Law`, which supplies `ALIVE` and includes the overshoots.
    continuable: the overshoots are recorded, so that another run can go on from this one.
    """
    sides = system.boundary
    moved_on = replaced([side.bound for side in sides], {TIME: END})
    later = tuple(side._replace(bound=bound) for side, bound in zip(sides, moved_on, strict=True))
    stopping = truncating(next(stage.equation for stage in step.stages() if stage.equation), sides)
    overshoot = entries(overshoot_leaves(system.equation))

    def confined(stage: Stage) -> Stage:
        if not (equation := stage.equation):
            return stage
        x, alive, overshoots = _after(equation, system, later, stopping)
        stage = stage.defining(pair_up(equation.variable.moved, x))
        counted = {**overshoots, **_counted(system, alive), **_in_order(later)}
        return stage._replace(assignments={**stage.assignments, **counted})

    def placed(trial: Graph) -> Assignments:
        """Confine a scheme's trial state too, since a model need have no meaning beyond its boundary."""
        assert anywhere
        moved = zip(_at_start(entries(trial), later)[0], entries(system.x), strict=True)
        return anywhere(shaped([select(system.alive, new, old) for new, old in moved], system.state))

    anywhere, step = step.placed, dataclasses.replace(step.with_stages(confined), placed=placed)
    drawn, *rest = step.phases.start
    if continued:
        x, alive = entries(system.x), system.alive
        for side in stopping:
            x[side.coordinate] = select(_beyond(side, x[side.coordinate]), side.bound, x[side.coordinate])
        step = dataclasses.replace(step, inputs=step.inputs._replace(by_particle=[*entries(system.x), ALIVE]))
    else:
        x, alive = _at_start(entries(system.x), sides)
    settled = _counted(system, alive)
    if stopping or not continued:
        settled = summaries(system, shaped(x, system.state), law_leaves(system.state)["mean"]) | settled
    for i, given in enumerate(entries(system.x) if stopping else ()):
        settled[overshoot[i]] = given - x[i] if continued else ZERO
    step = dataclasses.replace(step, phases=step.phases._replace(start=[drawn, Stage(settled), *rest]))
    kept = {Field(fields.OVERSHOOT): overshoot_leaves(system.equation)} if stopping and continuable else {}
    return _recording(dataclasses.replace(step, outputs={**step.outputs, **kept}), system)


def _counted(system: System, alive: Expr) -> dict[Expr, Expr]:
    return {ALIVE: alive, ABSORBED: 1 - average(alive)} if system.alive is ALIVE else {}


def _in_order(sides: tuple[BoundarySide, ...]) -> dict[Expr, Expr]:
    sound = [abs(side.bound) < math.inf for side in sides]
    sound += [pair[0].bound < pair[1].bound for pair in by_coordinate(sides).values() if len(pair) == 2]
    return {_ORDER_CHECK.state: _ORDER_CHECK.state + select(lift(math.prod(sound)), 0, math.nan)}


def _recording(step: Step, system: System) -> Step:
    """Add to the outputs the boundary at each recorded time, and which particles are absorbed."""
    places = {}
    for kind, inward in ((fields.LOWER_WALL, LOWER), (fields.UPPER_WALL, UPPER)):
        if ends := {side.coordinate: side.bound for side in system.boundary if side.inward == inward}:
            bounds = [ends.get(i, lift(-inward * math.inf)) for i in range(system.x.size)]
            places[Field(kind)] = shaped(bounds, system.state)
    outputs = {field: records.holder(field, system.state) for field in places}
    if system.alive is ALIVE:
        outputs[Field(fields.ABSORBED)] = ABSORBED
        outputs |= {Field(fields.ALIVE): ALIVE} if Field(fields.SNAPSHOTS) in step.outputs else {}
    observe = [*step.phases.observe, Stage({**records.assign(places), **_in_order(system.boundary)})]
    phases, checks = step.phases._replace(observe=observe), [_ORDER_CHECK, *step.checks]
    return dataclasses.replace(step, phases=phases, outputs={**step.outputs, **outputs}, checks=checks)


def _distance(side: BoundarySide, x: Expr) -> Expr:
    """Return the distance from x to this side, which is positive inside."""
    return lift(x - side.bound if side.inward == LOWER else side.bound - x)


def _beyond(side: BoundarySide, x: Expr) -> Expr:
    return x < side.bound if side.inward == LOWER else x > side.bound


def _wrapped(x: Expr, low: Expr, high: Expr) -> Expr:
    """Wrap x into [low, high). Rounding can leave it just outside, and it then goes to low, the same point."""
    x = x - (high - low) * apply("floor", (x - low) / (high - low))
    return select(x < low, low, select(x >= high, low, x))


def _folded(x: Expr, sides: Sequence[BoundarySide]) -> Expr:
    """Reflect x. Between two sides the reflections repeat at twice their distance, so any step ends inside."""
    side = sides[0]
    if len(sides) == 2:
        period = 2 * (sides[1].bound - side.bound)
        x = x + -period * apply("rint", (x - side.bound) / period)
    x = select(_beyond(side, x), 2 * side.bound - x, x)
    return select(_beyond(sides[1], x), sides[1].bound, x) if len(sides) == 2 else x  # beyond by rounding only


def _brought_back(x: Expr, sides: Sequence[BoundarySide]) -> Expr:
    """Wrap or reflect x, by those of its coordinate's sides that do not absorb."""
    if sides[0].kind == PERIODIC:
        return _wrapped(x, sides[0].bound, sides[1].bound)
    reflecting = [side for side in sides if side.kind == REFLECTING]
    return _folded(x, reflecting) if reflecting else x


def _at_start(x: list[Expr], sides: tuple[BoundarySide, ...]) -> tuple[list[Expr], Expr]:
    """Apply the boundary to the far tail of an initial law as to a step. Return the states, and who is alive."""
    x, alive = list(x), ONE
    for i, own in by_coordinate(sides).items():
        x[i] = _brought_back(x[i], own)
        for side in own:
            if side.kind == ABSORBING:
                alive = select(_distance(side, x[i]) > 0, alive, 0)
                x[i] = select(_beyond(side, x[i]), side.bound, x[i])
    return x, alive


def _after(
    equation: Equation, system: System, after: tuple[BoundarySide, ...], stopping: Sequence[BoundarySide]
) -> tuple[list[Expr], Expr, dict[Expr, Expr]]:
    """Return the states at the end of a substep, who is alive then, and the new overshoots.
    after: the boundary at that time.
    stopping: the sides at which the volatility may vanish.
    """
    old, new, survives = entries(equation.x), entries(equation.variable.moved), system.alive
    overshoots: dict[Expr, Expr] = {}
    for i, own in by_coordinate(after).items():
        pairs = [pair for pair in zip(by_coordinate(system.boundary)[i], own, strict=True) if pair[0] in set(stopping)]
        overshoot = entries(overshoot_leaves(equation))[i]
        unstopped = lift(new[i] + overshoot) if pairs else new[i]
        result = _brought_back(unstopped, own), ZERO
        for earlier, side in pairs:
            result = truncated(equation, earlier, side.bound, unstopped, result)
            overshoots[overshoot] = select(system.alive, result[1], overshoot)
        new[i] = free = result[0]
        for earlier, side in zip(by_coordinate(system.boundary)[i], own, strict=True):
            if side.kind != ABSORBING:
                continue
            gap = _distance(earlier, old[i])
            rest = side.bound
            if _moves(side, system):  # so it can pass over a particle, which then rests where it is
                gap, rest = select(gap > 0, gap, 0), select(_beyond(side, old[i]), old[i], rest)
            crossed = _crosses(equation, side, gap, _distance(side, free))
            new[i] = select(crossed, apply("fma", free, 0, rest), new[i])  # a step that blew up stays a NaN
            survives = select(crossed, 0, survives)
    return [select(system.alive, moved, x) for moved, x in zip(new, old, strict=True)], survives, overshoots


def _moves(side: BoundarySide, system: System) -> bool:
    return any(node.op == "input" and node not in set(system.parameters) for node in walk([side.bound]))


def _crosses(equation: Equation, side: BoundarySide, first: Expr, last: Expr) -> Expr:
    """Decide whether a Brownian bridge between the distances `first` and `last` has touched the boundary.

    The chance is exp(-2 first last / variance). The last digits of one of the substep's own draws decide, as they are
    independent of the draw on every scale above a millionth. A fresh draw would cost as much as the whole step.
    """
    variance, draw = _bridge(equation, side.coordinate)
    # Opposite multipliers give u and 1 - u, so the chances of a coordinate's two sides add up.
    multiplier = side.inward * pow(_GOLDEN, 1 + side.coordinate, 2**32)
    return lift(first * last <= apply("spare", draw, multiplier) * (variance / 4))


def _bridge(equation: Equation, coordinate: int) -> tuple[Expr, Expr]:
    """Return a coordinate's variance over the substep, and a draw that moves it. Without idiosyncratic noise that draw
    is dB, so particles that move together cross together."""
    own, common = (entries(equation[driver].matrix[coordinate]) for driver in (IDIOSYNCRATIC, COMMON))
    own_rate, common_rate = (lift(sum(each * each for each in row)) for row in (own, common))
    if own_rate + common_rate is ZERO and _step_reads_noise(equation, coordinate):
        raise ModelError(
            "Absorb counts crossings between steps by the volatilities, but this model has noise only in its `step`: "
            "give `volatility` or `common_volatility` too"
        )

    def first_loaded(row: list[Expr], draws: list[Expr]) -> Expr:
        return next((draw for each, draw in zip(row, draws, strict=True) if not is_zero(each)), ZERO)

    draw = first_loaded(own, entries(equation[IDIOSYNCRATIC].draws))
    shared = first_loaded(common, entries(equation[COMMON].draws))
    return (own_rate + common_rate) * DT, draw if shared is ZERO else select(own_rate > 0, draw, shared)


def _step_reads_noise(equation: Equation, coordinate: int) -> bool:
    if equation.own_step is None:
        return False
    inputs = equation.step_inputs()
    return bool(degree([entries(equation.own_step)[coordinate]], [*entries(inputs["dW"]), *entries(inputs["dB"])]))
