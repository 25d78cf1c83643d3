"""The actor: climb  sum_k exp(-discount t_k) q(t_k, mu_k, pi^phi),  with q = q0 + temperature * entropy.

There are L steps. The last climbs w_o q - w_c q^2 / 2 instead, so its gradient is weighted by w_o - w_c q.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mfparticles import Estimate
from mfparticles.internal.episodes import Paths
from mfparticles.internal.optimisation import step_length

from .._critics.critic import Approximator, Objective
from .._critics.states import States
from .._task import State, Task

# From trial parameters by (trial, parameter) to the height of each, and its gradient.
Landscape = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
_REACH = 2.0  # spreads of the test policies: a quadratic fit is still of use that far out
_SPREAD_PATHS = 1024  # whose range of parameters is within 0.2% of the whole batch's
_PROBE = 1e-2  # spreads, for curvatures by differences: above single precision's noise, and still local
_FLATTEST = 1e-4  # of the largest curvature. A smaller one is lost in the error of those differences
_ROUNDING = float(np.finfo(np.float32).eps)  # of the objective, which a network computes in single precision
_SETTLED = 1e-3  # spreads. A smaller step is well within the critic's own error


def climb(
    task: Task, state: State, critic: Approximator, batch: Paths, *, rho: float = 0.0, reach: float = _REACH
) -> np.ndarray:
    """The L steps from `state.phi`, on the laws (1 - rho) mu^pi + rho mu^h, within `reach` spreads of the `batch`."""
    settings, states = task.settings, _states(task, state, critic, batch, rho)
    objective, discounts = critic.objective(states), critic.discounts(states)
    inner = landscape(objective, discounts)
    last = landscape(objective, discounts, *settings.weights(state.episode))
    if settings.rates and (rate := settings.rates.phi):
        return plain_steps(inner, last, state.phi, settings.inner_iterations, lambda step: rate(state.episode, step))
    spread = np.ptp(batch[: min(len(batch), _SPREAD_PATHS)].policy_parameters, axis=0) / 2
    return newton_steps(inner, last, state.phi, settings.inner_iterations, np.maximum(spread, 1e-9), reach)


def rise(task: Task, state: State, critic: Approximator, batch: Paths, step: np.ndarray) -> float:
    """The gain in value that the critic's slope at `state.phi` promises for this `step`."""
    states = _states(task, state, critic, batch, 0.0)
    slope = landscape(critic.objective(states), critic.discounts(states))(state.phi[None])[1][0]
    return float(slope @ step * critic.layout.horizon / len(states.times))


def _states(task: Task, state: State, critic: Approximator, batch: Paths, rho: float) -> States:
    """Those that the actor climbs on, as whole paths."""
    assert state.visited
    layout, own = critic.layout, task.budget.own
    states = layout.states(state.visited)
    if rho and 0 < own <= task.budget.tests:
        states = layout.mixture(states, layout.states(batch[:own]), rho)
    return states.take(slice(critic.actor_states - critic.actor_states % (len(layout.times) - 1) or None))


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

    def at(length: float) -> np.ndarray:
        return np.asarray(np.clip(phi + length * step * spread, *bounds))

    def gain_at(length: float) -> Estimate:
        """The step was damped to suit the range that the critic knows, so it is never lengthened."""
        gain = land(at(length)[None])[0][0] - heights[0] if length <= 1 else np.nan
        return Estimate(float(gain) if np.isfinite(gain) else -np.inf, 0.0)

    rise = float(slopes[0] @ ((at(1.0) - phi) / spread))
    rise = rise if rise > 0 else float(slopes[0] @ step)  # The bounds can turn a whole step downhill, but no short one.
    return at(step_length(gain_at, rise, _ROUNDING * abs(heights[0]))) if rise > 0 else phi
