"""The one simulation loop. It is compiled once by Numba, cached, and reaches every model through function pointers.

The loop allocates nothing and raises nothing: faults are reported through the data.

Threads work in *teams*. With many paths each thread is a team of one and takes the next free path. With one large
population all threads form one team: each takes a range of blocks, and each keeps its own, equal, registers.

A path is a sequence of *moves*: the start, each substep, and the finish. A step with backward phases then takes them in
reverse, a *segment* at a time. The *tape* holds the state before each move of one segment, and after those the state
before each segment, from which it is run again: Griewank and Walther, "Evaluating Derivatives", chapter 12.
"""

from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
from numba import types

from ..machine.cache import compiled
from ..machine.intrinsics import OPTIONS, at, call, copy, fetch_add, inner, read
from ..machine.noise import BLOCK, GROUP
from .program import BLOCKS, COMMON_SLOT, END_SLOT, SCALAR, TALLY_SLOT, TIME_SLOT, WEIGHTS_SLOT, WHOLE_ONCE, Code

START, FIRST, LATER, OBSERVE, FINISH, BACKWARD = range(6)  # as in `Phases`. Phase i is reversed by BACKWARD + i
_SPINS = 4000  # a few microseconds. A thread that still waits after them gives up its core to the others
# Counters that threads share, and then one count of finished substeps for each thread; a cache line each.
LINE = 8
NEXT_PATH, ARRIVED, STOP, FAULTY, DONE = range(0, 5 * LINE, LINE)
COSTLY = STOP + 1  # two words that report a costly group of pair sums: its number, and its pairs for each particle
# The entries of `Buffers.notes`: the barriers passed, the group of common noise in the buffer, and the thread's fault.
PASSED, GROUP_IN_HAND, FAULT_PATH, FAULT_STEP, FAULT_CHECK = range(5)


class KernelPlan(NamedTuple):
    particles: int
    first_step: int
    steps: int
    substeps: int
    record_every: int  # substeps
    common: int  # components of B
    common_ratio: int  # draws of B that add up to one substep
    common_fill: int  # the address of the routine that draws B
    key: int
    first_path: int
    population: int
    team: int  # threads in a team
    give_way: int  # the address of sched_yield, or 0
    fine_steps: int
    horizon: float
    time_top: float  # see `_time`
    time_bottom: float
    segment: int  # moves in a segment of the tape; 0 without backward phases


class Data(NamedTuple):
    registers: np.ndarray
    rows: np.ndarray  # (path, input)
    loaded: np.ndarray  # (path or 1, row, particle)
    weights: np.ndarray  # (path or 1, entry)
    derivatives: np.ndarray  # (path, entry)
    out: np.ndarray  # (output, path, time)
    samples: np.ndarray  # (row, path, the last times, particle)
    recalled: np.ndarray  # (path, row, place, particle)
    recall_places: np.ndarray  # by move; -1 where nothing is recalled
    control: np.ndarray  # the counters that threads share


class Buffers(NamedTuple):
    arrays: np.ndarray  # (row, particle); the team's
    sums: np.ndarray  # (parity, block, sum); the team's
    tally: np.ndarray  # (block, entry); the team's
    taped_rows: np.ndarray  # (place, row, particle); the team's
    taped: np.ndarray  # (place, register)
    registers: np.ndarray
    noise: np.ndarray
    common: np.ndarray  # (component, GROUP)
    notes: np.ndarray


@inner
def _time(plan: KernelPlan, step: int) -> float:
    """Return the time at which a substep starts, with the same bits as `grid_times`."""
    return plan.horizon if step == plan.fine_steps else step * plan.time_top / plan.time_bottom


@inner
def _barrier(plan: KernelPlan, control: np.ndarray, notes: np.ndarray) -> None:
    """Wait for the rest of the team."""
    if plan.team > 1:
        notes[PASSED] += 1
        fetch_add(at(control, ARRIVED), 1)
        spins = 0
        while read(at(control, ARRIVED)) < notes[PASSED] * plan.team and not read(at(control, STOP)):
            spins += 1
            if spins > _SPINS and plan.give_way:
                call(plan.give_way, (spins,))


@inner
def _share(plan: KernelPlan, member: int) -> tuple[int, int]:
    """Return the range of particles that a member of the team looks after."""
    blocks = (plan.particles + BLOCK - 1) // BLOCK
    return blocks * member // plan.team * BLOCK, min(blocks * (member + 1) // plan.team * BLOCK, plan.particles)


@inner
def _run(
    phase: int, step: int, path: int, member: int, code: Code, plan: KernelPlan, data: Data, work: Buffers
) -> None:
    registers, arrays, stride = at(work.registers, 0), at(work.arrays, 0), work.arrays.shape[1]
    low, high = _share(plan, member)
    for index in range(code.phases[phase], code.phases[phase + 1]):
        kernel = code.kernels[index]
        if kernel.call != BLOCKS:
            if kernel.call != WHOLE_ONCE or member == 0:
                call(kernel.address, (registers, arrays, stride, low, plan.particles, arrays, at(data.control, STOP)))
            if kernel.call != SCALAR:
                _barrier(plan, data.control, work.notes)
            continue
        sums = work.sums[work.notes[PASSED] % 2]
        for first in range(low, high, BLOCK):
            if read(at(data.control, STOP)):
                return
            size = min(BLOCK, high - first)
            for j in range(kernel.end_fill - kernel.first_fill):
                fill = code.fills[kernel.first_fill + j]
                ahead = arrays + 8 * (min(j, len(work.arrays) - 1) * stride + first)
                buffer = at(work.noise, j * BLOCK)
                call(fill.address, (buffer, first, size, step, path, fill.purpose | plan.population, plan.key, ahead))
            totals = at(sums[first // BLOCK], 0)
            work.registers[TALLY_SLOT] = at(work.tally, first // BLOCK * work.tally.shape[1])
            call(kernel.address, (registers, arrays, stride, first, size, at(work.noise, 0), totals))
        _barrier(plan, data.control, work.notes)
        for j in range(kernel.end_sum - kernel.first_sum):
            total = 0.0
            for block in range(len(sums)):
                total += sums[block, j]
            work.registers[code.sums[kernel.first_sum + j]] = total / plan.particles


@inner
def _draw_common(step: int, path: int, plan: KernelPlan, work: Buffers) -> None:
    for j in range(plan.common):
        work.registers[COMMON_SLOT + j] = 0.0
    scale = np.sqrt(plan.horizon / (plan.fine_steps * plan.common_ratio))
    for index in range(step * plan.common_ratio, (step + 1) * plan.common_ratio):
        group = index // GROUP
        for j in range(plan.common):
            if group != work.notes[GROUP_IN_HAND]:
                buffer = at(work.common, j * GROUP)
                call(plan.common_fill, (buffer, group * GROUP, GROUP, 0, path, j << 16, plan.key, buffer))
            work.registers[COMMON_SLOT + j] += scale * work.common[j, index % GROUP]
        work.notes[GROUP_IN_HAND] = group


@inner
def _record(row: int, time: int, member: int, code: Code, plan: KernelPlan, data: Data, work: Buffers) -> None:
    if member == 0:
        for j in range(len(code.outputs)):
            data.out[j, row, time] = work.registers[code.outputs[j]]
    place = time - data.out.shape[2] + data.samples.shape[2]
    if place >= 0:
        low, high = _share(plan, member)
        for j in range(len(code.sampled)):
            for i in range(low, min(high, data.samples.shape[3])):
                data.samples[j, row, place, i] = work.arrays[code.sampled[j], i]


@inner
def _may_go_on(row: int, step: int, code: Code, data: Data, work: Buffers) -> bool:
    for j in range(len(code.checked)):
        if not np.isfinite(work.registers[code.checked[j]]):
            work.notes[FAULT_PATH], work.notes[FAULT_STEP], work.notes[FAULT_CHECK] = row, step, j
            data.control[FAULTY] = 1
            return False
    return not read(at(data.control, STOP))


@inner
def _move(move: int, way: int, path: int, member: int, code: Code, plan: KernelPlan, data: Data, work: Buffers) -> None:
    """Run one move's forward phase if `way` is 0, and its backward phase if `way` is BACKWARD."""
    step, phase = plan.first_step * plan.substeps + max(move - 1, 0), FINISH if move else START
    work.registers[TIME_SLOT] = _time(plan, step)
    if 0 < move <= plan.steps * plan.substeps:
        phase = LATER if plan.substeps > 1 and step % plan.substeps else FIRST
        _draw_common(step, path, plan, work)
        work.registers[END_SLOT] = _time(plan, step + 1)
    _run(phase + way, step, path, member, code, plan, data, work)


@inner
def _tape(place: int, saves: bool, member: int, code: Code, plan: KernelPlan, data: Data, work: Buffers) -> None:
    """Save the state at a place of the tape, or restore it from there."""
    low, high = _share(plan, member)
    for j in range(len(code.taped)):
        if saves:
            work.taped[place, j] = work.registers[code.taped[j]]
        else:
            work.registers[code.taped[j]] = work.taped[place, j]
    for j in range(len(code.taped_rows)):
        live = at(work.arrays, code.taped_rows[j] * work.arrays.shape[1] + low)
        kept = at(work.taped_rows, (place * len(code.taped_rows) + j) * plan.particles + low)
        copy(kept if saves else live, live if saves else kept, high - low)
    _barrier(plan, data.control, work.notes)


@inner
def _keep(move: int, member: int, code: Code, plan: KernelPlan, data: Data, work: Buffers) -> None:
    """Tape the state in the first forward run: before each segment, and before each move of the last segment."""
    if move // plan.segment == (plan.steps * plan.substeps + 1) // plan.segment:
        _tape(move % plan.segment, True, member, code, plan, data, work)
    elif move % plan.segment == 0:
        _tape(plan.segment + move // plan.segment, True, member, code, plan, data, work)


@inner
def _recall(row: int, place: int, member: int, code: Code, plan: KernelPlan, data: Data, work: Buffers) -> None:
    low, high = _share(plan, member)
    for j in range(len(code.recalled)):
        for i in range(low, min(high, data.recalled.shape[3])):
            data.recalled[row, j, place, i] = work.arrays[code.recalled[j], i]


@inner
def _reverse(row: int, member: int, code: Code, plan: KernelPlan, data: Data, work: Buffers) -> None:
    path, moves, results = plan.first_path + row, plan.steps * plan.substeps + 2, len(code.results)
    low, high = _share(plan, member)
    for block in range(low // BLOCK, (high + BLOCK - 1) // BLOCK):
        for j in range(work.tally.shape[1]):
            work.tally[block, j] = 0.0
    for first in range((moves - 1) // plan.segment * plan.segment, -1, -plan.segment):
        end = min(first + plan.segment, moves)
        if end < moves:
            _tape(plan.segment + first // plan.segment, False, member, code, plan, data, work)
            for move in range(first, end):
                _tape(move - first, True, member, code, plan, data, work)
                if move + 1 < end:
                    _move(move, 0, path, member, code, plan, data, work)
        for move in range(end - 1, first - 1, -1):
            _tape(move - first, False, member, code, plan, data, work)
            _move(move, BACKWARD, path, member, code, plan, data, work)
            if data.recall_places[move] >= 0:
                _recall(row, data.recall_places[move], member, code, plan, data, work)
    if member == 0:
        for j in range(results):
            data.derivatives[row, j] = work.registers[code.results[j]]
        for block in range(1, len(work.tally)):
            for j in range(work.tally.shape[1]):
                work.tally[0, j] += work.tally[block, j]
        for j in range(work.tally.shape[1]):
            data.derivatives[row, results + j] = work.tally[0, j] / plan.particles


@inner
def _path(row: int, thread: int, code: Code, plan: KernelPlan, data: Data, work: Buffers) -> bool:
    member, path, registers = thread % plan.team, plan.first_path + row, work.registers
    low, high = _share(plan, member)
    for slot in range(len(registers)):
        registers[slot] = data.registers[slot]
    for j in range(len(code.by_path)):
        registers[code.by_path[j]] = data.rows[row, j]
    for j in range(data.loaded.shape[1]):
        for i in range(low, high):
            work.arrays[j, i] = data.loaded[row % len(data.loaded), j, i]
    _barrier(plan, data.control, work.notes)
    begin, substeps = plan.first_step * plan.substeps, plan.steps * plan.substeps
    registers[WEIGHTS_SLOT] = at(data.weights, row % len(data.weights) * data.weights.shape[1])
    work.notes[GROUP_IN_HAND] = -1
    for move in range(substeps + 1):
        done = begin + move
        if plan.segment:
            _keep(move, member, code, plan, data, work)
        _move(move, 0, path, member, code, plan, data, work)
        if move:
            registers[TIME_SLOT] = registers[END_SLOT]
        if done % plan.record_every == 0:
            if code.phases[OBSERVE] < code.phases[FINISH]:  # with few particles even an empty call costs time
                _run(OBSERVE, done, path, member, code, plan, data, work)
            if move and done == plan.fine_steps:
                if plan.segment:
                    _keep(move + 1, member, code, plan, data, work)
                _move(move + 1, 0, path, member, code, plan, data, work)
            _record(row, move // plan.record_every, member, code, plan, data, work)
        if not _may_go_on(row, done, code, data, work):
            return False
        data.control[DONE + LINE * thread] += move > 0
    if plan.segment:
        _reverse(row, member, code, plan, data, work)
    return True


def _drive(thread: int, code: Code, plan: KernelPlan, data: Data, work: Buffers) -> None:
    row = -1
    while plan.team > 1 or not read(at(data.control, FAULTY)):
        row = row + 1 if plan.team > 1 else fetch_add(at(data.control, NEXT_PATH), 1)
        if row >= len(data.rows) or not _path(row, thread, code, plan, data, work):
            return


_driver: list[Callable[..., None]] = []


def driver(*arguments: tuple[object, ...]) -> Callable[..., None]:
    """Return the compiled loop. The arguments serve only as examples of its types."""
    if not _driver:
        signature = types.void(types.int64, *map(numba.typeof, arguments))
        _driver.append(compiled(numba.njit, _drive, signature, nogil=True, **OPTIONS))
    return _driver[0]
