"""The times and the nodes on which a scalar problem is solved and its policies are tabulated."""

from typing import NamedTuple

import numpy as np

STEPS, CELLS = 200, 1000


class Feedback(NamedTuple):
    """A policy by (interval, node): its mean action, and what its randomness adds to the running reward."""

    action: np.ndarray
    bonus: np.ndarray | float = 0.0


class Grid:
    """The times crowd towards both ends. On the whole line the nodes are even within about 3 of the origin, and then
    spread out to 40, so that a poor policy is scored where it goes.

    times, middles, lengths: of the intervals.
    weights: the integral of the discount factor over each. `last` is the factor at the horizon.
    left, right: each node's distance from its neighbours.
    """

    def __init__(self, problem, fineness=1.0):
        self.problem, self.is_circle = problem, problem.walls == "periodic"
        if not (problem.noise or problem.cost.quadratic):  # nothing then smooths the switches of the action
            fineness *= 1.5
        steps, cells = round(STEPS * fineness), round(CELLS * fineness)
        self.times = problem.horizon * (1 - np.cos(np.linspace(0, np.pi, steps + 1))) / 2
        self.middles, self.lengths = (self.times[1:] + self.times[:-1]) / 2, np.diff(self.times)
        rate, factors = problem.discount, np.exp(-problem.discount * self.times)
        self.weights, self.last = -np.diff(factors) / rate if rate else self.lengths, factors[-1]
        if problem.walls:
            self.x = np.linspace(*problem.ends, cells * 3 // 5, endpoint=not self.is_circle)
        else:
            u = np.linspace(-1, 1, cells + 1)
            self.x = 5 * u + 3 * u**5 + 32 * u**21
        gaps = np.diff(self.x)
        self.left, self.right = np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]
        self.drift, self.gain = problem.drift(self.x), problem.gain(self.x)
        self.reward, self.terminal = problem.reward(self.x), problem.terminal(self.x)
        self.multiplier = problem.multiplier(self.middles)

    def constant(self, action, bonus=0.0):
        return Feedback(np.full((len(self.middles), len(self.x)), action), bonus)

    def starting_points(self, count):
        """A quadrature of the initial law: its points and their masses."""
        law, centre, width = self.problem.start
        if law == "point":
            return np.array([centre]), np.ones(1)
        z = (2 * np.arange(count) + 1) / count - 1
        z, mass = (5 * z, np.exp(-12.5 * z * z)) if law == "normal" else (z, np.ones(count))
        points, (low, high) = centre + width * z, self.problem.ends
        return low + (points - low) % (high - low) if self.is_circle else points, mass / mass.sum()

    def starting_masses(self):
        """The initial law on the nodes. Each point is shared between its two neighbours, which keeps the mean."""
        points, mass = self.starting_points(20 * len(self.x))
        cell, count = np.searchsorted(self.x, points, "right") - 1, len(self.x)
        share = (points - self.x[cell]) / self.right[cell]
        return np.bincount(cell, mass * (1 - share), count) + np.bincount((cell + 1) % count, mass * share, count)
