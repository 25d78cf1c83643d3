"""The operations of a graph, each with its meaning in NumPy. Truth values are 0.0 and 1.0."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_EPSILON = 2.0**-52
_FEW = 16 * _EPSILON  # two maths libraries, each a few units in the last place from the truth, and room to spare


class Operation(NamedTuple):
    meaning: Callable[..., Any]
    error: float = 0.0  # relative: how far compiled code may be from NumPy. With 0 it gives the same bits
    jumps: bool = False  # a tiny change of an operand can change the result by much


def _truth(function: Callable[..., Any]) -> Operation:
    return Operation(lambda a, b: 1.0 * function(a, b), jumps=True)


def _on_bits(function: Callable[..., Any]) -> Operation:
    return Operation(lambda a, b: 1.0 * function(np.int64(a), np.int64(b)), jumps=True)


def _look_up(table: np.ndarray, last: Any, index: Any) -> Any:
    return table[np.clip(np.nan_to_num(index), 0, len(table) - 1).astype(np.intp)]


def _search(side: Any) -> Operation:
    return Operation(
        lambda table, last, x: np.where(np.isnan(x), 0.0, np.searchsorted(table, x, side)),
        jumps=True,
    )


_ELEMENTARY = ("exp", "log", "log2", "log10", "log1p", "expm1", "sin", "cos", "tan", "sinh", "cosh", "tanh")
_INVERSES = ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")
COMPARISONS = ("lt", "le", "eq", "ne")
OPERATIONS: dict[str, Operation] = {
    "add": Operation(np.add),
    "sub": Operation(np.subtract),
    "mul": Operation(np.multiply),
    "div": Operation(np.divide),
    "neg": Operation(np.negative),
    "abs": Operation(np.abs),
    "sqrt": Operation(np.sqrt),
    "fma": Operation(lambda a, b, c: a * b + c, _FEW),  # rounded once, where the processor can
    "pow": Operation(np.power, _FEW),
    **{name: Operation(getattr(np, name), _FEW) for name in (*_ELEMENTARY, *_INVERSES)},
    **{name: Operation(np.vectorize(getattr(math, name), [float]), _FEW) for name in ("erf", "erfc")},
    **{name: Operation(getattr(np, name), jumps=True) for name in ("floor", "ceil", "trunc", "rint")},
    "fmod": Operation(np.fmod, jumps=True),
    "copysign": Operation(np.copysign, jumps=True),
    "lt": _truth(np.less),
    "le": _truth(np.less_equal),
    "eq": _truth(np.equal),
    "ne": _truth(np.not_equal),
    "and": _on_bits(np.bitwise_and),
    "or": _on_bits(np.bitwise_or),
    "xor": _on_bits(np.bitwise_xor),
    "select": Operation(lambda condition, a, b: np.where(condition != 0, a, b), jumps=True),
    "single": Operation(lambda a: np.float64(np.float32(a)), _FEW * 2**29),  # the nearest float32
    # These three take a table, its last index, and a number. An index beyond the table reads the nearest end.
    "lookup": Operation(_look_up, jumps=True),
    "count_below": _search("left"),
    "count_at_most": _search("right"),
    # The identity. It marks a value that NumPy computes in another order, and so may round otherwise.
    "near": Operation(lambda a: a, _FEW),
    # Over the population. NumPy sees one particle at a time here, and that is its own average.
    "average": Operation(lambda a: a),
}
