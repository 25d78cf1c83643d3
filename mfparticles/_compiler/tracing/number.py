"""The number that a traced function is given in place of a real one."""

import numbers
import struct
import sys
import warnings
from typing import NoReturn

import numpy as np

from ..graph.expression import Expr, apply, lift, select
from . import meanings
from .attempt import NotTraceable, current, decide, is_users
from .meanings import BOOL, FLOAT, Kind
from .values import Implementation, Numeric, Reachable

# A plain array that was assigned a traced value is filled with this NaN, whose bits tell it from any other.
_LOST_BITS = struct.pack("Q", 0x7FF8_0000_1057_1057)
LOST: float = struct.unpack("d", _LOST_BITS)[0]


class Traced:
    """The base of traced values. NumPy's calls on them go to two hooks, which `ufuncs` and `dispatch` install."""

    __slots__ = ()
    on_ufunc: Implementation
    on_function: Implementation

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Numeric, **options: Numeric) -> Numeric:
        return Traced.on_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Implementation, types: object, args: Numeric, options: Numeric) -> Numeric:
        return Traced.on_function(function, args, options)


def kind_of(value: Numeric) -> Kind | None:
    """Return the dtype or the Python type of one real number, or None if `value` is anything else."""
    sort = type(value)
    if sort is Number:
        return value.kind
    if sort is float or sort is int or sort is bool:
        return sort
    if isinstance(value, np.generic):
        return value.dtype if value.dtype.kind in "fiub" else None
    return int if isinstance(value, int) else float if isinstance(value, numbers.Real) else None


def node_of(value: Numeric) -> Expr:
    if type(value) is Number:
        return value.node
    if kind_of(value) is None:
        raise NotTraceable(f"expected a real number, found {type(value).__name__}")
    if value != value and struct.pack("d", value)[:4] == _LOST_BITS[:4]:
        raise NotTraceable(
            "a varying value was written into a plain array, which cannot hold it, and the array is read again; "
            "make that array in the function with np.zeros or np.array, or return the value"
        )
    return lift(float(value))


def number(node: Expr, kind: Kind) -> Numeric:
    """Return `node` as a `Number` of this kind, or as a plain number if it is a constant."""
    if node.op != "const":
        return Number(node, kind)
    return kind(node.value) if type(kind) is type else kind.type(node.value)


def operate(ufunc: np.ufunc, *operands: Numeric) -> Numeric:
    """Apply an operator, by Python's rules if all operands are Python's own numbers, and by NumPy's if not."""
    kinds = [kind_of(operand) for operand in operands]
    if any(kind is None for kind in kinds):
        arrays = any(isinstance(operand, np.ndarray | list | tuple) for operand in operands)
        if any(isinstance(operand, complex) for operand in operands):
            raise NotTraceable("complex numbers cannot be compiled; write the real and imaginary parts apart")
        return Traced.on_ufunc(ufunc, "__call__", operands, {}) if arrays else NotImplemented
    args = map(node_of, operands)
    if all(type(kind) is type for kind in kinds):
        nodes, kind = meanings.compute_in_python(ufunc, kinds, *args)
    else:
        loop = meanings.loop_of(ufunc, *kinds)
        nodes, kind = meanings.compute(ufunc, loop, *args), loop[-1]
        if ufunc is np.add and kind is BOOL and is_users(sys._getframe(2)):
            reason = "the sum of two of NumPy's truth values is their logical or; to count them, write 1 * a + b"
            warnings.warn(reason, stacklevel=3)
    return number(nodes[0], kind) if len(nodes) == 1 else tuple(number(node, kind) for node in nodes)


def _operator(ufunc: np.ufunc, op: str | None = None, *, reflected: bool = False) -> Implementation:
    """Return the method for a binary operator. On floats it applies `op` directly, for speed: every run traces."""

    def method(self: "Number", other: Numeric) -> Numeric:
        kind, sort = self.kind, type(other)
        if op and (kind is FLOAT or kind is float) and (op != "div" or not current().catches):
            node = None
            if sort is Number and (other.kind is FLOAT or other.kind is float):
                node, kind = other.node, FLOAT if other.kind is FLOAT else kind
            elif (sort is float or sort is int) and other == other:
                node = lift(other)
            if node is not None:
                return number(apply(op, node, self.node) if reflected else apply(op, self.node, node), kind)
        return operate(ufunc, other, self) if reflected else operate(ufunc, self, other)

    return method


def _both_ways(ufunc: np.ufunc, op: str | None = None) -> tuple[Implementation, Implementation]:
    return _operator(ufunc, op), _operator(ufunc, op, reflected=True)


def _as_in_numpy(function: Reachable) -> Implementation:
    return lambda *args, **options: function(*args, **options)


class Number(Traced):
    """A node, and the kind of number that it stands for. It answers isinstance() as that kind does."""

    __slots__ = ("kind", "node")
    shape, ndim, size, imag = (), 0, 1, 0.0

    def __init__(self, node: Expr, kind: Kind) -> None:
        self.node, self.kind = node, kind

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return self.kind if type(self.kind) is type else self.kind.type  # type: ignore[no-any-return]

    @property
    def dtype(self) -> np.dtype:
        return meanings.dtype_of(self.kind)

    __add__, __radd__ = _both_ways(np.add, "add")
    __sub__, __rsub__ = _both_ways(np.subtract, "sub")
    __mul__, __rmul__ = _both_ways(np.multiply, "mul")
    __truediv__, __rtruediv__ = _both_ways(np.divide, "div")
    __floordiv__, __rfloordiv__ = _both_ways(np.floor_divide)
    __mod__, __rmod__ = _both_ways(np.remainder)
    __divmod__, __rdivmod__ = _both_ways(np.divmod)
    __pow__, __rpow__ = _both_ways(np.power)
    __and__, __rand__ = _both_ways(np.bitwise_and)
    __or__, __ror__ = _both_ways(np.bitwise_or)
    __xor__, __rxor__ = _both_ways(np.bitwise_xor)
    __lshift__, __rlshift__ = _both_ways(np.left_shift)
    __rshift__, __rrshift__ = _both_ways(np.right_shift)
    __lt__, __gt__ = _both_ways(np.less)
    __le__, __ge__ = _both_ways(np.less_equal)
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)
    clip, round, sum, prod, min, max, any, all = map(
        _as_in_numpy, (np.clip, np.round, np.sum, np.prod, np.min, np.max, np.any, np.all)
    )
    mean, var, std, squeeze, ravel = map(_as_in_numpy, (np.mean, np.var, np.std, np.squeeze, np.ravel))

    def __neg__(self) -> Numeric:
        if self.kind is FLOAT or self.kind is float:
            return Number(apply("neg", self.node), self.kind)
        return operate(np.negative, self)

    def __abs__(self) -> Numeric:
        return operate(np.absolute, self)

    def __invert__(self) -> Numeric:
        return operate(np.invert, self)

    def __pos__(self) -> "Number":
        return self

    copy = conjugate = __copy__ = __pos__
    real = T = property(__pos__)

    def __deepcopy__(self, memo: object) -> "Number":
        return self

    def reshape(self, *shape: Numeric) -> Numeric:
        return np.full_like(self, self, shape=np.empty(()).reshape(*shape).shape)

    def astype(self, kind: Numeric) -> Numeric:
        return self.converted(np.dtype(kind))

    def converted(self, kind: Kind) -> Numeric:
        return number(meanings.cast(self.node, self.kind, kind), kind)

    def item(self) -> Numeric:
        return self.converted({"f": float, "b": bool}.get(self.dtype.kind, int))

    def is_integer(self) -> Numeric:
        return operate(np.equal, np.remainder(self, 1), 0).item()

    def _rounded(self, op: str) -> Numeric:
        return number(meanings.whole(apply(op, self.node)), int)

    def __floor__(self) -> Numeric:
        return self._rounded("floor")

    def __ceil__(self) -> Numeric:
        return self._rounded("ceil")

    def __trunc__(self) -> Numeric:
        return self._rounded("trunc")

    def __round__(self, digits: int | None = None) -> Numeric:
        if digits is None:
            return self._rounded("rint")
        if self.kind is not float or not 0 <= digits <= sys.float_info.dig:
            rounded = np.round(self, digits)
            return rounded.item() if type(self.kind) is type else rounded
        # Python rounds the exact product, and not its double. So the product's rounding error settles an apparent tie.
        scaled = apply("mul", self.node, 10.0**digits)
        lost = apply("fma", self.node, 10.0**digits, -scaled)
        tie = meanings.both(abs(apply("sub", scaled, apply("trunc", scaled))) == 0.5, lost != 0)
        nearest = apply("rint", select(tie, apply("add", scaled, apply("copysign", 0.25, lost)), scaled))
        return Number(select(abs(scaled) < 2.0**52, apply("div", nearest, 10.0**digits), self.node), float)

    def __bool__(self) -> bool:
        return decide(self.node != 0)

    def __repr__(self) -> str:
        return "<varying>"

    def __format__(self, specification: str) -> str:
        return repr(self)

    def __float__(self) -> NoReturn:
        raise NotTraceable(
            "this needs a plain number, but the value varies; use arithmetic, math, numpy or scipy.special, "
            "or move the step into a numba.njit helper"
        )

    __int__ = __complex__ = __float__

    def __index__(self) -> NoReturn:
        raise NotTraceable(
            "a loop count, a size or a slice must be a fixed whole number, not a parameter or a state; "
            "to look up a table, index np.array(table)"
        )

    def __hash__(self) -> NoReturn:
        raise NotTraceable(
            "a set, a dictionary or a cache cannot look up a value that varies; compare with == or `in (a, b)`, "
            "or index an array"
        )

    def __getitem__(self, index: Numeric) -> Numeric:
        if all(part is None or part is ... for part in (index if type(index) is tuple else (index,))):
            return self.reshape(np.empty(())[index].shape)
        raise IndexError("this value is one number and cannot be indexed; for vectors set the model's dimension")

    def __iter__(self) -> NoReturn:
        raise TypeError("this value is one number and cannot be iterated over; for vectors set the model's dimension")

    def __getattr__(self, name: str) -> Numeric:
        """Offer NumPy's ufuncs as methods: on an array of objects, np.exp calls each entry's `exp`, and so on."""
        ufunc = getattr(np, name, None) if name[0] != "_" else None
        if not isinstance(ufunc, np.ufunc):
            raise AttributeError(f"a number that varies has no attribute {name!r}")
        return lambda *others: ufunc(self, *others)
