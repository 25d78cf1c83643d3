"""Counter-based noise: any draw can be made anywhere from (seed, path, step, particle, purpose).

A generator maps the counter (slot, step, path, purpose) and the seed to four words. Particle 128 g + 32 j + l takes
word j of slot 32 g + l, so one vector of 32 slots fills 128 neighbouring particles. Box-Muller turns words 0, 1 and
words 2, 3 into normals, in single precision: the tails end at 6.66 standard deviations.

Philox4x32-10 draws what is needed once per path or particle, the common noise included. The two streams that every
particle needs at every step are most of a run's time, and come from Threefry4x32-12 at under two thirds of the cost.

Stored paths are made again from their seeds, so nothing here may change the numbers that it produces.
"""

import ctypes
import enum
import functools
import hashlib
import math
from collections.abc import Callable

import numpy as np

from ..._support.checks import count
from ..._support.errors import InputError
from . import jit
from .emitter import Emitter, Value, constant, sequence
from .generators import LANES, Words, philox, threefry
from .instructions import integer, scalar

GROUP = 4 * LANES
BLOCK = 1024  # particles that are drawn and moved in one call. Sums run within blocks, so results depend on it
KINDS = ("normal", "uniform", "exponential")
RANGES = {"particles": 2**34, "steps": 2**32, "paths": 2**32, "population": 2**16, "noise components": 2**12}
# Minimax fits of -2 log(1 + f) / f on [sqrt(1/2) - 1, sqrt(2) - 1], and of sin(pi x / 2) / x and cos(pi x / 2) in x^2.
_LOG = (-1.99999984, 1.00000689, -0.666712158, 0.499431205, -0.397684712, 0.34424853, -0.326762896, 0.207574268)
_SINE = (1.57079632, -0.645963761, 0.0796899269, -0.0046741575, 0.000151678532)
_COSINE = (0.999999953, -1.23369821, 0.253650745, -0.0208106275, 0.000858190619)


class Purpose(enum.IntEnum):
    COMMON = 0
    IDIOSYNCRATIC = 1
    ACTION = 2
    INITIAL = 3
    EXPLORATION = 4
    LEARNER = 5
    BATCHES = 6

    def word(self, component: int = 0, population: int = 0) -> int:
        return self << 28 | component << 16 | population


def key_of(seed: int) -> int:
    """Return the seed as a signed 64-bit key. A seed beyond 64 bits is hashed."""
    seed = count("seed", seed, 0)
    raw = seed.to_bytes(8, "little") if seed < 2**64 else hashlib.sha256(hex(seed).encode()).digest()[:8]
    return int.from_bytes(raw, "little", signed=True)


def check_range(name: str, size: int) -> None:
    if size > RANGES[name]:
        raise InputError(
            f"{size:,} is beyond the noise counter's range for {name}: lower it to {RANGES[name]:,} or less"
        )


def _fma(e: Emitter, a: Value, b: Value, c: Value | float) -> Value:
    """Emit a b + c in single precision, rounded once on every processor. Without the instruction, the product is exact
    in double precision; the sum's two roundings then differ from one in about one case of 2^29."""
    if jit.fuses():
        return e.fma(a, b, c)
    a, b, c = (
        e.cast("fpext", x if isinstance(x, Value) else constant("float", a.lanes, x), "double") for x in (a, b, c)
    )
    return e.cast("fptrunc", e.fma(a, b, c), "float")


def _polynomial(e: Emitter, x: Value, coefficients: tuple[float, ...]) -> Value:
    """Evaluate a polynomial by Horner's rule, in single precision. The constant term comes first."""
    first = constant("float", x.lanes, coefficients[-1])
    return functools.reduce(lambda total, term: _fma(e, total, x, term), coefficients[-2::-1], first)


def _minus_two_log(e: Emitter, word: Value) -> Value:
    """Return -2 log u for the uniform u = (word | 1) / 2^32."""
    return _log_of_share(e, e.cast("uitofp", e.op("or", word, 1), "float"), 32)


def _log_of_share(e: Emitter, part: Value, power: int) -> Value:
    """Return -2 log(part / 2^power)."""
    shifted = e.op("sub", e.cast("bitcast", part, "i32"), 0x3F3504F3 + (power << 23))  # the bits of 2^power sqrt(1/2)
    exponent = e.cast("sitofp", e.op("ashr", shifted, 23), "float")
    f = e.op("fsub", e.cast("bitcast", e.op("add", e.op("and", shifted, 0x7FFFFF), 0x3F3504F3), "float"), 1.0)
    return _fma(e, f, _polynomial(e, f, _LOG), e.op("fmul", exponent, -2 * math.log(2)))


def spare(e: Emitter, draw: Value, multiplier: Value) -> Value:
    """Return -2 log u for a uniform u that is hashed from a draw's own bits: their product with an odd `multiplier`."""
    bits = e.cast("bitcast", e.cast("fptrunc", draw, "float"), "i32")
    odd = e.cast("trunc", integer(e, scalar(e, multiplier), "i64"), "i32")
    word = e.op("or", e.op("lshr", e.op("mul", bits, e.splat(odd, draw.lanes)), 1), 1)
    return e.cast("fpext", _log_of_share(e, e.cast("sitofp", word, "float"), 31), "double")


def _normal_pair(e: Emitter, first: Value, second: Value) -> list[Value]:
    """Turn two words into two normals, by Box-Muller. The angle is within pi / 2 of 0, and a spare bit reflects it."""
    radius = e.intrinsic("sqrt", _minus_two_log(e, first))
    x = e.op("fmul", e.cast("sitofp", e.op("shl", second, 1), "float"), 2.0**-31)
    square = e.op("fmul", x, x)
    cosine = e.cast("bitcast", e.op("fmul", radius, _polynomial(e, square, _COSINE)), "i32")
    return [
        e.op("fmul", e.op("fmul", radius, x), _polynomial(e, square, _SINE)),
        e.cast("bitcast", e.op("xor", cosine, e.op("and", second, -(2**31))), "float"),
    ]


def _transform(e: Emitter, kind: str, words: list[Value]) -> list[Value]:
    if kind == "normal":
        return _normal_pair(e, *words[:2]) + _normal_pair(e, *words[2:])
    if kind == "exponential":
        return [e.op("fmul", _minus_two_log(e, word), 0.5) for word in words]
    odd = (e.cast("sitofp", e.op("or", e.op("lshr", word, 8), 1), "float") for word in words)
    return [e.op("fmul", numerator, 2.0**-24) for numerator in odd]


def filler(kind: str, purpose: Purpose) -> int:
    return compile_filler(kind, threefry if purpose in (Purpose.IDIOSYNCRATIC, Purpose.ACTION) else philox)


@functools.cache
def compile_filler(kind: str, generator: Callable[[Emitter, list[Value], Value], Words]) -> int:
    """Return the address of fill(out, first, size, step, path, purpose, key, ahead); kind "bits" gives the raw words.

    `first` is a multiple of GROUP, and `out` must hold whole groups. As it works, it fetches the `size` doubles
    at `ahead` into the cache, which hides the memory traffic of a large population behind the arithmetic.
    """
    e = Emitter(["ptr", *["i64"] * 6, "ptr"])
    out, first, size, step, path, purpose, key, ahead = e.arguments
    words = generator(e, [step, path, purpose], key)
    slots = [e.op("add", e.splat(e.cast("trunc", e.op("lshr", first, 2), "i32"), LANES), sequence("i32", range(LANES)))]
    # Two short loops overlap their iterations better than one long one.
    with e.loop(0, size, GROUP, slots) as i:
        for j, word in enumerate(words(slots[0])):
            e.store(word, out, e.op("add", i, j * LANES))
        slots[0] = e.op("add", slots[0], LANES)
    if kind != "bits":
        with e.loop(0, size, GROUP, []) as i:
            places = [e.op("add", i, j * LANES) for j in range(4)]
            draws = _transform(e, kind, [e.load("i32", LANES, out, place) for place in places])
            for value, place in zip(draws, places, strict=True):
                e.store(value, out, place)
            for line in range(0, GROUP, 8):
                e.prefetch(e.offset(ahead, "double", e.op("add", i, line)))
    return jit.addresses([e])[0]


Fill = ctypes.CFUNCTYPE(None, ctypes.c_void_p, *[ctypes.c_int64] * 6, ctypes.c_void_p)


def draw(
    kind: str,
    seed: int,
    purpose: Purpose,
    size: int,
    *,
    component: int = 0,
    first: int = 0,
    step: int = 0,
    path: int = 0,
    population: int = 0,
) -> np.ndarray:
    """Return the draws of particles `first` to `first + size`, as the kernels see them."""
    skip = first % GROUP
    out = np.empty(skip + size + GROUP, np.float32)
    fill, address = Fill(filler(kind, purpose)), out.ctypes.data
    fill(address, first - skip, skip + size, step, path, purpose.word(component, population), key_of(seed), address)
    return out[skip : skip + size].astype(np.float64)
