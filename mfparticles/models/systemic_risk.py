"""Interbank lending, after Carmona, Fouque and Sun, "Mean field games and systemic risk", as a control problem:

    dX = (kappa (m - X) + a) dt + sigma (rho dB + sqrt(1 - rho^2) dW),

with the running cost a^2/2 - q a (m - X) + eta (m - X)^2/2 and the terminal cost c (m - X)^2/2.

The policy is Normal(k(t) (m - x), exp(phi[3])), where the gain k is a quadratic in the time left. The best gain of
all is q + 2 Q(t), for a Riccati solution Q. It is not quite a quadratic, and regret is measured from the best phi.
"""

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

import mfparticles as mf

from .._support.types import Named, Real
from .problem import Problem, Truth, trajectory
from .riccati import Quadratic

INITIAL = mf.Normal(mean=0.0, variance=0.5)


def _drift(t: Real, x: Real, mu: Named, a: Real, p: Named) -> Real:
    return p.kappa * (mu.mean - x) + a


def _volatility(t: Real, x: Real, mu: Named, a: Real, p: Named) -> Real:
    return p.sigma * np.sqrt(1 - p.rho**2)


def _common_volatility(t: Real, x: Real, mu: Named, a: Real, p: Named) -> Real:
    return p.sigma * p.rho


def _reward(t: Real, x: Real, mu: Named, a: Real, p: Named) -> Real:
    return -(a**2 / 2 - p.q * a * (mu.mean - x) + p.eta * (mu.mean - x) ** 2 / 2)


def _terminal_reward(x: Real, mu: Named, p: Named) -> Real:
    return -p.c * mu.variance / 2


MODEL = mf.Model(
    name="systemic-risk",
    drift=_drift,
    volatility=_volatility,
    common_volatility=_common_volatility,
    reward=_reward,
    terminal_reward=_terminal_reward,
    parameters={"kappa": 0.6, "sigma": 1.0, "rho": 0.5, "q": 0.8, "eta": 2.0, "c": 2.0},
    temperature=0.1,
)


def _gain(t: Real, phi: np.ndarray, horizon: float) -> Real:
    left = 1 - t / horizon
    return phi[0] + phi[1] * left + phi[2] * left**2


def _mean_action(horizon: float, t: Real, x: Real, mu: Named, phi: np.ndarray) -> Real:
    return _gain(t, phi, horizon) * (mu.mean - x)


def _action_variance(t: Real, x: Real, mu: Named, phi: np.ndarray) -> Real:
    return np.exp(phi[3])


def _rates(model: mf.Model, phi: np.ndarray, t: float) -> tuple[Real, Real, Real, Real]:
    """Return (a, b, r, bonus): the variance follows V' = a V + b, and the reward with entropy is r V + bonus."""
    kappa, sigma, rho, q, eta, _ = model.parameters.values()
    bonus = model.temperature / 2 * (math.log(2 * math.pi * math.e) + phi[3]) - np.exp(phi[3]) / 2
    k = _gain(t, phi, model.horizon)
    return -2 * (kappa + k), sigma**2 * (1 - rho**2), -(k * k / 2 - q * k + eta / 2), bonus


def _own_value(model: mf.Model, phi: np.ndarray, steps: int) -> Quadratic:
    """Return the policy's value function J = Lambda V + chi on the grid, integrated backwards from the horizon."""

    def rate(t: float, y: np.ndarray) -> np.ndarray:
        a, b, r, bonus = _rates(model, phi, t)
        return np.asarray(model.discount * y - [a * y[0] + r, b * y[0] + bonus])

    Lambda, chi = trajectory(rate, [-model.parameters["c"] / 2, 0], np.linspace(model.horizon, 0, steps + 1))[:, ::-1]
    return Quadratic(Lambda[:, None, None], np.zeros((steps + 1, 1, 1)), chi)


def _policy_value(model: mf.Model, phi: np.ndarray) -> float:
    horizon, beta, c = model.horizon, model.discount, model.parameters["c"]

    def rate(t: float, y: np.ndarray) -> list[float]:
        a, b, r, bonus = _rates(model, phi, t)
        return [a * y[0] + b, math.exp(-beta * t) * (r * y[0] + bonus)]

    variance, reward = trajectory(rate, [INITIAL.variance, 0.0], [0, horizon])[:, -1]
    return float(reward - math.exp(-beta * horizon) * c * variance / 2) if math.isfinite(variance) else -math.inf


def _truth(model: mf.Model) -> Truth:
    from scipy.optimize import minimize

    q, c, gamma = model.parameters["q"], model.parameters["c"], model.temperature
    value = partial(_policy_value, model)
    spread = math.log(gamma) if gamma else -60.0
    gains = minimize(lambda k: -value(np.array([*k, spread])), [q + c, 0.0, 0.0], method="BFGS", tol=1e-7).x
    return Truth(np.array([*gains, spread]), value, own_value=partial(_own_value, model))


def problem(**parameters: ArrayLike) -> Problem:
    model = MODEL.with_parameters(**parameters)
    horizon, p = model.horizon, model.parameters
    if abs(p["rho"]) > 1:
        raise mf.InputError(f"rho is a correlation, and must lie between -1 and 1, not {p['rho']:g}")
    policy = mf.GaussianPolicy(mean=partial(_mean_action, horizon), variance=_action_variance, parameters=np.zeros(4))
    convex = p["eta"] >= p["q"] ** 2 and p["c"] >= 0
    return Problem(model, policy, INITIAL, truth=_truth(model) if convex else None)
