"""Let banks borrow and lend at the rate a, to keep their reserves near the mean m, under common noise.

    dX = (0.6 (m - X) + a) dt + sqrt(0.75) dW + 0.5 dB,    X(0) ~ Normal(0, 0.5)
    value = E[ integral over [0, 1] of (0.1 entropy + 0.8 a (m - X) - a^2 / 2 - (m - X)^2) dt - (m(1) - X(1))^2 ]

Greatest value: -0.42673, from the Riccati equation.
The policy's gain is a quadratic in the time that is left.
"""

import numpy as np

import mfparticles as mf

model = mf.Model(
    drift=lambda t, x, mu, a, p: p.kappa * (mu.mean - x) + a,
    volatility=lambda t, x, mu, a, p: p.sigma * np.sqrt(1 - p.rho**2),
    common_volatility=lambda t, x, mu, a, p: p.sigma * p.rho,
    reward=lambda t, x, mu, a, p: p.q * a * (mu.mean - x) - a**2 / 2 - p.eta * (mu.mean - x) ** 2 / 2,
    terminal_reward=lambda x, mu, p: -p.c * (mu.mean - x) ** 2 / 2,
    parameters={"kappa": 0.6, "sigma": 1.0, "rho": 0.5, "q": 0.8, "eta": 2.0, "c": 2.0},
    temperature=0.1,
)
policy = mf.GaussianPolicy(
    mean=lambda t, x, mu, phi: (phi[0] + phi[1] * (1 - t) + phi[2] * (1 - t) ** 2) * (mu.mean - x),
    variance=lambda t, x, mu, phi: np.exp(phi[3]),
    parameters=[0.0, 0.0, 0.0, 0.0],
)
initial = mf.Normal(mean=0.0, variance=0.5)
