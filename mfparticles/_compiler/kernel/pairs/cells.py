"""Sort the particles into the cells of a lattice, and give each cell the box around its own.

A cell with more particles than it needs nodes is *dense*. Those of any other, and those beyond the lattice, are
*loose*: each is a node itself. So a far tail costs what its particles do, however far it reaches.
"""

from typing import NamedTuple

import numpy as np

from ...machine.intrinsics import inner, inner_allocating
from .spacing import LEAST_WIDTH, median, sample_of
from .task import PairSum, arrange

_SIDES = (2048, 48)  # the most cells along an axis, in one dimension and in two. Their counts stay in the first cache
_SAMPLE = 512  # particles that are sampled to place the lattice, within a twentieth of their spread
_LEAST_NODES = 6  # along a side. Fewer have too few coefficients to show whether they fall


class Cells(NamedTuple):
    starts: np.ndarray  # cell c has the columns starts[c]:starts[c + 1]. The last cell is beyond the lattice
    nodes: np.ndarray  # by (cell, axis); zero if it is loose
    centres: np.ndarray  # by (cell, axis)
    radii: np.ndarray
    places: np.ndarray  # like `starts`, for the columns of the nodes


@inner
def extent(values: np.ndarray) -> tuple[float, float]:
    """Return the least and the largest value. Four independent chains of comparisons overlap in time."""
    a = b = c = d = e = f = g = h = values[-1]
    for i in range(len(values) // 4):
        p, q, r, s = values[4 * i], values[4 * i + 1], values[4 * i + 2], values[4 * i + 3]
        a, b, c, d = p if p < a else a, q if q < b else b, r if r < c else c, s if s < d else d
        e, f, g, h = p if p > e else e, q if q > f else f, r if r > g else g, s if s > h else h
    for value in values[len(values) // 4 * 4 :]:
        a, e = min(a, value), max(e, value)
    return min(a, b, c, d), max(e, f, g, h)


@inner_allocating
def _centre(task: PairSum, axis: int, width: float) -> float:
    """Choose where one cell is centred: at Huber's location of a sample. If more of the sample would then lie at the
    cell's ends than in its middle, as between two modes, the centre moves by half a cell."""
    values = task.arrays[task.inputs[axis], : task.particles : 1 + task.particles // _SAMPLE]
    centre, gain = median(sample_of(task, axis)), 0
    for _ in range(3):
        shift = 0.0
        for value in values:
            shift += max(-width / 2, min(value - centre, width / 2))
        centre += shift / len(values)
    for value in values:
        distance = abs(value - centre) / width
        gain += (3 / 8 < distance < 5 / 8) - (distance < 1 / 8)
    return centre + width / 2 * (gain > 0)


@inner_allocating
def _lattice(task: PairSum, axis: int, low: float, high: float, width: float) -> tuple[float, float, int]:
    """Return where the lattice begins along an axis, its cells in a unit of length, and their number."""
    if high - low <= width:
        return low, 0.0, 1
    centre, most = _centre(task, axis, width), _SIDES[task.coordinates - 1] // 2 - 1
    below, above = min(np.ceil((centre - low) / width - 0.5), most), min(np.floor((high - centre) / width + 0.5), most)
    return centre - (below + 0.5) * width, 1 / width, int(below + above) + 1


@inner_allocating
def _sort(task: PairSum, box: np.ndarray, widths: np.ndarray) -> np.ndarray:
    size, labels, order, cells = task.particles, task.spare, task.order, 1
    labels[:size] = 0
    for axis in range(task.coordinates):
        origin, scale, count = _lattice(task, axis, box[axis, 0], box[axis, 1], widths[axis])
        values = task.arrays[task.inputs[axis]]
        for i in range(size):
            place = (values[i] - origin) * scale
            labels[i] += np.int32(place if (place >= 0) & (place < count) else _SIDES[0] ** 2) * cells
        cells *= count
    starts = np.zeros(cells + 3, np.int64)
    for i in range(size):
        starts[np.uint64(min(labels[i], cells) + 2)] += 1
    for cell in range(cells + 1):
        starts[cell + 2] += starts[cell + 1]
    for i in range(size):
        slot = np.uint64(min(labels[i], cells) + 1)
        order[np.uint64(starts[slot])] = i
        starts[slot] += 1
    arrange(task)
    return starts[:-1]


@inner_allocating
def cells_of(task: PairSum, box: np.ndarray, widths: np.ndarray, orders: np.ndarray) -> Cells:
    """Sort the particles into `task.points`, cell by cell. `orders` has a full cell's nodes along each axis."""
    starts = _sort(task, box, widths)
    count = len(starts) - 1
    nodes, places = np.zeros((count, 2), np.int64), np.zeros(count + 1, np.int64)
    cells = Cells(starts, nodes, np.zeros((count, 2)), np.zeros((count, 2)), places)
    for cell in range(count):
        low, high = starts[cell], starts[cell + 1]
        if high > low and cell < count - 1:
            cells.nodes[cell] = 1
            for axis in range(task.coordinates):
                least, largest = extent(task.points[axis, low:high])
                width = max(largest - least, LEAST_WIDTH * abs(least)) if largest > least else 0.0
                cells.centres[cell, axis], cells.radii[cell, axis] = (least + largest) / 2, width / 2
                # For a kernel that is analytic the nodes needed fall no slower than the root of the width.
                needed = int(np.ceil(orders[axis] * np.sqrt(width / widths[axis])))
                cells.nodes[cell, axis] = min(max(needed, _LEAST_NODES), orders[axis]) if width else 1
        columns = nodes[cell, 0] * nodes[cell, 1]
        if not 0 < columns < high - low:  # the cell is loose
            nodes[cell], columns = 0, high - low
        places[cell + 1] = places[cell] + columns
    return cells
