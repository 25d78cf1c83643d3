"""The ufuncs of NumPy and SciPy that a graph calls, by name. A file can name no other compiled code."""

import importlib

import numpy as np

from ..._compiler.graph.calls import Foreign
from ..._compiler.graph.expression import Expr
from ..._compiler.tracing.foreign import ufunc_loop
from ..._support.errors import InputError

_MODULES = ("numpy", "scipy.special", "scipy.special._ufuncs")
_TYPES: dict[str, np.dtype] = {"d": np.dtype("float64"), "q": np.dtype("int64"), "i": np.dtype("int32")}


def routine_named(name: str, inputs: str) -> Foreign:
    """Return the ufunc's loop for the types whose letters are `inputs`. An unknown name raises a KeyError."""
    ufunc = _found(name)[1]
    if len(inputs) != ufunc.nin:
        raise InputError(f"{name} takes {ufunc.nin} operands, not {len(inputs)}")
    return ufunc_loop(ufunc, [_TYPES[letter] for letter in inputs])


def ufunc_of(node: Expr) -> tuple[str, str]:
    """Return the module and the name of the ufunc that `node` calls, or refuse any other compiled function."""
    name = node.data.name.partition("(")[0]
    try:
        if routine_named(name, node.data.inputs) is node.data:
            return _found(name)[0], name
    except (KeyError, TypeError, InputError):
        pass
    raise InputError(
        f"this policy calls the compiled function {name.partition('-')[0]}, and a file holds no code: "
        "write that part with NumPy or scipy.special, or keep the policy's parameters and its source"
    )


def _found(name: str) -> tuple[str, np.ufunc]:
    for module in _MODULES:
        if isinstance(ufunc := vars(importlib.import_module(module)).get(name), np.ufunc):
            return module, ufunc
    raise KeyError(f"function {name:.40}")
