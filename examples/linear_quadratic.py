"""A two-dimensional linear-quadratic model with a scalar action.

The terminal reward is not a part of the problem's data: Lambda and Gamma are the solution of its Riccati equations.
They stand for the value of going on for ever, so the best policy is the stationary one. A learner that sees this
reward is thereby told the optimal value at the horizon, up to a constant.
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
