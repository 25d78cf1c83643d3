"""The ordinary Numba loops: what a careful user writes by hand for each workload, one path at a time."""

import ctypes
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from mfparticles.internal.simulation import noise
from studies._speed.peers import Timed
from studies._speed.workloads import GAINS, GAINS_OF_MEAN, LINEAR, SPREAD, SpeedCase, Workload

_compiled = numba.njit(nogil=True, fastmath=True)


@_compiled
def _mean_variance(x: np.ndarray, common: np.ndarray, random: np.random.Generator) -> None:
    dt, mean = 1 / len(common), x.mean()
    for step in range(len(common)):
        scale = np.exp(0.125 * (1 - step * dt)) / 3
        spread, shared, sigma, total = np.sqrt(scale), 0.25 * dt + 0.5 * common[step], 0.5 * np.sqrt(dt), 0.0
        for i in range(len(x)):
            a = 0.5 * (mean - x[i]) + scale + spread * random.standard_normal()
            x[i] += a * (shared + sigma * random.standard_normal())
            total += x[i]
        mean = total / len(x)


@_compiled
def _log_utility(x: np.ndarray, common: np.ndarray, random: np.random.Generator) -> None:
    dt, mean = 1 / len(common), x.mean()
    for step in range(len(common)):
        scale = mean * (0.75 + np.sqrt(0.5625 + 0.2 * np.exp(1 - step * dt)))
        shared, sigma, total = 1.5 * dt + common[step], 0.5 * np.sqrt(dt), 0.0
        for i in range(len(x)):
            x[i] += scale * random.standard_exponential() * (shared + sigma * random.standard_normal())
            total += x[i]
        mean = total / len(x)


@_compiled
def _linear_quadratic(x: np.ndarray, common: np.ndarray, random: np.random.Generator) -> None:
    dt, mean, moved, offsets = 1 / len(common), x.sum(axis=0) / len(x), np.empty(4), np.empty(12)
    for step in range(len(common)):
        level, total = ((GAINS_OF_MEAN - GAINS) * mean).sum(), np.zeros(4)
        for row in range(12):
            offsets[row] = (LINEAR[row, 4:8] * mean).sum()
        for i in range(len(x)):
            a, dW = level + SPREAD * random.standard_normal(), np.sqrt(dt) * random.standard_normal()
            for j in range(4):
                a += GAINS[j] * x[i, j]
            for j in range(4):
                moved[j] = x[i, j]
                for row, increment in ((j, dt), (4 + j, dW), (8 + j, common[step])):
                    value = offsets[row] + LINEAR[row, 8] * a
                    for k in range(4):
                        value += LINEAR[row, k] * x[i, k]
                    moved[j] += value * increment
            for j in range(4):
                x[i, j] = moved[j]
                total[j] += moved[j]
        mean = total / len(x)


@_compiled
def _steer(x: np.ndarray, pull: np.ndarray, dt: float, dB: float, random: np.random.Generator) -> None:
    for i in range(len(x)):
        a = 0.5 * (random.standard_normal() - x[i])
        x[i] += (pull[i] + a) * dt + 0.5 * np.sqrt(dt) * random.standard_normal() + 0.3 * dB


@_compiled
def _sines(x: np.ndarray, common: np.ndarray, random: np.random.Generator) -> None:
    sine, cosine = np.empty_like(x), np.empty_like(x)
    for dB in common:
        for i in range(len(x)):
            sine[i], cosine[i] = np.sin(x[i]), np.cos(x[i])
        _steer(x, sine.mean() * cosine - cosine.mean() * sine, 1 / len(common), dB, random)


@_compiled
def _pairwise(x: np.ndarray, common: np.ndarray, random: np.random.Generator) -> None:
    """The kernel is odd, so each pair is computed once."""
    for dB in common:
        pull = np.zeros_like(x)
        for i in range(len(x)):
            for j in range(i):
                force = (x[j] - x[i]) * np.exp(-((x[j] - x[i]) ** 2))
                pull[i] += force
                pull[j] -= force
        _steer(x, pull / len(x), 1 / len(common), dB, random)


def numba_loop(work: Workload, case: SpeedCase, common: np.ndarray, threads: int = 1) -> Timed:
    """Simulate with the workload's own loop. Each thread takes whole paths."""
    loop = globals()["_" + work.family.replace("-", "_")]
    shape = (work.particles, case.model.dimension) if case.model.dimension else work.particles
    randoms, pool = [np.random.default_rng(path) for path in range(work.paths)], ThreadPoolExecutor(threads)

    def share(paths: np.ndarray) -> list[list[np.ndarray]]:
        results = []
        for path in paths:
            x = randoms[path].normal(case.mean, math.sqrt(case.variance), shape)
            loop(x, common[path], randoms[path])
            results.append([x.mean(axis=0), x.var(axis=0)])
        return results

    def run() -> tuple[np.ndarray, ...]:
        shares = pool.map(share, np.array_split(np.arange(work.paths), threads))
        return tuple(np.moveaxis(np.array([result for results in shares for result in results]), 0, -1))

    return run


@_compiled
def _fill(fill: Callable[..., None], buffer: int, particles: int, steps: int) -> None:
    for step in range(steps):
        for first in range(0, particles, noise.BLOCK):
            fill(buffer, first, min(noise.BLOCK, particles - first), step, 0, 0, 0, buffer)


def noise_alone(work: Workload, case: SpeedCase) -> Callable[[], object]:
    """Return a function that makes a run's random draws and nothing else: the least that a step can cost."""
    space = np.empty(noise.BLOCK * 4, np.float32)
    buffer = space.ctypes.data + -space.ctypes.data % 64
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 8)
    streams = [
        ("normal", noise.Purpose.INITIAL, case.model.dimension or 1),
        ("normal", noise.Purpose.IDIOSYNCRATIC, work.steps),
        ("exponential" if case.exponential else "normal", noise.Purpose.ACTION, work.steps),
    ]
    calls = [(signature(noise.filler(kind, purpose)), steps * work.paths) for kind, purpose, steps in streams]
    return lambda: [space, *(_fill(fill, buffer, work.particles, steps) for fill, steps in calls)]
