"""The problem of examples/two_scales.py, and the regret of any feedback on it.

It splits into one scalar problem for y = x - m and one for m. The Cole-Hopf transform makes the equation of each
linear. The regret is then E of the integral of (a - a*)^2 / 2 along the feedback's own paths.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

import mfparticles as mf
from studies._speed.workloads import Array

SIGMA, SIGMA_O, MEAN, VARIANCE = 0.6, 0.7, 1.2, 0.1
IDLE = 5.73  # the cost with a = 0
_REACH, _NODES, _STEPS = 7.0, 1401, 160  # the HJB grid: _NODES points in [-_REACH, _REACH], and _STEPS time steps
Feedback = Callable[[float, np.ndarray, np.ndarray], np.ndarray]  # of t, x by (path, particle) and m by (path, 1)


def crowding(xp: ModuleType, x: Array, m: Array) -> Array:
    return 2 * xp.exp(-2 * (x - m) ** 2) + (x - m) ** 2 / 4 + 1 - xp.cos(2 * m)


MODEL = mf.Model(
    drift=lambda t, x, mu, a, p: (mu.mean - x) / 2 + a,
    volatility=lambda t, x, mu, a, p: SIGMA,
    common_volatility=lambda t, x, mu, a, p: SIGMA_O,
    reward=lambda t, x, mu, a, p: -(a**2 / 2 + crowding(np, x, mu.mean)),
    terminal_reward=lambda x, mu, p: -crowding(np, x, mu.mean),
    name="two-scales",
)
INITIAL = mf.Normal(MEAN, VARIANCE)


class ExactControl(NamedTuple):
    """The optimal action is `apart` at x - m plus `together` at m, each by (step, node). Its cost is `least`."""

    nodes: np.ndarray
    apart: np.ndarray
    together: np.ndarray
    least: float


def _cost_to_go(nodes: np.ndarray, cost: np.ndarray, drift: np.ndarray, sigma: float) -> np.ndarray:
    """Solve the HJB equation for V, by (step, node). For psi = exp(-V / sigma^2) it is linear:
    psi_t + drift psi' + sigma^2 psi'' / 2 = cost psi / sigma^2."""
    from scipy.linalg import expm

    h = nodes[1] - nodes[0]
    up, down = (sigma**2 / (2 * h**2) + side * drift / (2 * h) for side in (1, -1))
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    earlier = expm((generator - np.diag(generator.sum(axis=1) + cost / sigma**2)) / _STEPS)
    psi = [np.exp(-cost / sigma**2)]
    for _ in range(_STEPS):
        psi.append(earlier @ psi[-1])
    return -(sigma**2) * np.log(np.abs(psi[::-1]))


@functools.cache
def exact() -> ExactControl:
    z = np.linspace(-_REACH, _REACH, _NODES)
    apart = _cost_to_go(z, crowding(np, z, 0 * z), -z / 2, SIGMA)
    together = _cost_to_go(z, 1 - np.cos(2 * z), 0 * z, SIGMA_O)
    least = np.average(apart[0], weights=np.exp(-(z**2) / (2 * VARIANCE))) + np.interp(MEAN, z, together[0])
    return ExactControl(z, -np.gradient(apart, z, axis=1), -np.gradient(together, z, axis=1), float(least))


def relative_gap(feedback: Feedback, paths: int = 512, particles: int = 16) -> mf.Estimate:
    """Return the feedback's regret as a share of the regret of a = 0. The idiosyncratic noise comes in antithetic
    pairs, so that it does not move the mean, as in an infinite population."""
    best, random, dt = exact(), np.random.default_rng(0), 1 / _STEPS

    def centred() -> np.ndarray:
        half = random.normal(size=(paths, particles // 2))
        return np.hstack([half, -half])

    x, regret = MEAN + np.sqrt(VARIANCE) * centred(), np.zeros(paths)
    for step in range(_STEPS):
        m = x.mean(axis=1, keepdims=True)
        a = feedback(step * dt, x, m)
        ideal = np.interp(x - m, best.nodes, best.apart[step]) + np.interp(m, best.nodes, best.together[step])
        regret += np.mean((a - ideal) ** 2, axis=1) / 2 * dt
        x = x + ((m - x) / 2 + a) * dt + np.sqrt(dt) * (SIGMA * centred() + SIGMA_O * random.normal(size=(paths, 1)))
    return mf.Estimate.of(regret / (IDLE - best.least))
