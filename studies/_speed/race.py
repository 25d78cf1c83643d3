"""Time several functions in turns, so that a noisy machine slows them all alike."""

import functools
import importlib.util
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from mfparticles.internal.episodes import Json
from studies._speed import loops, peers, tuned
from studies._speed.workloads import CASES, Workload, ours

_LEAST_SECONDS = 0.1  # a fast function is called again and again for this long in each turn
REPLICATES = 16  # independent runs, which show how much a result varies by chance
AGREEMENT = 5.0  # standard deviations. A correct peer differs by more once in several thousand comparisons


class Peer(NamedTuple):
    prepare: Callable[..., peers.Timed]
    needs: str
    one_core: bool
    takes: Callable[[Workload], bool] = lambda work: True


def all_peers(threads: int) -> dict[str, Peer]:
    return {
        "NumPy": Peer(peers.numpy_loop, "numpy", True, lambda work: work.pairs_fit),
        "Numba loop": Peer(loops.numba_loop, "numba", True),
        "Numba loop, threads": Peer(functools.partial(loops.numba_loop, threads=threads), "numba", False),
        "Numba, our generator": Peer(tuned.with_our_generator, "numba", True, tuned.takes),
        "JAX scan": Peer(peers.jax_scan, "jax", False),
        "diffrax": Peer(peers.diffrax_euler, "diffrax", False),
        "torchsde": Peer(peers.torchsde_euler, "torchsde", False, lambda work: work.pairs_fit),
        "KeOps": Peer(peers.keops_loop, "pykeops", False, lambda work: work.family == "pairwise"),
    }


def installed(peer: Peer) -> bool:
    return importlib.util.find_spec(peer.needs) is not None


def fastest(functions: Mapping[str, Callable[[], object]], turns: int) -> dict[str, float]:
    """Return each function's least seconds over all turns, after one untimed call that compiles it."""
    for function in functions.values():
        function()
    return {name: min(times) for name, times in in_turns(functions, turns).items()}


def in_turns(functions: Mapping[str, Callable[[], object]], turns: int) -> dict[str, list[float]]:
    """Return, for each function, the least seconds of a call in each turn."""
    seconds: dict[str, list[float]] = {name: [] for name in functions}
    for _ in range(turns):
        for name, function in functions.items():
            calls: list[float] = []
            while sum(calls) < _LEAST_SECONDS:
                began = time.perf_counter()
                function()
                calls.append(time.perf_counter() - began)
            seconds[name].append(min(calls))
    return seconds


def _statistic(moments: tuple[np.ndarray, ...], scale: np.ndarray) -> np.ndarray:
    """Reduce a run's final means and variances, by (coordinate, path), to two numbers that engines can compare."""
    mean, variance = moments
    return np.array([np.mean(np.asarray(mean) / scale), np.mean(np.log(np.asarray(variance)))])


def race(work: Workload, field: Mapping[str, Peer], threads: int, turns: int) -> Json:
    """Time one workload in our engine and in each peer. A peer's `deviation` is the distance of its final moments from
    ours, in standard deviations of ours over independent populations under the same common noise."""
    case = CASES[work.family]()
    field = {name: peer for name, peer in field.items() if peer.takes(work)}
    replicates = [ours(work, case, threads, population) for population in range(REPLICATES)]
    scale, common = np.sqrt(replicates[0].variance[:, -1].T), replicates[0].common_noise.reshape(work.paths, work.steps)
    usual = np.array([_statistic((each.mean[:, -1].T, each.variance[:, -1].T), scale) for each in replicates])
    runs = {name: peer.prepare(work, case, common) for name, peer in field.items()}
    spread = usual.std(axis=0, ddof=1) * np.sqrt(1 + 1 / REPLICATES)
    centre = usual.mean(axis=0)
    deviation = {name: np.abs((_statistic(run(), scale) - centre) / spread).max() for name, run in runs.items()}
    own = {
        "ours, one thread": lambda: ours(work, case, 1),
        "ours": lambda: ours(work, case, threads),
        "noise alone": loops.noise_alone(work, case),
    }
    own["noise alone"]()
    seconds = in_turns(own | runs, turns)
    best = {name: min(times) for name, times in seconds.items()}
    return {
        "sizes": work._asdict(),
        "nanoseconds": {name: 1e9 * time / work.size for name, time in best.items()},
        "slowest_turn": {name: max(times) / best[name] for name, times in seconds.items()},
        "lead": {name: best[name] / best["ours, one thread" if field[name].one_core else "ours"] for name in field},
        "thread_gain": best["ours, one thread"] / best["ours"],
        "step_over_noise": best["ours, one thread"] / best["noise alone"],
        "deviation": deviation,
        "disagree": [name for name, size in deviation.items() if not size < AGREEMENT],
    }
