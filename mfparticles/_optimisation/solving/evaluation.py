"""Evaluate the solver's result on paths that chose neither the policy nor when to stop, and advise the user."""

import numpy as np

from ..._storage.episodes import Estimate
from ..._support.errors import SimulationError
from ..parts.acceptance import loses, paired_gain
from . import sizes
from .result import Solution
from .state import Cause, Round, SolverState
from .task import SolverTask

_LEAST_PATHS = 32  # With so many, a standard error is itself accurate to an eighth
_CAUSES: dict[Cause, str] = {
    "sampling": "The paths are too few to fit the policy more closely.",
    "error": "The paths are too few to tell what another form of feedback could gain. That happens where the action "
    "steers the noise, or where no control is nearly the best. The gap may be larger by its standard error.",
    "grid": "The grid of {steps:,} steps is too coarse.",
    "particles": "The population of {particles:,} is too small to stand for an infinite one.",
    "steps": "The policy was still improving.",
    "stiffness": "The problem is stiff: the value is far more curved than the action's own cost, as under a steep "
    "penalty or where the action is nearly free. So the gap is overstated, and is only an upper bound.",
}
_REMEDIES: dict[Cause, str] = {
    "particles": "If you mean a finite population, hold `particles`.",
    "grid": "If you mean a discrete-time problem, hold `steps`.",
    "error": "A larger `tolerance` can be confirmed.",
    "stiffness": "A softer penalty, or a small quadratic cost of the action, would help.",
    "form": "A larger `size` of the `FreePolicy` may help.",
}


def solution_of(task: SolverTask, state: SolverState, paths: int | None) -> Solution:
    """Evaluate the best policy of a run that has ended. If these paths show the start to be better, the start is the
    result, and its optimality gap is then no larger than the one that the last check found."""
    assert state.verdict
    sampler, policy = task.sampler, state.best.point
    sample = sizes.more_particles(task, state.sample)
    sample = sample if task.has_particle_error else sample._replace(particles=state.sample.particles)
    sample = sample._replace(paths=paths or max(_LEAST_PATHS, sample.paths))
    fine_steps = 2 * sample.steps  # All the runs below draw their common noise on this grid, and so share it
    returns = sampler.returns(policy, sample, fine_steps)
    try:
        at_start = sampler.returns(start := task.form.first_policy(), sample, fine_steps)
    except SimulationError:
        gain = None
    else:
        if loses(paired_gain(returns, at_start)):
            policy, returns = start, at_start
        gain = paired_gain(returns, at_start)
    # Both errors are by Richardson's extrapolation, for a bias of first order in dt and in 1 / N.
    grid_error = Estimate.of(2 * (sampler.returns(policy, sample._replace(steps=fine_steps), fine_steps) - returns))
    particle_error = Estimate(0.0, 0.0)
    if task.has_particle_error:
        fewer = sampler.returns(policy, sample._replace(particles=state.sample.particles), fine_steps)
        particle_error = Estimate.of((returns - fewer) / (sample.particles / state.sample.particles - 1))
    return Solution(
        policy=task.form.full_size(policy),
        value=Estimate.of(returns),
        gain=gain,
        grid_error=grid_error,
        particle_error=particle_error,
        left=state.verdict.left,
        converged=state.aim == "done",
        advice="" if state.aim == "done" else _advice(task, state, state.verdict.cause),
        steps=sample.steps,
        scheme=sampler.like.scheme,
        particles=sampler.like.particles and sample.particles,
        history=dict(zip(Round._fields, map(np.array, zip(*state.history, strict=True)), strict=True)),
    )


def _advice(task: SolverTask, state: SolverState, cause: Cause) -> str:
    """Say why a run has not met its tolerance, and what would help."""
    if cause == "unbounded":
        return (
            "The actions have grown a millionfold, so the value seems to have no maximum. "
            "`solve` maximises: give a cost as a negative reward, or bound the action."
        )
    why = task.form.limit_advice if cause == "form" else _CAUSES[cause].format(**state.sample._asdict())
    if cause == "form" and not task.form.can_grow:
        return why
    if sizes.affordable_growth(task, state.spent, state.last) < 2 or len(state.history) >= task.most_rounds:
        return f"{why} It takes more `effort`, or a larger `tolerance`."
    remedy = _REMEDIES.get(cause, "Rare paths may carry much of the value: bounds on the action can tame them.")
    return f"{why} More rounds have not lowered the gap. {remedy}"
