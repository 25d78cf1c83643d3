"""The model behind kinked.h5, which holds its relaxed paths. Its reward has a kink in the action."""

import mfparticles as mf

model = mf.Model(drift=lambda t, x, mu, a, p: a, reward=lambda t, x, mu, a, p: -abs(a))
policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: -x, variance=lambda t, x, mu, phi: 1.0)
initial = mf.Normal(0.5, 0.2)
