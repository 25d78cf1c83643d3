"""From a check's measurements to what is left to gain, its causes, and the gain that it is compared with."""

import math

import numpy as np

from ..._free_policy.units import constant_policy, idle_action
from ..._storage.episodes import Estimate
from ..._support.errors import SimulationError
from ..parts.acceptance import SIGNIFICANT
from . import sizes
from .gap import Gap, TrialStep
from .local_model import LocalModel
from .samples import GradientSample, Sample
from .state import Cause, SolverState
from .task import SolverTask

_LAX = 10.0  # The gain is taken as at most this many times what the actions are worth. See `scale_of`
_STIFF = 4.0  # the most resistance by which the Hamiltonian's promise is divided. Other directions may meet less


def left_to_gain(
    task: SolverTask, state: SolverState, view: LocalModel, gap: Gap, trial: TrialStep, tolerance: float, noise: float
) -> tuple[Estimate, dict[Cause, float]]:
    """With the part of it that each cause accounts for.

    The loss from a size is Newton's model of how the gradient differs at a larger one. It falls with the size's square.
    """
    sampler, sample, promise = task.sampler, view.sample, gap.promise
    holds = 1 / min(trial.resistance, _STIFF)
    most = max(holds * (promise.estimate + SIGNIFICANT * promise.standard_error), trial.gain.estimate, 0)

    def loss(gradients: np.ndarray) -> float:
        found = view.prospect(state.curvature, gradients).left
        return max(found.estimate - found.standard_error, 0)

    def change(larger: Sample, after: GradientSample) -> np.ndarray:
        """On the same paths: one rare path of the common noise would otherwise pass for a difference."""
        first = sample._replace(paths=larger.paths)
        before = view.gradient if first == sample else sampler.gradient(state.policy, first, sample.common_steps)
        return after.groups - before.groups

    finer, by_particles = sizes.finer(task, sample), 0.0
    fine = sampler.own_gradient(state.policy, finer, sample.common_steps, gap.gradient)
    seen = 0.0 if task.steps else min(loss(change(finer, fine)), most)
    if task.has_particle_error:
        larger = sizes.more_particles(task, sample)
        difference = change(larger, sampler.gradient(state.policy, larger, sample.common_steps))
        by_particles = loss(difference) / (1 - sample.particles / larger.particles) ** 2
    by_grid = seen / (1 - sample.steps / sample.common_steps) ** 2
    error, within_form = holds * promise.standard_error, min(loss(fine.groups), most)
    # A promise that is too noisy for a verdict counts only as far as it is significant.
    found = max(holds * promise.estimate - SIGNIFICANT * max(error - tolerance, 0), trial.gain.estimate, within_form)
    sampling = min(max(noise, state.overfit), most)
    by_steps = max(trial.gain.estimate, within_form) - seen - sampling
    parts: dict[Cause, float] = {"grid": by_grid, "particles": by_particles, "sampling": sampling}
    parts["error"] = error * (found - SIGNIFICANT * error < tolerance)  # It matters only while the verdict is open
    parts["steps"] = max(by_steps, 0)
    rest = found - error - seen - sampling - parts["steps"]
    parts["stiffness" if trial.resistance > _STIFF**2 else "form"] = max(rest, 0)
    return Estimate(found + by_grid - seen + by_particles, error), parts


def scale_of(task: SolverTask, state: SolverState, gap: Gap, fine: Sample, common_steps: int) -> float:
    """The gain over rest, of which the tolerance is a share.

    Rest may be ruinous, as under a stiff penalty, and any share of that gain would be lax. So the gain is capped by
    what the Hamiltonian says that the actions are worth. Rest may also be nearly the best, so the gain is not taken
    below a part of that over the start, or of the entropy's.
    """
    few = fine._replace(paths=min(fine.paths, sizes.smallest(task).paths))
    try:
        idle = constant_policy(task.model, idle_action(task.form.link))
        returns = task.sampler.returns(idle, few, common_steps, on_particles=True)
        gain = float(np.mean(gap.gradient.returns[: few.paths] - returns)) - gap.spread
    except SimulationError:
        gain = state.best.gain
    gain, cap = max(gain if math.isfinite(gain) else 0, state.best.gain / _LAX), _LAX * abs(gap.worth)
    return max(min(gain, cap) if cap > 0 else gain, task.model.temperature * gap.duration / _LAX)
