"""What a wall, the law of the control, a quantile and a bounded action each add to the time of a step."""

import dataclasses
import functools

import mfparticles as mf
from mfparticles.internal.episodes import Json
from studies._speed.race import in_turns

_STEPS = 100
# About the cheapest step there is, beside which a feature's cost looks largest.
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
}


def _policy(low: float | None = None, high: float | None = None) -> mf.Policy:
    return mf.GaussianPolicy(mean=lambda t, x, mu, phi: 1 - x, variance=lambda t, x, mu, phi: 0.1, low=low, high=high)


def features(particles: int, turns: int) -> dict[str, dict[str, float]]:
    """Each one's time over the plain step's, on one thread, under a Gaussian policy and without any."""

    def run(changes: Json, policy: mf.Policy | None) -> object:
        simulator = mf.ParticleSimulator(dataclasses.replace(_PLAIN, **changes), particles, _STEPS, threads=1)
        return simulator.run(policy, 1.0)

    ratios = {}
    for title, policy in {"with a policy": _policy(), "without": None}.items():
        runs = {name: functools.partial(run, changes, policy) for name, changes in _CHANGES.items()}
        runs["truncated policy"] = functools.partial(run, {}, _policy(0, 1))
        seconds = in_turns(runs, turns)
        ratios[title] = {name: min(times) / min(seconds["plain"]) for name, times in seconds.items()}
    return ratios
