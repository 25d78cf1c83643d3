"""Route a call of a NumPy or SciPy function: to the library for plain numbers, and to the tracer for traced ones."""

import functools
import inspect
from collections.abc import Sequence

import numpy as np

from ..graph.arrays import entries, plain
from . import matrices, searching  # noqa: F401  (they add to FUNCTIONS)
from .array import Array, adopt, converted, holds, unwrap, write
from .attempt import NotTraceable, reworded
from .functions import FUNCTIONS, about
from .number import Number, Traced, kind_of
from .special import formula_for, on_constants
from .ufuncs import ABSENT, apply_ufunc
from .values import Implementation, Numeric, Reachable

# These return a view of their first argument or write into it, so a copy in plain numbers would not do.
_SHARING = {
    *(np.asarray, np.asanyarray, np.ascontiguousarray, np.reshape, np.ravel, np.squeeze, np.expand_dims, np.transpose),
    *(np.swapaxes, np.moveaxis, np.flip, np.flipud, np.fliplr, np.atleast_1d, np.atleast_2d, np.split, np.array_split),
    *(np.fill_diagonal, np.copyto, np.put, np.putmask, np.place),
}
_INITIALISED: dict[Reachable, Reachable] = {np.empty: np.zeros, np.empty_like: np.zeros_like}  # so two traces agree


def apply_function(function: Implementation, args: Sequence[Numeric], options: dict[str, Numeric]) -> Numeric:
    options = {key: item for key, item in options.items() if item is not ABSENT}
    if (out := options.pop("out", None)) is not None:
        return write(out, apply_function(function, args, options))
    shares = function in _SHARING and bool(args) and type(args[0]) is Array
    if not (shares or function is np.fromiter or holds([args, list(options.values())], Number)):
        return on_constants(_INITIALISED.get(function, function), args, options)
    own = FUNCTIONS.get(function) or formula_for(function)
    if own is None:
        return _on_objects(function, args, options)
    try:
        _signature(own).bind(*args, **options)
    except TypeError as error:
        raise NotTraceable(f"{function.__name__} cannot be compiled with these arguments: {error}") from None
    return own(*args, **options)


Traced.on_function = apply_function
_signature = functools.lru_cache(maxsize=256)(inspect.signature)


def _on_objects(function: Implementation, args: Sequence[Numeric], options: dict[str, Numeric]) -> Numeric:
    """Run the library's own code on arrays of objects. That works if it only moves, adds and multiplies entries."""
    options = dict(options)
    dtype = options.pop("dtype", None)
    of_arrays = hasattr(function, "_implementation")
    given = [adopt(plain([arg])).reshape(()) if type(arg) is Number and of_arrays else arg for arg in args]
    with reworded(f"{function.__name__} cannot be compiled for values that vary; write it out, or use numba.njit"):
        result = getattr(function, "_implementation", function)(*given, **options)
    inputs = {node for arg in _numeric(args) for node in entries(unwrap(arg)[0])}

    def finished(part: Numeric) -> Numeric:
        if isinstance(part, list | tuple):
            return type(part)(map(finished, part)) if type(part) in (list, tuple) else part
        if not holds(part, Traced):
            return adopt(part)
        if type(part) is not Number:
            part = adopt(np.asarray(part))  # take the kind from the entries, not from the first argument
        moved = all(node.op == "const" or node in inputs for node in entries(unwrap(part)[0]))
        part = part if moved else about(part)
        return part if dtype is None else converted(part, np.dtype(dtype))

    return finished(result)


def _numeric(values: Sequence[Numeric]) -> list[Numeric]:
    nested = [_numeric(value) for value in values if isinstance(value, list | tuple)]
    direct = [value for value in values if kind_of(value) is not None or type(value) is Array]
    return direct + [value for group in nested for value in group]


class LibraryFunction:
    """A stand-in for a function of NumPy or SciPy, which by itself would miss traced values inside a list."""

    def __init__(self, function: Implementation) -> None:
        self._function = function

    def __call__(self, *args: Numeric, **options: Numeric) -> Numeric:
        if isinstance(self._function, np.ufunc):
            return apply_ufunc(self._function, "__call__", args, options)
        return apply_function(self._function, args, options)

    def __getattr__(self, name: str) -> Numeric:
        if not isinstance(self._function, np.ufunc) or name not in ("reduce", "accumulate", "outer", "at"):
            return getattr(self._function, name)
        return lambda *args, **options: apply_ufunc(self._function, name, args, options)  # type: ignore[arg-type]
