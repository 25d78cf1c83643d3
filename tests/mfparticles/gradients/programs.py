"""Random functions of two numbers, and the comparison of their slopes with differences in 100 digits.

    python -m tests.mfparticles.gradients.programs FIRST STOP

compares the programs with those seeds. A program reads its arguments in a unit between 2^-20 and 2^20. It is tried at
round numbers, where its pieces are tied, near the ends of domains, and anywhere.

Where a function is smooth, a slope must be the true one. At a kink it must lie among the slopes at the points around.
"""

import collections
import functools
import random
import re
import sys
import types
import warnings

import mpmath
import numpy as np
from scipy import special

import mfparticles as mf
from mfparticles._compiler.derivatives.infinities import STEEP
from mfparticles._compiler.derivatives.pullback import pullback
from mfparticles._compiler.graph.arrays import entries, leaves
from mfparticles._compiler.graph.expression import ONE, ZERO, walk, with_operands
from mfparticles._compiler.graph.interpreter import evaluate
from mfparticles._compiler.tracing.rounding import bounds
from mfparticles._compiler.tracing.tracing import Tracer

ENDS = ["u", "v", "u", "v", "(u - v)", "(u - 1)", "(2 * u - 2)", "(u * v)", "(v + 1)", "(-u)"]
CONSTANTS = ["0", "1", "-1", "2", "0.5", "3"]
# F is any function. Every G in one rule is the same function, so that its pieces meet.
SMOOTH = [
    *("(F + F)", "(F - F)", "(F * F)", "(F / (2 + G * G))", "(C * F)", "(F - C)", "(F ** 2)", "(F ** 3)"),
    *("np.sin(F)", "np.tanh(F)", "np.expm1(F)", "np.arctan(F)", "np.arcsinh(F)", "np.logaddexp(F, F)"),
    *("np.logaddexp2(F, F)", "np.sinc(F)", "special.expit(F)", "special.erf(F)", "special.exprel(F)", "special.j0(F)"),
    *("special.log_ndtr(F)", "special.erfcx(F)", "special.log_expit(F)", "special.j1(F)", "special.i0e(1 + G * G)"),
    *("(1 / (1 + np.exp(-1024 * F)))", "np.tanh(np.sinh(512 * F))", "np.exp(-np.exp(256 * F))"),
]
WITH_ENDS = [
    *("np.sqrt(F)", "np.log(F)", "np.log1p(F)", "np.arcsin(F)", "np.arccosh(F)", "np.arctanh(F)", "(F ** 1.5)"),
    *("np.cbrt(F)", "(1 / F)", "np.power(F, F)", "special.logit(F)", "special.erfinv(F)", "special.ndtri(F)"),
    *("special.gammaln(F)", "special.xlogy(F, F)", "special.boxcox(2, F)", "special.ellipk(F)", "special.exp1(F)"),
    *("(np.sqrt(F) ** 2)", "np.cos(np.sqrt(F))"),
]
KINKED = [
    *("abs(F)", "np.maximum(F, F)", "np.minimum(F, C)", "max(F, C)", "np.clip(F, -1, 1)", "np.hypot(F, F)"),
    *("np.sqrt(G * G)", "(G if G > 0 else 2 * G)", "np.interp(F, [-1, 0, 1], [1, 0, 2])", "abs(F % 2 - 1)"),
]
IN_PIECES = [
    *("(np.maximum(G, 0) + np.log1p(np.exp(-abs(G))))", "(np.sign(G) * np.log1p(abs(G)))", "(max(G, 0) - max(-G, 0))"),
    *("(np.sign(G) * np.sqrt(G * G))", "(np.sign(G ** 3) * abs(G))", "(max(3 * G - 3, 0) + min(3 * (G - 1), 0))"),
    *("(G * G / 2 if abs(G) < 1 else abs(G) - 0.5)", "np.copysign(np.expm1(abs(G)), G)", "np.cbrt(G ** 3)"),
    *("(np.expm1(G) / G if G != 0 else 1.0)", "(1.0 if G == 0 else np.log1p(G) / G)", "(0.0 if G == 0 else np.sin(G))"),
    *("(np.log(3) if G == 1 else (3 ** (1 - G) - 1) / (1 - G))", "(0.5 if G == 0 else (1 - np.cos(G)) / G ** 2)"),
    *("(0.5 if G == 0 else 1 / G - 1 / np.expm1(G))", "(2.0 if G == 0 else ((1 + 4 ** G) / 2) ** (1 / G))"),
    *("(np.tanh(abs(G)) * G / abs(G) if abs(G) > 0 else 0.0)", "(G * G * np.log(abs(G)) + G if G != 0 else 0.0)"),
]
ROUND = [0, 0, 0, 1, 1, -1, 0.5, 2]
_POINTS, _DIGITS = 6, 100
_RELATIVE, _FLOOR = 1e-5, 1e-9  # the tolerance: of the slope, and of the function's values in the program's unit
U = leaves("u", (2,), varying=True)


def expand(depth, dice):
    if dice.random() >= depth / 2.2:
        return dice.choice(ENDS)
    rule, shared = dice.choice(dice.choices([SMOOTH, WITH_ENDS, KINKED, IN_PIECES], [4, 1, 2, 3])[0]), None
    shared = expand(depth - 1, dice) if "G" in rule else None
    parts = {"F": lambda: expand(depth - 1, dice), "G": lambda: shared, "C": lambda: dice.choice(CONSTANTS)}
    return re.sub(r"\b[FGC]\b", lambda match: parts[match[0]](), rule)


def source(seed):
    """The program's text, and its unit."""
    dice = random.Random(seed)
    unit = 2.0 ** dice.randint(-20, 20)
    return f"def program(x):\n    u, v = x[0] / {unit}, x[1] / {unit}\n    return {expand(3, dice)}\n", unit


def _real(function):
    """Outside its domain a function is a NaN, as in NumPy."""

    def checked(*args):
        value = None if any(map(mpmath.isnan, args)) else function(*map(mpmath.mpf, args))
        return value if isinstance(value, mpmath.mpf) else mpmath.nan

    return checked


def _bounded(function):
    """Beyond a million the exponential is as good as infinite, and mpmath would take for ever on its exponential."""
    return lambda x: function(min(max(x, -1e6), 1e6))


def _within(low, high, function):
    return lambda x: function(x) if low <= x <= high else None


def _exact_libraries():
    """NumPy's and SciPy's functions, by mpmath."""
    m = mpmath
    exp, expm1 = _bounded(m.exp), _bounded(m.expm1)
    of_numpy = {
        "sin": m.sin, "cos": m.cos, "tanh": _bounded(m.tanh), "sinh": _bounded(m.sinh), "exp": exp, "expm1": expm1,
        "arctan": m.atan, "arcsinh": m.asinh, "arcsin": m.asin, "arccosh": m.acosh, "arctanh": m.atanh, "sqrt": m.sqrt,
        "log": m.log, "log1p": m.log1p, "sinc": m.sincpi, "hypot": m.hypot, "sign": m.sign, "maximum": max,
        "minimum": min, "power": lambda a, b: a**b if a > 0 else None, "cbrt": lambda x: m.sign(x) * m.cbrt(abs(x)),
        "logaddexp": lambda a, b: m.log(m.exp(a) + m.exp(b)), "logaddexp2": lambda a, b: m.log(2**a + 2**b, 2),
        "clip": lambda x, low, high: min(max(x, low), high), "copysign": lambda a, b: abs(a) if b >= 0 else -abs(a),
    }  # fmt: skip
    of_scipy = {
        "expit": lambda x: 1 / (1 + exp(-x)), "erf": m.erf, "exprel": lambda x: expm1(x) / x if x else m.mpf(1),
        "j0": m.j0, "j1": m.j1, "log_ndtr": lambda x: m.log(m.ncdf(x)), "erfcx": lambda x: m.exp(x * x) * m.erfc(x),
        "log_expit": lambda x: -m.log1p(m.exp(-x)), "i0e": _within(0, 1e9, lambda x: m.besseli(0, x) * m.exp(-x)),
        "logit": lambda x: m.log(x / (1 - x)), "erfinv": _within(-1, 1, m.erfinv), "xlogy": lambda a, b: a * m.log(b),
        "ndtri": _within(0, 1, lambda x: m.sqrt(2) * m.erfinv(2 * x - 1)), "gammaln": lambda x: m.log(abs(m.gamma(x))),
        "boxcox": lambda x, p: expm1(p * m.log(x)) / p if p else m.log(x),
        "exp1": m.e1, "ellipk": m.ellipk,
    }  # fmt: skip
    numpy, scipy = (types.SimpleNamespace(**{k: _real(f) for k, f in each.items()}) for each in (of_numpy, of_scipy))
    numpy.interp = lambda x, knots, values: min(-x, 1) if x < 0 else 2 * min(x, 1)  # the grammar's one table
    return {"np": numpy, "special": scipy}


EXACT = _exact_libraries()


def build(text, libraries):
    names = dict(libraries)
    exec(text, names)
    return names["program"]


def points(seed):
    """In the program's unit: three that are round, two within 1e-6 to 1e-2 of round ones, and one anywhere."""
    dice = np.random.default_rng(seed)
    table = dice.choice(ROUND, (_POINTS, 2))
    table[3:5] += dice.choice([-1, 1], (2, 2)) * 2.0 ** dice.integers(-20, -6, (2, 2))
    table[5] = 1.5 * dice.normal(size=2)
    return table


def _value(program, x):
    try:
        value = mpmath.mpf(program(x))
    except (ArithmeticError, ValueError, TypeError):
        return None
    return value if mpmath.isfinite(value) and abs(value) < 1e100 else None


def _slope(program, x, value, i, step):
    moved = _value(program, [each + step * (j == i) for j, each in enumerate(x)])
    return None if moved is None else float((moved - value) / step)


def true_slopes(program, x, unit):
    """The value, and for each argument its slopes to either side, of those that lie in the domain."""
    x = [mpmath.mpf(each) for each in x]
    if (value := _value(program, x)) is None:
        return None, []
    steps = [side * unit * mpmath.mpf(2) ** -80 for side in (1, -1)]
    return float(value), [
        [s for step in steps if (s := _slope(program, x, value, i, step)) is not None] for i in (0, 1)
    ]


def slopes_around(program, x, unit):
    """For each argument, the slopes at 48 points on a tiny circle around x."""
    found = [[], []]
    for k in range(48):
        angle = 2 * mpmath.pi * (k + 0.31) / 48
        near = [
            each + unit * mpmath.mpf(2) ** -60 * f(angle) for each, f in zip(x, (mpmath.cos, mpmath.sin), strict=True)
        ]
        if (value := _value(program, near)) is not None:
            for i in (0, 1):
                found[i].append(_slope(program, near, value, i, unit * mpmath.mpf(2) ** -120))
    return [[slope for slope in own if slope is not None] for own in found]


def verdict_at(exact, x, unit, value, slopes, rounding):
    """`rounding()` bounds the rounding error of our slopes. It is large where the program's own formula cancels."""
    true_value, sides = true_slopes(exact, x, unit)
    if true_value is None or not np.isfinite(value) or not all(sides):
        return "outside the domain"
    if not abs(value - true_value) <= 1e-10 * (1 + abs(true_value)):
        return "the formula has lost its digits"
    if not (np.abs(slopes) < STEEP**0.25).all():
        return "refused" if np.abs(np.concatenate(sides)).max() * unit < 1e6 else "refused, and infinite"

    def lies_among(candidates, rounding=0.0):
        allowed = [_RELATIVE * np.abs(own).max() + _FLOOR * (1 + abs(true_value)) / unit for own in candidates]
        limits = zip(slopes, candidates, np.add(allowed, rounding), strict=True)
        return all(min(own) - room <= slope <= max(own) + room for slope, own, room in limits)

    if lies_among(sides):
        return "agrees"
    if max(np.abs(own).min() for own in sides) * unit > 1e11 * (1 + abs(true_value)):
        return f"differs: at {x / unit} a slope is infinite, and ours are {slopes * unit}"
    if lies_among([own + more for own, more in zip(sides, slopes_around(exact, x, unit), strict=True)]):
        return "agrees with a side of a kink"
    if lies_among(sides, rounding()):
        return "the formula has lost its digits"
    true = [[slope * unit for slope in own] for own in sides]
    return f"differs: at {(x / unit).tolist()} the slopes are {true}, and ours {slopes * unit}"


def rounding_of(slopes, x):
    """A running bound on their rounding errors at one point, along the branches that are taken there."""
    inputs = dict(zip(entries(U), x[:, None], strict=True))
    values, taken = evaluate(slopes, inputs), {}
    for node in walk(slopes):
        args = [taken[arg] for arg in node.args]
        if node.op == "select":
            is_mask = node.args[0].op == "eq" and node.args[1] is ZERO  # of an adjoint, which may be zero by rounding
            is_masked = is_mask and np.isfinite(values[node.args[2]]).all()
            taken[node] = args[1 if np.all(values[node.args[0]]) and not is_masked else 2]
        else:
            taken[node] = with_operands(node, args) if args else node
    roots = [taken[slope] for slope in slopes]
    return np.nan_to_num([np.max(each) for each in bounds(roots, evaluate(roots, inputs))], nan=np.inf)


def compare(seed):
    """The verdict at each point."""
    text, unit = source(seed)
    x = points(seed).T * unit
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"), mpmath.workdps(_DIGITS):
        try:
            root = Tracer()("program", build(text, {"np": np, "special": special}), {"x": U}, ())
        except mf.ModelError:  # Python's own 1 / 0.0
            return ["not traced"]
        nodes = [root, *pullback([(root, ONE, True)], entries(U), steep=True)]
        values = evaluate(nodes, dict(zip(entries(U), x, strict=True)))
        found = np.array([np.broadcast_to(values[node], _POINTS) for node in nodes])
        exact = build(text, EXACT)
        return [
            verdict_at(
                exact, x[:, k], unit, found[0, k], found[1:, k], functools.partial(rounding_of, nodes[1:], x[:, k])
            )
            for k in range(_POINTS)
        ]


if __name__ == "__main__":
    counts = collections.Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        for outcome in compare(seed):
            counts[outcome.partition(":")[0]] += 1
            if outcome.startswith("differs") or outcome in sys.argv[3:]:
                print(seed, outcome, source(seed)[0].splitlines()[-1], flush=True)
    print(dict(counts))
    sys.exit(counts["differs"] > 0)
