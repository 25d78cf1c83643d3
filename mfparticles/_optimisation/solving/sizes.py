"""The numbers of steps, particles and paths: where they start, and how they grow."""

import math
from collections.abc import Mapping

from ..._policies.parametric import Policy
from ..._support.errors import SimulationError
from .samples import FINER, GROUPS, Sample
from .state import Cause, SolverState
from .task import SolverTask

SHARE = 0.25  # Each cause of the optimality gap is reduced until its loss <= SHARE * tolerance
_FIRST_STEPS = 16
_MOST_STEPS = 2**12
_MOST_PARTICLES = 2**14
_MOST_PATH_GROWTH = 4  # After one check, new paths <= _MOST_PATH_GROWTH * old paths
_GRADIENTS_AHEAD = 16  # Sizes grow only if the remaining budget pays for so many gradients, to maximise and to check
_MANY_PATHS = 128
_PASSED_ON = (0.8, 0.5)  # shares of the adjoint, for paths <= _MANY_PATHS and for more


def smallest(task: SolverTask) -> Sample:
    """Return the default first sizes. Few particles do, as N of them bias the feedback by 1 / N and cost 1 / N^2."""
    if task.is_certain:
        return Sample(_FIRST_STEPS, particles=2, paths=GROUPS)
    if task.spec.has_common_noise:
        return Sample(_FIRST_STEPS, particles=16, paths=2048)
    return Sample(_FIRST_STEPS, particles=128, paths=16)


def first(task: SolverTask, start: Policy) -> Sample:
    """Return the first round's sizes. A stiff model gets the coarsest grid on which `start` does not blow up."""
    default = smallest(task)
    sample = Sample(task.steps or default.steps, task.particles or default.particles, default.paths)
    while True:
        try:
            task.sampler.returns(start, sample)
            return sample
        except SimulationError as error:
            if task.steps or sample.steps >= _MOST_STEPS:
                message = f"the starting policy cannot be simulated: {error}{task.form.start_advice}"
                raise SimulationError(message) from None
            sample = sample._replace(steps=FINER * sample.steps)


def for_metric(task: SolverTask, sample: Sample) -> Sample:
    """Return the sizes of the particle run behind the metric. Beside the moment simulator a few paths are enough."""
    return sample if task.sampler.like.particles else sample._replace(paths=smallest(task).paths)


def for_check(task: SolverTask, sample: Sample) -> Sample:
    """Return the sizes of the particle run behind a check. More particles stand for the moment simulator's limit."""
    return finer(task, sample) if task.sampler.like.particles else more_particles(task, finer(task, sample))


def finer(task: SolverTask, sample: Sample) -> Sample:
    """Return the first half of the sample's paths, on a finer grid unless the user holds the steps."""
    return sample._replace(steps=task.steps or sample.common_steps, paths=_whole_groups(sample.paths / 2))


def more_particles(task: SolverTask, sample: Sample) -> Sample:
    """Return a sample of the same cost with more particles on fewer paths. Interactions cost as N^2, not as N."""
    factor = math.isqrt(FINER) if task.model.interactions else FINER
    return sample._replace(particles=factor * sample.particles, paths=_whole_groups(sample.paths / FINER))


def passed_on(task: SolverTask, sample: Sample) -> float:
    """Return the share of the adjoint that passes through a free policy's inputs.

    Under noise that term has mean zero at the optimum, so any share finds the optimum. A larger share tells better
    where a *ridge* should lie, at which the feedback sends neighbours opposite ways. But at a sharp ridge every share
    above a half has a variance that grows exponentially, and the need for many paths is the sign of that.
    `test_a_heuristic_is_missed` has a problem that needs less than all, and one that needs more than half.
    """
    return _PASSED_ON[sample.paths > _MANY_PATHS] if task.is_noisy else 1.0


def enlarged(task: SolverTask, sample: Sample, wanted: Mapping[Cause, float]) -> Sample:
    """Return sizes at which each cause's loss falls by its `wanted` factor, as far as the remaining budget allows.

    The largest loss is served first, and each size grows once at most. The losses of the grid and of the population
    fall with the square of their size, and that of sampling falls in proportion to the paths.
    """
    affordable = affordable_growth(task, task.sampler.spent, task.sampler.last)
    steps, particles, paths, first_path = sample
    for cause in sorted(wanted, key=wanted.__getitem__, reverse=True):
        factor = FINER if wanted[cause] > FINER and affordable >= FINER else 2 if affordable >= 2 else 1
        path_factor = min(max(wanted[cause], 2), _MOST_PATH_GROWTH, affordable)
        if cause in ("grid", "form", "stiffness") and not task.steps and steps == sample.steps < _MOST_STEPS:
            factor = factor if cause == "grid" else min(factor, 2)  # A finer grid also has more knots in time
            steps *= factor
            affordable /= factor
        elif cause == "particles" and particles < _MOST_PARTICLES:
            particles *= factor
            affordable /= factor
        elif cause in ("sampling", "error") and paths == sample.paths and path_factor > 1 + SHARE:
            paths = _whole_groups(path_factor * paths)
            affordable /= path_factor
    return Sample(steps, particles, paths, first_path)


def can_follow(task: SolverTask, sample: Sample, last_paths: int) -> bool:
    """Return whether a run can have these sizes after a round on `last_paths` paths."""
    return (
        (sample.steps == task.steps if task.steps else sample.steps <= FINER * _MOST_STEPS)
        and (sample.particles == task.particles if task.particles else sample.particles <= FINER * _MOST_PARTICLES)
        and sample.paths == _whole_groups(sample.paths) <= _whole_groups(_MOST_PATH_GROWTH * last_paths)
        and last_paths <= sample.first_path
    )


def affordable_growth(task: SolverTask, spent: float, last: float) -> float:
    """Return the factor by which a gradient's cost may grow from `last`, once so many operations are `spent`."""
    return (task.budget - spent) / (_GRADIENTS_AHEAD * last)


def retreat(task: SolverTask, state: SolverState, error: SimulationError, is_last: bool) -> SolverState:
    """Go back to the best policy so far, on a finer grid, after a round in which a simulation blew up."""
    if not state.history:
        raise error
    if is_last and state.policy is state.best.point:
        raise SimulationError(
            f"the policies that gain most blow up on some paths. Bound the action, or hold a finer grid. Last, {error}"
        )
    sample = state.sample.after()._replace(steps=task.steps or min(2 * state.sample.steps, _MOST_STEPS))
    history = (*state.history, state.history[-1])
    return state.with_form(state.best.point)._replace(sample=sample, aim="maximise", history=history)


def _whole_groups(paths: float) -> int:
    return GROUPS * math.ceil(paths / GROUPS)
