"""What code under Numba needs to work with addresses: calls, atomic counters, copies and views."""

from collections.abc import Callable

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.extending import intrinsic

# Numba calls an intrinsic once with its arguments' types, and then what that returns with their values.
Emit = Callable[[BaseContext, ir.IRBuilder, object, tuple[ir.Value, ...]], ir.Value]
Intrinsic = tuple[object, Emit]


class _Callee(ir.FormattedConstant):
    """A pointer with the type of the function behind it, which an opaque pointer lacks and a call needs."""

    function_type: ir.FunctionType | None = None


@intrinsic
def call(typing: object, function: types.Type, arguments: types.BaseTuple) -> Intrinsic:
    """Call a function whose arguments are all integers or addresses."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: object, values: tuple[ir.Value, ...]) -> ir.Value:
        words = [builder.extract_value(values[1], i) for i in range(len(arguments))]
        callee = _Callee(ir.PointerType(), builder.inttoptr(values[0], ir.PointerType()).get_reference())
        callee.function_type = ir.FunctionType(ir.VoidType(), [word.type for word in words])
        builder.call(callee, words)
        return context.get_dummy_value()

    return types.void(types.int64, arguments), emit


@intrinsic
def fetch_add(typing: object, address: types.Type, amount: types.Type) -> Intrinsic:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: object, values: tuple[ir.Value, ...]) -> ir.Value:
        return builder.atomic_rmw("add", builder.inttoptr(values[0], ir.PointerType()), values[1], "seq_cst")

    return types.int64(types.int64, types.int64), emit


@intrinsic
def read(typing: object, address: types.Type) -> Intrinsic:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: object, values: tuple[ir.Value, ...]) -> ir.Value:
        return builder.load_atomic(builder.inttoptr(values[0], ir.PointerType()), "acquire", 8, typ=values[0].type)

    return types.int64(types.int64), emit


@intrinsic
def copy(typing: object, target: types.Type, source: types.Type, count: types.Type) -> Intrinsic:
    """Copy `count` doubles from the address `source` to the address `target`."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: object, values: tuple[ir.Value, ...]) -> ir.Value:
        pointers = (builder.inttoptr(value, cgutils.voidptr_t) for value in values[:2])
        cgutils.raw_memcpy(builder, *pointers, values[2], 8)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64), emit


@intrinsic
def _pointer(typing: object, address: types.Type, kind: types.NumberClass) -> Intrinsic:
    result = types.CPointer(kind.dtype)

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: object, values: tuple[ir.Value, ...]) -> ir.Value:
        return builder.inttoptr(values[0], context.get_value_type(result))

    return result(types.int64, kind), emit


OPTIONS = {"_nrt": False, "error_model": "numpy"}
inner = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)
inner_allocating = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy")


@inner
def at(array: np.ndarray, index: int) -> np.int64:
    return np.int64(array.ctypes.data) + index * array.itemsize


@inner_allocating
def view(address: int, shape: int | tuple[int, ...], kind: type) -> np.ndarray:
    return numba.carray(_pointer(address, kind), shape)  # type: ignore[no-any-return]
