"""Bail out banks whose defaults spread. x is a bank's capital, and L the share that has defaulted.

    dX = a dt + 0.5 dW + 0.3 dB,  absorbed at the barrier 0.8 L,    X(0) ~ Gamma(6, scale 0.125),    0 <= a <= 1
    cost = E[ integral over [0, 1] of a dt, for the living banks, + 3 L(1) ]

Each default lifts the barrier for all the others. No least cost is known. The parameters are ours; the problem is of
the kind in Cuchiero, Reisinger and Rigger, "Optimal bailout strategies resulting from the drift controlled supercooled
Stefan problem".
"""

import numpy as np
from scipy import stats

import mfparticles as mf

model = mf.Model(
    coordinates=("capital",),
    drift=lambda t, x, mu, a, p: a,
    volatility=lambda t, x, mu, a, p: p.sigma,
    common_volatility=lambda t, x, mu, a, p: p.sigma_o,
    reward=lambda t, x, mu, a, p: -a,
    terminal_reward=lambda x, mu, p: -p.loss * mu.absorbed,
    boundary=mf.Absorb(lambda t, mu, p: p.contagion * mu.absorbed, None),
    parameters={"sigma": 0.5, "sigma_o": 0.3, "contagion": 0.8, "loss": 3.0},
)
policy = mf.GaussianPolicy(
    mean=lambda t, x, mu, phi: phi[0] + phi[1] * x + phi[2] * mu.absorbed,
    variance=lambda t, x, mu, phi: np.exp(phi[3]),
    parameters=[0, 0, 0, -3],
    low=0.0,
    high=1.0,
)
initial = stats.gamma(6, scale=0.125)
