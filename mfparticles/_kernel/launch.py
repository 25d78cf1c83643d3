"""Run a program: allocate its buffers, share the work among threads, and stay open to Ctrl-C."""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .. import _platform
from .._errors import SimulationError
from .._grid import step_ratio
from .._limits import available_threads
from . import noise
from .lowering import BLOCK
from .program import PARTICLES_SLOT, Program

_WORTH_THREADS = 3e7  # operations; about a millisecond
_NOTHING = np.empty((1, 0, 0))


class Schedule(NamedTuple):
    """Which part of which grid to run, and the address of its noise."""

    particles: int
    first_step: int = 0
    steps: int = 0
    substeps: int = 1
    record_every: int = 1
    observe_always: bool = False
    mirrored: bool = False
    fine_steps: int = 1
    common_steps: int = 1
    horizon: float = 1.0
    seed: int = 0
    first_path: int = 0
    population: int = 0
    samples: int = 0
    sampled_times: int = 0

    @property
    def times(self) -> int:
        return self.steps * self.substeps // self.record_every + 1


class Fault(NamedTuple):
    row: int
    step: int
    check: int
    value: float  # of the register that was checked


class Result(NamedTuple):
    out: np.ndarray
    samples: np.ndarray
    fault: Fault | None


def _aligned(shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
    """Zeros that start on a cache line and share none with another array."""
    size = math.prod(shape)
    raw: np.ndarray = np.zeros(size + 32, dtype)
    start = -raw.__array_interface__["data"][0] % 64 // raw.itemsize
    return raw[start : start + size].reshape(shape)


def _writable(values: np.ndarray) -> np.ndarray:
    """The driver only reads these, but to Numba a read-only array is of another type."""
    return np.array(values, np.float64, order="C", copy=None if values.flags.writeable else True)


def work(program: Program, schedule: Schedule, paths: int) -> float:
    per_step = schedule.particles * (program.cost + program.pair_cost * schedule.particles) + 10 * program.scalar_cost
    return float(per_step * paths * (1 + schedule.steps * schedule.substeps * (1 + schedule.mirrored)))


def division(program: Program, schedule: Schedule, paths: int, threads: int) -> tuple[int, int]:
    """How many threads to start, and how many of them form a team."""
    if work(program, schedule, paths) < _WORTH_THREADS:
        return 1, 1
    team = min(threads, available_threads(), -(-schedule.particles // BLOCK) // (1 if program.pair_cost else 8))
    if team > 1 and (paths < 2 * threads or schedule.particles > 2**21):
        return team, team
    return min(threads, paths), 1


def bytes_needed(program: Program, schedule: Schedule, paths: int, threads: int) -> tuple[float, float, float]:
    """For the particles, the recorded summaries and the samples."""
    threads, team = division(program, schedule, paths, threads)
    legs = 8.0 * (1 + schedule.mirrored)
    return (
        legs * program.rows * schedule.particles * (threads // team),
        legs * paths * (len(program.outputs) * schedule.times + len(program.by_row)),
        8.0 * paths * len(program.sampled) * schedule.sampled_times * schedule.samples,
    )


def launch(
    program: Program,
    schedule: Schedule,
    shared: np.ndarray,
    rows: np.ndarray,
    loaded: np.ndarray = _NOTHING,
    threads: int = 1,
    report: Callable[[int], object] = lambda steps: None,
) -> Result:
    """Run one path for each of `rows`. `report` is told how many steps have been finished since its last call."""
    from . import driver as d  # Numba takes a third of a second to import, and reading files does not need it

    s, paths, legs = schedule, len(rows), 1 + schedule.mirrored
    threads, team = division(program, s, paths, threads)
    registers = program.registers.copy()
    registers[program.shared], registers[PARTICLES_SLOT] = shared, s.particles
    code = d.Code._make(getattr(program, name) for name in d.Code._fields)
    plan = d.Plan(
        s.particles, s.first_step, s.steps, s.substeps, s.record_every, int(s.observe_always), program.common,
        s.common_steps // s.fine_steps, noise.filler("normal", noise.Purpose.COMMON) if program.common else 0,
        noise.key_of(s.seed), s.first_path, s.population, team, _platform.yield_address(), s.fine_steps, s.horizon,
        *step_ratio(s.horizon, s.fine_steps),
    )  # fmt: skip
    data = d.Data(
        registers,
        _writable(rows),
        _writable(loaded),
        np.empty((legs, len(program.outputs), paths, s.times)),
        np.empty((len(program.sampled), paths, s.sampled_times, s.samples)),
        _aligned((d.DONE + d.LINE * threads,), np.int64),
    )
    spaces: list[d.Workspace] = []
    for thread in range(threads):
        stride = -(-s.particles // 32) * 32 + 40  # the odd extra keeps rows from falling on the same cache sets
        arrays, sums = spaces[0][:2] if thread % team else (
            _aligned((legs, program.rows, stride)), np.empty((2, -(-s.particles // BLOCK), program.most_sums))
        )  # fmt: skip
        buffer = _aligned((program.most_fills * BLOCK + program.common * noise.GROUP,), np.float32)
        common = buffer[program.most_fills * BLOCK :].reshape(program.common, noise.GROUP)
        state = np.array([0, 0, paths, 0, 0, *[0] * 11])
        spaces.append(d.Workspace(arrays, sums, _aligned((legs, len(registers))), buffer, common, state))
    drive = d.driver(code, plan, data, spaces[0])
    if work(program, s, paths) < 10 * _WORTH_THREADS and threads == 1:
        drive(0, code, plan, data, spaces[0])
        report(paths * s.steps)
    else:
        shares = [functools.partial(drive, i, code, plan, data, spaces[i]) for i in range(threads)]
        _supervise(shares, data.control[d.STOP :], data.control[d.DONE :: d.LINE * team], report)
    first = min(spaces, key=lambda space: space.state[2:5].tolist())
    row, step, check = first.state[2:5].tolist()
    fault = Fault(row, step, check, first.registers[0, program.checked[check]]) if row < paths else None
    return Result(data.out, data.samples, fault)


def _supervise(
    shares: Sequence[Callable[[], None]], stop: np.ndarray, done: np.ndarray, report: Callable[[int], object]
) -> None:
    """Compiled code ignores Ctrl-C, so the calling thread only waits, and raises the stop flag if it is interrupted.
    A thread that fails leaves its paths unwritten, so it stops the others, and its error is raised here."""
    failures: list[BaseException] = []

    def carry_out(share: Callable[[], None]) -> None:
        try:
            share()
        except BaseException as error:
            failures.append(error)
            stop[0] = 1

    workers = [threading.Thread(target=carry_out, args=(share,)) for share in shares]
    reported = 0
    try:
        for worker in workers:
            try:
                worker.start()
            except RuntimeError:
                raise SimulationError(f"the system will not start {len(workers)} threads: ask for fewer") from None
        for worker in workers:
            while worker.is_alive():
                worker.join(0.1)
                report((now := int(done.sum())) - reported)
                reported = now
        report(int(done.sum()) - reported)
    finally:
        stop[0] = 1
    if failures:
        cause = f"{type(failures[0]).__name__}: {''.join(str(failures[0]).splitlines()[:1])}"
        raise SimulationError(f"a thread of the simulator failed ({cause:.200}), so there is no result") from failures[
            0
        ]
