"""The problem of bounded_confidence.py, with the edge of an agent's hearing smoothed so that `solve` takes it.

The file has no policy, so `solve` makes a free one. That policy can then be run on the problem with the sharp edge.
"""

import numpy as np

import mfparticles as mf


def heard(distance: float, p: object) -> float:
    """From 1 to 0 over a few times `p.edge`, at `p.confidence`."""
    beyond = (distance**2 - p.confidence**2) / (2 * p.confidence * p.edge)
    return (1 - np.tanh(beyond)) / 2


model = mf.Model(
    drift=lambda t, x, mu, a, p: a + mu.pull,
    volatility=lambda t, x, mu, a, p: p.sigma,
    reward=lambda t, x, mu, a, p: -(x**2 / 2 + 1.25 * a**2),
    interactions={"pull": lambda x, y, p: (y - x) * heard(y - x, p)},
    boundary=mf.Reflect(-1.0, 1.0),
    parameters={"sigma": np.sqrt(0.002), "confidence": 0.15, "edge": 0.02},
    horizon=10.0,
)
initial = mf.Uniform(-1.0, 1.0)
