"""Bring opinions to 0, while each agent listens only to those within 0.15 of its own and so joins a cluster.

    dX = (a + E_Y[(Y - X) 1{|Y - X| <= 0.15}]) dt + sqrt(0.002) dW,  reflected at -1 and 1,    X(0) uniform
    cost = E integral over [0, 10] of (X^2 / 2 + 1.25 a^2) dt

Cost with a = 0: 1.653. Least cost: 0.262, by finite differences.
The parameters are those of the repository cassinif/expint_mfsoc; the uniform start is ours.
"""

import numpy as np

import mfparticles as mf

model = mf.Model(
    coordinates=("opinion",),
    drift=lambda t, x, mu, a, p: a + mu.pull,
    volatility=lambda t, x, mu, a, p: p.sigma,
    reward=lambda t, x, mu, a, p: -(x**2 / 2 + 1.25 * a**2),
    interactions={"pull": lambda x, y, p: y - x if abs(y - x) <= p.confidence else 0.0},
    boundary=mf.Reflect(-1.0, 1.0),
    parameters={"sigma": np.sqrt(0.002), "confidence": 0.15},
    horizon=10.0,
)
policy = mf.GaussianPolicy(
    mean=lambda t, x, mu, phi: (phi[0] + phi[1] * t / 10) * x,
    variance=lambda t, x, mu, phi: np.exp(phi[2]),
    parameters=[0, 0, -4],
)
initial = mf.Uniform(-1.0, 1.0)
