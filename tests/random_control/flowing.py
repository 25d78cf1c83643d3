"""A problem without noise. The best feedback comes from the Hamilton-Jacobi equation, by a second-order ENO scheme.

Every feedback, that one too, is scored along its trajectories. A chain on the nodes would blur them, and so judge a
policy at states that it never visits.
"""

import math

import numba
import numpy as np

from tests.random_control.grid import Feedback

_FASTEST = 20.0  # the drift and the action are cut to this in the search for the optimum, which bounds its steps
_POINTS = 0.4  # starting points for each node

compiled = numba.njit(cache=True, error_model="numpy")


def optimum(grid):
    """The best feedback when the multiplier times the state is added to the reward."""
    quadratic, linear, kink, low, high = map(float, grid.problem.cost)
    cost = (quadratic, linear, kink, max(low, -_FASTEST), min(high, _FASTEST))
    drift = np.clip(grid.drift, -_FASTEST / 2, _FASTEST / 2)
    value, actions = grid.last * grid.terminal, np.empty((len(grid.middles), len(grid.x)))
    for k in reversed(range(len(grid.middles))):
        reward, factor = grid.reward + grid.multiplier[k] * grid.x, grid.weights[k] / grid.lengths[k]
        terms = (grid.left, grid.right, grid.is_circle, drift, grid.gain, reward, cost, factor, grid.lengths[k] / 2)
        actions[k] = _back(value, *terms)
        _back(value, *terms)
    return Feedback(actions)


def score(grid, feedback):
    """The value without the mean-field reward, and the mean in each interval."""
    points, mass = grid.starting_points(round(_POINTS * len(grid.x)))
    x, tables = grid.x, (grid.drift, grid.gain, grid.reward, grid.terminal, feedback.action)
    if grid.is_circle:
        x, tables = np.r_[x, grid.problem.ends[1]], [np.concatenate((each, each[..., :1]), -1) for each in tables]
    cost = tuple(map(float, grid.problem.cost))
    tables = tuple(np.ascontiguousarray(each, float) for each in tables)
    return _followed(points, mass, x, grid.is_circle, *tables, cost, grid.lengths, grid.weights, grid.last)


@compiled
def _cost(a, cost):
    return (cost[0] / 2 * a + cost[1]) * a + cost[2] * abs(a)


@compiled
def _best(price, cost, low, high):
    beyond = price - cost[1] - min(max(price - cost[1], -cost[2]), cost[2])
    return min(max(beyond / max(cost[0], 1e-12), low), high)


@compiled
def _smaller(a, b):
    return 0.0 if a * b <= 0 else a if abs(a) < abs(b) else b


@compiled
def _back(value, left, right, is_circle, drift, gain, reward, cost, factor, span):
    """Takes the value back over this span of time, in place, and returns the best action at its end."""
    n, low, high = len(value), cost[3], cost[4]
    slope, bend, rate, action = np.zeros(n), np.zeros(n), np.empty(n), np.empty(n)
    longest = span / 2
    while span > 0:
        for i in range(n - 1):
            slope[i] = (value[i + 1] - value[i]) / right[i] / factor
        slope[-1] = (value[0] - value[-1]) / right[-1] / factor if is_circle else 0.0
        for i in range(0 if is_circle else 1, n if is_circle else n - 1):
            bend[i] = (slope[i] - slope[i - 1]) / (left[i] + right[i])
        dt = min(span, longest)
        for i in range(n):
            ahead = slope[i] - right[i] * _smaller(bend[i], bend[i + 1 - n])
            behind = slope[i - 1] + left[i] * _smaller(bend[i], bend[i - 1])
            still, most = -drift[i] / gain[i], -math.inf  # actions above `still` move the state to the right
            for side, first, last in ((ahead, max(low, still), high), (behind, low, min(high, still))):
                if first <= last:
                    a = _best(side * gain[i], cost, first, last)
                    worth = side * (drift[i] + gain[i] * a) - _cost(a, cost)
                    if worth > most:
                        most, action[i] = worth, a
            rate[i] = factor * (most + reward[i])
            speed = abs(drift[i] + gain[i] * action[i])
            if speed * dt > 0.5 * left[i]:
                dt = 0.5 * left[i] / speed
        for i in range(n):
            value[i] += dt * rate[i]
        span -= dt
    return action


@compiled
def _placed(y, cell, x, is_circle):
    """The state within the walls, its cell, and its share of the way across that."""
    if not x[0] <= y <= x[-1]:
        y = x[0] + (y - x[0]) % (x[-1] - x[0]) if is_circle else min(max(y, x[0]), x[-1])
    while cell > 0 and y < x[cell]:
        cell -= 1
    while cell < len(x) - 2 and y > x[cell + 1]:
        cell += 1
    return y, cell, (y - x[cell]) / (x[cell + 1] - x[cell])


@compiled
def _followed(points, mass, x, is_circle, drift, gain, reward, terminal, actions, cost, lengths, weights, last):
    """By the midpoint rule, in steps that cross at most half a cell, so that a switching feedback slides."""
    total, means = 0.0, np.zeros(len(lengths))
    for j in range(len(points)):
        y, i, s = _placed(points[j], 0, x, is_circle)
        for k in range(len(lengths)):
            span = lengths[k]
            while span > 0:
                a = actions[k, i] + s * (actions[k, i + 1] - actions[k, i])
                speed = drift[i] + s * (drift[i + 1] - drift[i]) + (gain[i] + s * (gain[i + 1] - gain[i])) * a
                fastest = abs(speed) + abs(actions[k, i + 1] - actions[k, i]) * gain[i] + 1e-9
                dt = min(span, max(0.5 * (x[i + 1] - x[i]) / fastest, lengths[k] / 200))
                middle, i, s = _placed(y + speed * dt / 2, i, x, is_circle)
                a = actions[k, i] + s * (actions[k, i + 1] - actions[k, i])
                speed = drift[i] + s * (drift[i + 1] - drift[i]) + (gain[i] + s * (gain[i + 1] - gain[i])) * a
                share = mass[j] * dt / lengths[k]
                total += share * weights[k] * (reward[i] + s * (reward[i + 1] - reward[i]) - _cost(a, cost))
                means[k] += share * middle
                y, i, s = _placed(y + speed * dt, i, x, is_circle)
                span -= dt
        total += mass[j] * last * (terminal[i] + s * (terminal[i + 1] - terminal[i]))
    return total, means
