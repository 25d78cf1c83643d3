"""The steps, the particles and the paths: where they start, and how they grow."""

import math
from collections.abc import Mapping

from ..._free_policy.policy import FreePolicy
from ..._policies.parametric import Policy
from ..._support.errors import SimulationError
from .samples import FINER, GROUPS, Sample
from .state import Cause, SolverState
from .task import SolverTask

SHARE = 0.25  # of the tolerance: what each source of loss may take
_FIRST_STEPS, _MOST_STEPS, _MOST_PARTICLES = 16, 2**12, 2**14
# The first particles and paths. A population of N biases the feedback by 1 / N, and so costs 1 / N^2.
_UNDER_COMMON_NOISE, _OTHERWISE = (16, 2048), (128, 16)
_PASSED_ON, _MANY_PATHS = (0.8, 0.5), 128
_MOST_GROWTH = 4  # of the paths, after one check
_GRADIENTS_AHEAD = 16  # that the budget must have room for at new sizes: to maximise, and to check


def fewest(task: SolverTask) -> tuple[int, int]:
    """Particles and paths."""
    if task.is_certain:
        return 2, GROUPS
    return _UNDER_COMMON_NOISE if task.spec.has_common_noise else _OTHERWISE


def first(task: SolverTask, start: Policy) -> Sample:
    """A stiff model starts on the first grid on which it does not blow up."""
    particles, paths = fewest(task)
    sample = Sample(task.steps or _FIRST_STEPS, task.particles or particles, paths)
    while True:
        try:
            task.sampler.returns(start, sample)
        except SimulationError as error:
            if task.steps or sample.steps >= _MOST_STEPS:
                hint = ". A free policy starts near a = 0: if the model cannot take that, bound the action"
                hint *= isinstance(start, FreePolicy)
                raise SimulationError(f"the starting policy cannot be simulated: {error}{hint}") from None
            sample = sample._replace(steps=FINER * sample.steps)
        else:
            return sample


def on_particles(task: SolverTask, sample: Sample) -> Sample:
    """A few paths of particles, beside this sample of the moment simulator."""
    return sample._replace(paths=fewest(task)[1])


def finer(task: SolverTask, sample: Sample) -> Sample:
    """The sizes of a check. They share the sample's first paths."""
    return sample._replace(steps=task.steps or sample.common_steps, paths=_rounded(sample.paths / 2))


def crowded(task: SolverTask, sample: Sample) -> Sample:
    """With more particles, on fewer paths. Pairs of particles cost as much at twice their number."""
    more = math.isqrt(FINER) if task.model.interactions else FINER
    return sample._replace(particles=more * sample.particles, paths=_rounded(sample.paths / FINER))


def passed_on(task: SolverTask, sample: Sample) -> float:
    """The share of the adjoint that passes through a free policy's inputs. With noise that term has mean zero at the
    optimum, so any share finds it. A larger share tells better where a ridge should lie. But at a sharp ridge every
    share above a half has a variance that grows exponentially, and the need for many paths is the sign of that.

    `test_a_heuristic_is_missed` has a problem that needs less than all, and one that needs more than half.
    """
    return _PASSED_ON[sample.paths > _MANY_PATHS] if task.is_noisy else 1.0


def enlarged(task: SolverTask, sample: Sample, wanted: Mapping[Cause, float]) -> Sample:
    """wanted: by what factor each loss is to fall. That of the grid and of N falls with the square of the size.
    The sizes grow as far as the budget has room, those with the larger loss first."""
    room = growth_within_budget(task, task.sampler.spent, task.sampler.last)
    steps, particles, paths, first_path = sample
    for cause in sorted(wanted, key=wanted.__getitem__, reverse=True):
        factor = FINER if wanted[cause] > FINER and room >= FINER else 2 if room >= 2 else 1
        if cause in ("grid", "form", "stiffness") and not task.steps and steps == sample.steps < _MOST_STEPS:
            more = factor if cause == "grid" else min(factor, 2)  # A finer grid also has more knots in time
            steps, room = more * steps, room / more
        elif cause == "particles" and particles < _MOST_PARTICLES:
            particles, room = factor * particles, room / factor
        elif cause in ("sampling", "error") and paths == sample.paths:
            more_paths = min(max(wanted[cause], 2), _MOST_GROWTH, room)
            paths, room = (_rounded(more_paths * paths), room / more_paths) if more_paths > 1 + SHARE else (paths, room)
    return Sample(steps, particles, paths, first_path)


def can_follow(task: SolverTask, sample: Sample, last_paths: int) -> bool:
    """Whether a run can have these sizes after a round on `last_paths` paths."""
    return (
        (sample.steps == task.steps if task.steps else sample.steps <= FINER * _MOST_STEPS)
        and (sample.particles == task.particles if task.particles else sample.particles <= FINER * _MOST_PARTICLES)
        and sample.paths == _rounded(sample.paths) <= _rounded(_MOST_GROWTH * last_paths)
        and last_paths <= sample.first_path
    )


def is_short_of_effort(task: SolverTask, state: SolverState) -> bool:
    return growth_within_budget(task, state.spent, state.last) < 2 or len(state.history) >= task.most_rounds


def growth_within_budget(task: SolverTask, spent: float, last: float) -> float:
    """By what factor a gradient's cost may grow."""
    return (task.budget - spent) / (_GRADIENTS_AHEAD * last)


def retreat(task: SolverTask, state: SolverState, error: SimulationError, is_last: bool) -> SolverState:
    """A policy that was sound on its own sample has blown up on a fresh one, or on a finer grid."""
    if not state.history:
        raise error
    if is_last and state.policy is state.best.point:
        raise SimulationError(
            f"the policies that gain most blow up on some paths. Bound the action, or hold a finer grid. Last, {error}"
        )
    sample = state.sample.after()
    sample = sample._replace(steps=task.steps or min(2 * sample.steps, _MOST_STEPS))
    return state.with_form(state.best.point)._replace(
        sample=sample, aim="maximise", history=(*state.history, state.history[-1])
    )


def _rounded(paths: float) -> int:
    return GROUPS * math.ceil(paths / GROUPS)
