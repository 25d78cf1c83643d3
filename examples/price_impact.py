"""Trade an inventory x at the rate a, while the whole crowd's mean rate moves the price.

    dX = a dt + 0.5 dW,    X(0) ~ Normal(0.5, 0.09)
    cost = E[ integral over [0, 1] of (a^2 / 2 + X^2 - 1.75 X E[a]) dt + 0.15 X(1)^2 ]

Cost with a = 0: 0.55350. Least cost: 0.12503, from the Riccati equations.
The parameters are those of the repository alanraydan/MF_RL.
"""

import numpy as np

import mfparticles as mf

model = mf.Model(
    coordinates=("inventory",),
    drift=lambda t, x, mu, a, p: a,
    volatility=lambda t, x, mu, a, p: p.sigma,
    reward=lambda t, x, mu, a, p: -(a**2 / 2 + x**2 - p.impact * x * mu.mean_action),
    terminal_reward=lambda x, mu, p: -0.15 * x**2,
    parameters={"sigma": 0.5, "impact": 1.75},
)
policy = mf.GaussianPolicy(
    mean=lambda t, x, mu, phi: (phi[0] + phi[1] * t) * (x - mu.mean) + (phi[2] + phi[3] * t) * mu.mean,
    variance=lambda t, x, mu, phi: np.exp(phi[4]),
    parameters=[0, 0, 0, 0, -2],
)
initial = mf.Normal(0.5, 0.09)
