"""The solver's result, on paths that have had no say in the policy or in when to stop."""

import numpy as np

from ..._storage.episodes import Estimate
from ..._support.errors import SimulationError
from ..parts.acceptance import loses, paired_gain
from . import forms, sizes
from .advice import advice
from .result import Solution
from .state import Round, SolverState
from .task import SolverTask

_LEAST_PATHS = 32  # at which a standard error is itself good to an eighth


def judged(task: SolverTask, state: SolverState, paths: int | None) -> Solution:
    """The start is the result if these paths show it to be better. Then no more is left of it than the check found."""
    assert state.verdict
    sampler, policy, start = task.sampler, state.best.point, forms.narrowed(task.start)
    sample = sizes.crowded(task, state.sample)
    sample = sample if task.has_particle_error else sample._replace(particles=state.sample.particles)
    sample, fine = sample._replace(paths=paths or max(_LEAST_PATHS, sample.paths)), 2 * sample.steps
    returns, gain = sampler.returns(policy, sample, fine), None
    try:
        at_start = sampler.returns(start, sample, fine)
    except SimulationError:
        pass
    else:
        if loses(paired_gain(returns, at_start)):
            policy, returns = start, at_start
        gain = paired_gain(returns, at_start)
    finer, particle_error = sampler.returns(policy, sample._replace(steps=fine), fine), Estimate(0.0, 0.0)
    if task.has_particle_error:
        fewer = sampler.returns(policy, sample._replace(particles=state.sample.particles), fine)
        particle_error = Estimate.of((returns - fewer) / (sample.particles / state.sample.particles - 1))
    return Solution(
        policy=forms.widened(policy, task.start),
        value=Estimate.of(returns),
        gain=gain,
        grid_error=Estimate.of(2 * (finer - returns)),  # Both errors are by Richardson's rule, for the first order
        particle_error=particle_error,
        left=state.verdict.left,
        converged=state.aim == "done",
        advice="" if state.aim == "done" else advice(task, state),
        steps=sample.steps,
        scheme=sampler.like.scheme,
        particles=sampler.like.particles and sample.particles,
        history=dict(zip(Round._fields, map(np.array, zip(*state.history, strict=True)), strict=True)),
    )
