"""The optimum of a problem that splits into one for the offset and one for the mean, and the loss of any feedback.

By Ito's formula on the sum of the two value functions, a policy loses the integral of

    quadratic / 2 * E[ (a - mean action - best action of the offset)^2 + (mean action - best action of the mean)^2 ]

along its own paths. That is simulated. It is a mean of squares, so its error is a share of the loss itself.
"""

import math

import numpy as np

from tests.random_control.flowing import compiled
from tests.random_control.scalar import ScalarSolution

_PATHS, _PAIRS, _STEPS = 2048, 8, 100
_OFFSETS, _MEANS = np.linspace(-5, 5, 67), np.linspace(-7, 7, 85)
_FINE = np.linspace(-12, 12, 1201)
_HELD = 2  # steps for which one table of the policy serves


class SplitSolution:
    """best, idle: the values of the optimum and of the action 0."""

    def __init__(self, problem, fineness=1.0):
        self.problem, self._fineness = problem, fineness
        self.offset, self.mean = (ScalarSolution(part, fineness) for part in problem)
        self.best, self.idle = self.offset.best + self.mean.best, self.offset.idle + self.mean.idle

    def loss(self, mean, deviation):
        """The best value less that of a policy, and its standard error. The policy is two functions of (t, x, mean)."""
        offset, centre = self.problem
        steps, paths = round(_STEPS * self._fineness), round(_PATHS * self._fineness)
        rng, dt = np.random.default_rng(0), offset.horizon / steps
        y = offset.start.width * _mirrored(rng, paths)
        m, losses = np.full(paths, centre.start.centre), np.zeros(paths)
        for k in range(steps):
            if k % _HELD == 0:
                t = (k + _HELD / 2) * dt
                of_offset, of_mean = _best_at(self.offset, t), _best_at(self.mean, t)
                best = np.interp(_OFFSETS, _FINE, of_offset) + np.interp(_MEANS, _FINE, of_mean)[:, None]
                errors = mean(t, _MEANS[:, None] + _OFFSETS, _MEANS[:, None]) - best
            spread, shared, squares = _actions(y, m, errors, of_offset, of_mean)
            weight = dt * math.exp(-offset.discount * (k + 0.5) * dt)
            losses += weight * offset.cost.quadratic / 2 * squares
            y += (offset.drift(y) + spread) * dt + offset.noise * math.sqrt(dt) * _mirrored(rng, paths)
            push = centre.drift(m) * dt  # It is tamed, so that a cubic drift cannot overshoot.
            m += push / np.hypot(1, push) + shared * dt + centre.noise * math.sqrt(dt) * rng.standard_normal(paths)
        return losses.mean(), losses.std(ddof=1) / math.sqrt(paths)


def _mirrored(rng, paths):
    """Opposite pairs keep the offset's law even under an odd feedback, as an infinite population would."""
    half = rng.standard_normal((paths, _PAIRS))
    return np.concatenate((half, -half), 1)


def _best_at(solution, t):
    grid, actions = solution.grid, solution.feedback.action
    share, k = math.modf(np.interp(t, grid.middles, np.arange(len(actions))))
    row = (1 - share) * actions[int(k)] + share * actions[min(int(k) + 1, len(actions) - 1)]
    return np.interp(_FINE, grid.x, row)


@compiled
def _cell(value, nodes):
    place = min(max((value - nodes[0]) / (nodes[1] - nodes[0]), 0.0), len(nodes) - 1.000001)
    return int(place), place - int(place)


@compiled
def _actions(y, m, errors, of_offset, of_mean):
    """Each particle's action less its path's mean action, that mean action, and each path's mean square error."""
    paths, count = y.shape
    spread, shared, squares, best = np.empty_like(y), np.empty(paths), np.empty(paths), np.empty(count)
    for p in range(paths):
        i, s = _cell(m[p], _FINE)
        wanted = of_mean[i] + s * (of_mean[i + 1] - of_mean[i])
        row, r = _cell(m[p], _MEANS)
        extra = 0.0
        for j in range(count):
            i, s = _cell(y[p, j], _FINE)
            best[j] = of_offset[i] + s * (of_offset[i + 1] - of_offset[i])
            i, s = _cell(y[p, j], _OFFSETS)
            below = errors[row, i] + s * (errors[row, i + 1] - errors[row, i])
            above = errors[row + 1, i] + s * (errors[row + 1, i + 1] - errors[row + 1, i])
            spread[p, j] = best[j] + below + r * (above - below)
            extra += spread[p, j] / count
        shared[p], squares[p] = wanted + extra, extra**2
        for j in range(count):
            spread[p, j] -= extra
            squares[p] += (spread[p, j] - best[j]) ** 2 / count
    return spread, shared, squares
