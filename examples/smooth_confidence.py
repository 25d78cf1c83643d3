"""Bring opinions to 0 as in bounded_confidence.py, with the range of listening smoothed so that `solve` takes it.

    dX = (a + E_Y[(Y - X) h(Y - X)]) dt + sqrt(0.002) dW,  reflected at -1 and 1,    X(0) uniform
    h(d) = (1 - tanh((d^2 - 0.15^2) / 0.006)) / 2
    cost = E integral over [0, 10] of (X^2 / 2 + 1.25 a^2) dt

No least cost is known for the smooth edge, but it should be near that for the sharp one.
The file has no policy, so `solve` makes a free one. That policy can then be run on the problem with the sharp edge.
"""

import numpy as np

import mfparticles as mf


def heard(distance: float, p: object) -> float:
    """From 1 to 0 over a few times `p.edge`, at `p.confidence`."""
    beyond = (distance**2 - p.confidence**2) / (2 * p.confidence * p.edge)
    return (1 - np.tanh(beyond)) / 2


model = mf.Model(
    coordinates=("opinion",),
    drift=lambda t, x, mu, a, p: a + mu.pull,
    volatility=lambda t, x, mu, a, p: p.sigma,
    reward=lambda t, x, mu, a, p: -(x**2 / 2 + 1.25 * a**2),
    interactions={"pull": lambda x, y, p: (y - x) * heard(y - x, p)},
    boundary=mf.Reflect(-1.0, 1.0),
    parameters={"sigma": np.sqrt(0.002), "confidence": 0.15, "edge": 0.02},
    horizon=10.0,
)
initial = mf.Uniform(-1.0, 1.0)
