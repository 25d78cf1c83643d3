"""Run a program: allocate its buffers, share the work among threads, and stay open to Ctrl-C."""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..._support import platform as _platform
from ..._support.grid import step_ratio
from ..._support.limits import available_threads
from ..._support.special import errors_ignored
from ..graph.pairs import Pairing
from ..machine import noise
from ..step.step import Fault, Inputs, Recording, Schedule
from .lowering import BLOCK
from .program import PARTICLES_SLOT, Program
from .threads import run_short, supervise

_WORTH_THREADS = 3e7  # operations, about a millisecond's worth. A shorter run forms no team
_WORTH_A_HELPER = 4e6  # operations for each thread of a shorter run. A waiting thread wakes in about 50 µs
_MOVE_COST = 6e3  # operations: the calls in a move, which take about 0.2 µs whatever the population
_BLOCKS_EACH = 8  # the fewest blocks for a member of a team, or it spends its time at barriers
_LARGE = 2**21  # particles. A population beyond this leaves the cache, and threads share one to save memory
_WHOLE_TAPE = 2**22  # bytes. A tape up to this long stays in the cache, and saves running the path a second time
_SLOT_COST = 10  # the operations that a register costs in a step, since scalar code gains nothing from vectors


def _aligned(shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
    """Return zeros that start on a cache line and share none with another array."""
    size = math.prod(shape)
    raw: np.ndarray = np.zeros(size + 32, dtype)
    start = -raw.__array_interface__["data"][0] % 64 // raw.itemsize
    return raw[start : start + size].reshape(shape)


def _writable(values: np.ndarray) -> np.ndarray:
    """Return a writable array of doubles. The driver only reads it, but to Numba a read-only array is another type."""
    return np.array(values, np.float64, order="C", copy=None if values.flags.writeable else True)


def work(program: Program, schedule: Schedule, paths: int, *, at_worst: bool = False) -> float:
    """Estimate the operations of a run. `at_worst` assumes that no grid or tree skips any pair."""
    per_particle = program.cost + (program.pair_cost + at_worst * program.unsure_pair_cost) * schedule.particles
    per_step = schedule.particles * per_particle + _SLOT_COST * len(program.registers)
    return float(per_step * paths * (1 + schedule.steps * schedule.substeps)) * (2 if program.step.backward else 1)


def whole_work(program: Program, schedule: Schedule, paths: int) -> float:
    """Return `work` at worst, plus the fixed cost of each move, which dominates in a small population."""
    moves = paths * schedule.steps * schedule.substeps * (2 if program.step.backward else 1)
    return work(program, schedule, paths, at_worst=True) + _MOVE_COST * moves


def _tape(program: Program, schedule: Schedule) -> tuple[int, int]:
    """Return the moves in a segment, and the places on the tape. Segments of sqrt(moves) need the fewest places."""
    if not program.step.backward:
        return 0, 0
    moves = schedule.steps * schedule.substeps + 2
    each = 8 * (len(program.code.taped_rows) * schedule.particles + len(program.code.taped))
    segment = moves if moves * each <= _WHOLE_TAPE else math.isqrt(moves - 1) + 1
    return segment, segment + (moves - 1) // segment


def division(program: Program, schedule: Schedule, paths: int, threads: int) -> tuple[int, int]:
    """Return how many threads to start, and how many of them form a team."""
    operations = whole_work(program, schedule, paths)
    if operations < _WORTH_THREADS:
        return max(1, min(threads, paths, int(operations / _WORTH_A_HELPER))), 1
    blocks = -(-schedule.particles // BLOCK)
    team = min(threads, available_threads(), blocks // (1 if program.pair_cost or program.pairings else _BLOCKS_EACH))
    # A team waits while one member makes a grid, so with pair sums it is only for threads that would have no path.
    if team > 1 and (paths < (1 if program.pairings else 2) * threads or schedule.particles > _LARGE):
        return team, team
    return min(threads, paths), 1


def bytes_needed(program: Program, schedule: Schedule, paths: int, threads: int) -> tuple[float, float, float]:
    """Return the bytes that a run needs for the particles, for the recorded summaries and for the samples."""
    threads, team = division(program, schedule, paths, threads)
    code = program.code
    rows = program.rows + len(code.taped_rows) * _tape(program, schedule)[1]
    return (
        8.0 * rows * schedule.particles * (threads // team),
        8.0 * paths * (len(code.outputs) * schedule.times + len(code.by_path)),
        8.0 * paths * len(code.sampled) * schedule.sampled_times * schedule.samples,
    )


def launch(
    program: Program,
    schedule: Schedule,
    given: Inputs[np.ndarray],
    threads: int = 1,
    report: Callable[[int], object] = lambda steps: None,
    note: Callable[[Pairing, int], object] = lambda pairing, pairs: None,
) -> Recording:
    """Run the program on one path for each row of `given.by_path`.

    report: is called with the number of steps that were finished since its last call.
    note: is called at most once, as soon as an interaction is known to take many pairs for each particle.
    """
    from . import driver as d  # Numba takes a third of a second to import, and reading files does not need it

    s, code, paths = schedule, program.code, len(given.by_path)
    threads, team = division(program, s, paths, threads)
    registers = program.registers.copy()
    registers[program.shared] = given.shared
    registers[PARTICLES_SLOT] = s.particles
    time_top, time_bottom = step_ratio(s.horizon, s.fine_steps)
    segment, places = _tape(program, s)
    tallied, blocks = given.weights.shape[1] if segment else 0, -(-s.particles // BLOCK)
    plan = d.KernelPlan(
        particles=s.particles,
        first_step=s.first_step,
        steps=s.steps,
        substeps=s.substeps,
        record_every=s.record_every,
        common=program.common,
        common_ratio=s.common_steps // s.fine_steps,
        common_fill=noise.filler("normal", noise.Purpose.COMMON) if program.common else 0,
        key=noise.key_of(s.seed),
        first_path=s.first_path,
        population=s.population,
        team=team,
        give_way=_platform.yield_address(),
        fine_steps=s.fine_steps,
        horizon=s.horizon,
        time_top=time_top,
        time_bottom=time_bottom,
        segment=segment,
    )
    recall_places = np.full(s.steps * s.substeps + 2 if segment else 0, -1)
    recall_places[[1 + step * s.substeps for step in s.recalled_steps]] = range(len(s.recalled_steps))
    data = d.Data(
        registers=registers,
        rows=_writable(given.by_path),
        loaded=_writable(given.by_particle),
        weights=_writable(given.weights),
        derivatives=np.empty((paths, len(code.results) + tallied)),
        out=np.empty((len(code.outputs), paths, s.times)),
        samples=np.empty((len(code.sampled), paths, s.sampled_times, s.samples)),
        recalled=np.empty((paths, len(code.recalled), len(s.recalled_steps), s.recalled_particles)),
        recall_places=recall_places,
        control=_aligned((d.DONE + d.LINE * threads,), np.int64),
    )
    stride = -(-s.particles // 32) * 32 + 40  # the odd extra keeps rows from falling on the same cache sets
    spaces: list[d.Buffers] = []
    for thread in range(threads):
        if thread % team == 0:
            arrays = _aligned((program.rows, stride))
            sums = np.empty((2, blocks, program.most_sums))
            tables = np.empty((blocks, tallied)), np.empty((places, len(code.taped_rows), s.particles))
        taped = np.empty((places, len(code.taped)))
        buffer = _aligned((program.most_fills * BLOCK + program.common * noise.GROUP,), np.float32)
        common = buffer[program.most_fills * BLOCK :].reshape(program.common, noise.GROUP)
        notes = np.zeros(2 * d.LINE, np.int64)  # long enough not to share a cache line with the next thread's
        notes[d.FAULT_PATH] = paths
        spaces.append(d.Buffers(arrays, sums, *tables, taped, _aligned((len(registers),)), buffer, common, notes))
    drive = d.driver(code, plan, data, spaces[0])
    unnoted = [note]

    def tell(steps: int) -> None:
        if data.control[d.COSTLY + 1] and unnoted:
            unnoted.pop()(program.pairings[data.control[d.COSTLY]], int(data.control[d.COSTLY + 1]))
        report(steps)

    shares = [functools.partial(drive, i, code, plan, data, spaces[i]) for i in range(threads)]
    is_short = work(program, s, paths, at_worst=True) < 10 * _WORTH_THREADS and team == 1  # Ctrl-C does not matter
    with errors_ignored():
        if is_short:
            run_short(shares)
            tell(paths * s.steps)
        else:
            supervise(shares, data.control[d.STOP :], data.control[d.DONE :: d.LINE * team], s.substeps, tell)
    noted = slice(d.FAULT_PATH, d.FAULT_CHECK + 1)
    first = min(spaces, key=lambda space: space.notes[noted].tolist())
    path, substep, check = first.notes[noted].tolist()
    fault = Fault(path, substep, check, first.registers[code.checked[check]]) if path < paths else None
    return Recording(data.out, data.samples, fault, data.derivatives, data.recalled)
