"""Keep noisy oscillators in step. x is a phase on the circle, and the reward is for the order parameter.

    dX = a dt + dW  on [0, 2 pi),    X(0) ~ Normal(pi, 1), wrapped
    cost = E integral over [0, 10] of exp(-t) (a^2 / 2 - 1.5 (E[cos X]^2 + E[sin X]^2)) dt

Cost with a = 0: -0.276. Least cost: -0.4654, by finite differences.
The parameters are those of the repository Qinxin-Yan/Mean-Field-Control; the start is ours.
"""

import numpy as np

import mfparticles as mf

model = mf.Model(
    coordinates=("phase",),
    drift=lambda t, x, mu, a, p: a,
    volatility=lambda t, x, mu, a, p: p.sigma,
    reward=lambda t, x, mu, a, p: p.coupling * (mu.cos**2 + mu.sin**2) - a**2 / 2,
    statistics={"cos": lambda x, p: np.cos(x), "sin": lambda x, p: np.sin(x)},
    boundary=mf.Periodic(0.0, 2 * np.pi),
    parameters={"sigma": 1.0, "coupling": 1.5},
    horizon=10.0,
    discount=1.0,
)
policy = mf.GaussianPolicy(
    mean=lambda t, x, mu, phi: phi[0] * (mu.sin * np.cos(x) - mu.cos * np.sin(x)),
    variance=lambda t, x, mu, phi: np.exp(phi[1]),
    parameters=[0, -2],
)
initial = mf.Normal(np.pi, 1.0)
