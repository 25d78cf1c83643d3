"""A run as plain data, which this process or a worker far away can carry out with the same result."""

import dataclasses
import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._dynamics import moments, particles
from ._dynamics.bookkeeping import Compiled, Options
from ._dynamics.diagnosis import describe
from ._dynamics.system import System
from ._episodes import join_arrays, spans_interval
from ._errors import SimulationError
from ._graph.arrays import entries
from ._graph.tables import megabytes
from ._kernel import jit
from ._kernel.launch import Result, Schedule, bytes_needed, launch, work
from ._limits import fits_in_memory
from ._recent import Recent
from ._workers import result_of, submit, tasks_for

Arrays = dict[str, np.ndarray]
_SORTED_AT_ONCE = 2**23  # numbers
_compiled: Recent[Compiled] = Recent(64)  # programs, or megabytes of their tables. A study uses about twenty


def _tables_of(system: System) -> float:
    return megabytes(node for graph in system.graphs.values() for node in entries(graph))


def compiled_for(system: System, options: Options) -> Compiled:
    key = (system.key, options)
    if found := _compiled.get(key):
        return found
    with jit.lock:
        build = (moments if options.moments else particles).build
        return _compiled.get(key) or _compiled.put(key, build(system, options), system, 1 + _tables_of(system))


@dataclass(frozen=True, eq=False)
class Job:
    system: System
    options: Options
    schedule: Schedule
    shared: np.ndarray
    rows: np.ndarray
    loaded: np.ndarray
    quantiles: int

    def split(self, size: int) -> list["Job"]:
        first = self.schedule.first_path
        return [
            dataclasses.replace(
                self, rows=self.rows[i : i + size], schedule=self.schedule._replace(first_path=first + i)
            )
            for i in range(0, len(self.rows), size)
        ]


def _paths_at_once(schedule: Schedule, paths: int, threads: int, quantiles: int) -> int:
    return min(paths, max(threads, _SORTED_AT_ONCE // schedule.particles)) if quantiles else paths


def check_size(compiled: Compiled, schedule: Schedule, paths: int, threads: int, quantiles: int) -> None:
    working, summaries, _ = bytes_needed(compiled.program, schedule, paths, threads)
    samples = bytes_needed(compiled.program, schedule, _paths_at_once(schedule, paths, threads, quantiles), threads)[2]
    fits_in_memory({"particles": working, "paths or steps": summaries, "the snapshots or particles": samples})


def execute(job: Job, threads: int = 1, report: Callable[[int], object] = lambda steps: None) -> Arrays:
    compiled, pieces = compiled_for(job.system, job.options), []
    size = _paths_at_once(job.schedule, len(job.rows), threads, job.quantiles)
    for piece in job.split(size) if size < len(job.rows) else [job]:
        result = launch(compiled.program, piece.schedule, job.shared, piece.rows, job.loaded, threads, report)
        if result.fault:
            raise SimulationError(describe(result.fault, job.system, compiled, piece.schedule, job.shared))
        pieces.append(_unpack(result, piece, compiled, threads))
    return join_arrays(pieces)


def distribute(job: Job, executor: Any, report: Callable[[int], object]) -> Arrays:
    """Spread the paths over an executor's workers."""
    operations = work(compiled_for(job.system, job.options).program, job.schedule, len(job.rows))
    carried = job.loaded.nbytes / 1e6 + _tables_of(job.system)
    pieces = job.split(math.ceil(len(job.rows) / tasks_for(executor, operations, carried)))
    futures = [submit(executor, functools.partial(execute, piece)) for piece in pieces]
    try:
        results = []
        for piece, future in zip(pieces, futures, strict=True):
            results.append(result_of(future))
            report(len(piece.rows) * job.schedule.steps)
        return join_arrays(results)
    finally:
        for future in futures:
            if not future.done():
                future.cancel()


def _fields(block: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """From (entry, ...) to (..., *shape)."""
    return np.moveaxis(block, 0, -1).reshape(*block.shape[1:], *shape) if shape else block[0]


def _slice_means(states: np.ndarray, slices: int, threads: int) -> np.ndarray:
    """Sort each population of (entry, path, particle) in place, and average it in slices of equal mass."""
    with ThreadPoolExecutor(threads) as pool:  # NumPy sorts on one core, but lets other threads run
        list(pool.map(np.ndarray.sort, np.array_split(states, threads, axis=1)))
    edges = np.arange(slices + 1) * states.shape[-1] // slices
    return np.add.reduceat(states, edges[:-1], axis=-1) / np.diff(edges)


def _unpack(result: Result, job: Job, compiled: Compiled, threads: int) -> Arrays:
    arrays, start, system = {}, 0, job.system
    for name, shape in compiled.outputs.items():
        block = result.out[:, start : (start := start + math.prod(shape))]
        plain = _fields(block[0], shape)
        arrays[name] = plain[:, 1:] if spans_interval(name) else plain
        if job.schedule.mirrored and not name.startswith(("common_noise", "feature_", "shock_", "entropy")):
            arrays[f"mirror_{name}"] = _fields(block[1], shape)[:, 1:]
    for prefix in ("", "mirror_")[: 1 + job.schedule.mirrored]:
        arrays[f"{prefix}terminal_reward"] = arrays[f"{prefix}payoff"][:, -1]
        if not job.schedule.observe_always:
            del arrays[f"{prefix}payoff"]
    states = math.prod(system.state)
    if job.quantiles:
        means = _slice_means(result.samples[:states, :, -1], job.quantiles, threads)
        arrays["quantiles"] = _fields(means, system.state)
    elif job.schedule.samples:
        arrays["snapshots"] = _fields(result.samples[:states], system.state)
        if job.options.keeps_actions:
            arrays["actions"] = _fields(result.samples[states:], system.action)[:, 1:]
    return arrays
