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
    registers: int
    first: int  # of the block in hand
    size: int
    control: int  # while preparing: the address of the flag that stops a run, and after it those of the note of cost
    particles: int
    coordinates: int
    given: int  # a cloud's rows of coordinates and weights
    sums: int
    number: int
    has_grid: int
    batch: int
    error: float
    add_pairs: int  # the emitted routines: see `calls`
    add_few_pairs: int
    are_apart: int
    basis: int  # and `products`
    spread: int
    read: int
    arrays: np.ndarray  # the run's, by (row, particle)
    draw: int  # its row of the draws that order random batches
    inputs: np.ndarray  # its rows of the coordinates and weights; -1 for a weight of 1
    outputs: np.ndarray
    order: np.ndarray  # the particle in each column of `cloud`. Beyond them, the last entry says that all is done
    spare: np.ndarray  # a row of integers
    cloud: np.ndarray  # the particles, rearranged, without rows of sums
    room: np.ndarray  # a whole cloud, for a grid's nodes or a tree's boxes


def address(routine: Routine) -> int:
    return address_of(routine, numba.types.void(numba.types.int64))


@inner_allocating
def task_at(words: int) -> PairSum:
    """The words are in the order in which `calls.kernels` writes them."""
    w = view(words, _FIXED_WORDS, np.int64)
    registers, start, stride, first, size, control, particles = w[0], w[1], w[2], w[3], w[4], w[5], w[6]
    coordinates, given, sums, scratch, number, has_grid, batch = w[7], w[8], w[9], w[10], w[11], w[12], w[13]
    error, routines = view(words, _FIXED_WORDS, np.float64)[14], (w[15], w[16], w[17], w[18], w[19], w[20])
    rows, own = view(words + 8 * _FIXED_WORDS, 1 + given + sums, np.int64), start + 8 * stride * scratch
    integers, doubles = (
        view(own, (2, stride), np.int64),
        view(own + 16 * stride, (2 * given + sums, stride), np.float64),
    )
    sizes = (registers, first, size, control, particles, coordinates, given, sums, number, has_grid, batch)
    run = view(start, (rows.max() + 1, stride), np.float64), rows[0], rows[1 : 1 + given], rows[1 + given :]
    return PairSum(*sizes, error, *routines, *run, integers[0], integers[1], doubles[:given], doubles[given:])


@inner
def is_stopped(task: PairSum) -> bool:
    return bool(read(task.control))


@inner
def are_finite(task: PairSum) -> bool:
    sound = True
    for axis in range(task.coordinates):
        for value in task.arrays[task.inputs[axis], : task.particles]:
            sound &= abs(value) < np.inf
    return sound


@inner
def arrange(task: PairSum) -> None:
    """Fill the cloud in the task's order."""
    order = task.order
    for row in range(task.given):
        target = task.cloud[row]
        if task.inputs[row] < 0:
            target[: task.particles] = 1.0
            continue
        source = task.arrays[task.inputs[row]]
        for i in range(task.particles):
            target[i] = source[np.uint64(order[i])]


@inner
def take(task: PairSum, tile: np.ndarray, first: int, count: int) -> None:
    """Make columns of the cloud the targets in `tile`, with no sums yet. The last one also fills the idle lanes."""
    for row in range(task.coordinates):
        for i in range(tile.shape[1]):
            tile[row, i] = task.cloud[row, first + min(i, count - 1)]
    tile[task.given :] = 0.0


@inner
def add(
    task: PairSum, routine: int, targets: np.ndarray, first: int, count: int, sources: np.ndarray, low: int, high: int
) -> None:
    """Add the columns `low` to `high` of one cloud to the sums of `count` columns of another."""
    own, other = (at(targets, first), targets.shape[1], count), (at(sources, low), sources.shape[1], high - low)
    call(routine, (task.registers, own[0], own[1], own[2], other[0], other[1], other[2]))
