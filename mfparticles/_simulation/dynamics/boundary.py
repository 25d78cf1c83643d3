"""Keep particles within their walls. It turns a step whose actions are settled into another, under any scheme.

A substep runs between the walls at its two times. Both see the law at its start, as the coefficients do.

Reflection folds the new state back at the wall: Bossy, Gobet and Talay, "A symmetrized Euler scheme for an efficient
approximation of reflected diffusions". Absorption takes the path within a substep as a Brownian bridge: Gobet, "Weak
approximation of killed diffusion using Euler schemes". Each has weak order 1. Where the volatility vanishes at a
reflecting wall, `truncation.py` takes the place of the fold.
"""

import dataclasses
import math
from collections.abc import Iterable, Sequence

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
from .system import System
from .truncation import overshoot_leaves, truncated, truncating
from .walls import ABSORBED, ABSORBING, ALIVE, LOWER, PERIODIC, REFLECTING, UPPER, Wall, by_coordinate

_ORDER_CHECK = FiniteCheck("walls", leaf("walls check"))
_GOLDEN = 0x9E3779B9  # 2^32 over the golden ratio: the multiplier that spreads neighbouring numbers most evenly


def bounded(step: Step, system: System, *, continued: bool, continuable: bool) -> Step:
    """continued: the run goes on from a `Law` that an earlier one left. It supplies `ALIVE` too, and its states include
        their overshoots.
    continuable: the overshoots are recorded, so that another run can go on from this one.
    """
    walls = system.walls
    moved_on = replaced([wall.bound for wall in walls], {TIME: END})
    later = tuple(wall._replace(bound=bound) for wall, bound in zip(walls, moved_on, strict=True))
    stopping = truncating(next(stage.equation for stage in step.stages() if stage.equation), walls)
    overshoot = entries(overshoot_leaves(system.equation))

    def confined(stage: Stage) -> Stage:
        if not (equation := stage.equation):
            return stage
        x, alive, overshoots = _after(equation, system, later, stopping)
        stage = stage.defining(pair_up(equation.variable.moved, x))
        counted = {**overshoots, **_counted(system, alive), **_in_order(later)}
        return stage._replace(assignments={**stage.assignments, **counted})

    def placed(trial: Graph) -> Assignments:
        """A model need have no meaning beyond its walls."""
        assert anywhere
        moved = zip(_at_start(entries(trial), later)[0], entries(system.x), strict=True)
        return anywhere(shaped([select(system.alive, new, old) for new, old in moved], system.state))

    anywhere, step = step.placed, dataclasses.replace(step.with_stages(confined), placed=placed)
    drawn, *rest = step.phases.start
    if continued:
        x, alive = entries(system.x), system.alive
        for wall in stopping:
            x[wall.coordinate] = select(_beyond(wall, x[wall.coordinate]), wall.bound, x[wall.coordinate])
        step = dataclasses.replace(step, inputs=step.inputs._replace(by_particle=[*entries(system.x), ALIVE]))
    else:
        x, alive = _at_start(entries(system.x), walls)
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


def _in_order(walls: tuple[Wall, ...]) -> dict[Expr, Expr]:
    sound = [abs(wall.bound) < math.inf for wall in walls]
    sound += [pair[0].bound < pair[1].bound for pair in by_coordinate(walls).values() if len(pair) == 2]
    return {_ORDER_CHECK.state: _ORDER_CHECK.state + select(_all(sound), 0, math.nan)}


def _recording(step: Step, system: System) -> Step:
    """With the walls at each recorded time, and who is absorbed."""
    places = {}
    for kind, inward in ((fields.LOWER_WALL, LOWER), (fields.UPPER_WALL, UPPER)):
        if side := {wall.coordinate: wall.bound for wall in system.walls if wall.inward == inward}:
            bounds = [side.get(i, lift(-inward * math.inf)) for i in range(system.x.size)]
            places[Field(kind)] = shaped(bounds, system.state)
    outputs = {field: records.holder(field, system.state) for field in places}
    if system.alive is ALIVE:
        outputs[Field(fields.ABSORBED)] = ABSORBED
        outputs |= {Field(fields.ALIVE): ALIVE} if Field(fields.SNAPSHOTS) in step.outputs else {}
    observe = [*step.phases.observe, Stage({**records.assign(places), **_in_order(system.walls)})]
    return dataclasses.replace(
        step,
        phases=step.phases._replace(observe=observe),
        outputs={**step.outputs, **outputs},
        checks=[_ORDER_CHECK, *step.checks],
    )


def _all(conditions: Iterable[Expr]) -> Expr:
    return lift(math.prod(conditions))


def _inside(wall: Wall, x: Expr) -> Expr:
    """How far."""
    return lift(x - wall.bound if wall.inward == LOWER else wall.bound - x)


def _beyond(wall: Wall, x: Expr) -> Expr:
    return x < wall.bound if wall.inward == LOWER else x > wall.bound


def _wrapped(x: Expr, low: Expr, high: Expr) -> Expr:
    """Rounding can leave a state on the wrong side of the seam, which is the same point."""
    x = x - (high - low) * apply("floor", (x - low) / (high - low))
    return select(x < low, low, select(x >= high, low, x))


def _folded(x: Expr, walls: Sequence[Wall]) -> Expr:
    """Between two mirrors the images repeat with twice their distance, so a step of any length ends inside."""
    wall = walls[0]
    if len(walls) == 2:
        period = 2 * (walls[1].bound - wall.bound)
        x = x + -period * apply("rint", (x - wall.bound) / period)
    x = select(_beyond(wall, x), 2 * wall.bound - x, x)
    return select(_beyond(walls[1], x), walls[1].bound, x) if len(walls) == 2 else x  # beyond by rounding only


def _turned(x: Expr, walls: Sequence[Wall]) -> Expr:
    """Under all of a coordinate's walls that do not absorb."""
    if walls[0].kind == PERIODIC:
        return _wrapped(x, walls[0].bound, walls[1].bound)
    mirrors = [wall for wall in walls if wall.kind == REFLECTING]
    return _folded(x, mirrors) if mirrors else x


def _at_start(x: list[Expr], walls: tuple[Wall, ...]) -> tuple[list[Expr], Expr]:
    """The walls act on the far tail of an initial law as they would on a step."""
    x, alive = list(x), ONE
    for i, own in by_coordinate(walls).items():
        x[i] = _turned(x[i], own)
        for wall in own:
            if wall.kind == ABSORBING:
                alive = select(_inside(wall, x[i]) > 0, alive, 0)
                x[i] = select(_beyond(wall, x[i]), wall.bound, x[i])
    return x, alive


def _after(
    equation: Equation, system: System, after: tuple[Wall, ...], stopping: Sequence[Wall]
) -> tuple[list[Expr], Expr, dict[Expr, Expr]]:
    """The states at the end of a substep, when the walls are `after`; who is alive then; and the new overshoots.

    stopping: the walls at which the volatility may vanish.
    """
    old, new, survives = entries(equation.x), entries(equation.variable.moved), system.alive
    overshoots: dict[Expr, Expr] = {}
    for i, own in by_coordinate(after).items():
        pairs = [pair for pair in zip(by_coordinate(system.walls)[i], own, strict=True) if pair[0] in set(stopping)]
        overshoot = entries(overshoot_leaves(equation))[i]
        unstopped = lift(new[i] + overshoot) if pairs else new[i]
        result = _turned(unstopped, own), ZERO
        for earlier, wall in pairs:
            result = truncated(equation, earlier, wall.bound, unstopped, result)
            overshoots[overshoot] = select(system.alive, result[1], overshoot)
        new[i] = free = result[0]
        for earlier, wall in zip(by_coordinate(system.walls)[i], own, strict=True):
            if wall.kind != ABSORBING:
                continue
            gap = _inside(earlier, old[i])
            rest = wall.bound
            if _moves(wall, system):  # so it can pass over a particle, which then rests where it is
                gap, rest = select(gap > 0, gap, 0), select(_beyond(wall, old[i]), old[i], rest)
            crossed = _crosses(equation, wall, gap, _inside(wall, free))
            new[i] = select(crossed, apply("fma", free, 0, rest), new[i])  # a step that blew up stays a NaN
            survives = select(crossed, 0, survives)
    return [select(system.alive, moved, x) for moved, x in zip(new, old, strict=True)], survives, overshoots


def _moves(wall: Wall, system: System) -> bool:
    return any(node.op == "input" and node not in set(system.parameters) for node in walk([wall.bound]))


def _crosses(equation: Equation, wall: Wall, first: Expr, last: Expr) -> Expr:
    """Whether a bridge has met the wall, from these two distances. Its chance is exp(-2 first last / variance).

    It is decided by the last digits of one of the substep's own draws. They are independent of the draw on every scale
    above a millionth, and a fresh draw would cost as much as the whole step.
    """
    variance, draw = _bridge(equation, wall.coordinate)
    # Opposite multipliers give u and 1 - u, so the chances of a coordinate's two walls add up.
    multiplier = wall.inward * pow(_GOLDEN, 1 + wall.coordinate, 2**32)
    return lift(first * last <= apply("spare", draw, multiplier) * (variance / 4))


def _bridge(equation: Equation, coordinate: int) -> tuple[Expr, Expr]:
    """A coordinate's variance over the substep, and a draw that moves it. Without own noise that is dB, so particles
    which move together cross together."""
    own, common = (entries(equation[driver].matrix[coordinate]) for driver in (IDIOSYNCRATIC, COMMON))
    own_rate, common_rate = (lift(sum(each * each for each in row)) for row in (own, common))
    if own_rate + common_rate is ZERO and _has_own_noise(equation, coordinate):
        raise ModelError(
            "Absorb counts crossings between steps by the volatilities, but this model has noise only in its `step`: "
            "give `volatility` or `common_volatility` too"
        )

    def first_loaded(row: list[Expr], draws: list[Expr]) -> Expr:
        return next((draw for each, draw in zip(row, draws, strict=True) if not is_zero(each)), ZERO)

    draw, shared = (
        first_loaded(own, entries(equation[IDIOSYNCRATIC].draws)),
        first_loaded(common, entries(equation[COMMON].draws)),
    )
    return (own_rate + common_rate) * DT, draw if shared is ZERO else select(own_rate > 0, draw, shared)


def _has_own_noise(equation: Equation, coordinate: int) -> bool:
    """Whether the model's own step reads any."""
    if equation.own_step is None:
        return False
    inputs = equation.step_inputs()
    return bool(degree([entries(equation.own_step)[coordinate]], [*entries(inputs["dW"]), *entries(inputs["dB"])]))
