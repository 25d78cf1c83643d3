"""Move a crowd in the plane from (0, 3) to (0, -3), past a hill at the origin. Each agent must pick a side.

    dX = a dt + 0.5 dW,    X(0) ~ Normal((0, 3), 0.3 I)
    cost = E[ integral over [0, 1] of (|a|^2 / 2 + 50 hill(X)) dt + 2.5 |X(1) - (0, -3)|^2 ]

The hill is the density of Normal(0, diag(1, 1/2)).
Cost with a = 0: 92.805. Least cost: 18.967, by the Cole-Hopf transform.
The geometry is that of the repository EmoryMLIP/MFGnet.jl; the noise and the terminal cost are ours.
"""

import numpy as np

import mfparticles as mf


def hill(x: np.ndarray) -> np.ndarray:
    return np.exp(-(x[0] ** 2) / 2 - x[1] ** 2) / (np.pi * np.sqrt(2))


model = mf.Model(
    dimension=2,
    coordinates=("east", "north"),
    action_dimension=2,
    drift=lambda t, x, mu, a, p: a,
    volatility=lambda t, x, mu, a, p: p.sigma * np.eye(2),
    reward=lambda t, x, mu, a, p: -(a @ a / 2 + p.height * hill(x)),
    terminal_reward=lambda x, mu, p: -2.5 * (x[0] ** 2 + (x[1] + 3) ** 2),
    parameters={"sigma": 0.5, "height": 50.0},
)
policy = mf.GaussianPolicy(
    mean=lambda t, x, mu, phi: [(phi[0] + phi[1] * t) * x[0], (phi[2] + phi[3] * t) * (x[1] + 3)],
    variance=lambda t, x, mu, phi: np.exp(phi[4]) * np.eye(2),
    parameters=[0, 0, 0, 0, -2],
)
initial = mf.Normal([0, 3], 0.3 * np.eye(2))
