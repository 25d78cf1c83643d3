"""A run as plain data, which this process or a worker far away can carry out with the same result."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._compiler.graph.arrays import entries
from .._compiler.graph.expression import Expr
from .._compiler.graph.tables import megabytes
from .._compiler.kernel.launch import bytes_needed, launch, work
from .._compiler.kernel.program import Program, compile_step
from .._compiler.kernel.waiting import expect, seconds_for_adjoint, seconds_for_discontinuities, seconds_to_compile
from .._compiler.machine import jit
from .._compiler.step.step import Inputs, Recording, Schedule, Step
from .._storage.episodes import join_arrays
from .._support.errors import BIASED, ModelError, SimulationError
from .._support.fields import COVARIANCE, DERIVATIVES, QUANTILES, RECALLED, field_named
from .._support.limits import fits_in_memory
from .._support.recent import Recent
from .._support.types import Arrays
from .._support.workers import Executor, result_of, submit, tasks_for
from .dynamics.build import Recipe, build_step
from .dynamics.diagnosis import describe
from .dynamics.interactions import note_of_cost
from .dynamics.system import System

Report = Callable[[int], object]  # It is called with the number of steps, over all paths, that have just been done
_SORTED_AT_ONCE = 2**23  # numbers: 64 MB


class CompiledStep(NamedTuple):
    program: Program
    fingerprint: str


_compiled: Recent[CompiledStep] = Recent(64)  # programs, or megabytes of their tables. A study uses about twenty
_foreseen: Recent[bool] = Recent(64)


@dataclass(frozen=True, eq=False)
class Job:
    """A checked run with all its inputs. `unsound` gives the reason for each parameter that a gradient leaves out."""

    system: System
    recipe: Recipe
    schedule: Schedule
    given: Inputs[np.ndarray]
    quantiles: int
    fingerprint: str
    unsound: Mapping[Expr, str]

    @property
    def paths(self) -> int:
        return len(self.given.by_path)

    @property
    def policy_parameters(self) -> np.ndarray:
        """The parameters to record, by (path, parameter). A policy that has both inputs and a table of weights records
        only the inputs, since a table for each path would outweigh the other records."""
        inputs, weights = self.given.by_path[:, : self.system.policy_size], self.given.weights
        return inputs if inputs.size else np.broadcast_to(weights, (self.paths, weights.shape[1]))

    def split(self, size: int) -> list["Job"]:
        _, by_path, _, weights = self.given
        pieces = []
        for i in range(0, self.paths, size):
            given = self.given._replace(by_path=by_path[i : i + size], weights=weights[i % len(weights) :][:size])
            schedule = self.schedule._replace(first_path=self.schedule.first_path + i)
            pieces.append(dataclasses.replace(self, given=given, schedule=schedule))
        return pieces


def foresee(system: System, recipe: Recipe, *, run: bool, gradient: bool) -> None:
    """Announce or refuse the compilation of a `run`, of a `gradient` or of both, before any of it is done.
    `recipe` is that of the run."""
    key = (system.key, recipe, run, gradient)
    if _foreseen.get(key):
        return
    seconds = (run + gradient) * seconds_to_compile(build_step(system, recipe))
    if gradient:
        functions = [entries(graph) for graph in system.graphs().values()]
        seconds += seconds_for_adjoint([node for roots in functions for node in roots])
        seconds += sum(map(seconds_for_discontinuities, functions))
    expect(seconds)
    _foreseen.put(key, True, system, 1 + megabytes(system.nodes()))


def compiled_for(system: System, recipe: Recipe) -> CompiledStep:
    key = (system.key, recipe)
    if found := _compiled.get(key):
        return found
    with jit.lock:
        if found := _compiled.get(key):
            return found
        compiled = CompiledStep(compile_step(build_step(system, recipe)), system.fingerprint())
        return _compiled.put(key, compiled, system, 1 + megabytes(system.nodes()))


def _paths_at_once(schedule: Schedule, paths: int, threads: int, quantiles: int) -> int:
    return min(paths, max(threads, _SORTED_AT_ONCE // schedule.particles)) if quantiles else paths


def check_size(program: Program, schedule: Schedule, paths: int, threads: int, quantiles: int) -> None:
    working, summaries, _ = bytes_needed(program, schedule, paths, threads)
    samples = bytes_needed(program, schedule, _paths_at_once(schedule, paths, threads, quantiles), threads)[2]
    fits_in_memory({"particles": working, "paths or steps": summaries, "the snapshots or particles": samples})


def unreported(steps: int) -> None:
    """Report no progress."""


def _warn(note: str) -> None:
    warnings.warn(note, stacklevel=1)  # from one place, so that Python shows each note once


def execute(job: Job, threads: int = 1, report: Report = unreported, note: Callable[[str], object] = _warn) -> Arrays:
    program, pieces = compiled_for(job.system, job.recipe).program, []
    size = _paths_at_once(job.schedule, job.paths, threads, job.quantiles)
    for piece in job.split(size) if size < job.paths else [job]:
        recording = launch(
            program, piece.schedule, piece.given, threads, report, lambda *cost: note(note_of_cost(*cost))
        )
        if recording.fault:
            message = describe(recording.fault, job.system, program.step, piece.schedule, job.given.shared)
            raise ModelError(message[message.index(BIASED) :]) if BIASED in message else SimulationError(message)
        pieces.append(arrange(program.step, recording, job.quantiles, threads))
    return join_arrays(pieces)


def _on_worker(job: Job) -> tuple[Arrays, list[str]]:
    """Run a job, and return its warnings too, which nobody would see on the worker."""
    notes: list[str] = []
    return execute(job, note=notes.append), notes


def distribute(job: Job, executor: Executor, report: Report) -> Arrays:
    """Spread the paths over an executor's workers."""
    operations = work(compiled_for(job.system, job.recipe).program, job.schedule, job.paths)
    carried = job.given.by_particle.nbytes / 1e6 + megabytes(job.system.nodes())
    pieces = job.split(math.ceil(job.paths / tasks_for(executor, operations, carried)))
    futures = [submit(executor, functools.partial(_on_worker, piece)) for piece in pieces]
    try:
        results = []
        for piece, future in zip(pieces, futures, strict=True):
            arrays, notes = result_of(future)
            results.append(arrays)
            for note in notes:
                _warn(note)
            report(piece.paths * job.schedule.steps)
        return join_arrays(results)
    finally:
        for future in futures:
            if not future.done():
                future.cancel()


def carry_out(job: Job, threads: int, executor: Executor | None, report: Report = unreported) -> Arrays:
    return execute(job, threads, report) if executor is None else distribute(job, executor, report)


def covariances_of(job: Job, threads: int) -> Arrays:
    """Run a job again, for the covariances that it left out."""
    system = dataclasses.replace(job.system, records_covariance=True)
    foresee(system, job.recipe, run=True, gradient=False)
    arrays = execute(dataclasses.replace(job, system=system), threads)
    return {name: values for name, values in arrays.items() if field_named(name).kind == COVARIANCE}


def arrange(step: Step, recording: Recording, quantiles: int, threads: int) -> Arrays:
    """Give each output the axes that it declares."""
    arrays = {DERIVATIVES.name: recording.derivatives, RECALLED.name: recording.recalled} if step.backward else {}
    for name, varying, span, times, shape in step.places:
        block = (recording.samples if varying else recording.summaries)[span, :, times]
        if name == QUANTILES.name:
            block = _slice_means(block, quantiles, threads)
        arrays[name] = np.moveaxis(block, 0, -1).reshape(*block.shape[1:], *shape) if shape else block[0]
    return arrays


def _slice_means(states: np.ndarray, slices: int, threads: int) -> np.ndarray:
    """Sort each population of (entry, path, particle) in place, and average it in slices of equal mass."""
    with ThreadPoolExecutor(threads) as pool:  # NumPy sorts on one core, but lets other threads run
        list(pool.map(np.ndarray.sort, np.array_split(states, threads, axis=1)))
    edges = np.arange(slices + 1) * states.shape[-1] // slices
    return np.add.reduceat(states, edges[:-1], axis=-1) / np.diff(edges)
