"""The model behind the files in this folder. Its graph has a division, a remainder, a table and a branch."""

import numpy as np

import mfparticles as mf

model = mf.Model(
    name="released",
    drift=lambda t, x, mu, a, p: a + (mu.mean - x) / 3 + np.interp(x, [-1, 0, 2], [1, 0, -1]) + t % 0.4,
    volatility=lambda t, x, mu, a, p: p.sigma if x > 0 else p.sigma / 2,
    common_volatility=lambda t, x, mu, a, p: 0.3,
    reward=lambda t, x, mu, a, p: -(a**2) / 2 - np.log10(1 + x**2),
    terminal_reward=lambda x, mu, p: -(x**2),
    parameters={"sigma": 0.5},
    horizon=1.5,
    temperature=0.1,
)
policy = mf.GaussianPolicy(
    mean=lambda t, x, mu, phi: phi[0] * x, variance=lambda t, x, mu, phi: np.exp(phi[1]), parameters=[0.0, -1.0]
)
initial = mf.Normal(0.5, 0.2)
