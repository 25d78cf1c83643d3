"""Climb the value on one sample, by L-BFGS in a metric: Nocedal and Wright, "Numerical Optimization", chapter 7.

The sample's noise is fixed, so its value is an ordinary function, and a line search takes the place of a learning rate.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._episodes import Estimate
from .._errors import SimulationError
from .metric import Metric
from .samples import Slope

_MEMORY = 10  # pairs
_FIRST_MOVE = 0.3  # of an action, before anything is known of its scale. The line search corrects that
_TRIALS = 12  # of a line search. Ten of them span twelve powers of ten
_ENOUGH = 0.2  # of the gain that the slope promises: Armijo's condition. With less, a step has left the metric's range
_FLATTENED = 0.8  # a step is lengthened while more than this share of the slope is left: Wolfe's condition
DOUBT = 2.0  # standard errors
_SURPRISE = 0.3  # of a step. If no more of it holds, the metric is to be made anew
_LONGER = 4.0
_PROBE = 0.3  # of a step. A much shorter one would cross no kinks, and miss the curvature that they add
# The least and the most that a probe multiplies a length by: a later one, and the first. Paths that part chaotically
# make the value look far more curved than it is, and a length that is too short would pass for convergence.
_CHANGES = (0.7, 1e-6), (10.0, 1e3)
Objective = Callable[[np.ndarray], Slope]


class Curvature(NamedTuple):
    """What is known of the inverse of minus the Hessian.

    lengths: of a step in each block of the metric; 0 until it has moved.
    moves, falls: the last steps, and how the gradient fell along each, by (pair, parameter).
    """

    lengths: np.ndarray
    moves: np.ndarray
    falls: np.ndarray

    @classmethod
    def unknown(cls, blocks: int, parameters: int) -> "Curvature":
        return cls(np.zeros(blocks), np.empty((0, parameters)), np.empty((0, parameters)))

    def probed(self, objective: Objective, start: np.ndarray, gradient: np.ndarray, metric: Metric) -> "Curvature":
        """With each block's length from the gradient's fall along a rough direction.

        The Hessian is a multiple of the metric, plus what a change does through the states. A direction that changes
        its sign from time to time hardly moves those, and so shows the multiple. It is made from `gradient`,
        which must be of other paths than `objective`: it is large just where its own paths stray.
        """
        rough = metric.roughened(gradient)
        direction = metric.direction(rough)
        squares = self._by_block(metric, metric.seen(direction, rough))
        with np.errstate(all="ignore"):
            guess = np.where(self.lengths > 0, self.lengths, _FIRST_MOVE * np.sqrt(metric.duration / squares))
            guess = np.where(squares > 0, guess, 0)
            move = _PROBE * guess[metric.blocks] * direction
            try:
                fall = self._by_block(
                    metric, direction * (objective(start).gradient - objective(start + move).gradient)
                )
            except SimulationError:
                return self._replace(lengths=_PROBE * guess)
            found = _PROBE * guess * squares / fall
            limits = (np.where(self.lengths > 0, usual, first) * guess for usual, first in _CHANGES)
            return self._replace(lengths=np.where(found > 0, np.clip(found, *limits), guess))

    def tidied(self, parameters: np.ndarray, metric: Metric, most: float) -> np.ndarray:
        """Nearly the same feedback along the paths, and a plainer one elsewhere, at a loss of at `most`. What earlier
        steps left where the population once was would otherwise trap its stragglers."""
        excess = metric.damping(parameters)
        move = metric.direction(excess)
        known = self.lengths > 0
        loss = (self._by_block(metric, metric.seen(move, excess))[known] / self.lengths[known]).sum() / 2
        return np.asarray(parameters - (math.sqrt(most / loss) if loss > most else 1) * move)

    def _by_block(self, metric: Metric, terms: np.ndarray) -> np.ndarray:
        return np.bincount(metric.blocks, terms, len(self.lengths))

    def step(self, metric: Metric, gradient: np.ndarray) -> np.ndarray:
        """The two-loop recursion."""
        pairs, shares = list(zip(self.moves, self.falls, strict=True)), []
        for move, fall in reversed(pairs):
            shares.append(move @ gradient / (move @ fall))
            gradient = gradient - shares[-1] * fall
        step = self.lengths[metric.blocks] * metric.direction(gradient)
        for (move, fall), share in zip(pairs, reversed(shares), strict=True):
            step = step + (share - fall @ step / (move @ fall)) * move
        return np.asarray(step)

    def learnt(self, metric: Metric, move: np.ndarray, fall: np.ndarray) -> "Curvature":
        fall = fall + metric.damping(move) / np.where(self.lengths > 0, self.lengths, np.inf)[metric.blocks]
        if move @ fall <= 0:  # the value is not concave here, and what was known no longer holds
            return self.forgotten()
        pairs = (np.vstack([old[1 - _MEMORY :], new]) for old, new in ((self.moves, move), (self.falls, fall)))
        return Curvature(self.lengths, *pairs)

    def forgotten(self) -> "Curvature":
        return self._replace(moves=self.moves[:0], falls=self.falls[:0])


class Prospect(NamedTuple):
    """left: what Newton's step would gain on all paths, without the bias that the gradient's noise gives it.
    noise: what a perfect fit to this sample would lose on others.
    """

    left: float
    noise: float
    standard_error: float  # of `left`, by the jackknife

    @classmethod
    def of(cls, gradients: np.ndarray, metric: Metric, curvature: Curvature) -> "Prospect":
        """From the gradient on each group of paths."""
        products = gradients @ np.array([curvature.step(metric, each) for each in gradients]).T / 2
        groups = len(products)
        across = products.sum(axis=1) - products.diagonal()  # each group with all the others
        left, without = (
            across.sum() / (groups * (groups - 1)),
            (across.sum() - 2 * across) / ((groups - 1) * (groups - 2)),
        )
        return cls(float(left), float(max(products.mean() - left, 0)), float(np.sqrt((groups - 1) * without.var())))


class Climbed(NamedTuple):
    parameters: np.ndarray
    curvature: Curvature
    gain: float  # on this sample
    converged: bool


def climb(
    objective: Objective,
    start: np.ndarray,
    slope: Slope,
    metric: Metric,
    curvature: Curvature,
    least: float,
    steps: int,
) -> Climbed:
    """For at most so many `steps`, and until one promises less than `least`."""
    parameters, gain = start, 0.0
    for taken in range(steps):
        step = curvature.step(metric, slope.gradient)
        if (promise := step @ slope.gradient / 2) <= 0 or (taken and promise < least):
            return Climbed(parameters, curvature, gain, converged=True)
        if not (found := _line_search(objective, parameters, step, slope)):
            return Climbed(parameters, curvature.forgotten(), gain, converged=True)
        stretch, after = found
        move, gained = stretch * step, after.value.estimate - slope.value.estimate
        curvature = curvature.learnt(metric, move, slope.gradient - after.gradient)
        parameters, slope, gain = parameters + move, after, gain + gained
        if stretch < _SURPRISE:
            return Climbed(parameters, curvature.forgotten(), gain, converged=False)
    return Climbed(parameters, curvature, gain, converged=False)


def _line_search(objective: Objective, start: np.ndarray, step: np.ndarray, slope: Slope) -> tuple[float, Slope] | None:
    """A multiple of `step` that gains, if one is found. A run that blows up has lost without limit.

    Near the top a gain is lost in its own noise, and the slope at the step's end decides, as in Hager and Zhang, "A New
    Conjugate Gradient Method with Guaranteed Descent and an Efficient Line Search".
    """
    rise, stretch, most = float(step @ slope.gradient), 1.0, 0.0
    best: tuple[float, Slope] | None = None
    for _ in range(_TRIALS):
        try:
            trial = objective(start + stretch * step)
        except SimulationError:
            gain, doubt, rest = -math.inf, 0.0, -math.inf
        else:
            change, rest = Estimate.of(trial.returns - slope.returns), float(step @ trial.gradient) / rise
            gain, doubt = change.estimate, min(DOUBT * change.standard_error, _ENOUGH * stretch * rise)
        if best and gain <= most:
            break
        is_sound = gain >= _ENOUGH * stretch * rise - doubt * (abs(rest) < _FLATTENED)
        if gain > most or is_sound:
            best, most = (stretch, trial), gain
        if is_sound and stretch >= 1 and rest > _FLATTENED:
            stretch *= _LONGER
        elif is_sound or stretch > 1:
            break
        else:
            stretch *= float(np.clip(top_of_parabola(gain, stretch * rise), 0.1, 0.5))
    return best


def top_of_parabola(gain: float, rise: float) -> float:
    """As a share of a step that gained `gain`, where the slope at its start promised `rise`."""
    return 0.5 / (1 - gain / rise)
