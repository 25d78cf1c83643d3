"""Steer two camps of opinion, which push each other apart, to the opinion -1/2. m is the mean.

    dX = (a - (1 - X^2) (m - X)) dt + sqrt(0.02) dW,  reflected at -1 and 1
    X(0) has a density proportional to max(0.05 - 4 (x + 3/4)^2, 0) + max(0.15 - (x - 1/2)^2, 0)
    cost = E integral over [0, 8] of ((X + 1/2)^2 / 2 + a^2 / 4) dt

Cost with a = 0: 5.060. Least cost: 0.4571, by finite differences.
The parameters are those of the repository cassinif/expint_mfsoc.
"""

import numpy as np

import mfparticles as mf

model = mf.Model(
    coordinates=("opinion",),
    drift=lambda t, x, mu, a, p: a - (1 - x**2) * (mu.mean - x),
    volatility=lambda t, x, mu, a, p: p.sigma,
    reward=lambda t, x, mu, a, p: -((x + 0.5) ** 2 / 2 + a**2 / 4),
    boundary=mf.Reflect(-1.0, 1.0),
    parameters={"sigma": np.sqrt(0.02)},
    horizon=8.0,
)
policy = mf.GaussianPolicy(
    mean=lambda t, x, mu, phi: phi[0] + phi[1] * x + phi[2] * mu.mean,
    variance=lambda t, x, mu, phi: np.exp(phi[3]),
    parameters=[0, 0, 0, -2],
)
opinions = np.linspace(-1, 1, 2001)
density = np.maximum(0.05 - 4 * (opinions + 0.75) ** 2, 0) + np.maximum(0.15 - (opinions - 0.5) ** 2, 0)
initial = mf.Empirical(opinions, weights=density)
