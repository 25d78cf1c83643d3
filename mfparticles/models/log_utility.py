"""Logarithmic utility of the population's mean, the paper's second example:

    dX = a m (b dt + sigma dW + sigma_o dB),    terminal reward  log m.

Below, beta is the discount, gamma the temperature and A = exp(beta (t - T)).
"""

import math
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import numpy as np
from numpy.typing import ArrayLike

import mfparticles as mf

from .._support.types import Named, Real
from .problem import Forms, Problem, Truth, integrate, interval_nodes

_SMALL_DISCOUNT = 1e-3  # times the horizon. Below it the closed form, which divides by beta, gives way to quadrature


def exact_step(t: Real, x: Real, mu: Named, a: Real, p: Named, s: Named) -> Real:
    """While actions are held the empirical mean is log-normal, but an Euler step can take it below zero. So take
    the Euler increments, and share out their shortfall from the exact mean in proportion to the actions."""
    increment = s.drift * s.dt + s.volatility * s.dW + s.common_volatility * s.dB
    growth = s.average(increment) / mu.mean
    variance = (s.average(s.common_volatility) ** 2 + s.average(s.volatility**2) / s.particles) / mu.mean**2
    shortfall = mu.mean * (np.expm1(growth - variance * s.dt / 2) - growth)
    return x + increment + a * np.where(s.average(a) == 0, 0, shortfall / s.average(a))


def _log_mean_step(mu: Named, h: Named, p: Named, dt: Real, dB: Real) -> Real:
    return mu.mean * np.exp((p.b * h.mean - (p.sigma_o * h.mean) ** 2 / 2) * dt + p.sigma_o * h.mean * dB)


def exact_moments(t: Real, mu: Named, h: Named, p: Named, dt: Real, dB: Real) -> tuple[Real, Real]:
    """The mean is exact. The variance is that of `exact_step` with infinitely many particles."""
    mean = _log_mean_step(mu, h, p, dt, dB)
    spread = h.average(lambda x, a: (x - mu.mean + (a / h.mean - 1) * (mean - mu.mean)) ** 2)
    return mean, spread + (p.sigma * mu.mean) ** 2 * h.average(lambda x, a: a**2) * dt


def euler_moments(t: Real, mu: Named, h: Named, p: Named, dt: Real, dB: Real) -> tuple[Real, Real]:
    """The paper's step: Euler for log m, which is exact, and here Euler for the variance too."""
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
class _Families:
    """Of the policy, J and q0. They know these three numbers, and no coefficient."""

    horizon: float
    beta: float
    gamma: float

    def mean_action(self, t: Real, x: Real | None, mu: Named | None, phi: np.ndarray) -> Real:
        spread = self.gamma * np.exp(-phi[0] - self.beta * (t - self.horizon))
        return np.exp(phi[1]) + np.sqrt(np.exp(2 * phi[1]) + spread)

    def _root(self, t: Real, k: Real) -> Real:
        return np.sqrt(1 + self.gamma * np.exp(-k - self.beta * (t - self.horizon)))

    def _q_offset(self, t: Real, k: Real, level: Real) -> Real:
        """Minus the part of q0 that does not depend on the policy."""
        w = self._root(t, k)
        return np.exp(k + self.beta * (t - self.horizon)) * (1 + w) + self.gamma * (np.log(1 + w) + level + 0.5)

    def value(self, t: Real, mu: Named, theta: np.ndarray) -> Real:
        horizon, beta, gamma = self.horizon, self.beta, self.gamma
        weight, left = np.exp(beta * (t - horizon)), horizon - t
        if beta * horizon < _SMALL_DISCOUNT:
            nodes, weights = np.polynomial.legendre.leggauss(3)
            shares = (nodes + 1) / 2
            rates = (np.exp(-beta * left * s) * self._q_offset(t + left * s, theta[1], theta[0]) for s in shares)
            return weight * np.log(mu.mean) + left / 2 * sum(w * rate for w, rate in zip(weights, rates, strict=True))
        rest = 2 * left + (_primitive(self._root(t, theta[1])) - _primitive(self._root(horizon, theta[1]))) / beta
        return weight * (np.log(mu.mean) + np.exp(theta[1]) * rest) + (1 - weight) * gamma * (0.5 + theta[0]) / beta

    def q(self, t: Real, mu: Named | None, h: Named, psi: np.ndarray) -> Real:
        gain = 0.5 * np.exp(psi[0] + self.beta * (t - self.horizon)) * (4 * np.exp(psi[1]) - h.mean) * h.mean
        return gain - self._q_offset(t, psi[0] + 2 * psi[1], psi[1])


def _primitive(w: Real) -> Real:
    # The term log(w - 1) = log(w^2 - 1) - log(w + 1) is written out in `value`, where it is finite at gamma = 0.
    return 2 * w + (w**2 - 3) * np.log(1 + w) - (w - 1) ** 2 / 2


def _initial_laws(normal: np.ndarray, uniform: np.ndarray) -> mf.Normal:
    return mf.Normal(np.exp(normal), 0.0)


def _forms(families: _Families) -> Forms:
    return Forms(
        families.value,
        families.q,
        policy_parameters=list,
        theta=[-0.5, 0.5],
        psi=[0.5, 0.5],
        box=([-1.0, -2.5], [2.0, 0.5]),
        initial_laws=_initial_laws,
    )


def _policy_value(model: mf.Model, families: _Families, phi: np.ndarray) -> float:
    b, square = model.parameters["b"], model.parameters["sigma_o"] ** 2
    horizon, beta, gamma = model.horizon, model.discount, model.temperature

    def slope(t: float, y: np.ndarray) -> list[float]:
        h = families.mean_action(t, None, None, phi)
        return [math.exp(-beta * horizon) * (b - square * h / 2) * h + gamma * math.exp(-beta * t) * (1 + np.log(h))]

    return float(integrate(slope, [0.0], 0, horizon)[0])


def _on_grid(
    model: mf.Model, families: _Families, theta: np.ndarray, psi: np.ndarray, phi: np.ndarray, steps: int
) -> tuple[float, float]:
    b, square = model.parameters["b"], model.parameters["sigma_o"] ** 2
    horizon, beta, gamma = model.horizon, model.discount, model.temperature
    starts, offsets, weights = interval_nodes(horizon, steps)
    h, times = families.mean_action(starts, None, None, phi), starts[:, None] + offsets
    final = math.exp(-beta * horizon) * np.sum((b - square * h / 2) * h) * horizon / steps
    discounts = weights * np.exp(-beta * times)
    q = families.q(times, None, SimpleNamespace(mean=families.mean_action(times, None, None, phi)), psi)
    defect = final - families.value(0.0, SimpleNamespace(mean=1.0), theta) - np.sum(discounts * q)
    return final + gamma * discounts.sum(axis=1) @ (1 + np.log(h)), defect


def _truth(model: mf.Model, families: _Families) -> Truth:
    b, square = model.parameters["b"], model.parameters["sigma_o"] ** 2
    psi = np.log([square, b / (2 * square)])
    theta = np.log([b / (2 * square), b**2 / (4 * square)])
    return Truth(
        psi, partial(_policy_value, model, families), theta, psi, partial(_on_grid, model, families, theta, psi)
    )


def problem(**parameters: ArrayLike) -> Problem:
    model = MODEL.with_parameters(**parameters)
    families = _Families(model.horizon, model.discount, model.temperature)
    policy = mf.ExponentialPolicy(mean=families.mean_action, parameters=[1.5, -1.0])
    if model.parameters["b"] > 0 and model.parameters["sigma_o"] != 0:
        return Problem(model, policy, 1.0, _forms(families), _truth(model, families))
    return Problem(model, policy, 1.0)
