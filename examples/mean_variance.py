"""Choose a portfolio with a high mean and a low variance. This is the paper's first example. m is the mean.

    dX = a (0.25 dt + 0.5 dW + 0.5 dB),    X(0) ~ Normal(0, 0.5)
    value = E[ integral over [0, 1] of 0.5 entropy dt + X(1) - 1.5 (X(1) - m(1))^2 ]

Greatest value: -0.41705, in closed form.
The built-in model `mean-variance` is the same problem, with its moment equations and its solution.
"""

from math import exp

import mfparticles as mf

model = mf.Model(
    drift=lambda t, x, mu, a, p: a * p.b,
    volatility=lambda t, x, mu, a, p: a * p.sigma,
    common_volatility=lambda t, x, mu, a, p: a * p.sigma_o,
    terminal_reward=lambda x, mu, p: x - p.risk_aversion * (x - mu.mean) ** 2,
    parameters={"b": 0.25, "sigma": 0.5, "sigma_o": 0.5, "risk_aversion": 1.5},
    temperature=0.5,
)
policy = mf.GaussianPolicy(
    mean=lambda t, x, mu, phi: -phi[2] * (x - mu.mean) - phi[3] * exp(phi[1] * (1 - t)),
    variance=lambda t, x, mu, phi: 0.5 * exp(-phi[0] + phi[1] * (1 - t)),
    parameters=[1.5, -1.0, 1.5, -1.0],
)
initial = mf.Normal(mean=0.0, variance=0.5)
