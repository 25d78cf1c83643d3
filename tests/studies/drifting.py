"""A model file whose policy's variance grows with time, and its defects and value gap from their equations."""

import numpy as np
from scipy.integrate import quad, solve_ivp

import mfparticles as mf

KAPPA, SIGMA, SIGMA_O, GAIN, BETA, GAMMA = 0.8, 0.6, 0.4, 1.2, 0.5, 0.3


def spread(t):
    return 0.1 * (1 + 3 * t) ** 2


model = mf.Model(
    drift=lambda t, x, mu, a, p: KAPPA * (mu.mean - x) + a,
    volatility=lambda t, x, mu, a, p: SIGMA,
    common_volatility=lambda t, x, mu, a, p: SIGMA_O,
    reward=lambda t, x, mu, a, p: -(a**2 + x**2) / 2,
    terminal_reward=lambda x, mu, p: -(x**2),
    discount=BETA,
    temperature=GAMMA,
)
policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: -GAIN * x, variance=lambda t, x, mu, phi: spread(t))
initial = mf.Normal(1.0, 0.5)


def value(intervals, *, frozen=False, mean=1.0, variance=0.5):
    """With y = x - m and c = a - its mean h, the second moments of (y, c) and of (m, h) follow linear equations
    while an action is held. `intervals` is None for the relaxed flow, in which actions are always fresh."""

    def fresh(t, yy, mm):
        return -GAIN * yy, GAIN**2 * yy + spread(t), -GAIN * mm, GAIN**2 * mm

    def slope(t, state, start):
        yy, mm, _, *held = state
        yc, cc, mh, hh = held if intervals else fresh(t, yy, mm)
        entropy = np.log(2 * np.pi * np.e * spread(start if frozen else t)) / 2
        reward = np.exp(-BETA * t) * (GAMMA * entropy - (cc + hh + yy + mm) / 2)
        return [2 * (yc - KAPPA * yy) + SIGMA**2, 2 * mh + SIGMA_O**2, reward, cc - KAPPA * yc, 0, hh, 0]

    state, count = [variance, mean**2, 0.0], intervals or 1
    for start in np.arange(count) / count:
        state = [*state[:3], *fresh(start, *state[:2])]
        state = solve_ivp(slope, (start, start + 1 / count), state, args=(start,), rtol=1e-10, atol=1e-12).y[:, -1]
    return state[2] - np.exp(-BETA) * (state[0] + state[1])


def gaps(grids, **options):
    """With `frozen` the value gap, and otherwise the defect."""
    limit = value(None, **(options | {"frozen": False}))
    return np.array([value(n, **options) - limit for n in grids])


def sharp_defect(intervals):
    """The policy's own J holds Gamma(t) m^2, and only m moves with B. With h the held mean action, the part of the
    drift of M^D that does so is exp(-beta t) (2 Gamma m (h + K m) - (h^2 - K^2 m^2) / 2), where K is the gain."""
    rate, mesh = BETA + 2 * GAIN, 1 / intervals
    settled = -(GAIN**2 + 1) / 2 / rate

    def integrand(w, start, m0):
        t, h = start + w, -GAIN * m0
        Gamma, m = settled + (-1 - settled) * np.exp(rate * (t - 1)), m0 + h * w
        return np.exp(-BETA * t) * w * SIGMA_O * (2 * Gamma * h + (4 * Gamma * GAIN + GAIN**2) * m)

    parts = (quad(integrand, 0, mesh, (k * mesh, (1 - GAIN * mesh) ** k))[0] for k in range(intervals))
    return sum(parts) / np.sqrt(mesh / 2)
