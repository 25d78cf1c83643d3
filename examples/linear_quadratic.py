"""Control a linear system in two dimensions by a scalar action, under a quadratic reward. m is the mean.

    dX = (B X + B_bar m + C a) dt + (D X + D_bar m + F a) dW + (D_o X + D_o_bar m + F_o a) dB
    value = E[ integral over [0, 1] of exp(-0.8 t) (0.3 entropy + X'M X + m'M_bar m - a^2 / 2) dt + exp(-0.8) g ]
    g = trace(Lambda Cov X(1)) + m(1)'Gamma m(1),    X(0) ~ Normal((1, 1), I / 2)

Greatest value: -1.32668, from the Riccati equations.
Lambda and Gamma solve those equations, so g is the value of going on for ever, and the best policy is stationary.
A learner that sees g is thereby told the optimal value at the horizon, up to a constant.
"""

import numpy as np

import mfparticles as mf

model = mf.Model(
    dimension=2,
    drift=lambda t, x, mu, a, p: p.B @ x + p.B_bar @ mu.mean + p.C * a,
    volatility=lambda t, x, mu, a, p: (p.D @ x + p.D_bar @ mu.mean + p.F * a)[:, None],
    common_volatility=lambda t, x, mu, a, p: (p.D_o @ x + p.D_o_bar @ mu.mean + p.F_o * a)[:, None],
    reward=lambda t, x, mu, a, p: x @ p.M @ x + mu.mean @ p.M_bar @ mu.mean - a**2 / 2,
    terminal_reward=lambda x, mu, p: np.sum(p.Lambda * mu.covariance) + mu.mean @ p.Gamma @ mu.mean,
    parameters={
        "B": [[-0.5, 0.2], [0, -0.3]],
        "B_bar": [[0.1, 0], [0.1, -0.1]],
        "C": [1, 0.5],
        "D": [[0.2, 0], [0.1, 0.1]],
        "D_bar": [[0, 0.1], [0, 0]],
        "F": [0.3, 0.1],
        "D_o": [[0.1, 0], [0, 0.2]],
        "D_o_bar": [[0.1, 0], [0, 0]],
        "F_o": [0.2, 0.4],
        "M": [[-1, -0.2], [-0.2, -0.5]],
        "M_bar": [[-0.5, 0], [0, -0.25]],
        "Lambda": [[-0.38378849, -0.06129727], [-0.06129727, -0.31321944]],
        "Gamma": [[-0.56529983, -0.04240598], [-0.04240598, -0.40761583]],
    },
    discount=0.8,
    temperature=0.3,
)
policy = mf.GaussianPolicy(
    mean=lambda t, x, mu, phi: phi[:2] @ (x - mu.mean) + phi[2:4] @ mu.mean,
    variance=lambda t, x, mu, phi: np.exp(2 * phi[4]),
    parameters=[0, 0, 0, 0, 0],
)
initial = mf.Normal(mean=[1, 1], variance=[[0.5, 0], [0, 0.5]])
