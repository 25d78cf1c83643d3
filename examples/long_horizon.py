"""A discounted linear-quadratic problem, over a horizon so long that it is stationary. m is the mean.

    dX = a dt + 0.3 dW,    X(0) ~ Normal(0, 1)
    cost = E integral over [0, 20] of exp(-t) (a^2 / 2 + (X - 1.5 m)^2 / 4 + (X - 0.6)^2 / 2 + m^2) dt

Cost with a = 0: 0.99750. Least cost: 0.59551, from the Riccati equations.
The parameters are those of the repository alanraydan/MF_RL.
"""

import numpy as np

import mfparticles as mf

model = mf.Model(
    drift=lambda t, x, mu, a, p: a,
    volatility=lambda t, x, mu, a, p: p.sigma,
    reward=lambda t, x, mu, a, p: -(a**2 / 2 + (x - 1.5 * mu.mean) ** 2 / 4 + (x - 0.6) ** 2 / 2 + mu.mean**2),
    parameters={"sigma": 0.3},
    horizon=20.0,
    discount=1.0,
)
policy = mf.GaussianPolicy(
    mean=lambda t, x, mu, phi: phi[0] + phi[1] * (x - mu.mean) + phi[2] * mu.mean,
    variance=lambda t, x, mu, phi: np.exp(phi[3]),
    parameters=[0, 0, 0, -2],
)
initial = mf.Normal(0.0, 1.0)
