"""Logarithmic utility of the population's mean m, the second example of Ren, Wei, Yu and Zhou ("the paper"):

    dX = a m (b dt + sigma dW + sigma_o dB),    terminal reward  log m.

Below, beta is the discount, gamma the temperature, and w(t, k) = sqrt(1 + gamma exp(-k - beta (t - T))).
"""

import math
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import numpy as np
from numpy.typing import ArrayLike

import mfparticles as mf

from .._support.types import Named, Real
from .problem import Forms, Problem, Truth, interval_nodes, trajectory

_SMALL_DISCOUNT = 1e-3  # where beta T is below this, quadrature replaces the closed form, which divides by beta


def exact_step(t: Real, x: Real, mu: Named, a: Real, p: Named, s: Named) -> Real:
    """Return the new state, such that the empirical mean takes its exact log-normal step and so stays positive.
    Each particle takes its Euler increment, and a share of the mean's shortfall in proportion to its action."""
    increment = s.drift * s.dt + s.volatility * s.dW + s.common_volatility * s.dB
    growth = s.average(increment) / mu.mean
    variance = (s.average(s.common_volatility) ** 2 + s.average(s.volatility**2) / s.particles) / mu.mean**2
    shortfall = mu.mean * (np.expm1(growth - variance * s.dt / 2) - growth)
    return x + increment + a * np.where(s.average(a) == 0, 0, shortfall / s.average(a))


def _log_mean_step(mu: Named, h: Named, p: Named, dt: Real, dB: Real) -> Real:
    return mu.mean * np.exp((p.b * h.mean - (p.sigma_o * h.mean) ** 2 / 2) * dt + p.sigma_o * h.mean * dB)


def exact_moments(t: Real, mu: Named, h: Named, p: Named, dt: Real, dB: Real) -> tuple[Real, Real]:
    """Return the new mean, which is exact, and the variance of `exact_step` with infinitely many particles."""
    mean = _log_mean_step(mu, h, p, dt, dB)
    spread = h.average(lambda x, a: (x - mu.mean + (a / h.mean - 1) * (mean - mu.mean)) ** 2)
    return mean, spread + (p.sigma * mu.mean) ** 2 * h.average(lambda x, a: a**2) * dt


def euler_moments(t: Real, mu: Named, h: Named, p: Named, dt: Real, dB: Real) -> tuple[Real, Real]:
    """Return the paper's Euler step of log m, which is exact, and an Euler step of the variance."""
    diffusion = h.average(lambda x, a: (p.sigma * a) ** 2 + (p.sigma_o * (a - h.mean)) ** 2) * mu.mean**2
    tilt = 2 * h.average(lambda x, a: (x - mu.mean) * a) * mu.mean * (p.b * dt + p.sigma_o * dB)
    return _log_mean_step(mu, h, p, dt, dB), mu.variance + tilt + diffusion * dt


def _drift(t: Real, x: Real, mu: Named, a: Real, p: Named) -> Real:
    return a * mu.mean * p.b


def _volatility(t: Real, x: Real, mu: Named, a: Real, p: Named) -> Real:
    return a * mu.mean * p.sigma


def _common_volatility(t: Real, x: Real, mu: Named, a: Real, p: Named) -> Real:
    return a * mu.mean * p.sigma_o


def _terminal_reward(x: Real, mu: Named, p: Named) -> Real:
    return np.log(mu.mean)


MODEL = mf.Model(
    name="log-utility",
    drift=_drift,
    volatility=_volatility,
    common_volatility=_common_volatility,
    terminal_reward=_terminal_reward,
    step=exact_step,
    moments={"exact": exact_moments, "euler": euler_moments},
    parameters={"b": 1.5, "sigma": 0.5, "sigma_o": 1.0},
    discount=1.0,
    temperature=0.2,
)


@dataclass(frozen=True)
class _ClosedForms:
    """The parametric policy, J and q0. They know these three numbers, and no coefficient of the dynamics."""

    horizon: float
    beta: float
    gamma: float

    def mean_action(self, t: Real, x: Real | None, mu: Named | None, phi: np.ndarray) -> Real:
        spread = self.gamma * np.exp(-phi[0] - self.beta * (t - self.horizon))
        return np.exp(phi[1]) + np.sqrt(np.exp(2 * phi[1]) + spread)

    def _w(self, t: Real, k: Real) -> Real:
        return np.sqrt(1 + self.gamma * np.exp(-k - self.beta * (t - self.horizon)))

    def _q_offset(self, t: Real, k: Real, level: Real) -> Real:
        """Return minus the part of q0 that does not depend on the policy."""
        w = self._w(t, k)
        return np.exp(k + self.beta * (t - self.horizon)) * (1 + w) + self.gamma * (np.log(1 + w) + level + 0.5)

    def value(self, t: Real, mu: Named, theta: np.ndarray) -> Real:
        horizon, beta, gamma = self.horizon, self.beta, self.gamma
        weight, left = np.exp(beta * (t - horizon)), horizon - t
        if beta * horizon < _SMALL_DISCOUNT:
            nodes, weights = np.polynomial.legendre.leggauss(3)
            shares = (nodes + 1) / 2
            rates = (np.exp(-beta * left * s) * self._q_offset(t + left * s, theta[1], theta[0]) for s in shares)
            return weight * np.log(mu.mean) + left / 2 * sum(w * rate for w, rate in zip(weights, rates, strict=True))
        rest = 2 * left + (_primitive(self._w(t, theta[1])) - _primitive(self._w(horizon, theta[1]))) / beta
        return weight * (np.log(mu.mean) + np.exp(theta[1]) * rest) + (1 - weight) * gamma * (0.5 + theta[0]) / beta

    def q(self, t: Real, mu: Named | None, h: Named, psi: np.ndarray) -> Real:
        gain = 0.5 * np.exp(psi[0] + self.beta * (t - self.horizon)) * (4 * np.exp(psi[1]) - h.mean) * h.mean
        return gain - self._q_offset(t, psi[0] + 2 * psi[1], psi[1])


def _primitive(w: Real) -> Real:
    # The term log(w - 1) = log(w^2 - 1) - log(w + 1) is written out in `value`, where it is finite at gamma = 0.
    return 2 * w + (w**2 - 3) * np.log(1 + w) - (w - 1) ** 2 / 2


def _laws(normal: np.ndarray, uniform: np.ndarray) -> mf.Normal:
    return mf.Normal(np.exp(normal), 0.0)


def _policy_value(model: mf.Model, closed: _ClosedForms, phi: np.ndarray) -> float:
    b, square = model.parameters["b"], model.parameters["sigma_o"] ** 2
    horizon, beta, gamma = model.horizon, model.discount, model.temperature

    def rate(t: float, y: np.ndarray) -> list[float]:
        h = closed.mean_action(t, None, None, phi)
        return [math.exp(-beta * horizon) * (b - square * h / 2) * h + gamma * math.exp(-beta * t) * (1 + np.log(h))]

    return float(trajectory(rate, [0.0], [0, horizon])[0, -1])


def _on_grid(
    model: mf.Model, closed: _ClosedForms, theta: np.ndarray, psi: np.ndarray, phi: np.ndarray, steps: int
) -> tuple[float, float]:
    b, square = model.parameters["b"], model.parameters["sigma_o"] ** 2
    horizon, beta, gamma = model.horizon, model.discount, model.temperature
    starts, offsets, weights = interval_nodes(horizon, steps)
    h = closed.mean_action(starts, None, None, phi)
    times = starts[:, None] + offsets
    final = math.exp(-beta * horizon) * np.sum((b - square * h / 2) * h) * horizon / steps
    discounts = weights * np.exp(-beta * times)
    q = closed.q(times, None, SimpleNamespace(mean=closed.mean_action(times, None, None, phi)), psi)
    defect = final - closed.value(0.0, SimpleNamespace(mean=1.0), theta) - np.sum(discounts * q)
    return final + gamma * discounts.sum(axis=1) @ (1 + np.log(h)), defect


def _truth(model: mf.Model, closed: _ClosedForms) -> Truth:
    b, square = model.parameters["b"], model.parameters["sigma_o"] ** 2
    psi = np.log([square, b / (2 * square)])
    theta = np.log([b / (2 * square), b**2 / (4 * square)])
    return Truth(psi, partial(_policy_value, model, closed), theta, psi, partial(_on_grid, model, closed, theta, psi))


def problem(**parameters: ArrayLike) -> Problem:
    model = MODEL.with_parameters(**parameters)
    closed = _ClosedForms(model.horizon, model.discount, model.temperature)
    policy = mf.ExponentialPolicy(mean=closed.mean_action, parameters=[1.5, -1.0])
    if model.parameters["b"] > 0 and model.parameters["sigma_o"] != 0:
        box = [-1.0, -2.5], [2.0, 0.5]
        forms = Forms(closed.value, closed.q, list, theta=[-0.5, 0.5], psi=[0.5, 0.5], box=box, initial_laws=_laws)
        return Problem(model, policy, 1.0, forms, _truth(model, closed))
    return Problem(model, policy, 1.0)
