"""Elementary functions of doubles, on vectors or on scalars with the same bits.

exp, sin, cos and tanh are within a few units in the last place. The logarithms and the power carry twice the digits
and round once, so they are exact wherever the true result is a double: log10(1000) is 3, and 3 ** 2.0 is 9.
Arguments beyond a formula's range are rare, and go to the C library.
"""

import functools
import math

from . import jit
from . import vector_fits as fits
from .emitter import Emitter, Operand, Value, constant

ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
LN2 = (0.6931471803691238, 1.9082149292705877e-10)
PI = (3.141592653589793, 1.2246467991473532e-16, -2.9947698097183397e-33)
_PER_LN2 = (1.4426950408889634, 2.0355273740931033e-17)
_PER_LN10 = (0.4342944819032518, 1.098319650216765e-17)
_TWO_THIRDS = (0.6666666666666666, 3.700743415417188e-17)
Pair = tuple[Value, Value]  # a number of twice the digits: a double, and what its rounding left


def number(like: Value, value: float) -> Value:
    return constant(like.element, like.lanes, value)


def bits_of(e: Emitter, x: Value) -> Value:
    return e.cast("bitcast", x, "i64")


def _reduce(e: Emitter, x: Value, parts: int) -> tuple[Value, Value]:
    """Return the integer k and the small r with x = k log(2) / parts + r."""
    rounded = e.fma(x, parts / math.log(2), ROUNDER)
    k = e.op("fsub", rounded, ROUNDER)
    r = e.fma(k, -LN2[1] / parts, e.fma(k, -LN2[0] / parts, x))
    return e.op("sub", bits_of(e, rounded), bits_of(e, number(x, ROUNDER))), r


def _two_to(e: Emitter, k: Value) -> Value:
    return e.cast("bitcast", e.op("shl", e.op("add", k, 1023), 52), "double")


def _root_of_two(e: Emitter, k: Value) -> Value:
    """Return the bits of 2^((k % 8) / 8)."""
    roots = e.gather([constant("double", 0, 2 ** (j / 8)) for j in range(8)])
    if not k.lanes:
        return bits_of(e, e.lane(roots, e.op("and", k, 7)))
    if jit.wide():
        return bits_of(e, e.look_up(roots, k))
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
    scale = e.op(
        "fmul", e.cast("bitcast", e.op("add", root, e.op("shl", half, 52)), "double"), e.polynomial(r, fits.EXP)
    )
    return e.op("fmul", scale, _two_to(e, e.op("sub", e.op("ashr", k, 3), half)))


def parts_of_exp(e: Emitter, x: Value, shift: int = 0) -> Pair:
    """Return 2^(k + shift) and expm1(r), where x = k log(2) + r."""
    k, r = _reduce(e, x, 1)
    series = e.op("fmul", r, e.polynomial(r, [1 / math.factorial(n) for n in range(1, 14)]))
    return _two_to(e, e.op("add", k, shift)), series


def tanh(e: Emitter, x: Value) -> Value:
    size = e.intrinsic("fabs", x)
    scale, series = parts_of_exp(e, e.op("fmul", e.select(e.compare("ogt", size, 20.0), 20.0, size), 2.0))
    excess = e.fma(series, scale, e.op("fsub", scale, 1.0))
    return e.intrinsic("copysign", e.op("fdiv", excess, e.op("fadd", excess, 2.0)), x)


def fused(e: Emitter, a: Value, b: Operand, c: Operand) -> Value:
    """Return a b + c, rounded once on every processor."""
    return e.intrinsic("fma", a, b, c)


def _exact_sum(e: Emitter, larger: Value, smaller: Value) -> Pair:
    total = e.op("fadd", larger, smaller)
    return total, e.op("fadd", e.op("fsub", larger, total), smaller)


def _times(e: Emitter, a: Pair, high: Operand, low: Operand | None = None) -> Pair:
    product = e.op("fmul", a[0], high)
    rest = e.fma(a[1], high, fused(e, a[0], high, e.negative(product)))
    return product, rest if low is None else e.fma(a[0], low, rest)


def mantissa(e: Emitter, x: Value) -> Pair:
    """Return the k and the small f with x = 2^k (1 + f), for an x > 0 that is not subnormal."""
    root_half = 0x3FE6A09E667F3BCD
    shifted = e.op("sub", bits_of(e, x), root_half)
    # AVX2 converts no 64-bit integer, so k + 2^11 is put into the last digits of a double.
    digits = e.op("xor", e.op("lshr", shifted, 52), 0x4330000000000800)
    k = e.op("fsub", e.cast("bitcast", digits, "double"), 2.0**52 + 2**11)
    return k, e.op("fsub", e.cast("bitcast", e.op("add", e.op("and", shifted, 2**52 - 1), root_half), "double"), 1.0)


def _long_log(e: Emitter, x: Value) -> Pair:
    """Return log x to twice the digits, for a finite x = 2^k m > 0. It uses log m = 2 atanh((m - 1) / (m + 1))."""
    tiny = e.compare("olt", x, 2.0**-1022)
    k, f = mantissa(e, e.select(tiny, e.op("fmul", x, 2.0**54), x))
    k = e.select(tiny, e.op("fsub", k, 54.0), k)
    s = e.op("fdiv", f, e.op("fadd", f, 2.0))
    square = e.op("fmul", s, s)
    residual = fused(e, e.negative(s), f, e.fma(s, -2.0, f))  # of the division; it moves the sum by 1 / (1 + s) of it
    correction = e.op("fmul", residual, e.op("fmul", e.fma(s, -1.0, 1.0), e.op("fadd", square, 1.0)))
    cube = _times(e, (square, fused(e, s, s, e.negative(square))), s)
    third, third_rest = _times(e, cube, *_TWO_THIRDS)
    tail = e.op("fmul", square, e.polynomial(square, [2 / (2 * n + 1) for n in range(2, 13)]))
    high, first_rest = _exact_sum(e, e.op("fmul", k, LN2[0]), e.op("fadd", s, s))
    high, second_rest = _exact_sum(e, high, third)
    rests = e.op("fadd", e.op("fadd", first_rest, second_rest), e.op("fadd", correction, third_rest))
    return _exact_sum(e, high, e.fma(k, LN2[1], e.fma(cube[0], tail, rests)))


def log(e: Emitter, x: Value, scale: tuple[float, float] | None = None) -> Value:
    long = _long_log(e, x)
    result = e.op("fadd", *_times(e, long, *scale)) if scale else long[0]
    result = e.select(e.compare("oeq", x, math.inf), x, e.select(e.compare("oeq", x, 0.0), -math.inf, result))
    return e.select(e.compare("ult", x, 0.0), math.nan, result)


def _wave(e: Emitter, x: Value, phase: float, name: str) -> Value:
    """Return sin(x + phase * pi). A huge x goes to the C library's function `name`."""
    rounded = e.op("fadd", e.fma(x, 1 / math.pi, phase), ROUNDER)
    turns, r = e.op("fsub", e.op("fsub", rounded, ROUNDER), phase), x
    for part in PI:
        r = fused(e, turns, -part, r)
    series = e.polynomial(e.op("fmul", r, r), fits.SINE)
    sine = e.op("fmul", r, series)
    for predicate, end in (("ogt", 1.0), ("olt", -1.0)):  # rounding can pass 1, and arccos would make a NaN of that
        sine = e.select(e.compare(predicate, sine, end), end, sine)
    signed = e.op("xor", bits_of(e, sine), e.op("shl", bits_of(e, rounded), 63))
    huge = e.compare("ogt", e.intrinsic("fabs", x), 2.0**40)  # beyond, x / pi is too coarse to find the nearest turn
    return e.except_where(huge, e.cast("bitcast", signed, "double"), lambda: e.call_each(name, x))


def _long_exp(e: Emitter, z: Pair) -> Value:
    """Return exp(z), rounded once, for |z| < 700."""
    rounded = e.fma(z[0], 1 / math.log(2), ROUNDER)
    k = e.op("fsub", rounded, ROUNDER)
    r, r_rest = _exact_sum(e, e.fma(k, -LN2[0], z[0]), e.fma(k, -LN2[1], z[1]))
    half = e.op("fmul", r, 0.5)
    second = e.op("fmul", r, half)
    total, first_rest = _exact_sum(e, number(r, 1.0), r)
    total, second_rest = _exact_sum(e, total, second)
    rests = e.op("fadd", e.op("fadd", first_rest, second_rest), fused(e, r, half, e.negative(second)))
    tail = e.op("fmul", r, e.polynomial(r, [2 / math.factorial(n) for n in range(3, 16)]))
    total = e.op("fadd", total, e.fma(second, tail, e.fma(r_rest, total, rests)))
    return e.op("fmul", total, _two_to(e, e.op("sub", bits_of(e, rounded), bits_of(e, number(r, ROUNDER)))))


def power(e: Emitter, x: Value, y: Value) -> Value:
    size = e.intrinsic("fabs", x)
    vanishes = e.op("and", e.compare("oeq", x, 0.0), e.compare("ogt", y, 0.0))  # too common for the C library
    size = e.select(vanishes, 1.0, size)
    z = _times(e, _long_log(e, size), y)
    result, half = e.select(vanishes, 0.0, _long_exp(e, z)), e.op("fmul", y, 0.5)
    whole = e.compare("oeq", e.intrinsic("floor", y), y)
    odd = e.op("and", whole, e.compare("one", e.intrinsic("floor", half), half))
    result = e.select(odd, e.intrinsic("copysign", result, x), result)
    result = e.select(whole, result, e.select(e.compare("olt", x, 0.0), math.nan, result))
    odd_base = e.op("or", e.compare("oeq", size, 0.0), e.compare("uge", size, math.inf))
    rare = e.op("or", odd_base, e.compare("uge", e.intrinsic("fabs", z[0]), 700.0))
    return e.except_where(rare, result, lambda: e.call_each("pow", x, y))


def fmod(e: Emitter, x: Value, y: Value) -> Value:
    """Return the exact remainder. The rounded quotient is at most one too large, which is corrected."""
    size, modulus = e.intrinsic("fabs", x), e.intrinsic("fabs", y)
    quotient = e.intrinsic("floor", e.op("fdiv", size, modulus))
    rest = fused(e, e.negative(quotient), modulus, size)
    rest = e.select(e.compare("olt", rest, 0.0), e.op("fadd", rest, modulus), rest)
    rare = e.op("or", e.compare("oge", quotient, 2.0**52), e.compare("oeq", modulus, math.inf))
    return e.except_where(rare, e.intrinsic("copysign", rest, x), lambda: e.call_each("fmod", x, y))


log2 = functools.partial(log, scale=_PER_LN2)
log10 = functools.partial(log, scale=_PER_LN10)
sin = functools.partial(_wave, phase=0.0, name="sin")
cos = functools.partial(_wave, phase=0.5, name="cos")
