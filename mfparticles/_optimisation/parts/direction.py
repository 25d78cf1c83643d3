"""The direction of limited-memory BFGS, in a metric: Nocedal and Wright, "Numerical Optimization", chapter 7."""

from typing import NamedTuple

import numpy as np

from .metric import Metric

_MEMORY = 30  # pairs of a step and its change of the gradient


class Curvature(NamedTuple):
    """What the last steps have shown of the objective's Hessian.
    moves, falls: the steps s, and the decrease y of the gradient along each, by (pair, parameter).
    length: Newton's step as a multiple of the metric's, in the directions that no move has tried.
    """

    moves: np.ndarray
    falls: np.ndarray
    length: float = 1.0

    @classmethod
    def unknown(cls, parameters: int) -> "Curvature":
        return cls(np.empty((0, parameters)), np.empty((0, parameters)))

    def step(self, metric: Metric, gradient: np.ndarray) -> np.ndarray:
        """Return the quasi-Newton step, by the two-loop recursion."""
        pairs, shares = list(zip(self.moves, self.falls, strict=True)), []
        for move, fall in reversed(pairs):
            shares.append(move @ gradient / (move @ fall))
            gradient = gradient - shares[-1] * fall
        step = self.length * metric.direction(gradient)
        for (move, fall), share in zip(pairs, reversed(shares), strict=True):
            step = step + (share - fall @ step / (move @ fall)) * move
        return np.asarray(step)

    def learnt(self, metric: Metric, move: np.ndarray, fall: np.ndarray) -> "Curvature":
        """Return this with one more pair, or with none if the objective is not concave along the `move`.

        The length is the longest that any pair suggests. The first moves go along the stiffest directions, and a length
        that suits those would be too short for all the others.
        """
        if not move @ fall > 0 or not (square := fall @ metric.direction(fall)) > 0:
            return self.forgotten()
        length = max(float(move @ fall / square), self.length if len(self.moves) else 0.0)
        pairs = (np.vstack([old[1 - _MEMORY :], new]) for old, new in ((self.moves, move), (self.falls, fall)))
        return Curvature(*pairs, length)  # type: ignore[call-arg, arg-type]

    def forgotten(self) -> "Curvature":
        return self._replace(moves=self.moves[:0], falls=self.falls[:0])
