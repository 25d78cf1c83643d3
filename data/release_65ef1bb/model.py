"""The best action would be 2, so it is the bound 1."""

import mfparticles as mf

model = mf.Model(
    drift=lambda t, x, mu, a, p: a,
    volatility=lambda t, x, mu, a, p: 0.3,
    reward=lambda t, x, mu, a, p: -a * a / 2,
    terminal_reward=lambda x, mu, p: 2 * mu.mean,
)
initial = mf.Normal(0, 0.1)
action_bounds = (-1, 1)
