"""The one simulation loop. It is compiled once by Numba, cached, and reaches every model through function pointers.

All that it needs is in this file, because Numba's cache does not notice edits elsewhere; the tests compare the
constants below with their sources. It allocates nothing and raises nothing: faults are reported through the data.

Threads work in *teams*. With many paths each thread is a team of one and takes the next free path. With one large
population all threads form one team: each takes a range of blocks, and each keeps its own, equal, registers.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from . import jit
from .cache import compiled

BLOCK, GROUP = 1024, 128
TIME_SLOT, SIGN_SLOT, PARTICLES_SLOT, COMMON_SLOT = range(4)
START, FIRST, NEXT, OBSERVE = range(4)
SCALAR, BLOCKS, WHOLE = range(3)
# Counters that threads share, and then one count of finished steps for each thread; a cache line each.
LINE = 8
NEXT_PATH, ARRIVED, STOP, FAULTY, DONE = range(0, 5 * LINE, LINE)


class Code(NamedTuple):
    operations: np.ndarray  # rows of (kind, kernel, first fill, end of fills, first sum, end of sums)
    bounds: np.ndarray
    fills: np.ndarray
    sum_slots: np.ndarray
    by_row: np.ndarray
    outputs: np.ndarray
    checked: np.ndarray
    sampled: np.ndarray


class Plan(NamedTuple):
    particles: int
    first_step: int
    steps: int
    substeps: int
    record_every: int  # substeps
    observe_always: int
    common: int
    common_ratio: int  # draws of B that add up to one substep
    common_fill: int
    key: int
    first_path: int
    population: int
    team: int
    give_way: int  # the address of sched_yield, or 0
    fine_steps: int
    horizon: float
    time_top: float  # see `_time`
    time_bottom: float


class Data(NamedTuple):
    registers: np.ndarray
    rows: np.ndarray  # (path, input)
    loaded: np.ndarray  # (path or 1, row, particle)
    out: np.ndarray  # (plain or mirrored, output, path, time)
    samples: np.ndarray  # (row, path, the last times, particle)
    control: np.ndarray


class Workspace(NamedTuple):
    arrays: np.ndarray  # (working or saved, row, particle); the team's
    sums: np.ndarray  # (parity, block, sum); the team's
    registers: np.ndarray  # (working or saved, slot)
    noise: np.ndarray
    common: np.ndarray  # (component, GROUP)
    state: np.ndarray  # barriers passed, the group of common noise in hand, then a fault's (path, step, check)


class _Callee(ir.FormattedConstant):
    """A pointer with the type of the function behind it, which an opaque pointer lacks and a call needs."""

    function_type: Any = None


@intrinsic
def _call(context: Any, function: Any, arguments: Any) -> Any:
    """Call a function whose arguments are all integers or addresses."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = [builder.extract_value(values[1], i) for i in range(len(arguments))]
        callee = _Callee(ir.PointerType(), builder.inttoptr(values[0], ir.PointerType()).get_reference())
        callee.function_type = ir.FunctionType(ir.VoidType(), [word.type for word in words])
        builder.call(callee, words)
        return context.get_dummy_value()

    return types.void(types.int64, arguments), emit


@intrinsic
def _fetch_add(context: Any, address: Any, amount: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", builder.inttoptr(values[0], ir.PointerType()), values[1], "seq_cst")

    return types.int64(types.int64, types.int64), emit


@intrinsic
def _read(context: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(builder.inttoptr(values[0], ir.PointerType()), "acquire", 8, typ=values[0].type)

    return types.int64(types.int64), emit


_OPTIONS = {"_nrt": False, "error_model": "numpy"}
_inner: Any = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)


@_inner
def _at(array: np.ndarray, index: int) -> Any:
    return np.int64(array.ctypes.data) + index * array.itemsize


@_inner
def _time(plan: Plan, step: int) -> float:
    """As `_grid.grid_times` gives it."""
    return plan.horizon if step == plan.fine_steps else step * plan.time_top / plan.time_bottom


@_inner
def _meet(plan: Plan, control: np.ndarray, state: np.ndarray) -> None:
    """Wait for the rest of the team."""
    if plan.team > 1:
        state[0] += 1
        _fetch_add(_at(control, ARRIVED), 1)
        spins = 0
        while _read(_at(control, ARRIVED)) < state[0] * plan.team and not _read(_at(control, STOP)):
            spins += 1
            if spins > 4000 and plan.give_way:
                _call(plan.give_way, (spins,))


@_inner
def _share(plan: Plan, member: int) -> tuple[int, int]:
    """The range of particles that a member of the team looks after."""
    blocks = (plan.particles + BLOCK - 1) // BLOCK
    return blocks * member // plan.team * BLOCK, min(blocks * (member + 1) // plan.team * BLOCK, plan.particles)


@_inner
def _run(routine: int, step: int, path: int, member: int, code: Code, plan: Plan, data: Data, work: Workspace) -> None:
    registers, arrays, stride = _at(work.registers, 0), _at(work.arrays, 0), work.arrays.shape[2]
    low, high = _share(plan, member)
    for index in range(code.bounds[routine], code.bounds[routine + 1]):
        kind, kernel, first_fill, end_fill, first_sum, end_sum = code.operations[index]
        if kind != BLOCKS:
            if kind == SCALAR or member == 0:
                _call(kernel, (registers, arrays, stride, first_fill, plan.particles, arrays, arrays))
            if kind == WHOLE:
                _meet(plan, data.control, work.state)
            continue
        sums = work.sums[work.state[0] % 2]
        for first in range(low, high, BLOCK):
            if _read(_at(data.control, STOP)):
                return
            size = min(BLOCK, high - first)
            for j in range(end_fill - first_fill):
                fill, purpose = code.fills[first_fill + j]
                ahead = arrays + 8 * (min(j, work.arrays.shape[1] - 1) * stride + first)
                buffer = _at(work.noise, j * BLOCK)
                _call(fill, (buffer, first, size, step, path, purpose | plan.population, plan.key, ahead))
            _call(kernel, (registers, arrays, stride, first, size, _at(work.noise, 0), _at(sums[first // BLOCK], 0)))
        _meet(plan, data.control, work.state)
        for j in range(end_sum - first_sum):
            total = 0.0
            for block in range(len(sums)):
                total += sums[block, j]
            work.registers[0, code.sum_slots[first_sum + j]] = total / plan.particles


@_inner
def _draw_common(step: int, path: int, sign: float, plan: Plan, work: Workspace) -> None:
    registers = work.registers[0]
    for j in range(plan.common):
        registers[COMMON_SLOT + j] = 0.0
    scale = sign * np.sqrt(plan.horizon / (plan.fine_steps * plan.common_ratio))
    for index in range(step * plan.common_ratio, (step + 1) * plan.common_ratio):
        group = index // GROUP
        for j in range(plan.common):
            if group != work.state[1]:
                buffer = _at(work.common, j * GROUP)
                _call(plan.common_fill, (buffer, group * GROUP, GROUP, 0, path, j << 16, plan.key, buffer))
            registers[COMMON_SLOT + j] += scale * work.common[j, index % GROUP]
        work.state[1] = group


@_inner
def _copy(source: int, low: int, high: int, work: Workspace) -> None:
    """Save the working state, or bring the saved one back."""
    for slot in range(work.registers.shape[1]):
        work.registers[1 - source, slot] = work.registers[source, slot]
    for row in range(work.arrays.shape[1]):
        old, new = work.arrays[source, row, low:high], work.arrays[1 - source, row, low:high]
        for i in range(len(old)):
            new[i] = old[i]


@_inner
def _record(leg: int, row: int, time: int, member: int, code: Code, plan: Plan, data: Data, work: Workspace) -> None:
    if member == 0:
        for j in range(len(code.outputs)):
            data.out[leg, j, row, time] = work.registers[0, code.outputs[j]]
    place = time - data.out.shape[3] + data.samples.shape[2]
    if leg == 0 and place >= 0:
        low, high = _share(plan, member)
        for j in range(len(code.sampled)):
            for i in range(low, min(high, data.samples.shape[3])):
                data.samples[j, row, place, i] = work.arrays[0, code.sampled[j], i]


@_inner
def _sound(row: int, step: int, code: Code, data: Data, work: Workspace) -> bool:
    for j in range(len(code.checked)):
        if not np.isfinite(work.registers[0, code.checked[j]]):
            work.state[2], work.state[3], work.state[4] = row, step, j
            data.control[FAULTY] = 1
            return False
    return not _read(_at(data.control, STOP))


@_inner
def _path(row: int, thread: int, code: Code, plan: Plan, data: Data, work: Workspace) -> bool:
    member, path, registers = thread % plan.team, plan.first_path + row, work.registers[0]
    low, high = _share(plan, member)
    for slot in range(len(registers)):
        registers[slot] = data.registers[slot]
    for j in range(len(code.by_row)):
        registers[code.by_row[j]] = data.rows[row, j]
    for j in range(data.loaded.shape[1]):
        for i in range(low, high):
            work.arrays[0, j, i] = data.loaded[row % len(data.loaded), j, i]
    begin, end = plan.first_step * plan.substeps, (plan.first_step + plan.steps) * plan.substeps
    registers[TIME_SLOT], work.state[1] = _time(plan, begin), -1
    _run(START, begin, path, member, code, plan, data, work)
    if plan.observe_always:
        _run(OBSERVE, begin, path, member, code, plan, data, work)
    _record(0, row, 0, member, code, plan, data, work)
    if not _sound(row, begin, code, data, work):
        return False
    for interval in range(begin, end, plan.substeps):
        for leg in range(len(data.out) - 1, -1, -1):  # the mirror image first, then the path itself
            if len(data.out) > 1:
                _copy(1 - leg, low, high, work)
            registers[SIGN_SLOT] = 1.0 - 2.0 * leg
            for step in range(interval, interval + plan.substeps):
                _draw_common(step, path, registers[SIGN_SLOT], plan, work)
                _run(FIRST if step == interval else NEXT, step, path, member, code, plan, data, work)
                registers[TIME_SLOT] = _time(plan, step + 1)
                if (step + 1) % plan.record_every == 0:
                    if plan.observe_always or step + 1 == plan.fine_steps:
                        _run(OBSERVE, step, path, member, code, plan, data, work)
                    _record(leg, row, (step + 1 - begin) // plan.record_every, member, code, plan, data, work)
                if not _sound(row, step + 1, code, data, work):
                    return False
        data.control[DONE + LINE * thread] += 1
    return True


def _drive(thread: int, code: Code, plan: Plan, data: Data, work: Workspace) -> None:
    row = -1
    while plan.team > 1 or not _read(_at(data.control, FAULTY)):
        row = row + 1 if plan.team > 1 else _fetch_add(_at(data.control, NEXT_PATH), 1)
        if row >= len(data.rows) or not _path(row, thread, code, plan, data, work):
            return


_driver: list[Any] = []


def driver(*arguments: Any) -> Callable[..., None]:
    """The compiled loop. The arguments serve only as examples of its types."""
    if not _driver:
        signature = types.void(types.int64, *map(numba.typeof, arguments))
        _driver.append(compiled(numba.njit, _drive, signature, nogil=True, **_OPTIONS))
    return _driver[0]  # type: ignore[no-any-return]


def _rank(registers: Any, arrays: Any, stride: int, row: int, size: int, noise: Any, sums: Any) -> None:
    """F(x): the share of the particles at or below each one."""
    table = numba.carray(arrays, (row + 1, stride))
    x = table[0, :size]
    order = np.argsort(x, kind="mergesort")
    below = size
    for i in range(size - 1, -1, -1):
        if x[order[i]] != x[order[below - 1]]:
            below = i + 1
        table[row, order[i]] = below / size


@functools.cache
def _rank_function() -> Any:
    doubles = types.CPointer(types.float64)
    return compiled(numba.cfunc, _rank, types.void(doubles, doubles, *[types.int64] * 3, doubles, doubles))


def rank_kernel() -> int:
    with jit.lock:
        return int(_rank_function().address)
