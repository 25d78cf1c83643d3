"""The paper's first example as a plain model file: no critic, no moment equations, no solution."""

from math import exp

import mfparticles as mf

model = mf.Model(
    drift=lambda t, x, mu, a, p: a * p.b,
    volatility=lambda t, x, mu, a, p: a * p.sigma,
    common_volatility=lambda t, x, mu, a, p: a * p.sigma_o,
    terminal_reward=lambda x, mu, p: x - p.risk_aversion * (x - mu.mean) ** 2,
    parameters={"b": 0.25, "sigma": 0.5, "sigma_o": 0.5, "risk_aversion": 1.5},
    temperature=0.5,
)
policy = mf.GaussianPolicy(
    mean=lambda t, x, mu, phi: -phi[2] * (x - mu.mean) - phi[3] * exp(phi[1] * (1 - t)),
    variance=lambda t, x, mu, phi: 0.5 * exp(-phi[0] + phi[1] * (1 - t)),
    parameters=[1.5, -1.0, 1.5, -1.0],
)
initial = mf.Normal(mean=0.0, variance=0.5)
