"""The work that every engine is given, once through our public interface and once as array code for the peers.

Every workload draws a fresh action for each particle at each step, takes Euler steps over a unit horizon, and starts
from a normal law. Peers are given our common noise, so that their paths can be compared with ours one by one.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

import mfparticles as mf
from mfparticles import models

Array: TypeAlias = Any  # of NumPy, JAX or PyTorch, which share their arithmetic but no type
# This maps (array library, t, states, the action's noise) to the drift and both volatilities. States are by
# (path, particle), with an axis of coordinates in front for a vector state.
Coefficients = Callable[[ModuleType, Array, Array, Array], tuple[Array, Array, Array]]
_MOST_PAIRS = 2**25  # a quarter of a gigabyte for each array of them


class Workload(NamedTuple):
    name: str
    family: str  # its key in CASES
    paths: int
    particles: int
    steps: int

    @property
    def size(self) -> int:
        return self.paths * self.particles * self.steps

    @property
    def pairs_fit(self) -> bool:
        """Say whether a peer may hold all pairs of particles in memory."""
        return self.family != "pairwise" or self.paths * self.particles**2 <= _MOST_PAIRS

    def scaled(self, factor: float) -> "Workload":
        return self._replace(particles=max(256, round(self.particles * factor)))


WORKLOADS = (
    Workload("mean-variance", "mean-variance", 64, 8192, 100),
    Workload("one-population", "mean-variance", 1, 10_000_000, 20),
    Workload("log-utility", "log-utility", 32, 8192, 100),
    Workload("linear-quadratic", "linear-quadratic", 32, 8192, 50),
    Workload("sines", "sines", 32, 8192, 50),
    Workload("pairwise", "pairwise", 4, 1024, 20),
    Workload("pairwise-large", "pairwise", 1, 30_000, 4),
    Workload("episode", "mean-variance", 20, 1000, 10),
)


class SpeedCase(NamedTuple):
    """A case is one model and policy, in our terms and as array code, with the initial `mean` and `variance`."""

    model: mf.Model
    policy: mf.Policy | None
    mean: float
    variance: float
    coefficients: Coefficients
    exponential: bool = False  # the action's noise is exponential, and not normal

    @property
    def initial(self) -> mf.Normal:
        d = self.model.dimension
        return mf.Normal(np.full(d, self.mean), self.variance * np.eye(d)) if d else mf.Normal(self.mean, self.variance)


def _average(values: Array) -> Array:
    return values.mean(-1)[..., None]


def _mean_variance() -> SpeedCase:
    def coefficients(xp: ModuleType, t: Array, x: Array, z: Array) -> tuple[Array, Array, Array]:
        scale = xp.exp(0.125 * (1 - t)) / 3
        a = 0.5 * (_average(x) - x) + scale + xp.sqrt(scale) * z
        half = 0.5 * a
        return 0.25 * a, half, half

    problem = models.get("mean-variance")
    return SpeedCase(problem.model, problem.best_policy, 0.0, 0.5, coefficients)


def _log_utility() -> SpeedCase:
    def coefficients(xp: ModuleType, t: Array, x: Array, z: Array) -> tuple[Array, Array, Array]:
        held = z * ((0.75 + xp.sqrt(0.5625 + 0.2 * xp.exp(1 - t))) * _average(x))
        return 1.5 * held, 0.5 * held, held

    problem = models.get("log-utility")
    return SpeedCase(problem.model, problem.best_policy, 1.0, 0.0, coefficients, exponential=True)


# The rows are the drift's and then each volatility's; the columns multiply the state, its mean and the action.
_SHIFT = np.roll(np.eye(4), 1, axis=1)
LINEAR = np.block([
    [0.2 * _SHIFT - 0.5 * np.eye(4), 0.1 * _SHIFT.T + 0.05, np.array([[1], [0.5], [0.25], [-0.5]])],
    [0.2 * np.eye(4) + 0.05 * _SHIFT, np.full((4, 4), 0.02), np.full((4, 1), 0.3)],
    [0.1 * np.eye(4) + 0.05 * _SHIFT.T, np.full((4, 4), 0.03), np.full((4, 1), 0.2)],
])  # fmt: skip
GAINS, GAINS_OF_MEAN, SPREAD = np.array([-0.7, -0.4, -0.2, 0.3]), np.array([-0.9, -0.5, -0.2, 0.3]), 0.5


def _linear_quadratic() -> SpeedCase:
    def coefficients(xp: ModuleType, t: Array, x: Array, z: Array) -> tuple[Array, Array, Array]:
        def times(matrix: np.ndarray, values: Array) -> Array:
            return xp.tensordot(xp.asarray(matrix, dtype=x.dtype), values, 1)

        mean = _average(x)
        a = times(GAINS, x) + times(GAINS_OF_MEAN - GAINS, mean) + SPREAD * z
        rows = times(LINEAR[:, :4], x) + times(LINEAR[:, 4:8], mean) + times(LINEAR[:, 8:], a[None])
        return rows[:4], rows[4:8], rows[8:]

    names = ("B", "B_bar", "C", "D", "D_bar", "F", "D_o", "D_o_bar", "F_o")
    blocks = (block for rows in np.split(LINEAR, 3) for block in np.split(rows, [4, 8], axis=1))
    problem = models.get("linear-quadratic", M=-np.eye(4), R=[[-0.5]], **dict(zip(names, blocks, strict=True)))
    assert problem.policy
    policy = problem.policy.with_parameters([*GAINS, *GAINS_OF_MEAN, math.log(SPREAD)])
    return SpeedCase(problem.model, policy, 1.0, 0.5, coefficients)


def _steered(pull: Callable[..., float], by_arrays: Callable[[ModuleType, Array], Array], **averages: Any) -> SpeedCase:
    """Return the case dX = (pull + a) dt + 0.5 dW + 0.3 dB, with a ~ Normal(-x / 2, 1 / 4)."""
    model = mf.Model(
        drift=lambda t, x, mu, a, p: pull(x, mu) + a,
        volatility=lambda t, x, mu, a, p: 0.5,
        common_volatility=lambda t, x, mu, a, p: 0.3,
        **averages,
    )
    policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: -x / 2, variance=lambda t, x, mu, phi: 0.25)
    return SpeedCase(model, policy, 0.5, 1.0, lambda xp, t, x, z: (by_arrays(xp, x) + 0.5 * (z - x), 0.5, 0.3))


def _sines() -> SpeedCase:
    def by_arrays(xp: ModuleType, x: Array) -> Array:
        sine, cosine = xp.sin(x), xp.cos(x)
        return _average(sine) * cosine - _average(cosine) * sine

    statistics = {"sine": lambda x, p: np.sin(x), "cosine": lambda x, p: np.cos(x)}
    return _steered(lambda x, mu: mu.sine * np.cos(x) - mu.cosine * np.sin(x), by_arrays, statistics=statistics)


def pull_over(xp: ModuleType, gaps: Array) -> Array:
    return gaps * xp.exp(-gaps * gaps)


def _all_pairs_at_once(xp: ModuleType, x: Array) -> Array:
    return pull_over(xp, x[..., None, :] - x[..., None]).mean(-1)


def pairwise(by_arrays: Callable[[ModuleType, Array], Array] = _all_pairs_at_once) -> SpeedCase:
    kernel = {"pull": lambda x, y, p: (y - x) * np.exp(-((y - x) ** 2))}
    return _steered(lambda x, mu: mu.pull, by_arrays, interactions=kernel)


CASES = {
    "mean-variance": _mean_variance,
    "log-utility": _log_utility,
    "linear-quadratic": _linear_quadratic,
    "sines": _sines,
    "pairwise": pairwise,
}


def ours(work: Workload, case: SpeedCase, threads: int, population: int = 0) -> mf.Episodes:
    simulator = mf.ParticleSimulator(case.model, work.particles, work.steps, scheme="euler", threads=threads)
    return simulator.run(case.policy, case.initial, work.paths, population=population)
