"""Costs other than the time of a step: starting up, memory, growth with N, storage, and a task on a cluster."""

import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

import mfparticles as mf
from mfparticles.internal import workers
from mfparticles.internal.episodes import Json
from studies._speed.race import in_turns
from studies._speed.workloads import CASES, Workload, ours

_TRIVIAL = "import numba; numba.njit(lambda x: x + 1)(1.0)"
_NEW_MODEL = """
import mfparticles as mf
model = mf.Model(drift=lambda t, x, mu, a, p: mu.mean - x**3 + a, volatility=lambda t, x, mu, a, p: 1.0)
policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: -x, variance=lambda t, x, mu, phi: 0.1)
mf.ParticleSimulator(model, 1000, 10).run(policy, 0.0).value()
"""
# This script runs the workload small and then in full, and prints how much the peak of its memory rose.
_MEMORY = """
import numpy as np
from mfparticles.internal import limits
from studies._speed import race, workloads
def peak(work):
    case = workloads.CASES[work.family]()
    if {name!r} == "ours":
        workloads.ours(work, case, {threads})
    else:
        race.all_peers(1)[{name!r}].prepare(work, case, np.zeros((work.paths, work.steps)))()
    return limits.peak_memory()
work = workloads.{work!r}
start = peak(work._replace(particles=256, steps=2))
print(peak(work) - start)
"""
# This script runs a command, and prints the seconds that it took, those spent in writing, and its peak of memory.
_COMMAND = """
import time
from mfparticles.internal import limits
from mfparticles.internal.episodes import Folder
from studies.cli import main
spent = []
def timed(method):
    def call(*arguments):
        began = time.perf_counter()
        method(*arguments)
        spent.append(time.perf_counter() - began)
    return call
def timed_store(*arguments, untimed=Folder.store, **options):
    store = untimed(*arguments, **options)
    store.commit, store.finish = timed(store.commit), timed(store.finish)
    return store
Folder.store = timed_store
began = time.perf_counter()
assert main({words!r}) == 0
print(time.perf_counter() - began, sum(spent), limits.peak_memory() / 1e6)
"""


def _python(code: str, **environment: str) -> list[float]:
    """Run `code` in a new process, and return the numbers on the last line that it prints."""
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        raise OSError(f"a measurement in a new process failed: {done.stderr.strip().splitlines()[-1:]}")
    return [float(word) for line in done.stdout.splitlines()[-1:] for word in line.split()]


def start_up(turns: int) -> dict[str, float]:
    """Return the seconds from a new process to a new model's first result, with a cold and a warm cache."""
    with tempfile.TemporaryDirectory() as cache:
        began = time.perf_counter()
        _python(_NEW_MODEL, NUMBA_CACHE_DIR=cache)
        cold = time.perf_counter() - began
        runs = {"warm": lambda: _python(_NEW_MODEL, NUMBA_CACHE_DIR=cache), "numba": lambda: _python(_TRIVIAL)}
        seconds = in_turns(runs, turns)
    warm, trivial = min(seconds["warm"]), min(seconds["numba"])
    return {"cold": cold, "warm": warm, "trivial_numba": trivial, "warm_over_trivial": warm / trivial}


def memory(work: Workload, names: Iterable[str], threads: int) -> dict[str, float]:
    """Return the megabytes that each engine needs beyond its start-up, each measured in a process of its own."""
    cases = {name: (name, work._replace(steps=4)) for name in ("ours", *names)}
    cases["ours, 100 times the steps"] = "ours", work._replace(steps=400)
    scripts = {row: _MEMORY.format(name=name, work=size, threads=threads) for row, (name, size) in cases.items()}
    return {row: _python(script)[0] / 1e6 for row, script in scripts.items()}


def growth(largest: int, turns: int) -> dict[str, float]:
    """Return the nanoseconds for a particle's step on one thread, by N, for the same total work."""
    case = CASES["mean-variance"]()
    works = [Workload("", "", 10**k, largest // 10**k, 20) for k in (3, 2, 1, 0) if largest // 10**k]
    seconds = in_turns({str(w.particles): lambda w=w: ours(w, case, 1) for w in works}, turns)  # type: ignore[misc]
    return {name: 1e9 * min(times) / work.size for (name, times), work in zip(seconds.items(), works, strict=True)}


def cluster(turns: int) -> dict[str, float]:
    """Return the milliseconds for a task of almost no work, on a Dask cluster of two processes on loopback."""
    import distributed

    case = CASES["mean-variance"]()
    simulator = mf.ParticleSimulator(case.model, 100, 10)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as pool, pool.get_client() as client:
        tasks = 2 * workers.slots(client)
        seconds = in_turns({"run": lambda: simulator.run(case.policy, case.initial, tasks, executor=client)}, turns + 2)
    return {"task": 1e3 * min(seconds["run"]) / tasks}


def storage(paths: int) -> Json:
    """Measure `simulate --explore --mirrored` and the `replay` of its file, at two sizes."""
    found: Json = {}
    with tempfile.TemporaryDirectory() as folder:
        for size in (paths, 10 * paths):
            out = str(Path(folder, str(size)))
            simulate = ["simulate", "--explore", "--mirrored", "--steps", "10", "--paths", str(size), "--out", out]
            seconds, writing, peak = _python(_COMMAND.format(words=simulate))
            replaying, _, replay_peak = _python(_COMMAND.format(words=["replay", out, "--out", f"{out}-replay"]))
            found[str(size)] = {
                "file_megabytes": Path(out, "episodes.h5").stat().st_size / 1e6, "simulate_seconds": seconds,
                "writing_seconds": writing, "writing_share": writing / seconds, "simulate_megabytes": peak,
                "replay_seconds": replaying, "replay_megabytes": replay_peak,
            }  # fmt: skip
    return found
