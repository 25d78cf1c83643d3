"""What the routines of a group of pair sums are given, and the steps that they share."""

from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np

from ...machine.cache import address_of
from ...machine.intrinsics import at, call, inner, inner_allocating, read, view

Routine = Callable[[int], None]  # it is given the address of a task's words
TILE = 32  # targets that are summed together: the widest vector
_FIXED_WORDS = 21


class PairSum(NamedTuple):
    """One call's view of a group of pair sums. A *point table* has rows of coordinates, then weights, then sums."""

    registers: int
    first: int  # the first particle of the block that is being summed
    size: int
    control: int  # while preparing: the address of `driver.STOP`, which `driver.COSTLY` follows
    particles: int
    coordinates: int
    given: int  # how many rows of a point table are coordinates or weights
    sums: int
    number: int  # identifies the group in a report of its cost
    has_grid: int
    batch: int
    error: float
    add_pairs: int  # this field and the next two are the addresses of routines from `calls`
    add_few_pairs: int
    are_apart: int
    basis: int  # this field and the next two are those of routines from `products`
    spread: int
    read: int
    arrays: np.ndarray  # the run's rows, by (row, particle)
    draw: int  # the row of `arrays` with the draws that order random batches
    inputs: np.ndarray  # the rows of `arrays` with the coordinates and weights; -1 for a weight of 1
    outputs: np.ndarray
    order: np.ndarray  # the particle in each column of `points`. The row's last entry is 1 once the sums are done
    spare: np.ndarray  # a row of integers
    points: np.ndarray  # the particles' point table, sorted, without rows of sums
    work: np.ndarray  # a full point table, for a grid's nodes or a tree's boxes


def address(routine: Routine) -> int:
    return address_of(routine, numba.types.void(numba.types.int64))


@inner_allocating
def task_at(words: int) -> PairSum:
    """Decode the words at this address, which are in the order in which `calls.kernels` writes them."""
    w = view(words, _FIXED_WORDS, np.int64)
    registers, start, stride, first, size, control, particles = w[0], w[1], w[2], w[3], w[4], w[5], w[6]
    coordinates, given, sums, scratch, number, has_grid, batch = w[7], w[8], w[9], w[10], w[11], w[12], w[13]
    error, routines = view(words, _FIXED_WORDS, np.float64)[14], (w[15], w[16], w[17], w[18], w[19], w[20])
    rows, own = view(words + 8 * _FIXED_WORDS, 1 + given + sums, np.int64), start + 8 * stride * scratch
    integers = view(own, (2, stride), np.int64)
    doubles = view(own + 16 * stride, (2 * given + sums, stride), np.float64)
    sizes = (registers, first, size, control, particles, coordinates, given, sums, number, has_grid, batch)
    run = view(start, (rows.max() + 1, stride), np.float64), rows[0], rows[1 : 1 + given], rows[1 + given :]
    return PairSum(*sizes, error, *routines, *run, integers[0], integers[1], doubles[:given], doubles[given:])


@inner
def is_stopped(task: PairSum) -> bool:
    return bool(read(task.control))


@inner
def are_finite(task: PairSum) -> bool:
    finite = True
    for axis in range(task.coordinates):
        for value in task.arrays[task.inputs[axis], : task.particles]:
            finite &= abs(value) < np.inf
    return finite


@inner
def arrange(task: PairSum) -> None:
    """Copy the particles into `task.points`, in the order `task.order`."""
    order = task.order
    for row in range(task.given):
        target = task.points[row]
        if task.inputs[row] < 0:
            target[: task.particles] = 1.0
            continue
        source = task.arrays[task.inputs[row]]
        for i in range(task.particles):
            target[i] = source[np.uint64(order[i])]


@inner
def take(task: PairSum, tile: np.ndarray, first: int, count: int) -> None:
    """Copy `count` columns of `task.points` into `tile`, with zero sums. The last one also fills the idle lanes."""
    for row in range(task.coordinates):
        for i in range(tile.shape[1]):
            tile[row, i] = task.points[row, first + min(i, count - 1)]
    tile[task.given :] = 0.0


@inner
def add(
    task: PairSum, routine: int, targets: np.ndarray, first: int, count: int, sources: np.ndarray, low: int, high: int
) -> None:
    """Add the columns `low` to `high` of the point table `sources` to the sums of `count` columns of `targets`."""
    own, other = (at(targets, first), targets.shape[1], count), (at(sources, low), sources.shape[1], high - low)
    call(routine, (task.registers, own[0], own[1], own[2], other[0], other[1], other[2]))
