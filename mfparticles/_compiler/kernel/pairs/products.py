"""The loops that spread particles onto Chebyshev polynomials and read a series at them, a chunk at a time.

A *basis* is by (degree, particle of the chunk), and a series by (degree in the second coordinate, in the first).
The lanes are the same on every processor, and so is the order of each sum.
"""

from ...machine.emitter import Emitter, constant

CHUNK = 128  # particles. A basis then stays in the first cache
NODES = 24  # the most along one side of a cell. More would cost the particles more than they save in pairs of nodes
SAMPLE = 8  # particles whose sums are checked: the lanes of the shortest vector
_LANES, _NARROW, _TOGETHER = 32, 8, 4


def _basis() -> Emitter:
    """Emit f(points in [-1, 1], factors, count, degrees, basis), which stores the polynomials times the factors."""
    e = Emitter(["ptr", "ptr", "i64", "i64", "ptr"])
    points, factors, count, degrees, basis = e.arguments
    with e.loop(0, count, _LANES // 2, []) as i:
        u, factor = (e.load("double", _LANES // 2, row, i) for row in (points, factors))
        twice, last = e.op("fadd", u, u), [e.op("fmul", u, factor), factor]
        with e.loop(0, e.op("mul", degrees, CHUNK), CHUNK, last) as row:
            e.store(last[1], basis, e.op("add", row, i))
            last[:] = last[1], e.fma(twice, last[1], e.negative(last[0]))
    return e


def _spread() -> Emitter:
    """Emit f(two bases, count, their degrees, moments), which adds the bases' products over a chunk to the moments."""
    e = Emitter(["ptr", "ptr", "i64", "i64", "i64", "ptr"])
    first, second, count, degrees, second_degrees, moments = e.arguments
    with e.loop(0, degrees, _TOGETHER, []) as a, e.loop(0, second_degrees, 1, []) as b:
        rows = [e.offset(first, "double", e.op("mul", e.op("add", a, j), CHUNK)) for j in range(_TOGETHER)]
        row, totals = e.offset(second, "double", e.op("mul", b, CHUNK)), [constant("double", _NARROW, 0.0)] * _TOGETHER
        with e.loop(0, count, _NARROW, totals) as i:
            factor = e.load("double", _NARROW, row, i)
            totals[:] = [e.fma(e.load("double", _NARROW, r, i), factor, t) for r, t in zip(rows, totals, strict=True)]
        place = e.op("add", e.op("mul", b, NODES), a)
        before = e.load("double", _TOGETHER, moments, place)
        e.store(e.op("fadd", before, e.gather([*map(e.total, totals)])), moments, place)
    return e


def _read() -> Emitter:
    """Emit f(two bases, count, their degrees, series, values), which evaluates the series at a chunk's particles."""
    e = Emitter(["ptr", "ptr", "i64", "i64", "i64", "ptr", "ptr"])
    first, second, count, degrees, second_degrees, series, values = e.arguments
    zero = constant("double", _LANES, 0.0)
    with e.loop(0, count, _LANES, []) as i:
        e.store(zero, values, i)
        with e.loop(0, second_degrees, 1, []) as b:
            row, total = e.offset(series, "double", e.op("mul", b, NODES)), [zero]
            with e.loop(0, degrees, 1, total) as a:
                polynomial = e.load("double", _LANES, first, e.op("add", e.op("mul", a, CHUNK), i))
                total[0] = e.fma(polynomial, e.splat(e.load("double", 0, row, a), _LANES), total[0])
            factor = e.load("double", _LANES, second, e.op("add", e.op("mul", b, CHUNK), i))
            e.store(e.fma(total[0], factor, e.load("double", _LANES, values, i)), values, i)
    return e


def routines() -> list[Emitter]:
    return [_basis(), _spread(), _read()]
