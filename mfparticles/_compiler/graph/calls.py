"""Compiled routines from outside, such as SciPy's special functions, which a graph calls particle by particle."""

import abc
import ctypes
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._support.special import errors_ignored
from .arrays import Shape
from .expression import Expr, intern

C_TYPES = {"d": np.float64, "q": np.int64, "i": np.int32}
_Loop = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)


class Argument(NamedTuple):
    """How a helper takes or returns one value.

    form: "number", "array" or "tuple" for what is passed each time, or "table" for the fixed array in `contents`.
    """

    form: str
    dtype: str
    shape: Shape
    contents: bytes = b""


class Foreign(abc.ABC):
    """A routine with the signature of a NumPy ufunc's inner loop: void (pointers, count, strides, context).

    name: says what it computes, and is the same in every process.
    inputs: the C type of each: "d" for a double, "q" and "i" for integers of 64 and 32 bits. Outputs are doubles.
    gated: the first input says which particles to compute, since on the others the routine may hang or be unsafe.
    """

    name: str
    inputs: str
    outputs: int
    gated: bool = False
    address: int
    context: int = 0

    def digest(self) -> str:
        """Return a digest of a user's routine, whose `name` may survive an edit. A library's routine has none."""
        return ""

    @abc.abstractmethod
    def __call__(self, *values: np.ndarray) -> Sequence[np.ndarray]:
        """Compute the outputs from arrays of doubles of one length."""

    def partials(self, node: Expr) -> Sequence[Expr | None]:
        """Return formulas for the derivatives of the output `node` in each operand, with None for an unknown one."""
        return [None] * len(node.args)


class CompiledRoutine(Foreign):
    """A routine that exists only as machine code, at its `address`."""

    def __call__(self, *values: np.ndarray) -> Sequence[np.ndarray]:
        columns = [np.array(value, C_TYPES[kind]) for value, kind in zip(values, self.inputs, strict=True)]
        columns += [np.empty(len(columns[0])) for _ in range(self.outputs)]
        pointers = np.array([column.ctypes.data for column in columns], np.uintp)
        count, strides = np.array([len(columns[0])]), np.array([column.itemsize for column in columns])
        with errors_ignored():
            _Loop(self.address)(pointers.ctypes.data, count.ctypes.data, strides.ctypes.data, self.context)
        return columns[len(values) :]


def call(routine: Foreign, args: Sequence[Expr]) -> list[Expr]:
    varying = any(arg.varying for arg in args)
    return [intern("call", tuple(args), f"{routine.name}#{i}", varying, routine) for i in range(routine.outputs)]


def call_of(node: Expr) -> tuple[int, ...]:
    """Return a key that all output nodes of one call share."""
    return id(node.data), *map(id, node.args)


def output_of(node: Expr) -> int:
    return int(node.label.rpartition("#")[2])
