"""Keep agents apart, and their mean m in a well, under common noise. The best feedback is far from linear.

    dX = ((m - X) / 2 + a) dt + 0.6 dW + 0.7 dB,    X(0) ~ Normal(1.2, 0.1)
    cost = E[ integral over [0, 1] of (a^2 / 2 + C) dt + C at time 1 ]
    C = 2 exp(-2 (X - m)^2) + (X - m)^2 / 4 + 1 - cos(2 m)

Cost with a = 0: 5.73. Least cost: 4.00761, since it splits into one scalar problem for X - m and one for m.
The problem is ours.
"""

import numpy as np

import mfparticles as mf


def crowding(x: float, m: float) -> float:
    return 2 * np.exp(-2 * (x - m) ** 2) + (x - m) ** 2 / 4 + 1 - np.cos(2 * m)


model = mf.Model(
    drift=lambda t, x, mu, a, p: (mu.mean - x) / 2 + a,
    volatility=lambda t, x, mu, a, p: p.sigma,
    common_volatility=lambda t, x, mu, a, p: p.sigma_o,
    reward=lambda t, x, mu, a, p: -(a**2 / 2 + crowding(x, mu.mean)),
    terminal_reward=lambda x, mu, p: -crowding(x, mu.mean),
    parameters={"sigma": 0.6, "sigma_o": 0.7},
)
policy = mf.GaussianPolicy(
    mean=lambda t, x, mu, phi: (
        phi[0] * np.tanh(3 * (x - mu.mean)) + phi[1] * (x - mu.mean) + phi[2] * np.sin(2 * mu.mean)
    ),
    variance=lambda t, x, mu, phi: np.exp(phi[3]),
    parameters=[0, 0, 0, -2],
)
initial = mf.Normal(1.2, 0.1)
