"""Numba loops that are given our generator, block by block, and are written so that they vectorise.

Beside the ordinary loops they show how much of the engine's lead is its noise.
"""

import ctypes
import math
from collections.abc import Callable

import numba
import numpy as np

from mfparticles.internal.simulation import noise
from studies._speed.peers import Timed
from studies._speed.workloads import GAINS, GAINS_OF_MEAN, LINEAR, SPREAD, SpeedCase, Workload

_compiled = numba.njit(nogil=True, fastmath=True, error_model="numpy")
_inlined = numba.njit(fastmath=True, inline="always")
Fill = Callable[..., None]
Block = tuple[int, int]  # its first particle, and its end


@_compiled
def _mean_variance(
    x: np.ndarray, block: Block, z: np.ndarray, mean: np.ndarray, t: float, dt: float, dB: float
) -> None:
    scale, states, acting, w = np.exp(0.125 * (1 - t)) / 3, x[0, block[0] : block[1]], z[0], z[1]
    level, spread, shared, loading = 0.5 * mean[0] + scale, np.sqrt(scale), 0.25 * dt + 0.5 * dB, 0.5 * np.sqrt(dt)
    for i in range(len(states)):
        states[i] += (level - 0.5 * states[i] + spread * acting[i]) * (shared + loading * w[i])


@_compiled
def _log_utility(x: np.ndarray, block: Block, z: np.ndarray, mean: np.ndarray, t: float, dt: float, dB: float) -> None:
    scale, shared, loading = mean[0] * (0.75 + np.sqrt(0.5625 + 0.2 * np.exp(1 - t))), 1.5 * dt + dB, 0.5 * np.sqrt(dt)
    states, acting, w = x[0, block[0] : block[1]], z[0], z[1]
    for i in range(len(states)):
        states[i] += scale * acting[i] * (shared + loading * w[i])


@_inlined
def _dot(row: np.ndarray, p: float, q: float, r: float, s: float) -> float:
    return row[0] * p + row[1] * q + row[2] * r + row[3] * s  # type: ignore[no-any-return]


@_compiled
def _linear_quadratic(
    x: np.ndarray, block: Block, z: np.ndarray, mean: np.ndarray, t: float, dt: float, dB: float
) -> None:
    """Move a block coordinate by coordinate, with the drift and the common noise gathered into one matrix."""
    (low, high), acting, w = block, z[0], z[1]
    p, q, r, s = x[0, low:high].copy(), x[1, low:high].copy(), x[2, low:high].copy(), x[3, low:high].copy()
    a, level = np.empty(high - low), _dot(GAINS_OF_MEAN - GAINS, mean[0], mean[1], mean[2], mean[3])
    for i in range(high - low):
        a[i] = level + SPREAD * acting[i] + _dot(GAINS, p[i], q[i], r[i], s[i])
    for j in range(4):
        sure, noisy, states = LINEAR[j] * dt + LINEAR[8 + j] * dB, LINEAR[4 + j] * np.sqrt(dt), x[j, low:high]
        shift = _dot(sure[4:], mean[0], mean[1], mean[2], mean[3])
        spread = _dot(noisy[4:], mean[0], mean[1], mean[2], mean[3])
        for i in range(high - low):
            loading = spread + noisy[8] * a[i] + _dot(noisy, p[i], q[i], r[i], s[i])
            states[i] += shift + sure[8] * a[i] + _dot(sure, p[i], q[i], r[i], s[i]) + loading * w[i]


@_compiled
def _paths(
    move: Callable[..., None],
    fills: tuple[Fill, Fill, Fill],
    shape: tuple[int, int],
    start: tuple[float, float],
    common: np.ndarray,
) -> np.ndarray:
    """Simulate every path, and return the final means and variances by (moment, coordinate, path)."""
    x, z, found = np.empty(shape), np.empty((2, noise.BLOCK), np.float32), np.empty((2, shape[0], len(common)))
    acting, w, (draw_start, draw_action, draw_w) = z[0].ctypes.data, z[1].ctypes.data, fills
    mean, total, dt = np.empty(shape[0]), np.empty(shape[0]), 1 / common.shape[1]
    for path in range(len(common)):
        for step in range(-1, common.shape[1]):
            total[:] = 0
            for first in range(0, shape[1], noise.BLOCK):
                size = min(noise.BLOCK, shape[1] - first)
                if step >= 0:
                    draw_action(acting, first, size, step, path, 1, 0, acting)
                    draw_w(w, first, size, step, path, 2, 0, w)
                    move(x, (first, first + size), z, mean, step * dt, dt, common[path, step])
                for j in range(shape[0]):
                    states, added = x[j, first : first + size], 0.0
                    if step < 0:
                        draw_start(w, first, size, j, path, 3, 0, w)
                        for i in range(size):
                            states[i] = start[0] + start[1] * z[1, i]
                    for i in range(size):
                        added += states[i]
                    total[j] += added
            for j in range(shape[0]):
                mean[j] = total[j] / shape[1]
        for j in range(shape[0]):
            squares = 0.0
            for i in range(shape[1]):
                squares += (x[j, i] - mean[j]) ** 2
            found[0, j, path], found[1, j, path] = mean[j], squares / shape[1]
    return found


_MOVES = {"mean-variance": _mean_variance, "log-utility": _log_utility, "linear-quadratic": _linear_quadratic}


def takes(work: Workload) -> bool:
    """Return whether a tuned loop exists. In the other workloads the noise is a small part of a loop's time."""
    return work.family in _MOVES


def with_our_generator(work: Workload, case: SpeedCase, common: np.ndarray) -> Timed:
    signature, d = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 8), case.model.dimension
    kinds = ("normal", "exponential" if case.exponential else "normal", "normal")
    purposes = (noise.Purpose.INITIAL, noise.Purpose.ACTION, noise.Purpose.IDIOSYNCRATIC)
    fills = tuple(signature(address) for address in map(noise.filler, kinds, purposes))
    start = case.mean, math.sqrt(case.variance)

    def run() -> tuple[np.ndarray, ...]:
        found = _paths(_MOVES[work.family], fills, (d or 1, work.particles), start, common)  # type: ignore[arg-type]
        return tuple(found if d else found[:, 0])

    return run
