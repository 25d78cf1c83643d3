"""Herd an interacting population from the left well of a double well into the right one. m is the mean.

    dX = (X - X^3 + (m - X) / 2 + a) dt + 0.5 dW + 0.3 dB,    X(0) ~ Normal(-1, 0.1)
    value = E[ integral over [0, 1] of (0.1 entropy - a^2 / 2 - (X - 1)^2) dt - (X(1) - 1)^2 ]

No greatest value is known. The problem is ours.
"""

import mfparticles as mf

model = mf.Model(
    drift=lambda t, x, mu, a, p: x - x**3 + p.kappa * (mu.mean - x) + a,
    volatility=lambda t, x, mu, a, p: p.sigma,
    common_volatility=lambda t, x, mu, a, p: p.sigma_o,
    reward=lambda t, x, mu, a, p: -(a**2) / 2 - (x - 1) ** 2,
    terminal_reward=lambda x, mu, p: -((x - 1) ** 2),
    parameters={"kappa": 0.5, "sigma": 0.5, "sigma_o": 0.3},
    temperature=0.1,
)
policy = mf.GaussianPolicy(
    mean=lambda t, x, mu, phi: phi[0] + phi[1] * x + phi[2] * mu.mean + phi[3] * t,
    variance=lambda t, x, mu, phi: phi[4],
    parameters=[0.0, 0.0, 0.0, 0.0, 0.5],
)
initial = mf.Normal(mean=-1.0, variance=0.1)
