"""A numba.njit helper in a traced function. Its Python is traced if that can be done; if not, it is called."""

import functools
import inspect

import numpy as np

from ..graph.arrays import elementwise, entries, shaped
from ..graph.calls import Argument, call
from ..graph.expression import ONE, Expr
from .array import adopt, holds, real, unwrap, wrap
from .attempt import NotTraceable, current, is_meant, unless
from .foreign import helper
from .meanings import both, dtype_of, eq
from .number import Number, Traced
from .values import Implementation, Numeric, Reachable

_LONGEST_PASSED = 64  # entries. A longer array of constants is compiled into the call, and not copied for each particle


class Untraceable(BaseException):
    """A signal to start the trace again and call this helper's compiled code. No `except Exception` catches it."""

    def __init__(self, function: Reachable) -> None:
        self.function = function


class DrawsRandom(NotTraceable):
    """A function draws random numbers. This refusal stands even for a helper that could be called compiled."""


def traced_helper(function: Reachable, source: Implementation) -> Implementation:
    """Return a stand-in that runs `source`, the helper's rebound Python, and raises `Untraceable` if that fails."""

    def stand_in(*args: Numeric, **options: Numeric) -> Numeric:
        refusals = current().refusals
        before = len(refusals)
        try:
            return source(*args, **options)
        except Exception as error:
            if any(isinstance(each, DrawsRandom) for each in refusals) or (is_meant(error) and len(refusals) == before):
                raise
        raise Untraceable(function)

    return stand_in


def _described(value: Numeric) -> tuple[Argument, list[Expr]]:
    if isinstance(value, np.ndarray) and value.size > _LONGEST_PASSED and not holds(value, Number):
        table = real(value)
        return Argument("table", table.dtype.name, table.shape, table.tobytes()), []
    nodes, kind = unwrap(value)
    form = "tuple" if isinstance(value, tuple) else "array" if nodes.ndim else "number"
    return Argument(form, dtype_of(kind).name, nodes.shape), entries(nodes)


def called_helper(function: Reachable, *args: Numeric, **options: Numeric) -> Numeric:
    bound = inspect.signature(function.py_func).bind(*args, **options)
    bound.apply_defaults()
    if not holds(bound.args, Traced):
        return adopt(function(*real(bound.args)))
    arguments, inputs = zip(*map(_described, bound.args), strict=True)
    try:
        routine = helper(function, arguments)
    except Exception as error:
        lines = [line.strip() for line in str(error).splitlines() if line.strip() and not line.startswith("Failed in")]
        writes = "a helper that is called may not write into its arguments" * ("setitem(readonly" in str(error))
        cause = writes or f"{type(error).__name__}: {''.join(lines[:1]):.120}"
        raise NotTraceable(f"{function.__name__} can be neither traced nor called on one particle ({cause})") from None
    # The first input is 1 for particles that reach this call. The others are skipped, as a loop might not end on them.
    sides = (condition if taken else eq(condition, 0) for condition, taken in current().taken.items())
    *values, raised = call(routine, [functools.reduce(both, sides, ONE), *(node for part in inputs for node in part)])
    failure = ArithmeticError(f"the helper {function.__name__} raised an exception")
    nodes = elementwise(lambda node: unless(raised, failure, node), shaped(values, routine.result.shape))
    kinds = [np.dtype(name) for name in routine.result.dtype.split()]
    return tuple(map(wrap, entries(nodes), kinds)) if routine.result.form == "tuple" else wrap(nodes, kinds[0])
