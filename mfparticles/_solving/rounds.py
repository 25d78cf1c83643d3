"""The solver as `init` and `step`. Each step is a *round* on fresh paths.

It is retrospective approximation: Pasupathy, "On Choosing Parameters in Retrospective-Approximation Algorithms for
Stochastic Root Finding and Simulation Optimization". It climbs until the gradient is mostly noise. Then it asks whether
a finer grid, more particles or a richer policy would show more to gain, and if not, whether the noise needs more paths.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._episodes import Estimate
from .._errors import SimulationError
from .._free import placement
from .._free.policy import FreePolicy
from .._policies import Policy
from .._survey import Survey
from . import stages
from .ascent import Curvature, Objective, Prospect, climb
from .metric import FamilyMetric, FreeMetric, Metric
from .samples import GROUPS, Sample
from .state import Aim, Round, State, Task

_FIRST_STEPS, _MOST_STEPS, _MOST_PARTICLES = 16, 2**12, 2**14
# The first particles and paths. A population of N biases the feedback by 1 / N, and so the value by 1 / N^2.
_UNDER_COMMON_NOISE, _WITH_PAIRS, _OTHERWISE = (64, 128), (64, 16), (256, GROUPS)
_FOR_A_FAMILY = 4  # times those paths. Its steps are cheap, and with few parameters chance has more say in each check
_BASELINE_PATHS = 256  # at most. The gain only scales the tolerance
_STEPS_IN_A_ROUND = 4  # of L-BFGS. By then the population has moved, and the metric is stale
_WORTH_CLIMBING = 2.0  # times the noise. Below 1, a fit to the sample would make the policy worse
_NEGLIGIBLE = (
    0.25  # of the allowance. An error of first order has a quarter of its regret between one size and twice it
)
_COARSE = 0.05  # of the gain: the most that halving the grid's intervals may change the value by
_TIDYING = 0.02  # of what was left before the last climb: what smoothing the policy may cost
_CALMER = 4.0  # a grid that cuts the noise by this much was so coarse that its steps were unstable
_MOST_GROWTH, _LEAST_GROWTH = 8, 1.5  # of the paths. The noise is aimed below the allowance by the second, too
_STEPS_WITH_PATHS = 64  # up to here the grid grows with the paths unasked, since noise would hide its error
_GRADIENTS_AHEAD = (
    24  # that new sizes need, to climb, to check and to average. They are not taken unless the budget has room
)
_LEAST_ROOM = 0.3  # below which it does not even look at larger sizes
_SIGNIFICANT = 2.0  # standard errors
_NEAR = 16  # allowances. With less noise than that, the value is quadratic enough for steps without a line search
_TRUSTED = 4.0  # a step that promises more than this many usual ones has met a stray path, and is shortened
_INEFFICIENCY = 1.5  # steps of 2 / k leave 4 / 3 of the noise of a plain mean, and more where Newton's step is short
_MOST_ROUNDS = 120  # for each unit of effort. The benchmarks take under 30
_DAMPING = 1e-3  # the weight of two points of a survey
_DAMPING_BY_PATH = 0.3  # under common noise, where a whole path is one point for the law


def init(task: Task) -> State:
    """A stiff model starts on the first grid on which it does not blow up."""
    policy, (particles, paths) = stages.narrowed(task.start), _first_sizes(task)
    sample = Sample(
        task.steps or _FIRST_STEPS,
        task.particles or particles,
        paths * (1 if isinstance(policy, FreePolicy) else _FOR_A_FAMILY),
    )
    while True:
        try:
            baseline = _baseline(task, sample)
            break
        except SimulationError:
            if task.steps or sample.steps >= _MOST_STEPS:
                raise
            sample = sample._replace(steps=4 * sample.steps)
    blocks = policy._layout.basis.outputs + 1 if isinstance(policy, FreePolicy) else 1
    return State(
        policy=policy,
        sample=sample,
        aim="climb",
        curvature=Curvature.unknown(blocks, len(policy.parameters)),
        prospect=Prospect(0.0, 0.0, 0.0),
        averaged=0,
        unmet=False,
        baseline=baseline,
        spent=task.sampler.spent,
        last=0.0,
        limits=(task.effort, task.tolerance),
        history=(),
    )


def step(task: Task, state: State) -> State:
    sampler = task.sampler
    sampler.spent, sampler.last = state.spent, state.last
    state = {"enlarge": _enlarge, "average": _average}.get(state.aim, _climb)(task, state)
    if state.aim != "done" and (
        sampler.spent > task.budget or len(state.history) >= _MOST_ROUNDS * max(task.effort, 1)
    ):
        state = state._replace(aim="spent")
    return state._replace(spent=sampler.spent, last=sampler.last)


def resumed(task: Task, state: State) -> State:
    """A run that has ended goes on if it now may do more, or must."""
    effort, tolerance = state.limits
    if (state.aim == "spent" and task.effort > effort) or (state.aim == "done" and task.tolerance < tolerance):
        state = state._replace(aim="check")
    return state._replace(limits=(task.effort, task.tolerance))


def left_to_gain(task: Task, state: State) -> Estimate:
    prospect = Prospect.of(task.sampler.slope(state.policy, state.sample).groups, _metric(task, state), state.curvature)
    return Estimate(prospect.left, prospect.standard_error)


def _first_sizes(task: Task) -> tuple[int, int]:
    pairs = task.sampler.like.model.interactions
    return _UNDER_COMMON_NOISE if task.needs.common_noise else _WITH_PAIRS if pairs else _OTHERWISE


def _baseline(task: Task, sample: Sample) -> float:
    sample = sample._replace(paths=min(sample.paths, _BASELINE_PATHS))
    start = float(task.sampler.returns(stages.narrowed(task.start), sample).mean())
    try:
        return start if stages.is_blank(task.start) else min(start, float(task.sampler.returns(None, sample).mean()))
    except SimulationError:
        return start


def _metric(task: Task, state: State, found: Survey | None = None) -> Metric:
    policy, sample = state.policy, state.sample
    found = found or task.sampler.survey(policy, sample, placement.POINTS)
    if not isinstance(policy, FreePolicy):
        return FamilyMetric(found, policy.parameters, task.sampler.like.model.temperature)
    damping = _DAMPING + _DAMPING_BY_PATH / sample.paths * task.needs.common_noise
    return FreeMetric(found, policy._layout, policy.parameters, damping)


def _objective(task: Task, policy: Policy, sample: Sample) -> Objective:
    return lambda parameters: task.sampler.slope(policy.with_parameters(parameters), sample)


def _climb(task: Task, state: State) -> State:
    sample, found = state.sample, task.sampler.survey(state.policy, state.sample, placement.POINTS)
    if (policy := stages.placed(state.policy, task.sampler.like.model, found)) is not state.policy:
        state = state.with_policy(policy)
    metric = _metric(task, state, found)
    if state.history:
        most = _TIDYING * max(state.prospect.left + state.prospect.noise, 0)
        policy = policy.with_parameters(state.curvature.tidied(policy.parameters, metric, most))
        state = state._replace(policy=policy)
    slope = task.sampler.slope(policy, sample)
    few, cost = sample.after()._replace(paths=_first_sizes(task)[1]), task.sampler.last
    curvature = state.curvature.probed(_objective(task, policy, few), policy.parameters, slope.gradient, metric)
    task.sampler.last = cost
    left, noise, _ = prospect = Prospect.of(slope.groups, metric, curvature)
    begun = Round(slope.value.estimate, slope.value.standard_error, left, *sample[:3])
    state = state._replace(
        sample=sample.after(), curvature=curvature, prospect=prospect, history=(*state.history, begun)
    )
    negligible = _NEGLIGIBLE * state.allowance(task.tolerance)
    worth = max(_WORTH_CLIMBING * noise, negligible) if state.aim == "check" else -math.inf
    if left <= worth:
        return state._replace(aim="enlarge")
    objective, least = _objective(task, policy, sample), max(_NEGLIGIBLE * noise, negligible / 2)
    end = climb(objective, policy.parameters, slope, metric, curvature, least, _STEPS_IN_A_ROUND)
    aim: Aim = "enlarge" if end.converged and end.gain <= worth else "check"
    state = state._replace(policy=policy.with_parameters(end.parameters), curvature=end.curvature, aim=aim)
    if _is_too_coarse(task, state.policy, few, begun.value + end.gain - state.baseline):
        return _moved_to(task, state, state.sample._replace(steps=2 * sample.steps))
    return state


def _is_too_coarse(task: Task, policy: Policy, sample: Sample, gain: float) -> bool:
    """A strong feedback overshoots on a coarse grid, and a climb would then learn the grid and not the model."""
    if task.steps or sample.steps >= _MOST_STEPS:
        return False
    try:
        coarse, fine = (
            task.sampler.returns(policy, sample._replace(steps=k * sample.steps), 2 * sample.steps) for k in (1, 2)
        )
    except SimulationError:
        return True
    change = Estimate.of(fine - coarse)
    return abs(change.estimate) > max(_COARSE * abs(gain), 2 * _SIGNIFICANT * change.standard_error)


def _larger(task: Task, state: State) -> Iterator[State]:
    """The same feedback at each size that may grow."""
    sample = state.sample
    if not task.steps and sample.steps < _MOST_STEPS:
        yield state._replace(sample=sample._replace(steps=2 * sample.steps))
    if (wider := stages.widened(state.policy, task.start)) is not state.policy:
        yield state.with_policy(wider)
    if (
        not task.particles
        and task.needs.reads_law
        and task.sampler.like.particles
        and sample.particles < _MOST_PARTICLES
    ):
        yield state._replace(sample=sample._replace(particles=2 * sample.particles))


def _enlarge(task: Task, state: State) -> State:
    """Each larger size is compared on the same common noise, which leaves little noise in the difference."""
    sampler, sample, noise, allowed = task.sampler, state.sample, state.prospect.noise, state.allowance(task.tolerance)
    metric, cost, doubt = _metric(task, state), sampler.last, 0.0
    here = sampler.slope(state.policy, sample, 2 * sample.steps).groups
    base, state = Prospect.of(here, metric, state.curvature), state._replace(sample=sample.after())

    def room() -> float:
        """By what factor the work of a gradient may grow."""
        return (task.budget - sampler.spent) / (_GRADIENTS_AHEAD * cost)

    unmet = False
    for larger in _larger(task, state._replace(sample=sample)):
        if room() < _LEAST_ROOM:
            unmet = True
            break
        there = sampler.slope(larger.policy, larger.sample, 2 * sample.steps).groups
        if larger.policy is state.policy:
            excess, _, error = Prospect.of(there - here, metric, state.curvature)
            calmer = base.noise > max(_CALMER * Prospect.of(there, metric, state.curvature).noise, allowed)
            doubt = error if larger.sample.steps > sample.steps else doubt
        else:
            found = Prospect.of(there, _metric(task, larger), larger.curvature)
            excess, error, calmer = found.left - base.left, max(found.noise - base.noise, 0) / _SIGNIFICANT, False
        if calmer or excess > max(_SIGNIFICANT * error, _NEGLIGIBLE * allowed):
            if sampler.last <= room() * cost:
                return _moved_to(task, larger, larger.sample.after())
            unmet = unmet or excess > allowed
    sampler.last = cost
    wanted = max(doubt, noise / _NEAR) / allowed if allowed else math.inf if noise else 0
    if wanted > 1 and (growth := min(_MOST_GROWTH, _LEAST_GROWTH * wanted, room())) >= _LEAST_GROWTH:
        finer = not task.steps and sample.steps < _STEPS_WITH_PATHS and room() > 2 * growth
        paths = GROUPS * math.ceil(sample.paths * growth / GROUPS)
        return _moved_to(task, state, state.sample._replace(steps=sample.steps * (1 + finer), paths=paths))
    return state._replace(aim="average", averaged=0, unmet=unmet)


def _average(task: Task, state: State) -> State:
    """Newton's steps on ever fresh samples, each shorter than the last: Robbins and Monro, "A Stochastic Approximation
    Method". Every path then counts, where a climb goes over the same ones again."""
    policy, sample, metric, prospects, returns = state.policy, state.sample, _metric(task, state), [], []
    before, (left, noise, _) = policy, state.prospect
    for count in range(state.averaged, state.averaged + _STEPS_IN_A_ROUND):
        try:
            slope = task.sampler.slope(policy, sample)
        except SimulationError:
            if policy is before:
                raise
            policy = before
            continue
        finally:
            sample = sample.after()
        move = state.curvature.step(metric, slope.gradient)
        trusted = min(1, _TRUSTED * (max(left, 0) + noise) / max(move @ slope.gradient / 2, 1e-300))
        before, policy = policy, policy.with_parameters(policy.parameters + 2 / (count + 3) * math.sqrt(trusted) * move)
        prospects.append(Prospect.of(slope.groups, metric, state.curvature))
        returns.append(slope.returns)
    value, (left, noise, _) = Estimate.of(np.concatenate(returns)), np.median(prospects, axis=0).tolist()
    history = (*state.history, Round(value.estimate, value.standard_error, left, *sample[:3]))
    state = state._replace(policy=policy, sample=sample, averaged=count + 1, history=history)
    if left > _WORTH_CLIMBING * noise + (allowed := state.allowance(task.tolerance)):  # the last check was lucky
        return state._replace(aim="climb")
    if _INEFFICIENCY * noise / state.averaged > allowed:
        return state
    return state._replace(aim="spent" if state.unmet else "done")


def _moved_to(task: Task, state: State, sample: Sample) -> State:
    try:
        return state._replace(sample=sample, aim="climb", baseline=_baseline(task, sample))
    except SimulationError:  # the start blows up on these paths, which says nothing against the present policy
        return state._replace(sample=sample, aim="climb")
