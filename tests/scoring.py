"""The cost of a feedback in the time and a scalar state, from the Fokker-Planck equation. It draws no particle."""

from types import SimpleNamespace

import numpy as np
from scipy.linalg import solve_banded


def density_cost(model, feedback, density, ends, *, circle=False, cells=600, steps=600):
    """Finite volumes between walls at `ends`, and the implicit midpoint rule. The model has no common noise."""
    edges = np.linspace(*ends, cells + 1)
    x, h, p = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0], SimpleNamespace(**model.parameters)
    kernels = {
        name: np.vectorize(lambda a, b, k=k: float(k(a, b, p)))(x[:, None], x) for name, k in model.interactions.items()
    }

    def law(mass, a):
        found = {name: mass @ f(x, p) for name, f in model.statistics.items()}
        found |= {name: kernel @ mass for name, kernel in kernels.items()}
        return SimpleNamespace(mean=mass @ x, variance=mass @ x**2 - (mass @ x) ** 2, mean_action=mass @ a, **found)

    def halfway(mass, t, mu, a, dt):
        drift = model.drift(t, x, mu, a, p) + 0 * x
        spread = model.volatility(t, x, mu, a, p) ** 2 / (2 * h**2) + 0 * x
        up, down = ((spread + side * drift / (2 * h)) * dt / 2 for side in (1, -1))  # what leaves each cell
        if not circle:
            up[-1] = down[0] = 0
            return solve_banded((1, 1), [-down, 1 + up + down, -up], mass)
        return np.linalg.solve(
            np.diag(1 + up + down) - np.roll(np.diag(up), 1, 0) - np.roll(np.diag(down), -1, 0), mass
        )

    times = model.horizon * np.linspace(0, 1, steps + 1) ** 2  # the population moves fastest at first
    mass, cost = density(x) / density(x).sum(), 0.0
    for t, dt in zip((times[1:] + times[:-1]) / 2, np.diff(times), strict=True):
        a, middle = feedback(t, x), mass
        for _ in range(2):
            middle = halfway(mass, t, law(middle, a), a, dt)
        cost -= np.exp(-model.discount * t) * dt * middle @ model.reward(t, x, law(middle, a), a, p)
        mass = 2 * middle - mass
    final = model.terminal_reward(x, law(mass, a), p) if model.terminal_reward else 0 * x
    return cost - np.exp(-model.discount * model.horizon) * mass @ final


def normal(mean, variance):
    return lambda x: np.exp(-((x - mean) ** 2) / (2 * variance))


def camps(x):
    return np.maximum(0.05 - 4 * (x + 0.75) ** 2, 0) + np.maximum(0.15 - (x - 0.5) ** 2, 0)


# What `density_cost` needs for each example.
DENSITIES = {
    "price_impact": {"density": normal(0.5, 0.09), "ends": (-3, 4)},
    "long_horizon": {"density": normal(0, 1), "ends": (-7, 7), "cells": 2000},
    "kuramoto": {
        "density": lambda x: sum(normal(turn * np.pi, 1)(x) for turn in (-1, 1, 3)),
        "ends": (0, 2 * np.pi),
        "circle": True,
        "cells": 200,
    },
    "sznajd": {"density": camps, "ends": (-1, 1), "cells": 1000},
    # The edge of an agent's hearing lies midway between two cells, where its sum is of second order.
    "bounded_confidence": {"density": np.ones_like, "ends": (-1, 1), "cells": 1020},
}
