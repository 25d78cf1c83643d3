"""Differences of a compiled routine, with a step that is found anew at each point and an error that is checked.

The step falls from a hundredth of the operand, or of 1, to a few units in its last place. So it reaches the scale of
the function, whether that is set by the end of its domain or by a short wave. Each pair of central differences is
extrapolated, as in Richardson's method, and the change between two such estimates is taken as their error.
"""

import math

import numba
import numpy as np

from .cache import address_of
from .intrinsics import at, call, view
from .intrinsics import inner_allocating as inner

_FIRST_STEP = 0.01
_RATIO = 3.7  # the ratio of successive steps. With an integer, several could be multiples of a function's period
_MOST_STEPS = 60
_SHORTEST = 2.0**-48  # the shortest step, relative to the operand
_ROUNDING = 2.0**-51  # the relative rounding error of a routine's values
_TARGET_ERROR = 1e-9  # the search ends at this relative error
_ACCEPTED_ERROR = 1e-5  # a slope counts as accurate up to this relative error
_NEGLIGIBLE = 1e-10  # an error <= _NEGLIGIBLE * |f(x)| / max(|x|, 1) is accepted, however small the slope is
_HEAD = 6  # entries of a table before the operands' sizes


def table(address: int, context: int, inputs: str, outputs: int, operand: int, output: int) -> np.ndarray:
    """Return the context that `slopes` is called with. `inputs` has the C type of each of the routine's operands."""
    sizes = [4 if kind == "i" else 8 for kind in inputs + "d" * outputs]
    return np.array([address, context, len(inputs), outputs, operand, output, *sizes], np.int64)


@inner
def _value(settings: np.ndarray, cells: np.ndarray, pointers: np.ndarray, x: float) -> float:
    """Return the routine's output with its operand at x. The last of the `pointers` is the count of points, 1."""
    cells[settings[4]] = x
    for j in range(len(cells)):  # a ufunc's loop may advance its pointers
        pointers[j] = at(cells, j)
    call(settings[0], (at(pointers, 0), at(pointers, len(cells)), at(settings, _HEAD), settings[1]))
    return cells[settings[2] + settings[5]]  # type: ignore[no-any-return]


@inner
def _slope(settings: np.ndarray, cells: np.ndarray, pointers: np.ndarray) -> tuple[float, bool]:
    x = cells[settings[4]]
    centre = _value(settings, cells, pointers, x)
    step = _FIRST_STEP * max(abs(x), 1.0)
    best, least_error = 0.0, math.inf
    last_difference = last_estimate = last_bend = math.nan
    for _ in range(_MOST_STEPS if math.isfinite(centre) else 0):
        high, low = x + step, x - step
        above, below = _value(settings, cells, pointers, high), _value(settings, cells, pointers, low)
        difference = (above - below) / (high - low)
        estimate = difference + (difference - last_difference) / (_RATIO**2 - 1)
        rounding = _ROUNDING * (abs(above) + abs(below) + abs(x * difference)) / step
        # Far from a narrow peak all differences are zero. The bend shows that the step is still too long.
        bend = abs(above - 2 * centre + below) / step
        if bend <= max(last_bend / 2, 1e3 * rounding):
            change = abs(estimate - last_estimate)
            if max(abs(estimate), change) <= 4 * rounding and least_error == math.inf:
                return estimate, True  # the slope is zero, as far as the values can show
            error = (change + rounding) / abs(estimate)
            if error < least_error:
                best, least_error = estimate, error
        step /= _RATIO
        if least_error <= _TARGET_ERROR or step < _SHORTEST * abs(x) or rounding > least_error * abs(best) > 0:
            break
        last_difference, last_estimate, last_bend = difference, estimate, bend
    negligible = _NEGLIGIBLE * abs(centre) / max(abs(x), 1.0)
    return best, least_error <= _ACCEPTED_ERROR or least_error * abs(best) <= negligible


def slopes(columns: int, count: int, strides: int, context: int) -> None:
    """Compute slopes and their accuracy, as a ufunc's inner loop. The first column says where a slope is wanted."""
    head = view(context, _HEAD, np.int64)
    operands, size = head[2], head[2] + head[3]
    settings, starts = view(context, _HEAD + size, np.int64), view(columns, operands + 3, np.int64)
    for i in range(view(count, 1, np.int64)[0]):
        slope, is_accurate = 0.0, False
        if view(starts[0], i + 1, np.float64)[i] != 0:
            cells, pointers = np.zeros(size), np.ones(size + 1, np.int64)
            for j in range(operands):
                width = settings[_HEAD + j]
                cell, given = view(at(cells, j), width, np.uint8), view(starts[1 + j] + i * width, width, np.uint8)
                for k in range(width):
                    cell[k] = given[k]
            slope, is_accurate = _slope(settings, cells, pointers)
        view(starts[operands + 1], i + 1, np.float64)[i] = slope
        view(starts[operands + 2], i + 1, np.float64)[i] = is_accurate


def address() -> int:
    return address_of(slopes, numba.types.void(*[numba.types.int64] * 4))
