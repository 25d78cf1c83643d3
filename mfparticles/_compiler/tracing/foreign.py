"""Routines that are called and not traced: the inner loops of ufuncs, and helpers that Numba has compiled."""

import ctypes
import functools
import hashlib
import importlib
import math
import types
from collections.abc import Sequence

import numpy as np

from ..graph.calls import C_TYPES, Argument, CompiledRoutine, Foreign, call, output_of
from ..graph.expression import Expr, lift
from ..kernel.ufuncs import home_of, ufunc_digest
from .attempt import NotTraceable
from .special_derivatives import derivatives_of
from .values import Reachable


class _Ufunc(ctypes.Structure):
    """The start of PyUFuncObject after the object's header. These members are part of NumPy's C interface."""

    _fields_ = (
        *((name, ctypes.c_int) for name in ("nin", "nout", "nargs", "identity")),
        ("functions", ctypes.POINTER(ctypes.c_void_p)),
        ("data", ctypes.POINTER(ctypes.c_void_p)),
        ("ntypes", ctypes.c_int),
    )


class _UfuncLoop(CompiledRoutine):
    def __init__(self, ufunc: np.ufunc, inputs: str) -> None:
        self.ufunc, self.inputs, self.outputs = ufunc, inputs, ufunc.nout
        self.name = f"{ufunc.__name__}({inputs})"
        wanted = [np.dtype(C_TYPES[kind]) for kind in inputs + "d" * ufunc.nout]
        found = [i for i, loop in enumerate(ufunc.types) if list(map(np.dtype, loop.replace("->", ""))) == wanted]
        head = _Ufunc.from_address(id(ufunc) + object.__basicsize__)
        if not found or (head.nin, head.nout, head.ntypes) != (ufunc.nin, ufunc.nout, ufunc.ntypes):
            raise NotTraceable(f"{ufunc.__name__} has no form from real numbers to real numbers, so cannot be compiled")
        self.address = head.functions[found[0]]
        self.context = (head.data[found[0]] if head.data else 0) or 0

    def partials(self, node: Expr) -> Sequence[Expr | None]:
        return derivatives_of(self.ufunc, output_of(node), node, _called) or super().partials(node)

    def digest(self) -> str:
        return ufunc_digest(self.ufunc)

    def __reduce__(self) -> tuple[object, ...]:
        """Name the ufunc's library. Pickle would name the first module that has it, which may be the user's file."""
        if home := home_of(self.ufunc):
            return _library_loop, (home, self.ufunc.__name__, self.inputs)
        return _ufunc_loop, (self.ufunc, self.inputs)


def _library_loop(module: str, name: str, inputs: str) -> _UfuncLoop:
    return _ufunc_loop(getattr(importlib.import_module(module), name), inputs)


@functools.cache
def _ufunc_loop(ufunc: np.ufunc, inputs: str) -> _UfuncLoop:
    return _UfuncLoop(ufunc, inputs)


def _called(ufunc: np.ufunc, *args: Expr | float) -> list[Expr]:
    return call(_ufunc_loop(ufunc, "d" * ufunc.nin), [*map(lift, args)])


def ufunc_loop(ufunc: np.ufunc, loop: Sequence[np.dtype]) -> Foreign:
    """Return the ufunc's own compiled loop for these input types, in double precision."""
    inputs = "".join("d" if kind.kind == "f" else "q" if kind.itemsize == 8 else "i" for kind in loop[: ufunc.nin])
    return _ufunc_loop(ufunc, inputs)


class Helper(CompiledRoutine):
    """A numba.njit function, called on one particle at a time. Its last output says whether it raised."""

    gated = True

    def __init__(self, function: Reachable, arguments: tuple[Argument, ...]) -> None:
        from ..kernel.helper_contents import HelperContents
        from ..kernel.helpers import compile_loop

        self._function, self._arguments = function, arguments
        self.name = f"{function.__name__}-{_label(function.py_func, arguments)}"
        self._compiled, self.result = compile_loop(function, arguments)
        self.address = self._compiled.address or 0
        self.inputs = "d" * (1 + sum(math.prod(each.shape) for each in arguments if each.form != "table"))
        self.outputs = math.prod(self.result.shape) + 1
        self._digest = HelperContents(function).digest  # taken at once: compiled code keeps the values it captured

    def digest(self) -> str:
        return self._digest

    @functools.cached_property
    def _packed(self) -> bytes:
        from ..kernel.helper_pickles import packed

        return packed(self._function)

    def __reduce__(self) -> tuple[object, ...]:
        return _received, (self._packed, self._arguments)


@functools.lru_cache(maxsize=64)
def _received(data: bytes, arguments: tuple[Argument, ...]) -> Helper:
    from ..kernel.helper_pickles import unpacked

    return helper(unpacked(data), arguments)


@functools.lru_cache(maxsize=64)
def helper(function: Reachable, arguments: tuple[Argument, ...]) -> Helper:
    return Helper(function, arguments)


def _label(function: types.FunctionType, arguments: tuple[Argument, ...]) -> str:
    """Return a digest of a helper's code, and of the numbers and the other helpers that it names directly.

    Stored fingerprints hold this digest, so it must not change. `Helper.digest` covers all that a helper reads.
    """
    digest, seen, waiting = hashlib.sha256(repr(arguments).encode()), set(), [function]
    while waiting:
        seen.add(function := waiting.pop())
        code = function.__code__
        digest.update(code.co_code + repr(code.co_names).encode())
        named = [function.__globals__.get(name) for name in code.co_names]
        for value in (*code.co_consts, *named, *(cell.cell_contents for cell in function.__closure__ or ())):
            if isinstance(value, int | float | np.number | np.ndarray):
                digest.update(np.asarray(value, float).tobytes())
            elif isinstance(inner := getattr(value, "py_func", None), types.FunctionType) and inner not in seen:
                waiting.append(inner)
    return digest.hexdigest()[:16]
