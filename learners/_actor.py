"""The actor: climb  sum_k exp(-discount t_k) q(t_k, mu_k, pi^phi),  with q = q0 + temperature * entropy.

There are L steps. The last climbs w_o q - w_c q^2 / 2 instead, so its gradient is weighted by w_o - w_c q.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ._critic import Objective

# From trial parameters by (trial, parameter) to the height of each, and its gradient.
Landscape = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
_PROBE, _FLATTEST = 1e-2, 1e-4
_LENGTHS = np.array([1, 0.5, 0.2, 0.05, 0.01])


def landscape(objective: Objective, discounts: np.ndarray, w_o: float = 1.0, w_c: float = 0.0) -> Landscape:
    def evaluate(trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        q, slopes = objective(trials)
        return ((w_o - w_c * q / 2) * q) @ discounts, (((w_o - w_c * q) * discounts)[:, None] @ slopes)[:, 0]

    return evaluate


def plain_steps(
    inner: Landscape, last: Landscape, phi: np.ndarray, steps: int, rate: Callable[[int], Any]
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
        if (np.abs(phi - previous) <= 1e-3 * spread).all():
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
