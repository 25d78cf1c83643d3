"""Fit dJ/dmu and dq0/dh of one policy, backwards in time, from particles that acted around it.

With d a particle's action less the policy's mean, and V the policy's covariance, each interval has two regressions.
*Within* the populations, whose own means are taken off:

    (r + temperature entropy) dt + exp(-discount dt) U'(x')  =  B . own  +  (slope . d + curvature : (d d' - V) / 2) dt

*Between* them, what is left of each population's mean target is fitted on F(z) and on its mean actions. That gives what
the law of the states and the law of the actions do to everyone, which no contrast within a population can show.
Both have the observed common noise as a control variate.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mfparticles import Episodes
from mfparticles.internal.episodes import discounted_length, fields
from mfparticles.internal.policies import responses

from .between import Between
from .kinks import kinks_of
from .populations import SINGLE_ROUNDING, Populations, by_entry
from .terms import Moves
from .value import Bases, Frame, ValueFunction
from .within import Within

# The particles in a chunk. A chunk costs milliseconds of Python, and no sum may depend on the number of threads.
_SMALLEST_CHUNK, _LARGEST_CHUNK = 2048, 24_576
# The share of the next interval's evidence on the actions' terms that an interval keeps. It makes them lag, and so must
# be the same in both regressions: at the optimum a particle's own slope and its effect on the others cancel.
_MEMORY = 0.5
LATEST = slice(-32, None)  # the paths on which the size of the actions and their kinks are measured
_FIRM = 10.0  # a penalty of this times the paths outweighs any evidence
_SINGLE = 2e-6  # a ridge of this share of each diagonal entry exceeds a Gram matrix's rounding in single precision
Map = Callable[..., Iterator[object]]


class Interval(NamedTuple):
    """The weights of one interval's regressions. `noise` is the deviation of the first one's residual, as a rate."""

    frame: Frame
    within: np.ndarray
    between: np.ndarray
    noise: float


class _NormalEquations(NamedTuple):
    """The data of one interval's two regressions on some paths.

    gram: the Gram matrix of the features within populations, and lastly of their target.
    means: each population's mean of those features, by (feature, path).
    design, levels: the features between populations by (feature, path), and their targets.
    """

    gram: np.ndarray
    means: np.ndarray
    design: np.ndarray
    levels: np.ndarray


class _Prior(NamedTuple):
    """The next interval's weights, towards which this one's are drawn, and the evidence that it hands on."""

    weights: np.ndarray
    evidence: np.ndarray | float = 0.0


class Fitted:
    """The critic of the policy behind `response`, on the populations that were `found`.

    mapper: a function like `map`, which may use threads.
    kinks: the coefficient of -|a| in the reward, by component. It is fitted unless it is given.
    theta, psi: the weights of J and of q0 at the first time.
    """

    covariance = None
    warnings = ()

    def __init__(
        self, found: Populations, response: responses.Response, mapper: Map = map, kinks: np.ndarray | None = None
    ) -> None:
        self.found, self.response, self._map = found, response, mapper
        self.bases = Bases.of(found)
        self._inputs = responses.PolicyInputs(found.episodes)
        self._times = found.episodes.times
        self.temperature = found.episodes.settings["temperature"]
        discount, step = found.episodes.settings["discount"], self._times[1]
        self.length = discounted_length(discount, step)
        self._decay = math.exp(-discount * step)
        points = found.paths * found.particles
        chunks = 2 * math.ceil(points / (2 * _LARGEST_CHUNK)) if points >= 2 * _SMALLEST_CHUNK else 1
        size = math.ceil(found.paths / chunks)
        self._chunks = [slice(start, start + size) for start in range(0, found.paths, size)]
        self.kinks = np.zeros(response.size)
        self.scales, is_random = self._scales()
        if kinks is not None:
            self.kinks = kinks
        elif not is_random:  # A policy's own noise rounds a kink off.
            self.kinks = kinks_of(((k, Frame(found, self.bases, k)) for k in self._some_times()), LATEST)
        frame = Frame(found, self.bases, found.times - 1)
        self.within, self.between = Within(frame, self.scales), Between(frame, self.scales)
        self.intervals, self.values = self._backwards(frame)

    def moves(self, time: int, paths: slice, scales: np.ndarray | None = None) -> tuple[Moves, np.ndarray]:
        """Return the actions' deviations from the policy, and a bonus on each reward by (path, particle).

        The bonus is the temperature times the policy's entropy. It also gives back what the kinks cost the action that
        was taken beyond the policy's, so that the rest of the reward is smooth.
        """
        table = self._inputs.table(slice(time, time + 1), paths, slice(None))
        points = self.response.at(self._times[time : time + 1], table)
        law = points.own_law()
        taken = by_entry(self.found.episodes.actions[paths, time])
        alive = self.found.episodes.arrays[fields.ALIVE.name][paths, time] > 0 if self.found.absorbs else True
        scales = (self.scales if scales is None else scales)[:, None, None]
        mean = law.mean.reshape(taken.shape)
        d = np.where(alive, taken - mean, 0) / scales
        covariance = np.where(alive, law.covariance.reshape(len(d), *d.shape), 0) / (scales * scales[:, None])
        bonus = self.temperature * law.entropy.reshape(d.shape[1:])
        if self.kinks.any():
            bonus = bonus + np.tensordot(self.kinks, np.abs(taken) - np.abs(mean), 1)
        return Moves(d, covariance), np.where(alive, bonus, 0)

    def _some_times(self) -> list[int]:
        return list(np.unique(np.linspace(0, self.found.times - 2, 6).astype(int)))

    def _scales(self) -> tuple[np.ndarray, bool]:
        """Return the root mean square of d by component, and whether the policy is random."""
        moves = [self.moves(k, LATEST, np.ones(self.response.size))[0] for k in self._some_times()]
        d = np.array([each.d for each in moves])
        sizes = np.sqrt(np.mean(d**2, axis=(0, 2, 3)))
        largest = np.abs(by_entry(self.found.episodes.actions[LATEST], 3)).max(axis=(1, 2, 3))
        self.explored = sizes > SINGLE_ROUNDING * largest.astype(float)
        return np.where(self.explored, sizes, 1.0), any(each.covariance.any() for each in moves)

    def _backwards(self, frame: Frame) -> tuple[list[Interval], list[ValueFunction]]:
        """Fit each time from the horizon, whose `frame` is given, back to the start."""
        within, between = (_Prior(np.zeros(terms.size)) for terms in (self.within, self.between))
        values, intervals = [], []
        value = None  # the value function of one time later
        caution = 0.0
        for time in reversed(range(self.found.times)):
            frame = Frame(self.found, self.bases, time) if value else frame
            sums = self.sums(frame, time, value, within.weights)
            step, evidence = _solved(sums.gram, self.within.ridge(caution), within, self.within.state)
            within = _Prior(within.weights + step, _MEMORY * evidence * bool(value))
            count = sums.levels.size * (self.found.particles - 1) or 1
            unmet = max(sums.gram[-1, -1] - 2 * step @ sums.gram[:-1, -1] + step @ sums.gram[:-1, :-1] @ step, 0)
            state = self.within.state
            signal = step[:state] @ sums.gram[:state, :state] @ step[:state]
            caution = unmet / (signal + 1e-3 * unmet + 1e-300) if value else 0.0
            unexplained = self.levels(sums, within.weights) - between.weights @ sums.design
            # The constant takes the mean outright. Its ridge would pass a share of a large one on to other features.
            constant = np.eye(self.between.size)[self.between.state - 1] * unexplained.mean()
            table = np.vstack([sums.design, unexplained - unexplained.mean()])
            gram = table @ table.T
            step, evidence = _solved(gram, self.between.ridge(), between, self.between.state, self._unread(sums, time))
            between = _Prior(between.weights + constant + step, _MEMORY * evidence * bool(value))
            if value:
                noise = math.sqrt(unmet / count) / self.length
                intervals.append(Interval(frame, within.weights, between.weights, noise))
            value = ValueFunction(frame, within.weights[: self.within.state], between.weights[: self.between.state])
            values.append(value)
        return intervals[::-1], values[::-1]

    def _unread(self, sums: _NormalEquations, time: int) -> np.ndarray | None:
        """Return a penalty on the weights between populations that the law of the control cannot account for."""
        recorded = self.found.episodes.action_statistics.values()
        if not recorded or time == self.found.times - 1:
            return None
        statistics = np.concatenate([by_entry(each[:, time], 1) for each in recorded])
        statistics = statistics - statistics.mean(axis=1, keepdims=True)
        return _FIRM * self.found.paths * self.between.unread(sums.design, statistics)

    @property
    def theta(self) -> np.ndarray:
        return np.concatenate([self.values[0].own, self.values[0].shared])

    @property
    def psi(self) -> np.ndarray:
        return self.intervals[0].within[self.within.state : self.within.own]

    def initial_value(self) -> float:
        return float(self.values[0].on(self.found.snapshot(0, slice(None)), np.zeros(()))[1].mean())

    def residuals(self, episodes: Episodes) -> np.ndarray:
        """Return the sum of exp(-discount t) G along each path of other episodes."""
        other = copy.copy(self)
        other.found = self.found.like(episodes)
        other._inputs = responses.PolicyInputs(episodes)
        other._chunks, other._map = [slice(None)], map
        total = np.zeros(len(episodes))
        for time, (frame, within, between, _) in enumerate(self.intervals):
            sums = other.sums(frame, time, self.values[time + 1], within)
            total += self._decay**time * (self.levels(sums, within) - between @ sums.design)
        return total

    def levels(self, sums: _NormalEquations, weights: np.ndarray) -> np.ndarray:
        """Return the populations' targets, less what their particles' own states and actions explain."""
        return np.asarray(sums.levels - weights[: self.within.own] @ sums.means[: self.within.own])

    def sums(self, frame: Frame, time: int, later: ValueFunction | None, weights: np.ndarray) -> _NormalEquations:
        """Gather one interval's regressions, given the value function of the `later` time, or None at the horizon.

        The target within populations is less what `weights` predict, so single precision is enough for it.
        """

        guide = later.own if later else weights[: self.within.state]

        def of(paths: slice) -> _NormalEquations:
            view = frame.view(self.found.snapshot(time, paths))
            if later:
                moves, bonus = self.moves(time, paths)
                noise = self.found.noise(time, paths)
                targets, levels = self._targets(time, paths, later, view.terms, bonus)
            else:
                targets = self.found.episodes.arrays[fields.OWN_TERMINAL_REWARD.name][paths].astype(float)
                levels, moves = targets.mean(axis=1), Moves.none(len(self.scales), targets.shape)
                noise = 0 * self.found.noise(0, paths)
            table = self.within.table(frame, view, moves, noise, guide)
            means = table[:-1].mean(axis=2, dtype=float)
            table[:-1] -= means[:, :, None].astype(np.float32)
            table[-1] = targets - targets.mean(axis=1, keepdims=True)
            flat = table.reshape(len(table), -1)
            flat[-1] -= weights.astype(np.float32) @ flat[:-1]
            gram = (flat @ flat.T).astype(float)
            return _NormalEquations(gram, means, self.between.table(view, moves, noise), levels)

        parts: Sequence[_NormalEquations] = list(self._map(of, self._chunks))  # type: ignore[arg-type]
        gram, *by_path = zip(*parts, strict=True)
        return _NormalEquations(np.sum(gram, axis=0), *(np.concatenate(each, axis=-1) for each in by_path))

    def _targets(
        self, time: int, paths: slice, later: ValueFunction, earlier: np.ndarray, bonus: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the targets within and between populations: the reward, plus the discounted `later` value.

        earlier: the terms phi at the interval's start, in that time's own frame. In the next one's, a narrow population
            that moves fast would lie far out, and the fit's errors would grow from each interval to the next.
        """
        found, arrays = self.found, self.found.episodes.arrays
        ends = [later.on(found.snapshot(time + 1, paths, mirror=bool(i)), earlier) for i in range(found.branches)]
        own, levels = (self._decay * np.mean(each, axis=0) for each in zip(*ends, strict=True))
        rates = [arrays[fields.Field(fields.REWARD, mirror=bool(i)).name][paths, time] for i in range(found.branches)]
        own += self.length * (arrays[fields.OWN_REWARD.name][paths, time] + bonus)
        return own, levels + self.length * (np.mean(rates, axis=0) + bonus.mean(axis=1))


def _solved(
    gram: np.ndarray, ridge: np.ndarray, prior: _Prior, state: int, penalty: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the change of the weights, and the evidence (a precision matrix) on all but the first `state` of them.

    The first are not pooled over time, since a lag in the value would act like a coarser grid.
    """
    normal = gram[:-1, :-1].copy()
    normal[state:, state:] += prior.evidence
    evidence = normal[state:, state:].copy()
    normal[np.diag_indices_from(normal)] += ridge + _SINGLE * normal.diagonal()
    # Far from the policy that acted, d is partly a function of the state, and that part is no evidence.
    evidence -= normal[state:, :state] @ np.linalg.solve(normal[:state, :state], normal[:state, state:])
    if penalty is None:
        return np.linalg.solve(normal, gram[:-1, -1]), evidence
    return np.linalg.solve(normal + penalty, gram[:-1, -1] - penalty @ prior.weights), evidence
