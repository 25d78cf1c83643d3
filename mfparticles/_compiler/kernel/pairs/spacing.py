"""Choose the width of a grid's cells by trying the kernel on short lines through the population.

The width is only a first guess: `grid` checks the sums that it gives.
"""

import numpy as np

from ...machine.intrinsics import inner, inner_allocating
from .chebyshev import POINTS, tail_of
from .products import NODES
from .task import TILE, PairSum, add

_SAMPLE, _LINES = 32, 2  # particles that stand for the population, and those of them that a line goes through
# An average over many particles is smoother than the kernel, and its errors cancel, so the kernel may be this much
# further off than the bound. Gaussian and algebraic kernels then end within a third of it.
_SLACK = 10.0
_SHRINKINGS = 6  # times that a line is cut to a quarter. Beyond, a grid would need more nodes than there are particles
_HALVINGS = 4  # bisections of that factor 4, which leave the width within a tenth of the best
LEAST_WIDTH = 1e-7  # relative to the distance from the origin. On a shorter line the nodes' rounding would show
_ROUNDING = 2.0**-50  # a few units in the last place


@inner_allocating
def sample_of(task: PairSum, axis: int) -> np.ndarray:
    sample = np.empty(_SAMPLE)
    for i in range(_SAMPLE):
        sample[i] = task.arrays[task.inputs[axis], (2 * i + 1) * task.particles // (2 * _SAMPLE)]
    return sample


@inner
def median(sample: np.ndarray) -> float:
    for value in sample:
        below = above = 0
        for other in sample:
            below, above = below + (other < value), above + (other > value)
        if 2 * max(below, above) <= len(sample):
            break
    return value  # type: ignore[no-any-return]


@inner
def _nearest(sample: np.ndarray, i: int) -> float:
    """Return the signed distance from sample[i] to the nearest other value, or 0 if there is none."""
    step = 0.0
    for value in sample:
        if value != sample[i] and (step == 0 or abs(value - sample[i]) < abs(step)):
            step = value - sample[i]
    return step


@inner_allocating
def _resolves(task: PairSum, axis: int, width: float, p: int, box: np.ndarray, noises: np.ndarray) -> bool:
    """Tell whether p nodes resolve the kernel between a line of length `width` and a parallel line beside it.
    Two lines are used because a kernel may vanish where the other coordinates agree.
    Each entry of `noises` is raised to the error that rounding, of values and arguments, causes in that kernel."""
    own, other = np.zeros((len(task.work), TILE)), np.ones((task.given, NODES))
    values = np.empty((task.sums, NODES, NODES))
    for line in range(_LINES):
        through = (2 * line + 1) * _SAMPLE // (2 * _LINES)
        for each in range(task.coordinates):
            sample = sample_of(task, each)
            centre = max(box[each, 0] + width / 2, min(sample[through], box[each, 1] - width / 2))
            own[each], other[each] = sample[through], sample[through] + _nearest(sample, through)
            for i in range(p if each == axis else 0):
                own[each, i] = other[each, i] = centre + width / 2 * POINTS[p, i]
        rounding = _ROUNDING * (NODES + min(abs(own[axis, 0]) / width, 1 / LEAST_WIDTH))
        for j in range(p):
            own[task.given :] = 0.0
            add(task, task.add_few_pairs, own, 0, p, other, j, j + 1)
            for k in range(task.sums):
                for i in range(p):
                    values[k, j, i] = own[task.given + k, i]
        for k in range(task.sums):
            peak, finite = 0.0, True
            for j in range(p):
                for value in values[k, j, :p]:
                    peak, finite = max(peak, abs(value)), finite and abs(value) < np.inf
            if not finite or tail_of(values[k], p) > _SLACK * task.error * peak:
                return False
            noises[k] = max(noises[k], peak * rounding)
    return True


@inner_allocating
def spacing(task: PairSum, axis: int, box: np.ndarray, noises: np.ndarray) -> tuple[float, int]:
    """Return a cell's width along this axis and its number of nodes, which is 0 if no width resolves the kernel.
    The search starts from a short line, since on a long one a narrow kernel could fall between the nodes."""
    whole = box[axis, 1] - box[axis, 0]
    if whole == 0:
        return 1.0, NODES
    sample, bad = sample_of(task, axis), np.inf
    least = LEAST_WIDTH * abs(sample[_SAMPLE // 2])
    whole = max(whole, least)
    good = min(max(4 * abs(_nearest(sample, _SAMPLE // 2)) or whole, least), whole)
    for shrinking in range(_SHRINKINGS + 1):
        if _resolves(task, axis, good, NODES, box, noises):
            break
        if shrinking == _SHRINKINGS:
            return good, 0
        good, bad = good / 4, good
    while bad == np.inf and good < whole:
        longer = min(4 * good, whole)
        good, bad = (longer, bad) if _resolves(task, axis, longer, NODES, box, noises) else (good, longer)
    if bad == np.inf:
        for p in range(4, NODES, 4):
            if _resolves(task, axis, whole, p, box, noises):
                return whole, p
        return whole, NODES
    for _ in range(_HALVINGS):
        middle = np.sqrt(good) * np.sqrt(bad)
        good, bad = (middle, bad) if _resolves(task, axis, middle, NODES, box, noises) else (good, middle)
    return good, NODES
