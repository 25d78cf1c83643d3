"""The acceptance test: compare policies by their returns on the same paths, and keep only what does not lose.

Two policies on the same paths share all their noise, so the difference of their returns has little variance. That
difference is measured on a few paths, and on twice as many for as long as its sign is uncertain.
"""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from mfparticles import Estimate, Policy
from mfparticles.internal.optimisation import acceptance, search

from .._data.returns import Evaluation
from .._exploration import initial_laws
from .._task import State, Task

# The number of the first path for each kind of comparison. No episode has these paths, and the kinds share none.
_RECORDED, _VERDICT, _STEPS = (2**30 + 2**16 * i for i in range(3))
_TRIALS = (
    64  # A file holds returns by the number of their trial. Each episode has this many, and the last 5 are reserved
)
_FEWEST, _MOST = 16, 256  # the paths of a comparison
_FEWEST_AT_THE_END, _MOST_AT_THE_END = 128, 2048  # those of the verdict, which must also see rare losses
_CLEAR = 3.0  # No paths are added once |gain| exceeds so many standard errors. Being asked often, it is more than 2
_RECORDED_CLEAR = 20.0  # the same for the recorded gains, which are plotted and compared
_NEGLIGIBLE = 2e-4  # No paths are added once the standard error is below this share of the gain so far
# A loss beyond this share of the gain so far is never put down to noise.
# See test_a_step_that_is_ruinous_on_a_rare_path_is_shortened.
_MUCH = 0.1
_SHORTEST = 1 / 32  # A smaller share of a step is tried only if its promised gain is not negligible
_TINY = float(np.finfo(float).tiny)


class _Candidate:
    """A policy, with the returns that are `known` of it so far. They are NaN if it cannot be simulated."""

    def __init__(self, task: Task, policy: Policy, number: int, first: int) -> None:
        self._task, self.policy, self._number, self._first = task, policy, number, first
        self.known = np.empty(0)

    @property
    def fails(self) -> bool:
        return not np.isfinite(self.known).all()

    def returns(self, paths: int) -> np.ndarray:
        task = self._task
        while len(self.known) < paths and not self.fails:
            more = range(len(self.known), max(_FEWEST, 2 * len(self.known)))
            check = Evaluation(self._number, more, self._first, self.policy, task.initial, task.seed)
            if task.initial is None:  # the settings may give each path a law of its own
                laws = initial_laws(task.settings, None, task.source.spec, task.seed, check.numbers)
                check = check._replace(initial=laws)
            self.known = np.concatenate([self.known, task.source.returns(check)])
        return self.known[:paths]


def _gain(
    trial: _Candidate, over: _Candidate, paths: int, most: int = _MOST, negligible: float = 0.0, clear: float = _CLEAR
) -> Estimate:
    """Estimate the gain of `trial` over another policy. One that blows up loses, even to another that does.

    The `paths` are doubled, up to `most`, until the standard error is `negligible` or the gain is `clear` times that.
    """
    while True:
        ours, theirs = trial.returns(paths), over.returns(paths)
        gain = acceptance.paired_gain(trial.known if trial.fails else ours, over.known if over.fails else theirs)
        if paths >= most or gain.standard_error <= max(negligible, abs(gain.estimate) / clear):
            return gain
        paths *= 2


class _Line:
    """The policies `at` each multiple of a step, and their gains `over` the policy at which the step begins."""

    def __init__(self, at: Callable[[float], _Candidate], over: _Candidate, negligible: float) -> None:
        self.at = functools.cache(at)
        self._over = over
        self.negligible = negligible

    def gain_at(self, length: float) -> Estimate:
        return _gain(self.at(length), self._over, _FEWEST, negligible=self.negligible)

    def refined(self, length: float) -> float:
        """Return the top of a parabola through the gains if it beats `length`. Trials are cheap beside episodes."""
        other = search.interpolated_length(self.gain_at, length)
        gain = _gain(self.at(other), self.at(length), _FEWEST, negligible=self.negligible)
        return other if acceptance.wins(gain) else length


class AcceptanceTest:
    """The acceptance test of a run's steps. All that it holds follows from the returns that the source gave it.

    gains: maps an episode to the value of the policy after it, less the value of the start.
    """

    def __init__(self, task: Task, start: State) -> None:
        self._task = task
        self._numbers = itertools.count()
        self._start = self._trial(start.policy(task), _RECORDED)
        self._best = acceptance.Best(self._start)
        self.gains = {0: Estimate(0.0, 0.0)}

    def _trial(self, policy: Policy, first: int) -> _Candidate:
        return _Candidate(self._task, policy, next(self._numbers), first)

    def _loses(self, gain: Estimate) -> bool:
        return acceptance.loses(gain, _MUCH * self._best.gain)

    def accepted(self, before: State, state: State) -> State:
        """Return `state` with its step from `before` kept, shortened, lengthened or taken back.

        Each episode is tested on paths of its own. Otherwise bad luck against one direction would block it for good.
        """
        self._numbers = itertools.count(_TRIALS * state.episode)
        first = _STEPS + _MOST * state.episode
        previous = self._trial(before.policy(self._task), first)
        origin = state.origin or previous.policy
        negligible = _NEGLIGIBLE * self._best.gain if self._best.gain < math.inf else 0.0

        def line(begin: np.ndarray, step: np.ndarray, over: _Candidate) -> _Line:
            return _Line(lambda size: self._trial(origin.with_parameters(begin + size * step), first), over, negligible)

        along = line(origin.parameters, state.phi - origin.parameters, previous)
        length = self._searched(along, state.proposal.rise)
        kept = along.at(length) if length else previous
        earlier = state.proposal.earlier
        if length and earlier is not None and along.gain_at(length).estimate < _MUCH * self._best.gain:
            # This is the method of parallel tangents: two steps in a row point along the valley that each one crosses.
            onward = line(kept.policy.parameters, (kept.policy.parameters - earlier) / 2, kept)
            if acceptance.wins(onward.gain_at(1.0)):
                kept = onward.at(onward.refined(1.0))
        state = state._replace(phi=kept.policy.parameters, origin=kept.policy)
        self.record(state)
        return state

    def _searched(self, line: _Line, rise: float | None) -> float:
        """Return the multiple to take of a step whose gradient promises the gain `rise`. It is 0 if none gains.

        Near the optimum a critic sees more than these few paths do. So the whole step is taken if both its gain and
        its promise are lost in their noise. A `rise` that is not known is measured by a finite difference.
        """
        gain, length = line.gain_at(1.0), 1.0
        if rise is None:
            rise = max(line.gain_at(_SHORTEST).estimate / _SHORTEST, 0.0)
        if self._loses(gain) or acceptance.wins(gain) or acceptance.wins(Estimate(rise / 2, gain.standard_error)):
            length = search.step_length(line.gain_at, max(rise, _TINY), min(line.negligible, _SHORTEST * rise))
        return length and line.refined(length)

    def record(self, state: State) -> None:
        """Record the policy's gain over the start, on the same paths in every episode."""
        self._numbers = itertools.count(_TRIALS * (state.episode + 1) - 5)
        trial = self._trial(state.policy(self._task), _RECORDED)
        paths = len(self._start.known) or _FEWEST
        gain = self.gains[state.episode] = _gain(trial, self._start, paths, clear=_RECORDED_CLEAR)
        if gain.estimate > self._best.gain:
            self._best = acceptance.Best(trial, gain.estimate)

    def verdict(self, state: State) -> tuple[Policy, Estimate | None]:
        """Return the run's result and its gain over the start, from fresh paths.

        The result is the last policy, unless the best recorded one beats it. If that choice does not beat the start,
        the result is the start, and the gain is None.
        """
        self._numbers = itertools.count(_TRIALS * (state.episode + 1) - 4)
        last, seen = state.policy(self._task), self._best.point
        start, chosen, best = (self._trial(each, _VERDICT) for each in (self._start.policy, last, seen.policy))
        is_other = seen is not self._start and not np.array_equal(best.policy.parameters, last.parameters)
        if is_other and self._loses(_gain(chosen, best, _FEWEST_AT_THE_END)):
            chosen = best
        gain = _gain(chosen, start, _FEWEST_AT_THE_END, _MOST_AT_THE_END)
        return (chosen.policy, gain) if acceptance.wins(gain) else (start.policy, None)
