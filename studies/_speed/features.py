"""What a boundary, the law of the control, a rank, a bounded action or an elementary function adds to a step's time."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from scipy import special

import mfparticles as mf
from mfparticles.internal.episodes import Json
from studies._speed.race import fastest

_STEPS = 100
# The plain step is about the cheapest there is, beside which a feature's cost looks largest.
_PLAIN = mf.Model(drift=lambda t, x, mu, a, p: a - 0.3, volatility=lambda t, x, mu, a, p: 1.0)
_CHANGES: dict[str, Json] = {
    "plain": {},
    "mean action": {"drift": lambda t, x, mu, a, p: a + mu.mean_action - 0.3},
    "Reflect, one wall": {"boundary": mf.Reflect(0, None)},
    "Reflect, two walls": {"boundary": mf.Reflect(0, 2)},
    "Periodic": {"boundary": mf.Periodic(0, 2)},
    "Absorb, one wall": {"boundary": mf.Absorb(0, None)},
    "Absorb, a moving wall": {"boundary": mf.Absorb(lambda t, mu, p: 0.3 * mu.absorbed, None)},
    "Absorb, two walls": {"boundary": mf.Absorb(0, 2)},
    "quantile": {"drift": lambda t, x, mu, a, p: a + mu.quantile(0.1) - 1},
    "rank": {"drift": lambda t, x, mu, a, p: a + mu.rank - 0.8},
}
# Each function is called with a number near 1 / 2.
_FUNCTIONS: dict[str, Callable[[float], float]] = {
    **{name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "cbrt")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "arcsin", "arccos", "arctan")},
    **{name: getattr(np, name) for name in ("sinh", "cosh", "tanh", "arcsinh", "arctanh")},
    **{name: getattr(special, name) for name in ("erf", "erfc", "ndtr", "ndtri", "expit")},
    "arccosh": lambda u: np.arccosh(1 + u),
    "arctan2": lambda u: np.arctan2(u, 1 - u),
    "logaddexp": lambda u: np.logaddexp(u, 1 - u),
    "power": lambda u: u**0.37,
}


def _policy(low: float | None = None, high: float | None = None) -> mf.Policy:
    return mf.GaussianPolicy(mean=lambda t, x, mu, phi: 1 - x, variance=lambda t, x, mu, phi: 0.1, low=low, high=high)


def _run(particles: int, changes: Json, policy: mf.Policy | None) -> object:
    simulator = mf.ParticleSimulator(dataclasses.replace(_PLAIN, **changes), particles, _STEPS, threads=1)
    return simulator.run(policy, 1.0)


def _in_plain_steps(runs: dict[str, Callable[[], object]], turns: int) -> dict[str, float]:
    seconds = fastest(runs, turns)
    return {name: time / seconds["plain"] for name, time in seconds.items()}


def plain_steps(particles: int) -> tuple[Callable[[], object], int]:
    """Return a run of plain steps under a Gaussian policy, and its number of particle-steps."""
    return functools.partial(_run, particles, {}, _policy()), particles * _STEPS


def features(particles: int, turns: int) -> dict[str, dict[str, float]]:
    """Return each feature's time over the plain step's, on one thread, under a Gaussian policy and without any."""
    ratios = {}
    for title, policy in {"with a policy": _policy(), "without": None}.items():
        runs: Json = {name: functools.partial(_run, particles, changes, policy) for name, changes in _CHANGES.items()}
        runs["truncated policy"] = functools.partial(_run, particles, {}, _policy(0, 1))
        ratios[title] = _in_plain_steps(runs, turns)
    return ratios


def functions(particles: int, turns: int) -> dict[str, float]:
    """Return the time of a step whose drift calls each function, over the plain step's."""

    def calling(function: Callable[[float], float]) -> Callable[[], object]:
        changes = {"drift": lambda t, x, mu, a, p: a - 0.01 * function(0.5 + 0.02 * x)}
        return functools.partial(_run, particles, changes, _policy())

    runs = {name: calling(function) for name, function in _FUNCTIONS.items()}
    return _in_plain_steps({"plain": plain_steps(particles)[0], **runs}, turns)
