"""A model file with a moving barrier, a mirror, the law of the control, a quantile, bounded actions and a SciPy law."""

from scipy import stats

import mfparticles as mf

model = mf.Model(
    drift=lambda t, x, mu, a, p: a - mu.mean_action + (mu.quantile(0.7) - x) / 2 - 0.5,
    volatility=lambda t, x, mu, a, p: 0.6,
    common_volatility=lambda t, x, mu, a, p: 0.3,
    reward=lambda t, x, mu, a, p: -mu.effort - mu.absorbed,
    terminal_reward=lambda x, mu, p: x,
    action_statistics={"effort": lambda x, a, p: a * a},
    boundary=[mf.Absorb(lambda t, mu, p: 0.3 * mu.absorbed + 0.1 * t, None), mf.Reflect(None, 1.0)],
    discount=0.2,
    temperature=0.1,
)
policy = mf.GaussianPolicy(
    mean=lambda t, x, mu, phi: phi[0] * x + mu.absorbed,
    variance=lambda t, x, mu, phi: phi[1],
    parameters=[0.5, 0.2],
    low=0.0,
    high=1.0,
)
initial = stats.beta(2, 2)
