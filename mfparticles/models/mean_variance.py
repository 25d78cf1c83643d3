"""Mean-variance portfolio choice, the first example of Ren, Wei, Yu and Zhou ("the paper"):

    dX = a (b dt + sigma dW + sigma_o dB),    terminal reward  m - risk_aversion V,

with m and V the population's mean and variance. Below, u = t - T and gamma is the temperature.
"""

import math
from collections.abc import Iterator
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import mfparticles as mf

from .._support.types import Named, Real
from .problem import Forms, Problem, Truth, interval_nodes, trajectory

INITIAL = mf.Normal(mean=0.0, variance=0.5)


def exact_moments(t: Real, mu: Named, h: Named, p: Named, dt: Real, dB: Real) -> tuple[Real, Real]:
    growth = p.b * dt + p.sigma_o * dB
    spread = h.average(lambda x, a: (x - mu.mean + (a - h.mean) * growth) ** 2)
    return mu.mean + h.mean * growth, spread + p.sigma**2 * dt * h.average(lambda x, a: a**2)


def euler_moments(t: Real, mu: Named, h: Named, p: Named, dt: Real, dB: Real) -> tuple[Real, Real]:
    """Return the paper's Euler step of the mean and the variance. It can make the variance negative."""
    growth = p.b * dt + p.sigma_o * dB
    diffusion = h.average(lambda x, a: (p.sigma * a) ** 2 + (p.sigma_o * (a - h.mean)) ** 2)
    covariance = h.average(lambda x, a: (x - mu.mean) * a)
    return mu.mean + h.mean * growth, mu.variance + 2 * covariance * growth + diffusion * dt


def _drift(t: Real, x: Real, mu: Named, a: Real, p: Named) -> Real:
    return a * p.b


def _volatility(t: Real, x: Real, mu: Named, a: Real, p: Named) -> Real:
    return a * p.sigma


def _common_volatility(t: Real, x: Real, mu: Named, a: Real, p: Named) -> Real:
    return a * p.sigma_o


def _terminal_reward(x: Real, mu: Named, p: Named) -> Real:
    return mu.mean - p.risk_aversion * mu.variance


MODEL = mf.Model(
    name="mean-variance",
    drift=_drift,
    volatility=_volatility,
    common_volatility=_common_volatility,
    terminal_reward=_terminal_reward,
    moments={"exact": exact_moments, "euler": euler_moments},
    parameters={"b": 0.25, "sigma": 0.5, "sigma_o": 0.5, "risk_aversion": 1.5},
    temperature=0.5,
)


def _mean_action(horizon: float, t: Real, x: Real, mu: Named, phi: np.ndarray) -> Real:
    return -phi[2] * (x - mu.mean) - phi[3] * np.exp(-phi[1] * (t - horizon))


def _action_variance(horizon: float, gamma: float, t: Real, x: Real, mu: Named, phi: np.ndarray) -> Real:
    return gamma * np.exp(-phi[0] - phi[1] * (t - horizon))


def _value(horizon: float, gamma: float, risk_aversion: float, t: Real, mu: Named, theta: np.ndarray) -> Real:
    u = t - horizon
    rest = gamma * theta[0] * u**2 / 4 + theta[1] * u + theta[2] * (np.exp(-theta[0] * u) - 1)
    return mu.mean - risk_aversion * np.exp(theta[0] * u) * mu.variance + rest


def _q(horizon: float, gamma: float, t: Real, mu: Named, h: Named, psi: np.ndarray) -> Real:
    u = t - horizon
    level, shift = psi[0] + psi[1] * u, psi[3] * np.exp(-psi[1] * u) + (psi[4] - 1) * h.mean
    square = h.average(lambda x, a: (a + psi[2] * (x - mu.mean) + shift) ** 2)
    return -0.5 * np.exp(level) * square + gamma / 2 * (level - _log(2 * math.pi * gamma))


def _policy_parameters(psi: np.ndarray) -> list[float]:
    return [psi[0], psi[1], psi[2], psi[3] / psi[4]]


def _forms(horizon: float, gamma: float, risk_aversion: float) -> Forms:
    return Forms(
        partial(_value, horizon, gamma, risk_aversion),
        partial(_q, horizon, gamma),
        policy_parameters=_policy_parameters,
        theta=[-0.5, 0.5, 0.5],
        psi=[1.0, -0.5, 1.0, -0.5, 0.1],
        box=([0.0, -0.5, 0.0, -1.0], [2.0, 0.5, 1.0, 0.5]),
        initial_laws=mf.Normal,
    )


def _log(x: float) -> float:
    """Return log x, or 0 at x = 0, so that a term gamma log(c gamma) vanishes at temperature zero."""
    return math.log(x) if x else 0.0


def _policy_value(model: mf.Model, phi: np.ndarray) -> float:
    b, sigma, sigma_o, risk = (model.parameters[name] for name in ("b", "sigma", "sigma_o", "risk_aversion"))
    total, gamma, horizon = sigma**2 + sigma_o**2, model.temperature, model.horizon

    def rate(t: float, y: np.ndarray) -> list[float]:
        u = t - horizon
        mean, variance = -phi[3] * np.exp(-phi[1] * u), gamma * np.exp(-phi[0] - phi[1] * u)
        entropy = 0.5 * (_log(2 * math.pi * math.e * gamma) - phi[0] - phi[1] * u)
        spread = (total * phi[2] - 2 * b) * phi[2] * y[1] + total * variance + (sigma * mean) ** 2
        return [b * mean + gamma * entropy, spread]

    gain, variance = trajectory(rate, [INITIAL.mean, INITIAL.variance], [0, horizon])[:, -1]
    return float(gain - risk * variance) if math.isfinite(variance) else -math.inf


class _IntervalMoments(NamedTuple):
    start: float
    h: float  # the mean action
    v: float  # the policy's variance
    variance: float  # the population's expected variance at the start
    variances: np.ndarray  # the same at the quadrature's nodes, and lastly at the end


def _intervals(model: mf.Model, phi: np.ndarray, steps: int) -> Iterator[_IntervalMoments]:
    """Yield each interval's moments under held actions. The expected variance follows `exact_moments`."""
    b, sigma, sigma_o = (model.parameters[name] for name in ("b", "sigma", "sigma_o"))
    gamma, horizon = model.temperature, model.horizon
    starts, offsets, _ = interval_nodes(horizon, steps)
    s, variance = np.append(offsets, horizon / steps), INITIAL.variance
    for t in starts:
        h, v = -phi[3] * np.exp(-phi[1] * (t - horizon)), gamma * np.exp(-phi[0] - phi[1] * (t - horizon))
        square = (b * s) ** 2 + sigma_o**2 * s
        spread = phi[2] ** 2 * variance + v
        variances = variance * (1 - 2 * phi[2] * b * s) + spread * square + sigma**2 * s * (spread + h**2)
        yield _IntervalMoments(t, h, v, variance, variances)
        variance = variances[-1]


def _on_grid(model: mf.Model, theta: list[float], psi: list[float], phi: np.ndarray, steps: int) -> tuple[float, float]:
    """Return the value and the martingale defect. As q0 is affine in V, both need only the expectation of V."""
    b, risk = model.parameters["b"], model.parameters["risk_aversion"]
    gamma, horizon = model.temperature, model.horizon
    _, offsets, weights = interval_nodes(horizon, steps)
    mesh = horizon / steps
    mean, bonus, integral = INITIAL.mean, 0.0, 0.0
    for t, h, v, _, variances in _intervals(model, phi, steps):
        u = t + offsets - horizon
        level, miss = psi[0] + psi[1] * u, psi[3] * np.exp(-psi[1] * u) - psi[4] * phi[3] * np.exp(-phi[1] * u)
        squares = (psi[2] - phi[2]) ** 2 * variances[:-1] + gamma * np.exp(-phi[0] - phi[1] * u) + miss**2
        integral += weights @ (gamma / 2 * (level - _log(2 * math.pi * gamma)) - np.exp(level) * squares / 2)
        bonus += gamma / 2 * _log(2 * math.pi * math.e * v) * mesh
        mean += h * b * mesh
    law = SimpleNamespace(mean=INITIAL.mean, variance=INITIAL.variance)
    final = mean - risk * variances[-1]
    return final + bonus, final - _value(horizon, gamma, risk, 0.0, law, np.array(theta)) - integral


def _sharp_defect(model: mf.Model, theta: list[float], psi: list[float], phi: np.ndarray, steps: int) -> float:
    """Return the defect against a test function that follows B within each interval; see `Truth.sharp_defect`.
    At the time w after an action is drawn, the martingale's drift moves with B's increment, whose variance is w."""
    b, sigma, sigma_o, risk = (model.parameters[name] for name in ("b", "sigma", "sigma_o", "risk_aversion"))
    _, w, weights = interval_nodes(model.horizon, steps)
    total = 0.0
    rate = theta[0] - (sigma**2 + sigma_o**2) * (phi[2] - psi[2]) ** 2  # the coefficient of V in that drift
    for t, _, v, variance, _ in _intervals(model, phi, steps):
        spread = phi[2] ** 2 * variance + v
        loading = 2 * sigma_o * (spread * b + rate * (spread * b * w - phi[2] * variance))
        total += weights @ (np.exp(theta[0] * (t + w - model.horizon)) * loading * w)
    return float(-risk * total / math.sqrt(model.horizon / steps / 2))


def _truth(model: mf.Model) -> Truth:
    b, sigma, sigma_o, risk = (model.parameters[name] for name in ("b", "sigma", "sigma_o", "risk_aversion"))
    total, gamma = sigma**2 + sigma_o**2, model.temperature
    share = abs(sigma) / math.sqrt(total)

    theta = [b**2 / total, -gamma / 2 * _log(math.pi * gamma / (total * risk)), total / (4 * risk * sigma**2)]
    psi = [math.log(2 * risk * total), b**2 / total, b / total, -b / (2 * risk * total * share), share]

    value, on_grid = partial(_policy_value, model), partial(_on_grid, model, theta, psi)
    sharp_defect = partial(_sharp_defect, model, theta, psi)
    return Truth(np.array([*psi[:3], psi[3] / share]), value, np.array(theta), np.array(psi), on_grid, sharp_defect)


def problem(**parameters: ArrayLike) -> Problem:
    model = MODEL.with_parameters(**parameters)
    horizon, gamma, risk = model.horizon, model.temperature, model.parameters["risk_aversion"]
    mean, variance = partial(_mean_action, horizon), partial(_action_variance, horizon, gamma)
    policy = mf.GaussianPolicy(mean=mean, variance=variance, parameters=[1.5, -1.0, 1.5, -1.0])
    # Without idiosyncratic noise or risk aversion the value is unbounded. With a discount, J and q0 have other forms.
    if model.parameters["sigma"] != 0 and risk > 0 and model.discount == 0:
        return Problem(model, policy, INITIAL, _forms(horizon, gamma, risk), _truth(model))
    return Problem(model, policy, INITIAL)
