"""The elementary functions that are built on those of `vector_math`, and the normal law's.

Each is within a few units in the last place, and has the same bits on vectors and on scalars.
"""

import math

from . import vector_fits as fits
from .emitter import Emitter, Value
from .vector_math import LN2, PI, ROUNDER, bits_of, exp, fused, log, mantissa, number, parts_of_exp

_TAN_OF_AN_EIGHTH = math.sqrt(2) - 1
_HUGE = 1e150  # its square is finite
_LARGEST_EXPONENT = 700.0  # beyond, sinh and cosh are finite for a while where exp is not


def _size(e: Emitter, x: Value) -> Value:
    return e.intrinsic("fabs", x)


def _signed(e: Emitter, size: Value, sign: Value) -> Value:
    return e.intrinsic("copysign", size, sign)


def _at_most(e: Emitter, x: Value, top: float) -> Value:
    return e.select(e.compare("ogt", x, top), top, x)


def _or_library(e: Emitter, name: str, x: Value, limit: float, usual: Value) -> Value:
    return e.except_where(e.compare("ogt", _size(e, x), limit), usual, lambda: e.call_each(name, x))


def _odd_series(e: Emitter, s: Value, square: Value, fit: tuple[float, ...]) -> Value:
    """Return s + s^3 fit(s^2)."""
    return e.fma(e.op("fmul", s, square), e.polynomial(square, fit), s)


def expm1(e: Emitter, x: Value) -> Value:
    """Compute half of the result and double it, since 2^k overflows before the result does."""
    half, series = parts_of_exp(e, _at_most(e, e.select(e.compare("olt", x, -40.0), -40.0, x), 710.0), -1)
    result = e.op("fmul", e.fma(series, half, e.op("fsub", half, 0.5)), 2.0)
    return e.select(e.compare("olt", _size(e, x), 2.0**-54), x, result)


def _short_log(e: Emitter, x: Value, rest: Value) -> Value:
    """Return log(x) + rest, for a normal x > 0 and a tiny rest. With s = f / (2 + f), log(1 + f) is 2 atanh(s)."""
    k, f = mantissa(e, x)
    s = e.op("fdiv", f, e.op("fadd", f, 2.0))
    square = e.op("fmul", s, s)
    excess = e.fma(square, e.polynomial(square, fits.ATANH), e.negative(f))  # 2 s is f - s f
    return e.fma(k, LN2[0], e.op("fadd", f, e.fma(s, excess, e.fma(k, LN2[1], rest))))


def log1p(e: Emitter, x: Value) -> Value:
    total = e.op("fadd", x, 1.0)
    lost = e.op("fdiv", e.op("fsub", x, e.op("fsub", total, 1.0)), total)
    result = e.select(e.compare("oeq", total, 0.0), -math.inf, _signed(e, _short_log(e, total, lost), x))
    return e.select(e.compare("olt", total, 0.0), math.nan, e.select(e.compare("ueq", x, math.inf), x, result))


def sinh(e: Emitter, x: Value) -> Value:
    excess = expm1(e, _size(e, x))
    twice = e.op("fadd", excess, e.op("fdiv", excess, e.op("fadd", excess, 1.0)))
    return _or_library(e, "sinh", x, _LARGEST_EXPONENT, _signed(e, e.op("fmul", twice, 0.5), x))


def cosh(e: Emitter, x: Value) -> Value:
    larger = exp(e, _size(e, x))
    result = e.fma(larger, 0.5, e.op("fdiv", number(x, 0.5), larger))
    result = e.select(e.compare("olt", result, 1.0), 1.0, result)  # by rounding; acosh would make a NaN of that
    return _or_library(e, "cosh", x, _LARGEST_EXPONENT, result)


def asinh(e: Emitter, x: Value) -> Value:
    square = e.op("fmul", x, x)
    root = e.intrinsic("sqrt", e.op("fadd", square, 1.0))
    excess = e.op("fadd", _size(e, x), e.op("fdiv", square, e.op("fadd", root, 1.0)))
    return _or_library(e, "asinh", x, _HUGE, _signed(e, log1p(e, excess), x))


def acosh(e: Emitter, x: Value) -> Value:
    t = e.op("fsub", x, 1.0)
    result = log1p(e, e.op("fadd", t, e.intrinsic("sqrt", e.fma(t, t, e.op("fadd", t, t)))))
    return _or_library(e, "acosh", x, _HUGE, e.select(e.compare("olt", x, 1.0), math.nan, result))


def atanh(e: Emitter, x: Value) -> Value:
    size = _size(e, x)
    twice = log1p(e, e.op("fdiv", e.op("fadd", size, size), e.op("fsub", number(x, 1.0), size)))
    return _signed(e, e.op("fmul", twice, 0.5), x)


def tan(e: Emitter, x: Value) -> Value:
    """Reduce x to within pi / 4 of a multiple of pi / 2, and use Lambert's continued fraction to ten terms."""
    rounded = e.fma(x, 2 / math.pi, ROUNDER)
    quarters, r = e.op("fsub", rounded, ROUNDER), x
    for part in PI:
        r = fused(e, quarters, -part / 2, r)
    square, whole = e.op("fmul", r, r), 654729075
    sine = _odd_series(e, r, square, tuple(c / whole for c in (-91891800, 2837835, -25740, 55)))
    cosine = e.polynomial(square, [c / whole for c in (whole, -310134825, 18918900, -315315, 1485, -1)])
    odd = e.compare("ne", e.op("and", bits_of(e, rounded), 1), 0)
    result = e.op("fdiv", e.select(odd, e.negative(cosine), sine), e.select(odd, sine, cosine))
    return _or_library(e, "tan", x, 2.0**40, e.select(e.compare("oeq", x, 0.0), x, result))


def _pi_minus(e: Emitter, turn: float, angle: Value) -> Value:
    """Return turn * pi - angle, with pi to twice the digits."""
    return e.op("fsub", number(angle, turn * PI[0]), e.op("fsub", angle, turn * PI[1]))


def _angle(e: Emitter, y: Value, x: Value) -> Value:
    """Return the angle of a point (x, y) in the first quadrant."""
    steep = e.compare("ogt", y, x)
    low, high = e.select(steep, x, y), e.select(steep, y, x)
    wide = e.compare("ogt", low, e.op("fmul", high, _TAN_OF_AN_EIGHTH))
    above, below = e.select(wide, e.op("fsub", high, low), low), e.select(wide, e.op("fadd", high, low), high)
    s = e.op("fdiv", above, below)
    angle = _odd_series(e, s, e.op("fmul", s, s), fits.ATAN)
    angle = e.select(wide, _pi_minus(e, 0.25, angle), angle)
    return e.select(steep, _pi_minus(e, 0.5, angle), angle)


def atan(e: Emitter, x: Value) -> Value:
    return _signed(e, _angle(e, _size(e, x), number(x, 1.0)), x)


def atan2(e: Emitter, y: Value, x: Value) -> Value:
    extent = e.op("fadd", _size(e, y), _size(e, x))
    angle = e.select(e.compare("oeq", extent, 0.0), 0.0, _angle(e, _size(e, y), _size(e, x)))
    angle = e.select(e.compare("slt", bits_of(e, x), 0), _pi_minus(e, 1.0, angle), angle)
    tiny = e.op("and", e.compare("ogt", extent, 0.0), e.compare("olt", extent, 1 / _HUGE))
    rare = e.op("or", tiny, e.compare("ogt", extent, _HUGE))
    return e.except_where(rare, _signed(e, angle, y), lambda: e.call_each("atan2", y, x))


def _arc(e: Emitter, x: Value) -> tuple[Value, Value]:
    """Return whether |x| > 1 / 2, and with it acos|x| if so, or asin(x) if not."""
    size = _size(e, x)
    large, rest = e.compare("ogt", size, 0.5), e.fma(size, -0.5, 0.5)
    s, square = e.select(large, e.intrinsic("sqrt", rest), x), e.select(large, rest, e.op("fmul", x, x))
    angle = _odd_series(e, s, square, fits.ASIN)
    return large, e.select(large, e.op("fadd", angle, angle), angle)


def asin(e: Emitter, x: Value) -> Value:
    large, angle = _arc(e, x)
    return _signed(e, e.select(large, _pi_minus(e, 0.5, angle), angle), x)


def acos(e: Emitter, x: Value) -> Value:
    large, angle = _arc(e, x)
    return e.select(
        large, e.select(e.compare("olt", x, 0.0), _pi_minus(e, 1.0, angle), angle), _pi_minus(e, 0.5, angle)
    )


def _tail(e: Emitter, x: Value) -> Value:
    """Return erfc|x|, as Shepherd and Laframboise write it in "Chebyshev approximation of (1 + 2x) exp(x^2) erfc x"."""
    size = _at_most(e, _size(e, x), 28.0)  # erfc has vanished there
    t = e.op("fdiv", e.op("fsub", size, 4.0), e.op("fadd", size, 4.0))
    scaled = e.op("fdiv", e.op("fadd", e.polynomial(t, fits.ERFC), 1.0), e.fma(size, 2.0, 1.0))
    square = e.op("fmul", size, size)
    lost = fused(e, e.negative(size), size, square)
    return e.op("fmul", exp(e, e.negative(square)), e.fma(scaled, lost, scaled))


def erfc(e: Emitter, x: Value) -> Value:
    tail = e.select(e.compare("olt", _size(e, x), 2.0**-54), 1.0, _tail(e, x))
    return e.select(e.compare("olt", x, 0.0), e.op("fsub", number(x, 2.0), tail), tail)


def erf(e: Emitter, x: Value) -> Value:
    small = e.fma(x, e.polynomial(e.op("fmul", x, x), fits.ERF), x)
    large = _signed(e, e.op("fsub", number(x, 1.0), _tail(e, x)), x)
    return e.select(e.compare("olt", _size(e, x), 0.9), small, large)


def ndtri(e: Emitter, p: Value) -> Value:
    """Return the normal quantile, as in Giles, "Approximating the erfinv function". The tails take one p in 1,000."""
    rest, offset = e.op("fsub", number(p, 1.0), p), e.op("fsub", p, 0.5)
    product = e.op("fmul", e.op("fmul", p, 4.0), rest)

    def tails() -> Value:
        w = e.negative(log(e, e.select(e.compare("olt", rest, p), rest, p)))
        series = e.polynomial(e.op("fsub", log(e, w), 4.25), fits.NORMAL_TAIL)
        size = e.select(e.compare("oeq", product, 0.0), math.inf, e.op("fmul", series, e.intrinsic("sqrt", w)))
        return _signed(e, size, offset)

    slope = e.polynomial(e.op("fsub", number(p, -3.125), _short_log(e, product, number(p, 0.0))), fits.NORMAL_CENTRE)
    return e.except_where(e.compare("ult", product, math.exp(-6.25)), e.op("fmul", slope, offset), tails)
