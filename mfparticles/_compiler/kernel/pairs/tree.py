"""The exact sum, without the pairs that are out of each other's reach.

The particles are sorted into tiles by halving, as in Bentley, "Multidimensional binary search trees used for
associative searching". Node 1 is the root, node n has the halves 2 n and 2 n + 1, and each has the box around its
particles. A tile passes over a node if interval arithmetic shows that the kernel vanishes between their boxes. So a
cut-off needs no declaring, and may have any shape.
"""

import numpy as np

from ...machine.intrinsics import at, call, inner, inner_allocating, view
from .task import TILE, PairSum, add, are_finite, arrange, take, task_at

_COSTLY = 1024  # pairs for each particle. More cost as much as hundreds of plain steps, so the user is told
_SAMPLE = 8  # tiles whose pairs are counted to estimate that number


@inner
def _select(keys: np.ndarray, order: np.ndarray, low: int, high: int, place: int) -> None:
    """Partition so that no key before `place` exceeds one from there on. This is Hoare's selection, branch-free."""
    state = 1
    while high - low > 1:
        state = state * 48271 % 2147483647  # Park and Miller's generator, so that no given order is slow
        pivot, ends = keys[low + state % (high - low)], low
        for equal in range(2):  # first the lesser ones, and then the equal ones if the place is beyond those
            for i in range(ends, high):
                key, particle = keys[i], order[i]
                keys[i], order[i] = keys[ends], order[ends]
                keys[ends], order[ends] = key, particle
                ends += key <= pivot if equal else key < pivot
            if place < ends and equal:
                return
            if place < ends or (ends > low and not equal):
                break
        low, high = (low, ends) if place < ends else (ends, high)


@inner_allocating
def _boxes(task: PairSum) -> np.ndarray:
    """Return the tree's boxes by (node, end of a coordinate). The second half of the nodes are the tiles, or empty."""
    leaves = 1
    while leaves * TILE < task.particles:
        leaves *= 2
    return view(at(task.work, 0), (2 * leaves, 2 * task.coordinates), np.float64)  # type: ignore[no-any-return]


@inner
def _halve(task: PairSum, low: int, middle: int, high: int) -> None:
    """Split `task.order[low:high]` at `middle`, along the longest side of those particles' box."""
    longest, row, keys = -1.0, task.inputs[0], task.points[0]
    if task.coordinates > 1:
        for axis in range(task.coordinates):
            least, largest, values = np.inf, -np.inf, task.arrays[task.inputs[axis]]
            for i in range(low, high, 1 + (high - low) // TILE):  # a sample will do, and ignores a far tail
                least, largest = min(least, values[task.order[i]]), max(largest, values[task.order[i]])
            if largest - least > longest:
                longest, row = largest - least, task.inputs[axis]
    if task.coordinates > 1 or high - low == task.particles:
        for i in range(low, high):
            keys[i] = task.arrays[row, task.order[i]]
    _select(keys, task.order, low, high, middle)


@inner
def _next_reached(task: PairSum, boxes: np.ndarray, tile: int, node: int, answer: np.ndarray) -> int:
    """Return the next leaf after `node` that `tile` may interact with. Node 0 stands for both start and end."""
    leaves = len(boxes) // 2
    descends = node == 0
    while True:
        if descends:
            node = max(2 * node, 1)
        else:
            while node & 1:
                node >>= 1
            if node == 0:
                return 0
            node += 1
        if boxes[node, 0] > boxes[node, 1]:
            return 0
        call(task.are_apart, (task.registers, at(boxes[leaves + tile], 0), at(boxes[node], 0), at(answer, 0)))
        descends = answer[0] == 0
        if descends and node >= leaves:
            return node


@inner_allocating
def _note_cost(task: PairSum, boxes: np.ndarray) -> None:
    tiles, reached, answer = -(-task.particles // TILE), 0, np.empty(1)
    for j in range(_SAMPLE):
        tile = (2 * j + 1) * tiles // (2 * _SAMPLE)
        node = _next_reached(task, boxes, tile, 0, answer)
        while node:
            reached += 1
            node = _next_reached(task, boxes, tile, node, answer)
    pairs = reached * TILE // _SAMPLE
    if pairs > _COSTLY:
        note = view(task.control, 3, np.int64)
        note[1], note[2] = task.number, pairs


def build(words: int) -> None:
    """Sort the particles into tiles and compute the boxes, unless a grid has already given the sums."""
    task = task_at(words)
    size, boxes = task.particles, _boxes(task)
    if task.has_grid and task.order[-1]:
        return
    task.order[-1] = not are_finite(task)
    if task.order[-1]:  # the run stops at this step, and should blame the state
        for row in task.outputs:
            task.arrays[row, :size] = 0.0
        return
    for i in range(size):
        task.order[i] = i
    leaves = half = len(boxes) // 2
    while (half := half // 2) > 0:
        for low in range(0, size - half * TILE, 2 * half * TILE):
            _halve(task, low, low + half * TILE, min(low + 2 * half * TILE, size))
    arrange(task)
    for node in range(2 * leaves - 1, 0, -1):
        for axis in range(task.coordinates):
            least, largest = np.inf, -np.inf
            if node >= leaves:
                for i in range((node - leaves) * TILE, min((node - leaves + 1) * TILE, size)):
                    least, largest = min(least, task.points[axis, i]), max(largest, task.points[axis, i])
            else:
                least = min(boxes[2 * node, 2 * axis], boxes[2 * node + 1, 2 * axis])
                largest = max(boxes[2 * node, 2 * axis + 1], boxes[2 * node + 1, 2 * axis + 1])
            boxes[node, 2 * axis], boxes[node, 2 * axis + 1] = least, largest
    if size > _COSTLY:
        _note_cost(task, boxes)


def add_up(words: int) -> None:
    task = task_at(words)
    if task.order[-1]:
        return
    size, boxes, tile, answer = task.particles, _boxes(task), np.empty((len(task.work), TILE)), np.empty(1)
    for first in range(task.first, task.first + task.size, TILE):
        count = min(TILE, size - first)
        take(task, tile, first, count)
        node = _next_reached(task, boxes, first // TILE, 0, answer)
        while node:
            low = (node - len(boxes) // 2) * TILE
            add(task, task.add_pairs, tile, 0, count, task.points, low, min(low + TILE, size))
            node = _next_reached(task, boxes, first // TILE, node, answer)
        for k in range(task.sums):
            for i in range(count):
                task.arrays[task.outputs[k], task.order[first + i]] = tile[task.given + k, i] / size
