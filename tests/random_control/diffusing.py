"""A problem with noise, as a Markov chain on the nodes: central differences, and the Crank-Nicolson step.

The scoring is the exact transpose of the backward step, so the optimum and a policy share their grid's error.
"""

import numpy as np
from scipy.linalg.lapack import dgtsv

from tests.random_control import gibbs
from tests.random_control.grid import Feedback

_SWEEPS = 2  # of policy iteration in each step


def optimum(grid):
    """The best feedback when the multiplier times the state is added to the reward."""
    respond, implicit, cost = _response(grid.problem), _implicitness(grid), grid.problem.cost
    value = grid.last * grid.terminal
    actions, bonuses = np.empty((2, len(grid.middles), len(grid.x)))
    change = np.zeros_like(value)
    for k in reversed(range(len(grid.middles))):
        dt, weight = grid.lengths[k], grid.weights[k]
        reward = grid.reward + grid.multiplier[k] * grid.x
        ahead, behind = _differences(value)
        for _ in range(_SWEEPS):
            actions[k], bonuses[k] = respond(grid.gain * _slope(grid, value + implicit * change * dt) * dt / weight)
            up, down = _rates(grid, actions[k])
            source = up * ahead - down * behind + weight / dt * (reward - cost(actions[k]) + bonuses[k])
            change = _solved(grid, implicit * dt * up, implicit * dt * down, source, transposed=False)
        value = value + dt * change
    return Feedback(actions, bonuses)


def score(grid, feedback):
    """The value without the mean-field reward, and the mean in each interval."""
    mass, implicit, total, means = grid.starting_masses(), _implicitness(grid), 0.0, []
    bonuses = np.broadcast_to(feedback.bonus, feedback.action.shape)
    for action, bonus, dt, weight in zip(feedback.action, bonuses, grid.lengths, grid.weights, strict=True):
        up, down = _rates(grid, action)
        mass = _solved(grid, implicit * dt * up, implicit * dt * down, mass, transposed=True)
        total += weight * (mass @ (grid.reward - grid.problem.cost(action) + bonus))
        means.append(mass @ grid.x)
        moving = (1 - implicit) * dt * mass
        mass = mass - moving * (up + down) + _from_left(moving * up) + _from_right(moving * down)
    return total + grid.last * (mass @ grid.terminal), np.array(means)


def _response(problem):
    """The function from the price of the action, gain times the value's slope, to the best action and its bonus."""
    quadratic, linear, kink, low, high = problem.cost
    if problem.temperature:
        scale = np.sqrt(problem.temperature / quadratic)
        locations = np.sinh(np.linspace(-7, 7, 6001))
        mean, deviation, entropy = gibbs.truncated(locations, scale, low, high)
        bonus = problem.temperature * entropy - quadratic / 2 * deviation**2
        return lambda price: tuple(np.interp((price - linear) / quadratic, locations, each) for each in (mean, bonus))

    def respond(price):
        beyond = price - linear - np.minimum(np.maximum(price - linear, -kink), kink)
        return np.minimum(np.maximum(beyond / (quadratic or 1e-12), low), high), 0.0

    return respond


def _implicitness(grid):
    """Far out, where a drift can be very stiff and nothing of worth happens, the step is fully implicit."""
    return np.clip(abs(grid.x) / 4 - 1, 0.5, 1.0)


def _from_left(values):
    return np.concatenate((values[-1:], values[:-1]))


def _from_right(values):
    return np.concatenate((values[1:], values[:1]))


def _differences(value):
    ahead = _from_right(value) - value
    return ahead, _from_left(ahead)


def _slope(grid, value):
    ahead, behind = _differences(value)
    slope = (ahead * grid.left / grid.right + behind * grid.right / grid.left) / (grid.left + grid.right)
    if not grid.is_circle:
        slope[0] = slope[-1] = 0.0
    return slope


def _rates(grid, action):
    """Of the jumps to the right and to the left. The variance is raised only where a rate would be negative."""
    drift, left, right = grid.drift + grid.gain * action, grid.left, grid.right
    forth, back = drift * left, drift * right
    variance = np.maximum(grid.problem.noise**2, np.maximum(back, -forth))
    up, down = (variance + forth) / (right * (left + right)), (variance - back) / (left * (left + right))
    if not grid.is_circle:
        up[0], down[-1] = up[0] + down[0], up[-1] + down[-1]
        down[0] = up[-1] = 0.0
    return up, down


def _solved(grid, up, down, source, transposed):
    """The solution of (1 - L) v = source, for the generator L with these rates or for its transpose."""
    diagonal = 1 + up + down
    below, above = (-_from_left(up), -_from_right(down)) if transposed else (-down, -up)
    if not grid.is_circle:
        return dgtsv(below[1:], diagonal, above[:-1], source)[3]
    # The two corners are a change of rank one, which the Sherman-Morrison formula undoes.
    first, column = diagonal[0], np.zeros_like(source)
    column[0], column[-1], ratio = -first, above[-1], -below[0] / first
    diagonal[0], diagonal[-1] = 2 * first, diagonal[-1] - ratio * above[-1]
    plain, extra = dgtsv(below[1:], diagonal, above[:-1], np.array([source, column]).T)[3].T
    return plain - extra * (plain[0] + ratio * plain[-1]) / (1 + extra[0] + ratio * extra[-1])
