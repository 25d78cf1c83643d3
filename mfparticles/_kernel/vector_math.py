"""Elementary functions on vectors of doubles, without calls or branches.

exp, log, sin, cos and tanh are within a few units in the last place; a power's error grows with |y log x|.
The sine and cosine of more than 2^50 are NaN: neighbouring doubles are then a quarter of a radian apart.
"""

import math
from collections.abc import Callable

from . import jit
from .emitter import Emitter, Value, constant

_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_LN2 = (0.6931471803691238, 1.9082149292705877e-10)
# exp(r) for |r| <= log(2) / 16: the Taylor series, shortened by Chebyshev economisation.
_EXP = (
    1.0,
    1.0,
    0.500000000000018,
    0.16666666666667124,
    0.04166666659019806,
    0.00833333332119546,
    0.0013889703621943709,
    0.00019842304422926755,
)
_PI = (3.141592653589793, 1.2246467991473532e-16, -2.9947698097183397e-33)


def _number(like: Value, number: float) -> Value:
    return constant(like.element, like.lanes, number)


def _bits(e: Emitter, x: Value) -> Value:
    return e.cast("bitcast", x, "i64")


def _reduce(e: Emitter, x: Value, parts: int) -> tuple[Value, Value]:
    """The integer k and the small r with x = k log(2) / parts + r."""
    rounded = e.fma(x, parts / math.log(2), _ROUNDER)
    k = e.op("fsub", rounded, _ROUNDER)
    r = e.fma(k, -_LN2[1] / parts, e.fma(k, -_LN2[0] / parts, x))
    return e.op("sub", _bits(e, rounded), _bits(e, _number(x, _ROUNDER))), r


def _two_to(e: Emitter, k: Value) -> Value:
    return e.cast("bitcast", e.op("shl", e.op("add", k, 1023), 52), "double")


def _root_of_two(e: Emitter, k: Value) -> Value:
    """The bits of 2^((k % 8) / 8)."""
    roots = e.gather([constant("double", 0, 2 ** (j / 8)) for j in range(8)])
    if jit.wide():
        return _bits(e, e.look_up(roots, k))
    # Eight doubles overflow a shorter register, but their low halves fit in one and their high halves in another.
    words, index = e.cast("bitcast", roots, "i32", 16), e.cast("trunc", k, "i32")
    low, high = (e.look_up(e.shuffle(words, range(side, 16, 2)), index) for side in (0, 1))
    both = e.shuffle(low, [i + side * k.lanes for i in range(k.lanes) for side in (0, 1)], high)
    return e.cast("bitcast", both, "i64", k.lanes)


def exp(e: Emitter, x: Value) -> Value:
    x = e.select(e.compare("olt", x, -746.0), -746.0, x)
    k, r = _reduce(e, e.select(e.compare("ogt", x, 710.0), 710.0, x), 8)
    half = e.op("ashr", k, 4)  # the power of two comes in two factors, so that overflow and underflow come out right
    root = _root_of_two(e, k)
    scale = e.op("fmul", e.cast("bitcast", e.op("add", root, e.op("shl", half, 52)), "double"), e.polynomial(r, _EXP))
    return e.op("fmul", scale, _two_to(e, e.op("sub", e.op("ashr", k, 3), half)))


def tanh(e: Emitter, x: Value) -> Value:
    size = e.intrinsic("fabs", x)
    k, r = _reduce(e, e.op("fmul", e.select(e.compare("ogt", size, 20.0), 20.0, size), 2.0), 1)
    scale, series = _two_to(e, k), e.op("fmul", r, e.polynomial(r, [1 / math.factorial(n) for n in range(1, 14)]))
    excess = e.fma(series, scale, e.op("fsub", scale, 1.0))
    return e.intrinsic("copysign", e.op("fdiv", excess, e.op("fadd", excess, 2.0)), x)


def log(e: Emitter, x: Value) -> Value:
    tiny = e.compare("olt", x, 2.0**-1022)
    root_half = 0x3FE6A09E667F3BCD
    shifted = e.op("sub", _bits(e, e.select(tiny, e.op("fmul", x, 2.0**54), x)), root_half)
    k = e.cast("sitofp", e.cast("trunc", e.op("ashr", shifted, 52), "i32"), "double")
    k = e.select(tiny, e.op("fsub", k, 54.0), k)
    m = e.cast("bitcast", e.op("add", e.op("and", shifted, 2**52 - 1), root_half), "double")
    s = e.op("fdiv", e.op("fsub", m, 1.0), e.op("fadd", m, 1.0))
    series = e.polynomial(e.op("fmul", s, s), [2 / (2 * n + 1) for n in range(11)])
    result = e.fma(k, _LN2[0], e.fma(s, series, e.op("fmul", k, _LN2[1])))
    result = e.select(e.compare("oeq", x, math.inf), x, e.select(e.compare("oeq", x, 0.0), -math.inf, result))
    return e.select(e.compare("ult", x, 0.0), math.nan, result)


def _wave(e: Emitter, x: Value, phase: float) -> Value:
    """sin(x + phase * pi)."""
    rounded = e.op("fadd", e.fma(x, 1 / math.pi, phase), _ROUNDER)
    turns, r = e.op("fsub", e.op("fsub", rounded, _ROUNDER), phase), x
    for part in _PI:
        r = e.intrinsic("fma", turns, -part, r)
    series = e.polynomial(e.op("fmul", r, r), [(-1) ** n / math.factorial(2 * n + 1) for n in range(11)])
    signed = e.op("xor", _bits(e, e.op("fmul", r, series)), e.op("shl", _bits(e, rounded), 63))
    return e.select(e.compare("ogt", e.intrinsic("fabs", x), 2.0**50), math.nan, e.cast("bitcast", signed, "double"))


def power(e: Emitter, x: Value, y: Value) -> Value:
    size = exp(e, e.op("fmul", y, log(e, e.intrinsic("fabs", x))))
    half = e.op("fmul", y, 0.5)
    signed = e.select(e.compare("oeq", e.intrinsic("floor", half), half), size, e.op("fmul", size, -1.0))
    of_negative = e.select(e.compare("une", e.intrinsic("floor", y), y), math.nan, signed)
    return e.select(e.compare("oeq", y, 0.0), 1.0, e.select(e.compare("olt", x, 0.0), of_negative, size))


VECTORISED: dict[str, Callable[..., Value]] = {
    "exp": exp,
    "log": log,
    "tanh": tanh,
    "pow": power,
    "sin": lambda e, x: _wave(e, x, 0.0),
    "cos": lambda e, x: _wave(e, x, 0.5),
}
