"""The solver as `init` and `step`. Each step is a *round* on fresh paths.

It is retrospective approximation: Pasupathy, "On Choosing Parameters in Retrospective-Approximation Algorithms for
Stochastic Root Finding and Simulation Optimization". It climbs until the gradient is mostly noise. Then it enlarges
the grid, the population, the policy or the sample, if that would show more to gain. Last it averages the noise away.
"""

import math

import numpy as np

from .._episodes import Estimate
from .._errors import SimulationError
from .._free import placement
from .._free.policy import FreePolicy
from .._policies import Policy
from . import sizes, stages
from .ascent import DOUBT, Curvature, Objective, Prospect, climb, top_of_parabola
from .metric import metric_at
from .samples import Sample, Slope
from .state import NEGLIGIBLE, Aim, Round, State
from .task import Task

_STEPS_IN_A_ROUND = 4  # by then the population has moved, and the metric is stale
_WORTH_CLIMBING = 2.0  # times the noise. Below 1, a fit to the sample would make the policy worse
_TIDYING = 0.02  # of what was left before the last climb: what smoothing the policy may cost
_TRUSTED = 4.0  # a step that promises more than this many usual ones has met a stray path, and is shortened
_INEFFICIENCY = 1.5  # steps of 2 / k leave 4 / 3 of the noise of a plain mean, and more where Newton's step is short
_HELD = 0.25  # of the gain that the slope promises. A step to the top holds a half
_MOST_ROUNDS = 120  # for each unit of effort. The benchmarks take under 30
_MOST_RETREATS = 4


def init(task: Task) -> State:
    policy, (sample, baseline) = stages.narrowed(task.start), sizes.first(task)
    blocks = policy._layout.basis.outputs + 1 if isinstance(policy, FreePolicy) else 1
    return State(
        policy=policy,
        safe=policy,
        sample=sample,
        aim="climb",
        curvature=Curvature.unknown(blocks, len(policy.parameters)),
        baseline=baseline,
        spent=task.sampler.spent,
        limits=(task.effort, task.tolerance),
    )


def step(task: Task, state: State) -> State:
    sampler = task.sampler
    sampler.spent, sampler.last = state.spent, state.last
    try:
        state = {"enlarge": sizes.enlarge, "average": _average}.get(state.aim, _climb)(task, state)
    except SimulationError as error:
        state = _retreat(task, state, error)
    is_spent = sampler.spent > task.budget or len(state.history) >= _MOST_ROUNDS * max(task.effort, 1)
    aim = "spent" if is_spent and state.aim != "done" else state.aim
    return state._replace(aim=aim, spent=sampler.spent, last=sampler.last)


def resumed(task: Task, state: State) -> State:
    """A run that has ended goes on if it now may do more, or must."""
    effort, tolerance = state.limits
    if (state.aim == "spent" and task.effort > effort) or (state.aim == "done" and task.tolerance < tolerance):
        state = state._replace(aim="check")
    return state._replace(limits=(task.effort, task.tolerance))


def _retreat(task: Task, state: State, error: SimulationError) -> State:
    """A policy that was sound on its own sample has blown up on a fresh one."""
    if not state.history:
        raise error
    if state.retreats == _MOST_RETREATS:
        raise SimulationError(
            f"the policies that gain most blow up on some paths. Bound the action, or hold a finer grid. Last, {error}"
        )
    sample = state.sample._replace(steps=task.steps or 2 * state.sample.steps)
    return state.with_policy(state.safe)._replace(sample=sample, aim="climb", retreats=state.retreats + 1)


def _objective(task: Task, policy: Policy, sample: Sample) -> Objective:
    return lambda parameters: task.sampler.slope(policy.with_parameters(parameters), sample)


def _climb(task: Task, state: State) -> State:
    sampler, sample = task.sampler, state.sample
    found = sampler.survey(state.policy, sample, placement.POINTS)
    if (policy := stages.placed(state.policy, sampler.like.model, found)) is not state.policy:
        state = state.with_policy(policy)
    metric = metric_at(task, policy, sample, found)
    if state.history:
        most = _TIDYING * max(state.prospect.left + state.prospect.noise, 0)
        policy = policy.with_parameters(state.curvature.tidied(policy.parameters, metric, most))
    slope, cost = sampler.slope(policy, sample), sampler.last
    few = sample.after()._replace(paths=sizes.fewest(task)[1])
    curvature = state.curvature.probed(_objective(task, policy, few), policy.parameters, slope.gradient, metric)
    sampler.last = cost
    left, noise, _ = prospect = Prospect.of(slope.groups, metric, curvature)
    begun = Round(slope.value.estimate, slope.value.standard_error, left, *sample[:3])
    state = state._replace(policy=policy, safe=policy, sample=sample.after(), curvature=curvature, prospect=prospect)
    state = state._replace(history=(*state.history, begun))
    negligible = NEGLIGIBLE * state.allowance(task.tolerance)
    worth = max(_WORTH_CLIMBING * noise, negligible) if state.aim == "check" else -math.inf
    if left <= worth:
        return state._replace(aim="enlarge")
    objective, least = _objective(task, policy, sample), max(NEGLIGIBLE * noise, negligible / 2)
    end = climb(objective, policy.parameters, slope, metric, curvature, least, _STEPS_IN_A_ROUND)
    aim: Aim = "enlarge" if end.converged and end.gain <= worth else "check"
    state = state._replace(policy=policy.with_parameters(end.parameters), curvature=end.curvature, aim=aim)
    return sizes.fine_enough(task, state, few, begun.value + end.gain - state.baseline)


def _average(task: Task, state: State) -> State:
    """Newton's steps on ever fresh samples, each shorter than the last: Robbins and Monro, "A Stochastic Approximation
    Method". Every path then counts, where a climb goes over the same ones again."""
    policy, sample, prospects, returns = state.policy, state.sample, [], []
    metric, usual = metric_at(task, policy, sample), max(state.prospect.left, 0) + state.prospect.noise
    for count in range(state.averaged, state.averaged + _STEPS_IN_A_ROUND):
        slope = task.sampler.slope(policy, sample)
        move = state.curvature.step(metric, slope.gradient)
        promise = move @ slope.gradient / 2
        length = 2 / (count + 3) * (math.sqrt(_TRUSTED * usual / promise) if promise > _TRUSTED * usual else 1)
        length *= _share_that_gains(task, policy, sample, slope, length * move)
        policy, sample = policy.with_parameters(policy.parameters + length * move), sample.after()
        prospects.append(Prospect.of(slope.groups, metric, state.curvature))
        returns.append(slope.returns)
    value, (left, noise, _) = Estimate.of(np.concatenate(returns)), np.median(prospects, axis=0).tolist()
    history = (*state.history, Round(value.estimate, value.standard_error, left, *sample[:3]))
    state = state._replace(policy=policy, safe=state.policy, sample=sample, averaged=count + 1, history=history)
    allowed = state.allowance(task.tolerance)
    if left > _WORTH_CLIMBING * noise + allowed:  # the last check was lucky
        return state._replace(aim="climb")
    if max(left, _INEFFICIENCY * noise / state.averaged) > allowed:
        return state
    return state._replace(aim="spent" if state.unmet else "done")


def _share_that_gains(task: Task, policy: Policy, sample: Sample, slope: Slope, move: np.ndarray) -> float:
    """Where the value is far more curved than the metric knows, each step would overshoot by more than the last."""
    rise, moved = float(move @ slope.gradient), policy.with_parameters(policy.parameters + move)
    change = Estimate.of(task.sampler.returns(moved, sample) - slope.returns)
    if change.estimate + DOUBT * change.standard_error >= _HELD * rise:
        return 1.0
    return top_of_parabola(change.estimate, rise)
