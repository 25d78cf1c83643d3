"""NumPy's ufuncs on nodes, with NumPy's rules for types, rounding, zeros and NaNs.

Every value is held as a double. Its *kind* says what it stands for: a dtype, or Python's float, int or bool.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..graph.calls import call
from ..graph.expression import ONE, ZERO, Expr, apply, lift, power, select
from ..graph.operations import OPERATIONS, RESCALING
from .attempt import NotTraceable, raise_if, unless
from .foreign import ufunc_loop

Kind: TypeAlias = Any
FLOAT, SINGLE, INTEGER, BOOL = (np.dtype(name) for name in ("float64", "float32", "int64", "bool"))
_OF_PYTHON = {float: FLOAT, int: INTEGER, bool: BOOL}
_EXACT_INTEGERS = 2.0**53  # beyond it, a double skips whole numbers

add, sub, mul, div, neg, size = (functools.partial(apply, op) for op in ("add", "sub", "mul", "div", "neg", "abs"))
lt, le, eq, ne, near = (functools.partial(apply, op) for op in ("lt", "le", "eq", "ne", "near"))
floor, trunc, copysign = (functools.partial(apply, op) for op in ("floor", "trunc", "copysign"))


def dtype_of(kind: Kind) -> np.dtype:
    return _OF_PYTHON[kind] if type(kind) is type else kind  # type: ignore[no-any-return]


def is_nan(x: Expr) -> Expr:
    return ne(x, x) if x.bound == math.inf else ZERO


def is_finite(x: Expr) -> Expr:
    return lt(size(x), math.inf) if x.bound == math.inf else ONE


def both(a: Expr, b: Expr) -> Expr:
    return select(a, ne(b, 0), 0)


def either(a: Expr, b: Expr) -> Expr:
    return select(a, 1, ne(b, 0))


def maximum(a: Expr, b: Expr) -> Expr:
    return select(is_nan(a), a, select(lt(b, a), a, b))


def minimum(a: Expr, b: Expr) -> Expr:
    return select(is_nan(a), a, select(lt(a, b), a, b))


def whole(x: Expr) -> Expr:
    """Convert a rounded float to an integer: a NaN or an infinity raises, and adding 0 removes the sign of a zero."""
    return add(unless(eq(is_finite(x), 0), ValueError("cannot convert a NaN or an infinity to an integer"), x), 0)


def cast(x: Expr, source: Kind, target: Kind) -> Expr:
    old, new = dtype_of(source), dtype_of(target)
    if old == new:
        return x
    if new.kind in "iu":
        return _fitted(whole(trunc(x)) if old.kind == "f" else x, new) if new != INTEGER or old.kind == "f" else x
    return _fitted(x, new)


def _fitted(x: Expr, dtype: np.dtype) -> Expr:
    """Convert a double to the value that `dtype` would hold, with its rounding or its wrap-around."""
    if dtype == FLOAT:
        return x
    if dtype == BOOL:
        return ne(x, 0)
    if dtype == SINGLE:
        return apply("single", x)
    if dtype.kind not in "iu":
        raise NotTraceable(f"this makes a value of type {dtype}, which cannot be compiled; convert with float() first")
    low = 0 if dtype.kind == "u" else -(2 ** (8 * dtype.itemsize - 1))
    if dtype.itemsize < 8:
        return add(_remainder(sub(x, low), lift(2 ** (8 * dtype.itemsize))), low)
    return add(x, 0) if low else unless(lt(x, 0), OverflowError("an unsigned integer is negative"), add(x, 0))


def _countable(x: Expr) -> Expr:
    beyond = le(_EXACT_INTEGERS, size(x)) if x.bound >= _EXACT_INTEGERS else ZERO
    return unless(beyond, OverflowError("an integer is beyond 2**53, where compiled code would lose digits"), x)


def _other_sign(rest: Expr, b: Expr) -> Expr:
    return select(lt(b, 0), lt(0, rest), lt(rest, 0))


def _remainder(a: Expr, b: Expr) -> Expr:
    rest = apply("fmod", a, b)
    return select(eq(rest, 0), copysign(0, b), select(_other_sign(rest, b), add(rest, b), rest))


def _floor_divide(a: Expr, b: Expr) -> Expr:
    """Return (a - remainder) / b, rounded, as NumPy does. floor(a / b) can differ: 1 // 0.1 is 9."""
    rest = apply("fmod", a, b)
    quotient = sub(div(sub(a, rest), b), _other_sign(rest, b))
    rounded = add(floor(quotient), lt(0.5, sub(quotient, floor(quotient))))
    return select(eq(b, 0), div(a, b), select(eq(quotient, 0), copysign(0, div(a, b)), rounded))


def _power(a: Expr, b: Expr) -> Expr:
    if b.op == "const" and (abs(b.value) % 1 == 0.5 and b.value != 0.5):  # at -0.0 and -inf, sqrt and pow differ
        return near(power(add(a, 0), b)) if a.bound < math.inf else apply("pow", a, b)
    return power(a, b) if b.op != "const" or b.value in (-1, 0, 0.5, 1, 2) else near(power(a, b))


def _hypot(a: Expr, b: Expr) -> Expr:
    """Return sqrt(a^2 + b^2), scaled by an exact power of two where the squares would overflow or underflow."""
    extent = add(size(a), size(b))
    scale = select(lt(2.0**500, extent), 1 / RESCALING, select(lt(extent, 2.0**-500), RESCALING, 1))
    x, y = mul(a, scale), mul(b, scale)
    root = div(apply("sqrt", add(mul(x, x), mul(y, y))), scale)
    return select(either(eq(size(a), math.inf), eq(size(b), math.inf)), math.inf, near(root))


def _cube_root(x: Expr) -> Expr:
    """Return the cube root. The exponent 1 / 3 is rounded, so one step of Newton's method corrects the power."""
    y = copysign(apply("pow", size(x), 1 / 3), x)
    return select(both(is_finite(x), x), near(sub(y, div(sub(y, div(x, mul(y, y))), 3))), x)


def _log_add_exp(a: Expr, b: Expr) -> Expr:
    usual = add(maximum(a, b), apply("log1p", apply("exp", neg(size(sub(a, b))))))
    return select(eq(a, b), add(a, math.log(2)), usual)


def _with_sign(x: Expr, sign: Expr) -> Expr:
    error = ValueError("the sign of a NaN is asked for, which differs between processors")
    return unless(is_nan(sign), error, copysign(x, sign))


Meaning = Callable[..., Expr | Sequence[Expr]]
_OF_FLOATS: dict[str, Meaning] = {
    **{f"arc{name}": functools.partial(apply, f"a{name}") for name in ("sin", "cos", "tan", "tan2")},
    **{f"arc{name}": functools.partial(apply, f"a{name}") for name in ("sinh", "cosh", "tanh")},
    **dict.fromkeys(("positive", "conjugate"), lift),
    **dict.fromkeys(("absolute", "fabs"), size),
    **dict.fromkeys(("power", "float_power"), _power),
    **dict.fromkeys(("degrees", "rad2deg"), lambda x: near(mul(x, 180 / math.pi))),
    **dict.fromkeys(("radians", "deg2rad"), lambda x: near(mul(x, math.pi / 180))),
    "subtract": sub,
    "multiply": mul,
    "divide": div,
    "negative": neg,
    "square": lambda x: mul(x, x),
    "reciprocal": lambda x: div(1, x),
    "remainder": _remainder,
    "floor_divide": _floor_divide,
    "divmod": lambda a, b: (_floor_divide(a, b), _remainder(a, b)),
    "modf": lambda x: (copysign(select(eq(size(x), math.inf), 0, sub(x, trunc(x))), x), trunc(x)),
    "less": lt,
    "less_equal": le,
    "greater": lambda a, b: lt(b, a),
    "greater_equal": lambda a, b: le(b, a),
    "equal": eq,
    "not_equal": ne,
    "maximum": maximum,
    "minimum": minimum,
    "fmax": lambda a, b: select(is_nan(b), a, select(le(b, a), a, b)),
    "fmin": lambda a, b: select(is_nan(b), a, select(le(a, b), a, b)),
    "clip": lambda x, low, high: minimum(high, maximum(low, x)),
    "sign": lambda x: select(is_nan(x), x, sub(lt(0, x), lt(x, 0))),
    "copysign": _with_sign,
    "signbit": lambda x: lt(_with_sign(ONE, x), 0),
    "heaviside": lambda x, middle: select(is_nan(x), x, select(eq(x, 0), middle, lt(0, x))),
    "isnan": is_nan,
    "isinf": lambda x: eq(size(x), math.inf),
    "isfinite": is_finite,
    "logical_and": both,
    "logical_or": either,
    "logical_xor": lambda a, b: ne(ne(a, 0), ne(b, 0)),
    "logical_not": lambda x: eq(x, 0),
    "exp2": lambda x: apply("pow", 2, x),
    "cbrt": _cube_root,
    "hypot": _hypot,
    "logaddexp": _log_add_exp,
    "expit": lambda x: div(1, add(1, apply("exp", neg(x)))),
    "ndtr": lambda x: mul(0.5, apply("erfc", mul(x, -math.sqrt(0.5)))),
}


def _by_nonzero(meaning: Callable[[Expr, Expr], Expr]) -> Meaning:
    return lambda a, b: select(eq(b, 0), 0, meaning(a, b))


def _whole_power(a: Expr, b: Expr) -> Expr:
    return _countable(unless(lt(b, 0), ValueError("an integer to a negative integer power"), power(a, b)))


def _on_bits(op: str) -> Meaning:
    return lambda a, b: apply(op, _countable(a), _countable(b))


def _shift(a: Expr, bits: Expr, scale: Callable[[Expr, Expr], Expr]) -> Expr:
    return _countable(floor(unless(lt(bits, 0), ValueError("negative shift count"), scale(a, apply("pow", 2, bits)))))


_OF_INTEGERS: dict[str, Meaning] = {
    **dict.fromkeys(("floor", "ceil", "trunc"), lift),
    **{f"bitwise_{op}": _on_bits(op) for op in ("and", "or", "xor")},
    "add": lambda a, b: _countable(add(a, b)),
    "subtract": lambda a, b: _countable(sub(a, b)),
    "multiply": lambda a, b: _countable(mul(a, b)),
    "square": lambda x: _countable(mul(x, x)),
    "power": _whole_power,
    "reciprocal": lambda x: whole(trunc(div(1, x))),
    "remainder": _by_nonzero(_remainder),
    "floor_divide": _by_nonzero(lambda a, b: _floor_divide(_countable(a), b)),
    "fmod": _by_nonzero(functools.partial(apply, "fmod")),
    "divmod": lambda a, b: [select(eq(b, 0), 0, part(a, b)) for part in (_floor_divide, _remainder)],
    "invert": lambda x: _countable(sub(-1, x)),
    "left_shift": lambda a, bits: _shift(a, bits, mul),
    "right_shift": lambda a, bits: _shift(a, bits, div),
}
_OF_MASKS: dict[str, Meaning] = {
    **dict.fromkeys(("add", "bitwise_or"), either),
    **dict.fromkeys(("multiply", "bitwise_and"), both),
    "bitwise_xor": ne,
    "invert": lambda x: eq(x, 0),
}
_DIVISIONS = (np.divide, np.floor_divide, np.remainder, np.divmod)


@functools.lru_cache(maxsize=None, typed=True)
def loop_of(ufunc: np.ufunc, *kinds: Kind) -> tuple[np.dtype, ...]:
    """Return the types in which NumPy computes `ufunc`: those of the inputs, then those of the outputs."""
    if all(type(kind) is type for kind in kinds):
        kinds = tuple(map(dtype_of, kinds))
    if ufunc in (np.subtract, np.negative) and all(dtype_of(kind) == BOOL for kind in kinds):
        kinds = (INTEGER,) * len(kinds)  # NumPy refuses to subtract truth values; Python treats them as integers
    try:
        return ufunc.resolve_dtypes((*(BOOL if kind is bool else kind for kind in kinds), *[None] * ufunc.nout))
    except TypeError:
        names = " and ".join(str(dtype_of(kind)) for kind in kinds)
        raise TypeError(f"NumPy's {ufunc.__name__} does not take {names}") from None


def compute(ufunc: np.ufunc, loop: Sequence[np.dtype], *args: Expr) -> list[Expr]:
    """Return the nodes of the outputs of `ufunc`, with the types of `loop`."""
    name, letter = ufunc.__name__, loop[0].kind
    args = tuple(apply("single", arg) if dtype == SINGLE else arg for arg, dtype in zip(args, loop, strict=False))
    special = _OF_MASKS if letter == "b" else _OF_INTEGERS if letter in "iu" else {}
    operation = functools.partial(apply, name) if name in OPERATIONS else None
    meaning = (special.get(name) or _OF_FLOATS.get(name, operation)) if _is_standard(ufunc) else None
    results = meaning(*args) if meaning else call(ufunc_loop(ufunc, loop), args)
    results = [results] if isinstance(results, Expr) else results
    return [_fitted(result, dtype) for result, dtype in zip(results, loop[ufunc.nin :], strict=True)]


def _is_standard(ufunc: np.ufunc) -> bool:
    """Return whether the ufunc's name can be trusted for its meaning. A user's own ufunc may have any name."""
    others = ("clip", "erf", "erfc", "expit", "ndtr", "ndtri")
    return getattr(np, ufunc.__name__, None) is ufunc or ufunc.__name__ in others


def compute_in_python(ufunc: np.ufunc, kinds: Sequence[Kind], *args: Expr) -> tuple[list[Expr], Kind]:
    """Apply an operator as Python does to its own numbers: truth values are integers, and division by zero raises."""
    logical = ufunc in (np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.invert)
    kinds = [int if kind is bool and not logical else kind for kind in kinds]
    if ufunc is np.power and not (args[1].op == "const" and args[1].value >= 0):
        raise_if(both(eq(args[0], 0), lt(args[1], 0)), ZeroDivisionError("zero to a negative power"))
        kinds = [float, float]
    loop = loop_of(ufunc, *kinds)
    if ufunc in _DIVISIONS:
        by_zero = eq(args[1], 0), ZeroDivisionError("division by zero")
        raise_if(*by_zero)
        args = (unless(*by_zero, args[0]), args[1]) if loop[0] == INTEGER else args
    return compute(ufunc, loop, *args), {"f": float, "i": int, "b": bool}[loop[-1].kind]
