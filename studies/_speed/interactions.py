"""What a step with an interaction costs as the population grows, and how far its sums are from those over all pairs."""

import functools
from collections.abc import Callable

import numpy as np

import mfparticles as mf
from mfparticles.internal.episodes import Json
from studies._speed.features import plain_steps
from studies._speed.race import fastest

_SIZES = (10**4, 10**5, 10**6)
_WORK = 2 * 10**6  # particle-steps in a timed run, beside which the call's own cost is small
_CHECKED = 100  # the sums of this many random particles are checked, and of as many outermost ones
_LAWS: dict[str, Callable[[np.random.Generator, tuple[int, int]], np.ndarray]] = {
    "normal": lambda random, shape: random.normal(size=shape),
    "two humps": lambda random, shape: random.normal(size=shape) / 2 + random.choice([-2, 2], (shape[0], 1)),
    "Student, 3 degrees": lambda random, shape: random.standard_t(3, shape),
}


def _model(d: int) -> mf.Model:
    """Return a model with a Gaussian pair kernel, over so short a horizon that the population keeps its shape."""
    return mf.Model(
        drift=lambda t, x, mu, a, p: mu.pull,
        volatility=lambda t, x, mu, a, p: np.eye(d),
        interactions={"pull": lambda x, y, p: (y - x) * np.exp(-(y - x) @ (y - x))},
        dimension=d,
        horizon=0.01,
    )


def _error(x: np.ndarray) -> float:
    """Return the largest error of the pair sums against NumPy's, relative in the sense of `interaction_error`."""
    simulator = mf.ParticleSimulator(_model(x.shape[1]), len(x), 1)
    episodes = simulator.run(None, x, record=mf.Record(snapshots=True, transitions=True))
    found = episodes.arrays["own_interaction_pull"][0, 0]
    usual, largest = np.abs(found).mean(axis=0), 0.0
    for i in (*range(min(_CHECKED, len(x))), *np.argsort(np.abs(x).max(axis=1))[-_CHECKED:]):
        gaps = x - x[i]
        direct = np.exp(-np.einsum("ij,ij->i", gaps, gaps)) @ gaps / len(x)
        largest = max(largest, (np.abs(found[i] - direct) / np.maximum(usual, np.abs(direct))).max())
    return float(largest)


def interactions(scale: float, turns: int) -> dict[str, Json]:
    """Time a step with pair sums on one thread, in plain steps. K steps make K + 1 sums, and count as K + 1."""
    sizes = [max(500, round(size * scale)) for size in _SIZES]
    plain, plain_size = plain_steps(max(100, round(100_000 * scale)))
    found: dict[str, Json] = {f"{size:,}": {} for size in sizes} | {"largest error": {}}
    for d in (1, 2):
        for law, draw in _LAWS.items():
            runs: Json = {"plain": plain}
            counts, errors, row = {}, [], f"{d}-D, {law}"
            for size in sizes:
                x, steps = draw(np.random.default_rng(0), (size, d)), max(3, round(_WORK * scale / size / d**2))
                simulator = mf.ParticleSimulator(_model(d), size, steps, threads=1)
                runs[f"{size:,}"], counts[f"{size:,}"] = functools.partial(simulator.run, None, x), size * (steps + 1)
                errors.append(_error(x))
            seconds = fastest(runs, turns)
            for name, count in counts.items():
                found[name][row] = seconds[name] / count / (seconds["plain"] / plain_size)
            found["largest error"][row] = max(errors)
    return found
