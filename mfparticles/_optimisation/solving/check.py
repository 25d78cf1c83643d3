"""Check a policy against the problem itself, and end the run or choose what it enlarges."""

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

_ROUNDING = 1e-12  # of the value
_MOST_IDLE = 3  # checks in a row that may find as much left as the one before


def checked(task: SolverTask, state: SolverState, view: LocalModel, noise: float, is_last: bool) -> SolverState:
    """It ends the run, or says how it is to go on."""
    cost, fine = task.sampler.last, sizes.for_check(task, view.sample)
    gap = Gap(task, state.policy, fine, view.sample.common_steps)
    cost = max(cost, task.sampler.last / 2)  # The moment simulator's gradients cost less than their checks
    scale = scale_of(task, state, gap, fine, view.sample.common_steps)
    tolerance = task.tolerance * scale + _ROUNDING * abs(view.gradient.value.estimate) + sys.float_info.min
    if gap.size > 1 / math.sqrt(_ROUNDING):  # A change of a few units, as the check tries, is lost in the rounding
        return state._replace(aim="spent", verdict=Verdict(Estimate(math.inf, 0.0), scale, "unbounded", math.inf))
    trial = TrialStep(state.policy)
    if gap.promise.estimate > max(sizes.SHARE * tolerance, gap.promise.standard_error):
        trial = gap.trial(sizes.SHARE * tolerance)
    left, parts = left_to_gain(task, state, view, gap, trial, tolerance, noise)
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
    # A run that is barred from the tolerance still removes what it can.
    if is_last or state.idle_checks > _MOST_IDLE or (is_barred and removable <= tolerance / 2):
        return state._replace(aim="spent")
    return _gone_on(task, state, parts, tolerance)


def _beyond_reach(task: SolverTask, gap: Gap, parts: dict[Cause, float], tolerance: float) -> list[Cause]:
    """A parametric policy keeps its form. More paths lower the check's error, as far as memory and budget go."""
    growth = sizes.affordable_growth(task, task.sampler.spent, task.sampler.last)
    is_beyond: dict[Cause, bool] = {
        "form": not task.form.can_grow,
        "error": gap.is_full or parts["error"] > max(growth, 1) * tolerance,
    }
    return [cause for cause, is_so in is_beyond.items() if is_so]


def _gone_on(task: SolverTask, state: SolverState, parts: dict[Cause, float], tolerance: float) -> SolverState:
    """Each size grows until its loss is a share of the tolerance. Beside a much larger loss it waits."""
    largest = max(parts.values())
    small = min(sizes.SHARE * max(tolerance, largest), largest / 2)
    wanted = {cause: loss / (sizes.SHARE * tolerance) for cause, loss in parts.items() if loss > small}
    sample = sizes.enlarged(task, state.sample, wanted)
    if parts.get("form", 0) > 2 * small and not task.is_certain and task.form.can_widen(state.policy):
        return state._replace(sample=sample, aim="widen")
    can_go_on = sample != state.sample or "steps" in wanted or "stiffness" in wanted
    return state._replace(sample=sample, aim="maximise" if can_go_on else "spent")
