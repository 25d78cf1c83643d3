"""Never worse: compare policies by their returns on the same paths, and keep only what does not lose.

Two policies share all their noise, so the difference of their returns has little. It is taken on a few paths, and on
more while its sign is in doubt.
"""

import itertools
import math

import numpy as np

from mfparticles import Estimate, Policy

from ._sources import Check
from ._task import State, Task

_CHECKS, _VERDICT = 2**30, 2**30 + 2**20  # the first paths of each. No episode has them, and they share none
_FEWEST, _MOST, _MOST_AT_THE_END = 16, 256, 2048  # paths
_CLEAR, _SIGNIFICANT = 3.0, 2.0  # standard errors: to stop adding paths, which is asked often; and to act
_NEGLIGIBLE = 2e-4  # of the gain so far. A comparison that is known to within this needs no more paths
_SHORTEST, _LONGEST = 1 / 64, 8.0  # of a step
_TRIALS = 64  # numbers for each episode; the last few are the verdict's


class _Trial:
    """A policy, and its returns so far. They are NaN if it cannot be simulated."""

    def __init__(self, task: Task, policy: Policy, number: int, first: int) -> None:
        self._task, self.policy, self._number, self._first, self.known = task, policy, number, first, np.empty(0)

    @property
    def fails(self) -> bool:
        return not np.isfinite(self.known).all()

    def returns(self, paths: int) -> np.ndarray:
        while len(self.known) < paths and not self.fails:
            task, more = self._task, range(len(self.known), max(_FEWEST, 2 * len(self.known)))
            check = Check(self._number, more, self._first, self.policy, task.initial, task.seed)
            self.known = np.concatenate([self.known, task.source.returns(check)])
        return self.known[:paths]


def _gain(trial: _Trial, over: _Trial, most: int = _MOST, negligible: float = 0.0) -> Estimate:
    """A policy that blows up loses to any other, and to one that blows up too."""
    paths = _FEWEST
    while True:
        ours, theirs = trial.returns(paths), over.returns(paths)
        if trial.fails or over.fails:
            return Estimate(-math.inf if trial.fails else math.inf, 0.0)
        # Scaled first, since the squares of a ruinous policy's returns would overflow.
        size = np.abs(ours - theirs).max() or 1.0
        unit = Estimate.of((ours - theirs) / size)
        gain = Estimate(unit.estimate * size, unit.standard_error * size)
        if paths >= most or gain.standard_error <= max(negligible, abs(gain.estimate) / _CLEAR):
            return gain
        paths *= 2


def _wins(gain: Estimate) -> bool:
    return gain.estimate > _SIGNIFICANT * gain.standard_error


class Judge:
    """All that it holds follows from the returns that the source gave it.

    gains: by episode, the value of the policy then, less the start's.
    """

    def __init__(self, task: Task, start: State) -> None:
        self._task, self._numbers = task, itertools.count()
        self._start = self._kept = self._best = self._trial(start.policy(task))
        self._before: Policy | None = None  # what was kept before the latest step
        self._best_gain, self.gains = 0.0, {0: Estimate(0.0, 0.0)}

    def _trial(self, policy: Policy, first: int = _CHECKS) -> _Trial:
        return _Trial(self._task, policy, next(self._numbers), first)

    def _over(self, trial: _Trial, other: _Trial) -> Estimate:
        return _gain(trial, other, negligible=_NEGLIGIBLE * self._best_gain if self._best_gain < math.inf else 0.0)

    def vetted(self, state: State) -> State:
        """With the episode's step made shorter or longer, or taken back."""
        self._numbers = itertools.count(_TRIALS * state.episode)
        previous, origin = self._kept, state.origin or self._kept.policy
        kept = self._searched(origin, state.phi - origin.parameters, previous)
        # Parallel tangents: two steps in a row point along the valley that each of them crosses.
        if kept is not previous and self._before and origin is previous.policy:
            kept = self._stretched(kept.policy, (kept.policy.parameters - self._before.parameters) / 2, kept, 0.0)
        self._before = previous.policy if kept is not previous and origin is previous.policy else None
        self._keep(kept, state.episode)
        return state._replace(phi=kept.policy.parameters, origin=kept.policy)

    def _searched(self, origin: Policy, step: np.ndarray, kept: _Trial) -> _Trial:
        """A step whose gain is lost in the noise is taken, since near the top the critic sees more than a check."""
        length, trial = 1.0, self._trial(origin.with_parameters(origin.parameters + step))
        gain = self._over(trial, kept)
        if _wins(gain) and (longer := self._stretched(origin, step, trial, 1.0)) is not trial:
            return longer
        while length > _SHORTEST:
            shorter = self._trial(origin.with_parameters(origin.parameters + length / 2 * step))
            if gain.estimate >= -gain.standard_error and not _wins(self._over(shorter, trial)):
                break
            length, trial, gain = length / 2, shorter, self._over(shorter, kept)
        return trial if gain.estimate >= -gain.standard_error else kept

    def _stretched(self, origin: Policy, step: np.ndarray, trial: _Trial, length: float) -> _Trial:
        """`trial` is at this `length` along the step."""
        while (length := max(1.0, 2 * length)) <= _LONGEST:
            longer = self._trial(origin.with_parameters(origin.parameters + length * step))
            if not _wins(self._over(longer, trial)):
                break
            trial = longer
        return trial

    def watch(self, state: State) -> None:
        """Note the policy's value, and leave it as it is."""
        self._numbers = itertools.count(_TRIALS * state.episode)
        self._keep(self._trial(state.policy(self._task)), state.episode)

    def _keep(self, trial: _Trial, episode: int) -> None:
        gain = _gain(trial, self._start, _MOST // 4) if trial is not self._start else Estimate(0.0, 0.0)
        if trial is not self._best and _wins(gain) and self._over(trial, self._best).estimate > 0:
            self._best, self._best_gain = trial, gain.estimate
        self._kept, self.gains[episode] = trial, gain

    def verdict(self, state: State) -> tuple[Policy, bool]:
        """On fresh paths: the last policy, unless the best one seen beats it; and whether that beats the start. If it
        does not, the start."""
        self._numbers = itertools.count(_TRIALS * (state.episode + 1) - 4)
        last = state.policy(self._task)
        start, chosen, best = (self._trial(each, _VERDICT) for each in (self._start.policy, last, self._best.policy))
        is_other = self._best is not self._start and not np.array_equal(best.policy.parameters, last.parameters)
        if is_other and _wins(self._over(best, chosen)):
            chosen = best
        improved = _wins(_gain(chosen, start, _MOST_AT_THE_END))
        return chosen.policy if improved else start.policy, improved
