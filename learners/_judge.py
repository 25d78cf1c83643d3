"""Never worse: compare policies by their returns on the same paths, and keep only what does not lose.

Two policies share all their noise, so the difference of their returns has little. It is taken on a few paths, and on
more while its sign is in doubt.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from mfparticles import Estimate, Policy

from ._exploration import initial_laws
from ._sources import Check
from ._task import State, Task

# The first path of each kind of check. No episode has these paths, and the kinds share none.
_WATCHED, _VERDICT, _STEPS = (2**30 + 2**16 * i for i in range(3))
_FEWEST, _MOST = 16, 256  # paths
_AT_THE_END = 128, 2048  # likewise for the verdict, which must also see what is rare
_CLEAR, _SIGNIFICANT = 3.0, 2.0  # standard errors: to stop adding paths, which is asked often; and to act
_WATCHED_CLEAR = 20.0  # the same for the values that are noted, which are drawn and compared
_NEGLIGIBLE = 2e-4  # of the gain so far. A comparison that is known to within this needs no more paths
_SHORTEST, _LONGEST = 1 / 64, 8.0  # of a step
_SHORT = 1 / 8  # of a step. Overshooting from a poor start costs less than this, so the critic was misled
_MUCH = 0.1  # of the gain so far: a loss that is never put down to noise, or a gain that is not given up
_CRAWL = 0.03  # of the gain so far
_WORTH = 0.01  # of the gain so far: myopic steps go on while they promise more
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
            if task.initial is None:  # the settings may give each path a law of its own
                check = check._replace(initial=initial_laws(task.settings, None, task.source, task.seed, check.numbers))
            self.known = np.concatenate([self.known, task.source.returns(check)])
        return self.known[:paths]


def _gain(
    trial: _Trial,
    over: _Trial,
    fewest: int,
    most: int = _MOST,
    negligible: float = 0.0,
    clear: float = _CLEAR,
) -> Estimate:
    """A policy that blows up loses to any other, and to one that blows up too."""
    paths = fewest
    while True:
        ours, theirs = trial.returns(paths), over.returns(paths)
        if trial.fails or over.fails:
            return Estimate(-math.inf if trial.fails else math.inf, 0.0)
        # Scaled first, since the squares of a ruinous policy's returns would overflow.
        size = float(np.abs(ours - theirs).max()) or 1.0
        unit = Estimate.of((ours - theirs) / size)
        gain = Estimate(unit.estimate * size, unit.standard_error * size)
        if paths >= most or gain.standard_error <= max(negligible, abs(gain.estimate) / clear):
            return gain
        paths *= 2


def _wins(gain: Estimate) -> bool:
    return bool(gain.estimate > _SIGNIFICANT * gain.standard_error)


Line = Callable[[float], _Trial]  # from the length of a step


class Judge:
    """All that it holds follows from the returns that the source gave it.

    gains: by episode, the value of the policy then, less the start's.
    """

    def __init__(self, task: Task, start: State) -> None:
        self._task, self._numbers = task, itertools.count()
        self._start = self._best = self._trial(start.policy(task), _WATCHED)
        self._best_gain, self.gains = 0.0, {0: Estimate(0.0, 0.0)}

    def _trial(self, policy: Policy, first: int) -> _Trial:
        return _Trial(self._task, policy, next(self._numbers), first)

    def _over(self, trial: _Trial, other: _Trial) -> Estimate:
        return _gain(
            trial, other, _FEWEST, negligible=_NEGLIGIBLE * self._best_gain if self._best_gain < math.inf else 0.0
        )

    def _loses(self, gain: Estimate) -> bool:
        """One ruinous path makes a loss of about one standard error, however large. So its size counts too."""
        return gain.estimate < -min(_SIGNIFICANT * gain.standard_error, _MUCH * self._best_gain)

    def vetted(self, before: State, state: State) -> State:
        """With the episode's step made shorter or longer, or taken back. Each episode has paths of its own, or a chance
        against one direction would block it for good."""
        self._numbers, first = itertools.count(_TRIALS * state.episode), _STEPS + _MOST * state.episode
        previous = self._trial(before.policy(self._task), first)
        origin = state.origin or previous.policy

        def along(begin: np.ndarray, step: np.ndarray) -> Line:
            return lambda length: self._trial(origin.with_parameters(begin + length * step), first)

        kept, length = self._searched(along(origin.parameters, state.phi - origin.parameters), previous)
        is_short, was_myopic = length <= _SHORT and state.expected > _MUCH * self._best_gain, state.myopic
        if is_short and not was_myopic and not before.was_myopic:
            # The best point of such a line is the edge of a cliff, such as a mean that is about to tip over.
            return self._at(state._replace(myopic=True, was_myopic=False), previous.policy)
        goes_on = was_myopic and length >= 1 / 2 and _wins(self._over(kept, previous))
        state = state._replace(myopic=goes_on and state.expected > _WORTH * self._best_gain, was_myopic=was_myopic)
        if is_short and kept is not previous:
            kept = along(origin.parameters, kept.policy.parameters - origin.parameters)(0.5)
        elif kept is not previous and state.earlier is not None and self._is_crawling(kept, previous):
            # Parallel tangents: two steps in a row point along the valley that each of them crosses.
            phi = kept.policy.parameters
            kept = self._stretched(along(phi, (phi - state.earlier) / 2), kept, 1.0)
        return self._at(state, kept.policy)

    def _is_crawling(self, kept: _Trial, previous: _Trial) -> bool:
        """While steps still gain much, going further than the critic asked would only find the nearest cliff."""
        return self._over(kept, previous).estimate < _CRAWL * self._best_gain

    def _at(self, state: State, policy: Policy) -> State:
        self.watch(state := state._replace(phi=policy.parameters, origin=policy))
        return state

    def _searched(self, line: Line, previous: _Trial) -> tuple[_Trial, float]:
        """With its length, or 1 if it is longer. A step whose gain is lost in the noise is taken, since near the top
        the critic sees more than a check."""
        length, trial = 1.0, line(1.0)
        gain = self._over(trial, previous)
        if _wins(gain) and (longer := self._stretched(line, trial, 2.0)) is not trial:
            return longer, length
        while length > _SHORTEST:
            shorter = line(length / 2)
            if not self._loses(gain) and not _wins(self._over(shorter, trial)):
                break
            length, trial, gain = length / 2, shorter, self._over(shorter, previous)
        return (previous, 0.0) if self._loses(gain) else (trial, length)

    def _stretched(self, line: Line, trial: _Trial, length: float) -> _Trial:
        """Go to this `length`, and double it, for as long as that gains."""
        while length <= _LONGEST and _wins(self._over(longer := line(length), trial)):
            trial, length = longer, 2 * length
        return trial

    def watch(self, state: State) -> None:
        """Note the policy's value. All episodes share these paths, so the values can be compared."""
        self._numbers = itertools.count(_TRIALS * (state.episode + 1) - 5)
        trial = self._trial(state.policy(self._task), _WATCHED)
        paths = len(self._start.known) or _FEWEST
        gain = self.gains[state.episode] = _gain(trial, self._start, paths, clear=_WATCHED_CLEAR)
        if gain.estimate > self._best_gain:
            self._best, self._best_gain = trial, gain.estimate

    def verdict(self, state: State) -> tuple[Policy, bool]:
        """On fresh paths: the last policy, unless the best one seen beats it; and whether that beats the start. If it
        does not, the start."""
        self._numbers = itertools.count(_TRIALS * (state.episode + 1) - 4)
        last = state.policy(self._task)
        start, chosen, best = (self._trial(each, _VERDICT) for each in (self._start.policy, last, self._best.policy))
        is_other = self._best is not self._start and not np.array_equal(best.policy.parameters, last.parameters)
        if is_other and self._loses(_gain(chosen, best, _AT_THE_END[0])):
            chosen = best
        improved = _wins(_gain(chosen, start, *_AT_THE_END))
        return chosen.policy if improved else start.policy, improved
