"""The solver's result, on paths that have had no say in the policy or in when to stop."""

import numpy as np

from .._episodes import Estimate
from .._errors import SimulationError
from . import sizes, stages
from .ascent import Prospect
from .metric import metric_at
from .result import Solution
from .samples import GROUPS
from .state import Round, State
from .task import Task

_MORE_PARTICLES = 4  # than in the climb: the value's bias is 1 / N, where the policy's regret is 1 / N^2
_WITH_PAIRS = 2  # in place of that, since their cost grows with the square
_LEAST_PATHS = 4  # times the first ones. At 32 paths a standard error is itself good to an eighth
_SHARE_FOR_LEFT = 0.02  # of the budget, at the cost of the last gradient. With units it costs up to five times that
_OVER = 4  # allowances. What is left beyond that, by two standard errors, is not passed off as converged


def judged(task: Task, state: State, paths: int | None) -> Solution:
    sampler, policy, sample = task.sampler, state.policy, state.sample.after()
    whole = stages.widened(policy, task.start)
    left = _left_to_gain(task, state if whole is policy else state.with_policy(whole))
    is_near = left.estimate - 2 * left.standard_error <= _OVER * state.allowance(task.tolerance)
    more = _WITH_PAIRS if sampler.like.model.interactions else _MORE_PARTICLES
    more = more if task.needs.reads_law and not task.particles else 1
    paths = paths or max(_LEAST_PATHS * sizes.fewest(task)[1], sample.paths // more)
    sample, fine = sample._replace(particles=more * sample.particles, paths=paths), 2 * sample.steps
    returns, finer = (sampler.returns(policy, sample._replace(steps=steps), fine) for steps in (sample.steps, fine))
    try:
        gain = Estimate.of(returns - sampler.returns(stages.narrowed(task.start), sample, fine))
    except SimulationError:
        gain = None
    return Solution(
        policy=whole,
        value=Estimate.of(returns),
        gain=gain,
        grid_error=Estimate.of(2 * (finer - returns)),  # Richardson's rule, for an error of first order
        left=left,
        converged=state.aim == "done" and is_near,
        steps=sample.steps,
        scheme=sampler.like.scheme,
        particles=sampler.like.particles and sample.particles,
        history=dict(zip(Round._fields, map(np.array, zip(*state.history, strict=True)), strict=True)),
    )


def _left_to_gain(task: Task, state: State) -> Estimate:
    share = min(1, _SHARE_FOR_LEFT * task.budget / state.last)
    sample = state.sample._replace(paths=GROUPS * max(1, round(share * state.sample.paths / GROUPS)))
    slope, metric = task.sampler.slope(state.policy, sample), metric_at(task, state.policy, state.sample)
    prospect = Prospect.of(slope.groups, metric, state.curvature)
    return Estimate(prospect.left, prospect.standard_error)
