"""Turn a check's measurements into the optimality gap, its causes, and the gain that it is compared with."""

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

_SCALE_RATIO = 10.0  # the factor in the cap and in the floors of `scale_of`
_MOST_RESISTANCE = 4.0  # The promise is divided by min(resistance, this), as other directions may resist less


def left_to_gain(
    task: SolverTask, state: SolverState, local: LocalModel, gap: Gap, trial: TrialStep, tolerance: float, noise: float
) -> tuple[Estimate, dict[Cause, float]]:
    """Return the optimality gap, and the part of it that each cause accounts for.

    The loss from the grid or from the population is what Newton's step would gain from the change of the gradient at a
    larger size. It falls with the square of the size, and is so extrapolated to an infinite one.
    """
    sampler, sample, promise = task.sampler, local.sample, gap.promise
    kept = 1 / min(trial.resistance, _MOST_RESISTANCE)
    most = max(kept * (promise.estimate + SIGNIFICANT * promise.standard_error), trial.gain.estimate, 0)

    def loss(gradients: np.ndarray) -> float:
        """Return what Newton's step gains from these groups' gradients, less one standard error."""
        found = local.prospect(state.curvature, gradients).left
        return max(found.estimate - found.standard_error, 0)

    def change(larger: Sample, after: GradientSample) -> np.ndarray:
        """Subtract the gradient on the same paths. On others, one rare path could pass for a difference."""
        first = sample._replace(paths=larger.paths)
        before = local.gradient if first == sample else sampler.gradient(state.policy, first, sample.common_steps)
        return after.groups - before.groups

    finer, by_particles = sizes.finer(task, sample), 0.0
    fine = sampler.own_gradient(state.policy, finer, sample.common_steps, gap.gradient)
    seen = 0.0 if task.steps else min(loss(change(finer, fine)), most)
    if task.has_particle_error:
        larger = sizes.more_particles(task, sample)
        difference = change(larger, sampler.gradient(state.policy, larger, sample.common_steps))
        by_particles = loss(difference) / (1 - sample.particles / larger.particles) ** 2
    by_grid = seen / (1 - sample.steps / sample.common_steps) ** 2
    error, within_form = kept * promise.standard_error, min(loss(fine.groups), most)
    # A promise that is too noisy for a verdict counts only as far as it is significant.
    found = max(kept * promise.estimate - SIGNIFICANT * max(error - tolerance, 0), trial.gain.estimate, within_form)
    sampling = min(max(noise, state.overfit), most)
    by_steps = max(trial.gain.estimate, within_form) - seen - sampling
    parts: dict[Cause, float] = {"grid": by_grid, "particles": by_particles, "sampling": sampling}
    # The error matters only if it could change the verdict
    parts["error"] = error * (found - SIGNIFICANT * error < tolerance)
    parts["steps"] = max(by_steps, 0)
    rest = found - error - seen - sampling - parts["steps"]
    parts["stiffness" if trial.resistance > _MOST_RESISTANCE**2 else "form"] = max(rest, 0)
    return Estimate(found + by_grid - seen + by_particles, error), parts


def scale_of(task: SolverTask, state: SolverState, gap: Gap, fine: Sample, common_steps: int) -> float:
    """Return the gain over no control, of which the tolerance is a share.

    No control may be ruinous, as under a steep penalty, and any share of that gain would be lax. So the gain is capped
    at a multiple of what the actions add to the Hamiltonian. No control may also be nearly the best, so the gain is at
    least a fraction of that over the start, and of the temperature times the discounted horizon.
    """
    few = fine._replace(paths=min(fine.paths, sizes.smallest(task).paths))
    try:
        idle = constant_policy(task.model, idle_action(task.form.link))
        returns = task.sampler.returns(idle, few, common_steps, on_particles=True)
        gain = float(np.mean(gap.gradient.returns[: few.paths] - returns)) - gap.spread
    except SimulationError:
        gain = state.best.gain
    gain, cap = max(gain if math.isfinite(gain) else 0, state.best.gain / _SCALE_RATIO), _SCALE_RATIO * abs(gap.worth)
    return max(min(gain, cap) if cap > 0 else gain, task.model.temperature * gap.duration / _SCALE_RATIO)
