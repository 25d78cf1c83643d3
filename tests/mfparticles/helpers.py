"""Random functions for random models, and runs by the interpreter."""

import numpy as np
import pytest

from mfparticles._compiler.step.interpreter import interpret
from mfparticles._simulation import job as _job

KNOTS = np.linspace(-3, 3, 21)
# All are bounded or of linear growth, so that no run blows up and rounding is not magnified.
UNARY = [np.sin, np.tanh, abs, np.arctan, lambda u: np.exp(-u * u), lambda u: np.interp(u, KNOTS, np.cos(KNOTS))]
BINARY = [np.add, np.subtract, np.maximum, lambda u, v: u * np.tanh(v), lambda u, v: u / (2 + np.cos(v))]
KINKED = [abs, UNARY[-1], np.maximum]


def formula(random, terms, depth=2, *, smooth=False):
    """A random function of `terms(*arguments)`, a list of numbers."""

    def tree(depth):
        if not depth:
            index, scale = random.integers(100), random.uniform(-0.7, 0.7)
            return lambda values: scale * values[index % len(values)]
        pool = UNARY if random.random() < 0.3 else BINARY
        choices = [f for f in pool if not (smooth and f in KINKED)]
        f, parts = choices[random.integers(len(choices))], [tree(depth - 1) for _ in range(1 + (pool is BINARY))]
        return lambda values: f(*(part(values) for part in parts))

    root = tree(depth)
    return lambda *arguments: root(terms(*arguments))


def array_of(random, terms, shape, depth=2, *, smooth=False):
    parts = [formula(random, terms, depth, smooth=smooth) for _ in np.ndindex(shape)]
    return lambda *arguments: np.reshape([part(*arguments) for part in parts], shape)[()]


def interpreted(action):
    """What `action` gives if no kernel runs."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_job, "launch", lambda program, schedule, given, *_: interpret(program.step, schedule, given))
        return action()
