"""Invest a share a > 0 of the mean wealth m, for logarithmic utility. This is the paper's second example.

    dX = a m (1.5 dt + 0.5 dW + dB),    X(0) = 1
    value = E[ integral over [0, 1] of 0.2 exp(-t) entropy dt + exp(-1) log m(1) ]

Greatest value: 0.60056, in closed form.
The built-in model `log-utility` is the same problem, with an exact step. This file has none, so it needs short steps.
"""

from math import exp, log, sqrt

import mfparticles as mf

model = mf.Model(
    drift=lambda t, x, mu, a, p: a * mu.mean * p.b,
    volatility=lambda t, x, mu, a, p: a * mu.mean * p.sigma,
    common_volatility=lambda t, x, mu, a, p: a * mu.mean * p.sigma_o,
    terminal_reward=lambda x, mu, p: log(mu.mean),
    parameters={"b": 1.5, "sigma": 0.5, "sigma_o": 1.0},
    discount=1.0,
    temperature=0.2,
)
policy = mf.ExponentialPolicy(
    mean=lambda t, x, mu, phi: exp(phi[1]) + sqrt(exp(2 * phi[1]) + 0.2 * exp(1 - t - phi[0])),
    parameters=[1.5, -1.0],
)
initial = 1.0
