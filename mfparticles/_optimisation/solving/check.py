"""Check a policy's optimality gap, and then end the run or choose which sizes to enlarge."""

import math
import sys

from ..._storage.episodes import Estimate
from ..parts.acceptance import Best
from . import sizes
from .gap import Gap, TrialStep
from .left import left_to_gain, scale_of
from .local_model import LocalModel
from .state import Cause, SolverState, Verdict
from .task import SolverTask

_ROUNDING = 1e-12  # A gap below this share of the value is rounding error
_MOST_IDLE_CHECKS = 3  # The run gives up after more checks in a row than this have not lowered the gap


def checked(task: SolverTask, state: SolverState, local: LocalModel, noise: float, is_last: bool) -> SolverState:
    """Return the state with a new verdict, and with the aim and the sizes of the next round.

    noise: what the policy loses for being fitted to a finite sample, as `Prospect` estimates it.
    is_last: the budget allows no further round.
    """
    cost, fine = task.sampler.last, sizes.for_check(task, local.sample)
    gap = Gap(task, state.policy, fine, local.sample.common_steps)
    cost = max(cost, task.sampler.last / 2)  # Under the moment simulator, the check costs more than a gradient
    scale = scale_of(task, state, gap, fine, local.sample.common_steps)
    tolerance = task.tolerance * scale + _ROUNDING * abs(local.gradient.value.estimate) + sys.float_info.min
    if gap.size > 1 / math.sqrt(_ROUNDING):  # The check tries changes of a few units, which rounding would swallow
        return state._replace(aim="spent", verdict=Verdict(Estimate(math.inf, 0.0), scale, "unbounded", math.inf))
    trial = TrialStep(state.policy)
    if gap.promise.estimate > max(sizes.SHARE * tolerance, gap.promise.standard_error):
        trial = gap.trial(sizes.SHARE * tolerance)
    left, parts = left_to_gain(task, state, local, gap, trial, tolerance, noise)
    task.sampler.last = cost
    cause = max(parts, key=parts.__getitem__)
    is_barred = sum(parts.pop(each, 0) for each in _beyond_reach(task, gap, parts, tolerance)) > tolerance
    removable, before = sum(parts.values()), state.verdict.removable if state.verdict else math.inf
    is_idle = removable > (1 - sizes.SHARE) * before
    verdict = Verdict(left, scale, cause, before if is_idle else removable)
    state = state._replace(verdict=verdict, idle_checks=(state.idle_checks + 1) * is_idle)
    if left.estimate + left.standard_error <= tolerance:
        return state._replace(aim="done")
    if trial.policy is not state.policy:
        state = state._replace(policy=trial.policy, best=Best(trial.policy, state.best.gain + trial.gain.estimate))
    # A run that can never reach its tolerance still removes the part of the gap that it can.
    if is_last or state.idle_checks > _MOST_IDLE_CHECKS or (is_barred and removable <= tolerance / 2):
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
