"""Wrap a numba.njit function as a loop that kernels can call: see `Foreign` for its signature."""

import math
from collections.abc import Sequence

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature
from numba.np.numpy_support import as_dtype

from ..graph.calls import Argument
from ..machine import jit

# Column 0 says which particles to compute. Arrays are passed read-only, since a write into one would be lost.
_LOOP = """
def guarded(columns, i):
    result = function({arguments})
    {check}
    {stores}

def loop(columns, count, strides, context):
    for i in range(count[0]):
        for j in range({first}, {last} + 1):
            columns[j][i] = 0.0
        if columns[0][i] != 0:
            try:
                guarded(columns, i)
            except Exception:
                columns[{last}][i] = 1.0
"""


@numba.extending.intrinsic
def _read_only(typing: object, array: types.Array) -> tuple[Signature, object]:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
        context.nrt.incref(builder, signature.return_type, values[0])
        return values[0]

    return array.copy(readonly=True)(array), emit


def _example(argument: Argument) -> object:
    if argument.form == "table":
        return np.frombuffer(argument.contents, argument.dtype).reshape(argument.shape)
    ones = np.ones(argument.shape, argument.dtype)
    ones.flags.writeable = False
    return ones if argument.form == "array" else tuple(ones) if argument.form == "tuple" else ones[()]


def _result(function: Dispatcher, examples: Sequence[object]) -> Argument:
    """Return the form of the function's result. Numba's types give all but an array's shape, which one call shows."""
    kinds = tuple(map(numba.typeof, examples))
    kind = function.typingctx.resolve_function_type(numba.typeof(function), kinds, {}).return_type
    if isinstance(kind, types.Array):
        return Argument("array", as_dtype(kind.dtype).name, function(*examples).shape)
    if isinstance(kind, types.BaseTuple):
        return Argument("tuple", " ".join(as_dtype(part).name for part in kind), (len(kind),))
    return Argument("number", as_dtype(kind).name, ())


def _spelled(argument: Argument, first: int) -> str:
    """Return the source text of an argument whose numbers start in column `first`."""
    count = math.prod(argument.shape)
    items = "".join(f"np.{argument.dtype}(columns[{first + j}][i]), " for j in range(count)).replace("bool(", "bool_(")
    return {
        "number": items.removesuffix(", "),
        "tuple": f"({items})",
        "array": f"read_only(np.array([{items}]).reshape({argument.shape}))",
    }[argument.form]


def compile_loop(function: Dispatcher, arguments: Sequence[Argument]) -> tuple[CFunc, Argument]:
    """Return the compiled loop, which has an `address`, and the form of the function's result."""
    examples, texts, first = list(map(_example, arguments)), [], 1
    for position, argument in enumerate(arguments):
        texts.append(_spelled(argument, first) if argument.form != "table" else f"table_{position}")
        first += math.prod(argument.shape) * (argument.form != "table")
    with jit.lock:
        result = _result(function, examples)
        indices = [f"[{', '.join(map(str, index))}]" if index else "" for index in np.ndindex(result.shape)]
        source = _LOOP.format(
            arguments=", ".join(texts),
            check=f"assert result.shape == {result.shape}" if result.form == "array" else "",
            stores="; ".join(f"columns[{first + j}][i] = result{index}" for j, index in enumerate(indices)),
            first=first,
            last=first + len(indices),
        )
        names = {"np": np, "function": function, "read_only": _read_only}
        names |= {f"table_{position}": example for position, example in enumerate(examples)}
        exec(source, names)
        names["guarded"] = numba.njit(names["guarded"])
        integers = types.CPointer(types.int64)
        signature = types.void(types.CPointer(types.CPointer(types.float64)), integers, integers, types.voidptr)
        return numba.cfunc(signature)(names["loop"]), result
