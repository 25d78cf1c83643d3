"""The actor: climb  sum_k exp(-discount t_k) q(t_k, mu_k, pi^phi),  with q = q0 + temperature * entropy.

There are L steps. The last climbs w_o q - w_c q^2 / 2 instead, so its gradient is weighted by w_o - w_c q.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mfparticles.internal.episodes import Paths

from ._critic import Approximator, Objective
from ._task import State, Task

# From trial parameters by (trial, parameter) to the height of each, and its gradient.
Landscape = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
_REACH = 2.0  # spreads of the test policies: a quadratic fit is still of use that far out
_SPREAD_PATHS = 1024  # whose range of parameters is within 0.2% of the whole batch's
_PROBE = 1e-2  # spreads, for curvatures by differences: above single precision's noise, and still local
_FLATTEST = 1e-4  # of the largest curvature. A smaller one is lost in the error of those differences
_LENGTHS = np.array([1, 0.5, 0.2, 0.05, 0.01])  # of a Newton step. They are tried in one call, which is what costs
_SETTLED = 1e-3  # spreads. A smaller step is well within the critic's own error


def climb(
    task: Task, state: State, critic: Approximator, batch: Paths, *, rho: float = 0.0, reach: float = _REACH
) -> np.ndarray:
    """The L steps from `state.phi`, on the laws (1 - rho) mu^pi + rho mu^h, within `reach` spreads of the `batch`."""
    assert state.visited
    settings, layout, own = task.settings, critic.layout, task.budget.own
    states = layout.states(state.visited)
    if rho and 0 < own <= task.budget.tests:
        states = layout.mixture(states, layout.states(batch[:own]), rho)
    states = states.take(slice(critic.actor_states - critic.actor_states % (len(layout.times) - 1) or None))
    objective, discounts = critic.objective(states), critic.discounts(states)
    inner = landscape(objective, discounts)
    last = landscape(objective, discounts, *settings.weights(state.episode))
    if settings.rates and (rate := settings.rates.phi):
        return plain_steps(inner, last, state.phi, settings.inner_iterations, lambda step: rate(state.episode, step))
    spread = np.ptp(batch[: min(len(batch), _SPREAD_PATHS)].policy_parameters, axis=0) / 2
    return newton_steps(inner, last, state.phi, settings.inner_iterations, np.maximum(spread, 1e-9), reach)


def landscape(objective: Objective, discounts: np.ndarray, w_o: float = 1.0, w_c: float = 0.0) -> Landscape:
    def evaluate(trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        q, slopes = objective(trials)
        return ((w_o - w_c * q / 2) * q) @ discounts, (((w_o - w_c * q) * discounts)[:, None] @ slopes)[:, 0]

    return evaluate


def plain_steps(
    inner: Landscape, last: Landscape, phi: np.ndarray, steps: int, rate: Callable[[int], ArrayLike]
) -> np.ndarray:
    for step in range(1, steps + 1):
        phi = phi + np.asarray(rate(step)) * (inner if step < steps else last)(phi[None])[1][0]
    return phi


def newton_steps(
    inner: Landscape, last: Landscape, phi: np.ndarray, steps: int, spread: np.ndarray, reach: float
) -> np.ndarray:
    """Steps that need no rate. `spread` is the scale of each parameter, and none moves by more than `reach` times
    that, since the critic is known only near the policies that were tested."""
    bounds = phi - reach * spread, phi + reach * spread
    for _ in range(steps - 1):
        previous, phi = phi, _newton(inner, phi, spread, bounds)
        if (np.abs(phi - previous) <= _SETTLED * spread).all():
            break
    return _newton(last, phi, spread, bounds)


def _newton(land: Landscape, phi: np.ndarray, spread: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Newton's step with curvatures taken by their size, so that it climbs where the landscape is not concave."""
    heights, slopes = land(np.vstack([phi, phi + _PROBE * np.diag(spread)]))
    slopes = slopes * spread
    if not np.isfinite(slopes).all():
        return phi
    free = ~(((phi <= bounds[0]) & (slopes[0] < 0)) | ((phi >= bounds[1]) & (slopes[0] > 0)))
    hessian = ((slopes[1:] - slopes[0]) / _PROBE)[np.ix_(free, free)]
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    floor = _FLATTEST * np.abs(curvatures).max(initial=0) + np.linalg.norm(slopes[0, free]) / 2 + 1e-300
    step = np.zeros_like(phi)
    step[free] = axes @ (axes.T @ slopes[0, free] / (np.abs(curvatures) + floor))
    trials = np.clip(phi + _LENGTHS[:, None] * step * spread, *bounds)
    gains = np.nan_to_num(land(trials)[0] - heights[0], nan=-np.inf)
    return np.asarray(trials[gains.argmax()] if gains.max() > 0 else phi)
