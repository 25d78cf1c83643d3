"""Never worse: compare policies by their returns on the same paths, and keep only what does not lose.

Two policies share all their noise, so the difference of their returns has little. It is taken on a few paths, and on
more while its sign is in doubt.
"""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from mfparticles import Estimate, Policy
from mfparticles.internal.optimisation import Best, interpolated_length, loses, paired_gain, step_length, wins

from .._data.sources import Evaluation
from .._exploration import initial_laws
from .._task import State, Task

# The first path of each kind of check. No episode has these paths, and the kinds share none.
_WATCHED, _VERDICT, _STEPS = (2**30 + 2**16 * i for i in range(3))
_TRIALS = 64  # numbers for each episode; the last few are the verdict's
_FEWEST, _MOST = 16, 256  # paths
_AT_THE_END = 128, 2048  # likewise for the verdict, which must also see what is rare
_CLEAR = 3.0  # standard errors, at which no more paths are added. It is above 2, because it is asked often
_WATCHED_CLEAR = 20.0  # the same for the values that are noted, which are drawn and compared
_NEGLIGIBLE = 2e-4  # of the gain so far. A comparison that is known to within this needs no more paths
# Of the gain so far: a loss that is never put down to noise.
# See test_a_step_that_is_ruinous_on_a_rare_path_is_shortened.
_MUCH = 0.1
_SHORTEST = 1 / 32  # of a step. A shorter one is tried only if its promise is not negligible
_TINY = float(np.finfo(float).tiny)


class _Candidate:
    """A policy, and its returns so far. They are NaN if it cannot be simulated."""

    def __init__(self, task: Task, policy: Policy, number: int, first: int) -> None:
        self._task, self.policy, self._number, self._first, self.known = task, policy, number, first, np.empty(0)

    @property
    def fails(self) -> bool:
        return not np.isfinite(self.known).all()

    def returns(self, paths: int) -> np.ndarray:
        while len(self.known) < paths and not self.fails:
            task, more = self._task, range(len(self.known), max(_FEWEST, 2 * len(self.known)))
            check = Evaluation(self._number, more, self._first, self.policy, task.initial, task.seed)
            if task.initial is None:  # the settings may give each path a law of its own
                check = check._replace(initial=initial_laws(task.settings, None, task.source, task.seed, check.numbers))
            self.known = np.concatenate([self.known, task.source.returns(check)])
        return self.known[:paths]


def _gain(
    trial: _Candidate,
    over: _Candidate,
    fewest: int,
    most: int = _MOST,
    negligible: float = 0.0,
    clear: float = _CLEAR,
) -> Estimate:
    """A policy that blows up loses to any other, and to one that blows up too."""
    paths = fewest
    while True:
        ours, theirs = trial.returns(paths), over.returns(paths)
        gain = paired_gain(trial.known if trial.fails else ours, over.known if over.fails else theirs)
        if paths >= most or gain.standard_error <= max(negligible, abs(gain.estimate) / clear):
            return gain
        paths *= 2


class _Line:
    """The policies along a step, by its length, and their gains `over` the one at which it begins."""

    def __init__(self, at: Callable[[float], _Candidate], over: _Candidate, negligible: float) -> None:
        self.at = functools.cache(at)
        self._over = over
        self.negligible = negligible

    def gain_at(self, length: float) -> Estimate:
        return _gain(self.at(length), self._over, _FEWEST, negligible=self.negligible)

    def refined(self, length: float) -> float:
        """A trial costs far less than an episode, so it pays to go to the top of the line."""
        other = interpolated_length(self.gain_at, length)
        gain = _gain(self.at(other), self.at(length), _FEWEST, negligible=self.negligible)
        return other if wins(gain) else length


class Judge:
    """The acceptance test of a run's steps. All that it holds follows from the returns that the source gave it.

    gains: by episode, the value of the policy then, less the start's.
    """

    def __init__(self, task: Task, start: State) -> None:
        self._task = task
        self._numbers = itertools.count()
        self._start = self._trial(start.policy(task), _WATCHED)
        self._best = Best(self._start)
        self.gains = {0: Estimate(0.0, 0.0)}

    def _trial(self, policy: Policy, first: int) -> _Candidate:
        return _Candidate(self._task, policy, next(self._numbers), first)

    def _loses(self, gain: Estimate) -> bool:
        return loses(gain, _MUCH * self._best.gain)

    def vetted(self, before: State, state: State) -> State:
        """With the episode's step made shorter or longer, or taken back. Each episode has paths of its own, or a chance
        against one direction would block it for good."""
        self._numbers = itertools.count(_TRIALS * state.episode)
        first = _STEPS + _MOST * state.episode
        previous = self._trial(before.policy(self._task), first)
        origin = state.origin or previous.policy
        negligible = _NEGLIGIBLE * self._best.gain if self._best.gain < math.inf else 0.0

        def line(begin: np.ndarray, step: np.ndarray, over: _Candidate) -> _Line:
            return _Line(
                lambda length: self._trial(origin.with_parameters(begin + length * step), first), over, negligible
            )

        along = line(origin.parameters, state.phi - origin.parameters, previous)
        length = self._searched(along, state.rise)
        kept = along.at(length) if length else previous
        if length and state.earlier is not None and along.gain_at(length).estimate < _MUCH * self._best.gain:
            # Parallel tangents: two steps in a row point along the valley that each of them crosses.
            onward = line(kept.policy.parameters, (kept.policy.parameters - state.earlier) / 2, kept)
            if wins(onward.gain_at(1.0)):
                kept = onward.at(onward.refined(1.0))
        policy = kept.policy
        state = state._replace(phi=policy.parameters, origin=policy)
        self.watch(state)
        return state

    def _searched(self, line: _Line, rise: float) -> float:
        """The length of a step whose slope promises this `rise`, or 0. Near the optimum the critic sees more than a
        check. So a step is taken if both its gain and its promise are lost in the check's noise."""
        gain, length = line.gain_at(1.0), 1.0
        if self._loses(gain) or wins(gain) or wins(Estimate(rise / 2, gain.standard_error)):
            length = step_length(line.gain_at, max(rise, _TINY), min(line.negligible, _SHORTEST * rise))
        return length and line.refined(length)

    def watch(self, state: State) -> None:
        """Note the policy's value. All episodes share these paths, so the values can be compared."""
        self._numbers = itertools.count(_TRIALS * (state.episode + 1) - 5)
        trial = self._trial(state.policy(self._task), _WATCHED)
        paths = len(self._start.known) or _FEWEST
        gain = self.gains[state.episode] = _gain(trial, self._start, paths, clear=_WATCHED_CLEAR)
        if gain.estimate > self._best.gain:
            self._best = Best(trial, gain.estimate)

    def verdict(self, state: State) -> tuple[Policy, bool]:
        """On fresh paths: the last policy, unless the best one seen beats it; and whether that beats the start. If it
        does not, the start."""
        self._numbers = itertools.count(_TRIALS * (state.episode + 1) - 4)
        last, seen = state.policy(self._task), self._best.point
        start, chosen, best = (self._trial(each, _VERDICT) for each in (self._start.policy, last, seen.policy))
        is_other = seen is not self._start and not np.array_equal(best.policy.parameters, last.parameters)
        if is_other and self._loses(_gain(chosen, best, _AT_THE_END[0])):
            chosen = best
        kept = Best(start).challenged(chosen, _gain(chosen, start, *_AT_THE_END), wins).point
        return kept.policy, kept is not start
