"""Pair sums of a smooth kernel in a time linear in N.

In each dense cell the kernel is replaced by its polynomial through Chebyshev's nodes, in both of its arguments, as in
Fong and Darve, "The black-box fast multipole method", but on one level. The particles' weights are spread onto the
nodes, all pairs of nodes are summed, and each particle reads the result at its place.

The result is kept only if it passes two checks: each cell's last coefficients, and direct sums at a sample of
particles. If not, a finer grid is tried, and in the end the tree takes over. Nothing is kept from step to step, so a
step's result depends on its particles alone.
"""

from typing import NamedTuple

import numpy as np

from ...machine.intrinsics import at, call, inner, inner_allocating
from .cells import Cells, cells_of, extent
from .chebyshev import POINTS, TO_SERIES, TO_WEIGHTS, change, error_of
from .products import CHUNK, NODES, SAMPLE
from .spacing import spacing
from .task import TILE, PairSum, add, are_finite, is_stopped, task_at

# The factor on the cells' widths after each failed attempt. The first lowers the error about a hundredfold, which is
# what the first guess may miss by. The others are for a kernel that is rougher far out, as sin(x y) is.
_FINER = (0.7, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5)
_MOST_NODES = 0.6  # nodes for each particle. With more, the attempts would cost half as much as all pairs
_MARGIN = 4.0  # the worst of all particles is seldom more than this many times as far off as the worst of the sample


class _Scratch(NamedTuple):
    bases: np.ndarray  # by (axis, degree, particle of the chunk)
    points: np.ndarray
    factors: np.ndarray
    squares: np.ndarray  # by (weight or sum, NODES, NODES), and a spare one


@inner_allocating
def _scratch(task: PairSum) -> _Scratch:
    """Allocate the scratch arrays, with the bases starting on a cache line."""
    raw = np.zeros((2 * NODES + 2) * CHUNK + 8)
    rows = raw[-at(raw, 0) % 64 // 8 :][: (2 * NODES + 2) * CHUNK].reshape(-1, CHUNK)
    return _Scratch(rows[2:].reshape(2, NODES, CHUNK), rows[0], rows[1], np.empty((len(task.work), NODES, NODES)))


@inner
def _basis(task: PairSum, cells: Cells, cell: int, axis: int, first: int, count: int, weight: int, s: _Scratch) -> None:
    """Fill `s.bases[axis]` with a chunk's Chebyshev polynomials, times the row `weight` unless that is -1."""
    centre, radius, points, factors = cells.centres[cell, axis], cells.radii[cell, axis], s.points, s.factors
    scale = 1 / radius if radius else 0.0
    x, weights = task.points[axis % task.coordinates, first:], task.points[weight, first:]
    for i in range(count):
        points[i], factors[i] = (x[i] - centre) * scale, weights[i] if weight >= 0 else 1.0
    points[count:], factors[count:] = 0.0, 0.0  # so the basis is zero beyond the chunk's end
    call(task.basis, (at(points, 0), at(factors, 0), count, cells.nodes[cell, axis], at(s.bases[axis], 0)))


@inner
def _spread(task: PairSum, cells: Cells, cell: int, s: _Scratch) -> None:
    """Put a cell's nodes, with their weights, into `task.work`."""
    low, high, place, work = cells.starts[cell], cells.starts[cell + 1], cells.places[cell], task.work
    p, q = cells.nodes[cell, 0], cells.nodes[cell, 1]
    if not p:
        for row in range(task.given):
            for i in range(high - low):
                work[row, place + i] = task.points[row, low + i]
        return
    s.squares[: task.given] = 0.0
    for first in range(low, high, CHUNK):
        count = min(CHUNK, high - first)
        _basis(task, cells, cell, 0, first, count, -1, s)
        for row in range(task.coordinates, task.given):
            _basis(task, cells, cell, 1, first, count, row, s)
            call(task.spread, (at(s.bases[0], 0), at(s.bases[1], 0), count, p, q, at(s.squares[row], 0)))
    for row in range(task.given):
        if row >= task.coordinates:
            change(TO_WEIGHTS, s.squares[row], p, q, s.squares[-1])
        for b in range(q):
            for a in range(p):
                value = s.squares[row, b, a]
                if row < task.coordinates:
                    value = cells.centres[cell, row] + cells.radii[cell, row] * (POINTS[q, b] if row else POINTS[p, a])
                work[row, place + b * p + a] = value


@inner
def _read(task: PairSum, cells: Cells, cell: int, s: _Scratch, sizes: np.ndarray, errors: np.ndarray) -> None:
    """Write the sums of a cell's particles. For each sum, also update its mean size and its largest error."""
    low, high, place, work = cells.starts[cell], cells.starts[cell + 1], cells.places[cell], task.work
    p, q, order, values = cells.nodes[cell, 0], cells.nodes[cell, 1], task.order, s.points
    for k in range(task.sums if p else 0):
        series = s.squares[k]
        for b in range(q):
            for a in range(p):
                series[b, a] = work[task.given + k, place + b * p + a] / task.particles
        change(TO_SERIES, series, p, q, s.squares[-1])
        errors[k] = max(errors[k], error_of(series, p, q))
    for first in range(low, high, CHUNK):
        count = min(CHUNK, high - first)
        for axis in range(2 if p else 0):
            _basis(task, cells, cell, axis, first, count, -1, s)
        for k in range(task.sums):
            if p:
                call(task.read, (at(s.bases[0], 0), at(s.bases[1], 0), count, p, q, at(s.squares[k], 0), at(values, 0)))
            for i in range(0 if p else count):
                values[i] = work[task.given + k, place + first - low + i] / task.particles
            output, size, particles = task.arrays[task.outputs[k]], 0.0, order[first:]
            for i in range(count):
                output[np.uint64(particles[i])], size = values[i], size + abs(values[i])
            sizes[k] += size / task.particles


@inner_allocating
def _sample(task: PairSum, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return some particles and their direct sums: the outermost along each axis, and others spread over the cells."""
    chosen, tile = np.empty(SAMPLE, np.int64), np.zeros((len(task.work), SAMPLE))
    inward = SAMPLE - 2 * task.coordinates
    for j in range(SAMPLE):
        column = (2 * j + 1) * task.particles // (2 * inward)
        if j >= inward:
            axis, side = divmod(j - inward, 2)
            column, step = (task.particles - 1, -1) if side else (0, 1)
            while task.points[axis, column] != box[axis, side]:
                column += step
        chosen[j] = task.order[column]
        for axis in range(task.coordinates):
            tile[axis, j] = task.points[axis, column]
    add(task, task.add_few_pairs, tile, 0, SAMPLE, task.points, 0, task.particles)
    return chosen, tile[task.given :]


@inner_allocating
def _attempt(task: PairSum, cells: Cells, box: np.ndarray, noises: np.ndarray, s: _Scratch) -> bool:
    """Fill the outputs, and say whether they pass the checks. A NaN fails them."""
    nodes, sizes, errors = cells.places[-1], np.zeros(task.sums), np.zeros(task.sums)
    for cell in range(len(cells.nodes)):
        _spread(task, cells, cell, s)
    for row in range(task.given):
        task.work[row, nodes : nodes + TILE] = task.work[row, 0]
    task.work[task.given :, : nodes + TILE] = 0.0
    for first in range(0, nodes, TILE):
        if is_stopped(task):
            return True
        add(task, task.add_pairs, task.work, first, min(TILE, nodes - first), task.work, 0, nodes)
    for cell in range(len(cells.nodes)):
        _read(task, cells, cell, s, sizes, errors)
    chosen, sums = _sample(task, box)
    heaviest = 0.0
    for j in range(SAMPLE):
        for row in range(task.coordinates, task.given):
            heaviest = max(heaviest, abs(task.points[row, j * task.particles // SAMPLE]))
    for k in range(task.sums):
        noise = noises[k] * heaviest
        if not errors[k] <= task.error * sizes[k] + noise < np.inf:
            return False
        for j in range(SAMPLE):
            direct = sums[k, j] / task.particles
            allowed = task.error * max(sizes[k], abs(direct)) / _MARGIN + noise
            if not abs(task.arrays[task.outputs[k], chosen[j]] - direct) <= allowed:
                return False
    return True


def interpolate(words: int) -> None:
    """Try ever finer grids, and set `task.order[-1]` if one has given the sums. If none has, the tree must."""
    task = task_at(words)
    box, widths, orders, noises = np.empty((2, 2)), np.ones(2), np.ones(2, np.int64), np.zeros(task.sums)
    task.order[-1] = 0
    if not are_finite(task):
        return
    for axis in range(task.coordinates):
        box[axis, 0], box[axis, 1] = extent(task.arrays[task.inputs[axis], : task.particles])
        if not box[axis, 1] - box[axis, 0] < np.inf:
            return
    for axis in range(task.coordinates):
        widths[axis], orders[axis] = spacing(task, axis, box, noises)
        if not orders[axis]:
            return
    s = _scratch(task)
    for finer in _FINER:
        cells = cells_of(task, box, widths, orders)
        if cells.places[-1] > _MOST_NODES * task.particles:
            return
        if _attempt(task, cells, box, noises, s):
            task.order[-1] = 1
            return
        if np.isnan(task.work[task.given :, : cells.places[-1]]).any():  # no finer grid mends that
            return
        for axis in range(task.coordinates):
            widths[axis], orders[axis] = widths[axis] * (finer if orders[axis] == NODES else 1), NODES
