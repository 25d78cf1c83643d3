"""The actor maximises  sum_k exp(-discount t_k) q(t_k, mu_k, pi^phi),  with q = q0 + temperature * entropy.

There are L steps. The last is on w_o q - w_c q^2 / 2 instead, so its gradient is weighted by w_o - w_c q.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mfparticles import Estimate
from mfparticles.internal.episodes import Paths
from mfparticles.internal.optimisation import search

from .._critics.critic import Approximator, Objective
from .._critics.states import States
from .._task import State, Task

# A function from trial parameters by (trial, parameter) to the sum over states for each, and its gradient.
Summed = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
_REACH = 2.0  # in spreads of the test policies. A quadratic fit is still of use that far out
_SPREAD_PATHS = 1024  # the range of so many paths' parameters is within 0.2% of the whole batch's
_PROBE = 1e-2  # the difference for curvatures, in spreads: above single precision's noise, and still local
_FLATTEST = 1e-4  # a curvature below this share of the largest is lost in the error of those differences
_ROUNDING = float(np.finfo(np.float32).eps)  # relative to the objective, which a network computes in single precision
_SETTLED = 1e-3  # a step of fewer spreads than this is well within the critic's own error


def improve(
    task: Task, state: State, critic: Approximator, batch: Paths, *, rho: float = 0.0, reach: float = _REACH
) -> np.ndarray:
    """Take L steps from `state.phi` on the laws (1 - rho) mu^pi + rho mu^h, within `reach` spreads of the tests."""
    settings, states = task.settings, _states(task, state, critic, batch, rho)
    objective, discounts = critic.objective(states), critic.discounts(states)
    inner = summed(objective, discounts)
    last = summed(objective, discounts, *settings.weights(state.episode))
    if settings.rates and (rate := settings.rates.phi):
        return plain_steps(inner, last, state.phi, settings.inner_iterations, lambda step: rate(state.episode, step))
    spread = np.ptp(batch[: min(len(batch), _SPREAD_PATHS)].policy_parameters, axis=0) / 2
    return newton_steps(inner, last, state.phi, settings.inner_iterations, np.maximum(spread, 1e-9), reach)


def rise(task: Task, state: State, critic: Approximator, batch: Paths, step: np.ndarray) -> float:
    """Return the gain in value that the critic's gradient at `state.phi` promises for this `step`."""
    states = _states(task, state, critic, batch, 0.0)
    gradient = summed(critic.objective(states), critic.discounts(states))(state.phi[None])[1][0]
    return float(gradient @ step * critic.layout.horizon / len(states.times))


def _states(task: Task, state: State, critic: Approximator, batch: Paths, rho: float) -> States:
    """Return the laws over which the actor sums, as whole paths."""
    assert state.exploration.visited
    layout, own = critic.layout, task.budget.own
    states = layout.states(state.exploration.visited)
    if rho and 0 < own <= task.budget.tests:
        states = layout.mixture(states, layout.states(batch[:own]), rho)
    return states.take(slice(critic.actor_states - critic.actor_states % (len(layout.times) - 1) or None))


def summed(objective: Objective, discounts: np.ndarray, w_o: float = 1.0, w_c: float = 0.0) -> Summed:
    def evaluate(trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        q, gradients = objective(trials)
        return ((w_o - w_c * q / 2) * q) @ discounts, (((w_o - w_c * q) * discounts)[:, None] @ gradients)[:, 0]

    return evaluate


def plain_steps(
    inner: Summed, last: Summed, phi: np.ndarray, steps: int, rate: Callable[[int], ArrayLike]
) -> np.ndarray:
    for step in range(1, steps + 1):
        phi = phi + np.asarray(rate(step)) * (inner if step < steps else last)(phi[None])[1][0]
    return phi


def newton_steps(
    inner: Summed, last: Summed, phi: np.ndarray, steps: int, spread: np.ndarray, reach: float
) -> np.ndarray:
    """Take steps that need no rate.

    spread: the scale of each parameter. None moves by more than `reach` times that, since the critic is known only near
        the policies that were tested.
    """
    bounds = phi - reach * spread, phi + reach * spread
    for _ in range(steps - 1):
        previous, phi = phi, _newton(inner, phi, spread, bounds)
        if (np.abs(phi - previous) <= _SETTLED * spread).all():
            break
    return _newton(last, phi, spread, bounds)


def _newton(total: Summed, phi: np.ndarray, spread: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Take Newton's step with the curvatures' absolute values, so that it ascends where the sum is not concave."""
    values, gradients = total(np.vstack([phi, phi + _PROBE * np.diag(spread)]))
    gradients = gradients * spread
    if not np.isfinite(gradients).all():
        return phi
    free = ~(((phi <= bounds[0]) & (gradients[0] < 0)) | ((phi >= bounds[1]) & (gradients[0] > 0)))
    hessian = ((gradients[1:] - gradients[0]) / _PROBE)[np.ix_(free, free)]
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    floor = _FLATTEST * np.abs(curvatures).max(initial=0) + np.linalg.norm(gradients[0, free]) / 2 + 1e-300
    step = np.zeros_like(phi)
    step[free] = axes @ (axes.T @ gradients[0, free] / (np.abs(curvatures) + floor))

    def at(length: float) -> np.ndarray:
        return np.asarray(np.clip(phi + length * step * spread, *bounds))

    def gain_at(length: float) -> Estimate:
        """The step was damped to suit the range that the critic knows, so it is never lengthened."""
        gain = total(at(length)[None])[0][0] - values[0] if length <= 1 else np.nan
        return Estimate(float(gain) if np.isfinite(gain) else -np.inf, 0.0)

    rise = float(gradients[0] @ ((at(1.0) - phi) / spread))
    rise = rise if rise > 0 else float(gradients[0] @ step)  # Bounds can turn a long step downhill.
    return at(search.step_length(gain_at, rise, _ROUNDING * abs(values[0]))) if rise > 0 else phi
