"""The steps, the particles and the paths: where they start, and when they grow."""

import math
from collections.abc import Iterator

from .._episodes import Estimate
from .._errors import SimulationError
from .._free.policy import FreePolicy
from . import stages
from .ascent import Prospect
from .metric import metric_at
from .samples import GROUPS, Sample
from .state import NEGLIGIBLE, State
from .task import Task

_FIRST_STEPS, _MOST_STEPS, _MOST_PARTICLES = 16, 2**12, 2**14
# The first particles and paths. A population of N biases the feedback by 1 / N, and so the value by 1 / N^2.
_UNDER_COMMON_NOISE, _WITH_PAIRS, _OTHERWISE = (64, 128), (64, 16), (256, GROUPS)
_FOR_A_FAMILY = 4  # times those paths. Its steps are cheap, and with few parameters chance has more say in each check
_BASELINE_PATHS = 256  # at most. The gain only scales the tolerance
_COARSE = 0.05  # of the gain: the most that halving the grid's intervals may change the value by
_CALMER = 4.0  # a grid that cuts the noise by this much was so coarse that its steps were unstable
_SIGNIFICANT = 2.0  # standard errors
_NEAR = 16  # allowances. With less noise than that, the value is quadratic enough for steps without a line search
_MOST_GROWTH, _LEAST_GROWTH = 8, 1.5  # of the paths. They overshoot what is wanted by the second, too
_STEPS_WITH_PATHS = 64  # up to here the grid grows with the paths unasked, since noise would hide its error
_GRADIENTS_AHEAD = 24  # that the budget must have room for at new sizes: to climb, to check and to average
_AMPLE_ROOM = 12  # beyond which sizes are compared on more paths: two grids do not share the particles' own noise
_LEAST_ROOM = 0.3  # below which it does not even look at larger sizes


def fewest(task: Task) -> tuple[int, int]:
    """Particles and paths."""
    pairs = task.sampler.like.model.interactions
    return _UNDER_COMMON_NOISE if task.needs.common_noise else _WITH_PAIRS if pairs else _OTHERWISE


def first(task: Task) -> tuple[Sample, float]:
    """With the baseline there. A stiff model starts on the first grid on which it does not blow up."""
    (particles, paths), is_free = fewest(task), isinstance(task.start, FreePolicy)
    sample = Sample(task.steps or _FIRST_STEPS, task.particles or particles, paths * (1 if is_free else _FOR_A_FAMILY))
    while True:
        try:
            return sample, _baseline(task, sample)
        except SimulationError as error:
            if task.steps or sample.steps >= _MOST_STEPS:
                hint = ". A free policy starts near a = 0: if the model cannot take that, bound the action" * is_free
                raise SimulationError(f"the starting policy cannot be simulated: {error}{hint}") from None
            sample = sample._replace(steps=4 * sample.steps)


def fine_enough(task: Task, state: State, sample: Sample, gain: float) -> State:
    """A strong feedback overshoots on a coarse grid, and a climb would then learn the grid and not the model."""
    if task.steps or sample.steps >= _MOST_STEPS:
        return state
    grids = sample.steps, 2 * sample.steps
    coarse, fine = (task.sampler.returns(state.policy, sample._replace(steps=steps), grids[1]) for steps in grids)
    change = Estimate.of(fine - coarse)
    if abs(change.estimate) > max(_COARSE * abs(gain), 2 * _SIGNIFICANT * change.standard_error):
        return _moved_to(task, state, state.sample._replace(steps=grids[1]))
    return state


def enlarge(task: Task, state: State) -> State:
    """Each larger size is compared on the same common noise, which leaves little noise in the difference."""
    sampler, allowed, cost = task.sampler, state.allowance(task.tolerance), task.sampler.last
    more = int(min(max(_room(task, cost) / _AMPLE_ROOM, 1), _MOST_GROWTH))
    sample = state.sample._replace(paths=more * state.sample.paths)
    metric, fresh = metric_at(task, state.policy, sample), sample.after().first_path
    here = sampler.slope(state.policy, sample, 2 * sample.steps).groups
    base, doubt, unmet = Prospect.of(here, metric, state.curvature), 0.0, False
    # What more paths would gain. Far from the top the gradient has heavy tails, and chance alone can favour a size.
    is_far = state.prospect.noise > _NEAR * allowed and _room(task, cost) >= _AMPLE_ROOM
    by_paths = state.prospect.noise if is_far else 0.0
    for larger in _larger(task, state):
        if _room(task, cost) < _LEAST_ROOM:
            unmet = True
            break
        there = sampler.slope(larger.policy, larger.sample._replace(paths=sample.paths), 2 * sample.steps).groups
        if larger.policy is state.policy:
            excess, _, error = Prospect.of(there - here, metric, state.curvature)
            is_calmer = base.noise > max(_CALMER * Prospect.of(there, metric, state.curvature).noise, allowed)
            doubt = error if larger.sample.steps > sample.steps else doubt
        else:  # its new parameters must gain more than their own noise costs
            found = Prospect.of(there, metric_at(task, larger.policy, sample), larger.curvature)
            excess, error, is_calmer = found.left - base.left, max(found.noise - base.noise, 0) / _SIGNIFICANT, False
        rival = by_paths if larger.sample.steps == sample.steps else 0.0
        if is_calmer or excess > max(_SIGNIFICANT * error, NEGLIGIBLE * allowed, rival):
            if _room(task, sampler.last / more) >= 1:
                return _moved_to(task, larger, larger.sample._replace(first_path=fresh))
            unmet = unmet or excess > allowed
    sampler.last = cost
    return _with_enough_paths(task, state._replace(sample=state.sample._replace(first_path=fresh), unmet=unmet), doubt)


def _with_enough_paths(task: Task, state: State, doubt: float) -> State:
    """Enough to average, and to have seen the grid's error. `doubt` is the standard error of that."""
    sample, allowed, room = state.sample, state.allowance(task.tolerance), _room(task, task.sampler.last)
    noise = max(doubt, state.prospect.noise / _NEAR)
    growth = min(_MOST_GROWTH, _LEAST_GROWTH * noise / allowed if allowed else math.inf, room)
    if noise <= allowed or growth < _LEAST_GROWTH:
        return state._replace(aim="average", averaged=0)
    finer = not task.steps and sample.steps < _STEPS_WITH_PATHS and room > 2 * growth
    paths = GROUPS * math.ceil(sample.paths * growth / GROUPS)
    return _moved_to(task, state, sample._replace(steps=sample.steps * (1 + finer), paths=paths))


def _room(task: Task, cost: float) -> float:
    """By what factor a gradient of this cost may grow."""
    return (task.budget - task.sampler.spent) / (_GRADIENTS_AHEAD * cost)


def _larger(task: Task, state: State) -> Iterator[State]:
    """The same feedback at each size that may grow."""
    sample = state.sample
    if not task.steps and sample.steps < _MOST_STEPS:
        yield state._replace(sample=sample._replace(steps=2 * sample.steps))
    if (wider := stages.widened(state.policy, task.start)) is not state.policy:
        yield state.with_policy(wider)
    matters = task.needs.reads_law and task.sampler.like.particles
    if matters and not task.particles and sample.particles < _MOST_PARTICLES:
        yield state._replace(sample=sample._replace(particles=2 * sample.particles))


def _moved_to(task: Task, state: State, sample: Sample) -> State:
    try:
        return state._replace(sample=sample, aim="climb", baseline=_baseline(task, sample))
    except SimulationError:  # the start blows up on these paths, which says nothing against the present policy
        return state._replace(sample=sample, aim="climb")


def _baseline(task: Task, sample: Sample) -> float:
    sample = sample._replace(paths=min(sample.paths, _BASELINE_PATHS))
    start = float(task.sampler.returns(stages.narrowed(task.start), sample).mean())
    try:
        return start if stages.is_blank(task.start) else min(start, float(task.sampler.returns(None, sample).mean()))
    except SimulationError:
        return start
