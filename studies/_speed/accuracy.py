"""The weak order of each scheme on three models with exact answers, and the time in which it reaches a given error."""

import functools
import math
from typing import NamedTuple

import numpy as np

import mfparticles as mf
from mfparticles.internal.episodes import Json
from studies._speed.race import fastest

TARGET = 1e-4  # the bias that each scheme is timed to reach
SCHEMES = ("euler", "second-order")
_LOADING = 0.4  # of the multiplicative common noise
_TIMED = 2**16  # particles, on one path


class Exact(NamedTuple):
    """A model whose `value` is known for this many `particles`. Its error stands out of the noise on the `grids`."""

    model: mf.Model
    initial: mf.Normal
    value: float
    particles: int
    grids: tuple[int, ...]


def _reverting(n: int = 100_000) -> Exact:
    """The mean is an Ornstein-Uhlenbeck process of rate 1 / 2, and the distances from it are ones of rate 1."""
    model = mf.Model(
        drift=lambda t, x, mu, a, p: mu.mean / 2 - x,
        volatility=lambda t, x, mu, a, p: 0.5,
        reward=lambda t, x, mu, a, p: x**2,
    )
    spread = (1 - 1 / n) * (1 + math.exp(-2)) / 16 + math.exp(-1) / (4 * n)
    return Exact(model, mf.Normal(1, 0), 1 - math.exp(-1) + spread, n, (2, 4, 8))


def _geometric(n: int = 2000) -> Exact:
    model = mf.Model(
        drift=lambda t, x, mu, a, p: x / 2,
        volatility=lambda t, x, mu, a, p: x / 2,
        common_volatility=lambda t, x, mu, a, p: _LOADING * x,
        terminal_reward=lambda x, mu, p: x**2,
    )
    return Exact(model, mf.Normal(1, 0), math.exp(1 + 0.25 + _LOADING**2), n, (4, 8, 16))


def _self_exciting(n: int = 100_000) -> Exact:
    model = mf.Model(
        drift=lambda t, x, mu, a, p: -x,
        volatility=lambda t, x, mu, a, p: np.sqrt(mu.variance),
        terminal_reward=lambda x, mu, p: mu.variance,
    )
    return Exact(model, mf.Normal(0, 1), (1 - 1 / n) * math.exp(-1 - 1 / n), n, (4, 8, 16))


MODELS = {
    "reverting to the mean": _reverting,
    "multiplicative noises": _geometric,
    "volatility of the law": _self_exciting,
}


def bias(exact: Exact, scheme: str, steps: int, draws: float, threads: int | None = None) -> tuple[float, float]:
    """Return the value's bias and its standard error, from about `draws` particles in all. The square of a geometric
    common noise has a known mean, and serves as a control variate."""
    simulator = mf.ParticleSimulator(exact.model, exact.particles, 1, steps, scheme=scheme, threads=threads)
    episodes = simulator.run(None, exact.initial, max(16, round(draws / exact.particles)), seed=steps)
    errors = episodes.returns() - exact.value
    if exact.model.common_volatility:
        control = np.exp(2 * _LOADING * episodes.common_noise.sum(axis=1).ravel() - 2 * _LOADING**2) - 1
        errors = errors - np.polyfit(control, errors, 1)[0] * control
    return float(errors.mean()), float(errors.std(ddof=1) / math.sqrt(len(errors)))


def convergence(exact: Exact, scheme: str, draws: float, threads: int | None = None) -> Json:
    """Fit the weak order, and find the steps that bring the bias to TARGET. They are extrapolated from the finest grid
    at the scheme's nominal order, 1 or 2, since a fitted order that is too high would flatter it."""
    biases, errors = np.abs([bias(exact, scheme, steps, draws, threads) for steps in exact.grids]).T
    (slope, _), covariance = np.polyfit(np.log(exact.grids), np.log(biases), 1, w=biases / errors, cov="unscaled")
    needed = exact.grids[-1] * (biases[-1] / TARGET) ** (1 / (1 + SCHEMES.index(scheme)))
    return {"order": -slope, "order's error": math.sqrt(covariance[0, 0]), "steps": math.ceil(needed)}


def accuracy(scale: float, threads: int, turns: int) -> dict[str, Json]:
    """Time each scheme to a bias of TARGET, on one thread and one population, so with the same Monte Carlo error."""
    found = {}
    for name, make in MODELS.items():
        exact, runs = make(), {}
        column: Json = {}
        for scheme in SCHEMES:
            fitted = convergence(exact, scheme, 4e8 * scale, threads)
            column |= {f"{scheme}: {key}": value for key, value in fitted.items()}
            simulator = mf.ParticleSimulator(exact.model, _TIMED, 1, fitted["steps"], scheme=scheme, threads=1)
            runs[scheme] = functools.partial(simulator.run, None, exact.initial)
        seconds = fastest(runs, turns)
        column |= {f"{scheme}: milliseconds": 1e3 * time for scheme, time in seconds.items()}
        found[name] = column | {"times sooner": seconds["euler"] / seconds["second-order"]}
    return found
