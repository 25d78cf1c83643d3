"""Check a policy's optimality gap, and then end the run or choose which sizes to enlarge."""

import math
import sys

import numpy as np

from ..._free_policy.units import constant_policy, idle_action
from ..._storage.episodes import Estimate
from ..._support.errors import SimulationError
from ..parts.acceptance import SIGNIFICANT, Best
from . import sizes
from .gap import Gap, TrialStep
from .local_model import LocalModel
from .samples import GradientSample, Sample
from .state import Cause, SolverState, Verdict
from .task import SolverTask

_ROUNDING = 1e-12  # A gap below this share of the value is rounding error
_MOST_IDLE_CHECKS = 3  # The run gives up after more checks in a row than this have not lowered the gap
_SCALE_RATIO = 10.0  # the factor in the cap and in the floors of `_scale`
_MOST_RESISTANCE = 4.0  # The promise is divided by min(resistance, this), as other directions may resist less


def checked(task: SolverTask, state: SolverState, local: LocalModel, noise: float, is_last: bool) -> SolverState:
    """Return the state with a new verdict, and with the aim and the sizes of the next round.

    noise: what the policy loses for being fitted to a finite sample, as `Prospect` estimates it.
    is_last: the budget allows no further round.
    """
    cost, fine = task.sampler.last, sizes.for_check(task, local.sample)
    gap = Gap(task, state.policy, fine, local.sample.common_steps)
    cost = max(cost, task.sampler.last / 2)  # Under the moment simulator, the check costs more than a gradient
    scale = _scale(task, state, gap, fine, local.sample.common_steps)
    tolerance = task.tolerance * scale + _ROUNDING * abs(local.gradient.value.estimate) + sys.float_info.min
    if gap.size > 1 / math.sqrt(_ROUNDING):  # The check tries changes of a few units, which rounding would swallow
        return state._replace(aim="spent", verdict=Verdict(Estimate(math.inf, 0.0), scale, "unbounded", math.inf))
    trial = TrialStep(state.policy)
    if gap.promise.estimate > max(sizes.SHARE * tolerance, gap.promise.standard_error):
        trial = gap.trial(sizes.SHARE * tolerance)
    left, parts = _optimality_gap(task, state, local, gap, trial, tolerance, noise)
    task.sampler.last = cost
    cause = max(parts, key=parts.__getitem__)
    is_unreachable = sum(parts.pop(each, 0) for each in _beyond_reach(task, gap, parts, tolerance)) > tolerance
    removable, before = sum(parts.values()), state.verdict.removable if state.verdict else math.inf
    is_idle = removable > (1 - sizes.SHARE) * before
    verdict = Verdict(left, scale, cause, before if is_idle else removable)
    state = state._replace(verdict=verdict, idle_checks=(state.idle_checks + 1) * is_idle)
    if left.estimate + left.standard_error <= tolerance:
        return state._replace(aim="done")
    if trial.policy is not state.policy:
        state = state._replace(policy=trial.policy, best=Best(trial.policy, state.best.gain + trial.gain.estimate))
    # A run that can never reach its tolerance still removes the part of the gap that it can.
    if is_last or state.idle_checks > _MOST_IDLE_CHECKS or (is_unreachable and removable <= tolerance / 2):
        return state._replace(aim="spent")
    return _continued(task, state, parts, tolerance)


def _beyond_reach(task: SolverTask, gap: Gap, parts: dict[Cause, float], tolerance: float) -> list[Cause]:
    """Return the causes that no further round can remove: a fixed form, or a standard error whose reduction would take
    more paths than the memory or the budget allow."""
    growth = sizes.affordable_growth(task, task.sampler.spent, task.sampler.last)
    is_beyond: dict[Cause, bool] = {
        "form": not task.form.can_grow,
        "error": gap.is_full or parts["error"] > max(growth, 1) * tolerance,
    }
    return [cause for cause, is_so in is_beyond.items() if is_so]


def _continued(task: SolverTask, state: SolverState, parts: dict[Cause, float], tolerance: float) -> SolverState:
    """Enlarge the sizes whose loss exceeds their share of the tolerance, unless another loss is much larger."""
    largest = max(parts.values())
    small = min(sizes.SHARE * max(tolerance, largest), largest / 2)
    wanted = {cause: loss / (sizes.SHARE * tolerance) for cause, loss in parts.items() if loss > small}
    sample = sizes.enlarged(task, state.sample, wanted)
    if parts.get("form", 0) > 2 * small and not task.is_certain and task.form.can_widen(state.policy):
        return state._replace(sample=sample, aim="widen")
    can_go_on = sample != state.sample or "steps" in wanted or "stiffness" in wanted
    return state._replace(sample=sample, aim="maximise" if can_go_on else "spent")


def _optimality_gap(
    task: SolverTask, state: SolverState, local: LocalModel, gap: Gap, trial: TrialStep, tolerance: float, noise: float
) -> tuple[Estimate, dict[Cause, float]]:
    """Return the optimality gap, and the part of it that each cause accounts for.

    The loss from the grid or from the population is what Newton's step would gain from the change of the gradient at a
    larger size. It falls with the square of the size, and is so extrapolated to an infinite one.
    """
    sampler, sample, promise = task.sampler, local.sample, gap.promise
    credit = 1 / min(trial.resistance, _MOST_RESISTANCE)  # the share of the promise that the trial step bears out
    upper_bound = max(credit * (promise.estimate + SIGNIFICANT * promise.standard_error), trial.gain.estimate, 0)

    def loss(gradients: np.ndarray) -> float:
        """Return what Newton's step gains from these groups' gradients, less one standard error."""
        gain = local.prospect(state.curvature, gradients).left
        return max(gain.estimate - gain.standard_error, 0)

    def change(larger: Sample, after: GradientSample) -> np.ndarray:
        """Subtract the gradient on the same paths. On others, one rare path could pass for a difference."""
        first = sample._replace(paths=larger.paths)
        before = local.gradient if first == sample else sampler.gradient(state.policy, first, sample.common_steps)
        return after.groups - before.groups

    finer, by_particles = sizes.finer(task, sample), 0.0
    fine = sampler.own_gradient(state.policy, finer, sample.common_steps, gap.gradient)
    by_finer_grid = 0.0 if task.steps else min(loss(change(finer, fine)), upper_bound)
    if task.has_particle_error:
        larger = sizes.more_particles(task, sample)
        difference = change(larger, sampler.gradient(state.policy, larger, sample.common_steps))
        by_particles = loss(difference) / (1 - sample.particles / larger.particles) ** 2
    by_grid = by_finer_grid / (1 - sample.steps / sample.common_steps) ** 2
    error, within_form = credit * promise.standard_error, min(loss(fine.groups), upper_bound)
    # A promise that is too noisy for a verdict counts only as far as it is significant.
    credible = credit * promise.estimate - SIGNIFICANT * max(error - tolerance, 0)
    measured = max(credible, trial.gain.estimate, within_form)
    sampling = min(max(noise, state.overfit), upper_bound)
    by_steps = max(trial.gain.estimate, within_form) - by_finer_grid - sampling
    parts: dict[Cause, float] = {"grid": by_grid, "particles": by_particles, "sampling": sampling}
    # The error matters only if it could change the verdict
    parts["error"] = error * (measured - SIGNIFICANT * error < tolerance)
    parts["steps"] = max(by_steps, 0)
    unexplained = measured - error - by_finer_grid - sampling - parts["steps"]
    parts["stiffness" if trial.resistance > _MOST_RESISTANCE**2 else "form"] = max(unexplained, 0)
    return Estimate(measured + by_grid - by_finer_grid + by_particles, error), parts


def _scale(task: SolverTask, state: SolverState, gap: Gap, fine: Sample, common_steps: int) -> float:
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
