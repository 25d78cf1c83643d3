"""Random programs in Python and NumPy, and their comparison with what the tracer compiles.

    python -m tests.mfparticles.tracing.programs FIRST STOP

compares the programs with those seeds. The check that guards a run is left out, so this tests the tracer alone.
A program is made of operations that must give NumPy's very bits, so its ties must fall the same way. Only its last
line may take a function that is allowed to round otherwise.
"""

import collections
import math
import random
import re
import sys
import warnings

import numpy as np
from scipy import special, stats

import mfparticles as mf
from mfparticles._compiler.graph.arrays import average, entries, leaves
from mfparticles._compiler.graph.faults import alarm
from mfparticles._compiler.kernel.function import CompiledFunction
from mfparticles._compiler.tracing.probes import REAL, TestPoints
from mfparticles._compiler.tracing.tracing import Tracer
from mfparticles._compiler.tracing.verification import verify

# F is a float, I an integer, B a truth value, V a vector of three, M a mask of three, and C a constant.
# The first list of each sort ends the recursion.
GRAMMAR = {
    "C": (["0", "0.0", "1", "-1", "2", "3", "0.5", "0.1", "-2.5", "49", "1e-3", "-0.0", "np.nan", "np.inf"], []),
    "F": (
        ["x[0]", "x[1]", "x[2]", "v[0]", "v[-1]", "w[1]", "s", "t"],
        [
            *(
                "(F + F)",
                "(F - F)",
                "(F * F)",
                "(F / F)",
                "(F * C)",
                "(C - F)",
                "(F / C)",
                "(F + I)",
                "(F * B)",
                "(-F)",
            ),
            *("(F % F)", "(F // F)", "(F % C)", "(F // C)", "abs(F)", "np.sqrt(F)", "np.square(F)", "np.fmod(F, C)"),
            *("(x[0] * x[0] - x[1] * x[1])", "(x[1] / 3 - x[2] / 3)", "(0.1 * x[0] - 0.1 * t)", "divmod(F, C)[1]"),
            *("np.float64(max(F, F))", "np.float64(min(F, C, F))", "np.maximum(F, F)", "np.fmin(F, F)", "np.sign(F)"),
            *("np.floor(F)", "np.ceil(F)", "np.trunc(F)", "np.rint(F)", "np.round(F, 1)", "round(float(F), 2)"),
            *("np.copysign(1.5, F)", "np.heaviside(F, 0.5)", "np.clip(F, -1, F)", "np.nan_to_num(F, posinf=7.0)"),
            *(
                "(F if B else F)",
                "np.where(B, F, F)[()]",
                "np.select([B, B], [F, F], 0.25)[()]",
                "float(F)",
                "float(I)",
            ),
            *("V[I % 3]", "V[I]", "LONG[I % 40]", "SHORT[I % 4 - 2]", "GRID[I % 4, I % 5]", "RATES.get(I, 0.5)"),
            *("np.max(V)", "V.min()", "np.nanmax(V)", "np.max(V, initial=0)", "np.min(V, where=M, initial=F)"),
            *("np.sum(V[:2])", "np.sum(V[1:], where=M[1:])", "np.prod(V[:2])", "np.sort(V)[1]", "np.median(V)"),
            *("np.linalg.norm(V, np.inf)", "np.linalg.norm(V[:2], 1)", "np.mean(V[:2])", "np.float64(np.float32(F))"),
            *("np.take(LONG, I, mode='clip')", "LISTED[I % 3]", "np.modf(F)[0]", "np.ptp(V)", "np.nansum(V[:2])"),
        ],
    ),
    "I": (
        ["int(x[0])", "int(t)", "round(x[1])", "math.floor(x[2])"],
        [
            *("int(F)", "math.ceil(F)", "(I + I)", "(I - 2)", "(I * I)", "(I // 2)", "(I % 3)", "(I % -3)", "(-I)"),
            *("(I & 5)", "(I | I)", "(I ^ 1)", "(~I)", "(I << 2)", "(I >> 1)", "abs(I)", "(I ** 2)", "(1 * B + B)"),
            *("np.sum(M)", "np.count_nonzero(V)", "np.argmax(V)", "V.argmin()", "WHOLE[I % 3]", "np.int64(I)"),
            *("np.searchsorted(KNOTS, F)", "np.searchsorted(SHORT, F, 'right')", "np.digitize(F, KNOTS)"),
            *("(np.int64(I) // np.int64(I))", "np.argsort(V, kind='stable')[0]", "int(np.int8(I % 100) * np.int8(3))"),
        ],
    ),
    "B": (
        ["(x[0] > 0)", "(x[0] == x[1])", "(t < 2)", "(x[2] <= s)"],
        [
            *("(F < F)", "(F <= F)", "(F == F)", "(F != 0)", "(F >= C)", "(I == I)", "(I > 1)", "(I in {1, 2})"),
            *("(B & B)", "(B | B)", "(B ^ B)", "(not B)", "(B and B)", "np.logical_not(B)", "np.logical_or(F, B)"),
            *(
                "np.isnan(F)",
                "np.isfinite(F)",
                "np.isinf(F)",
                "np.isclose(F, F)",
                "math.isclose(F, F)",
                "np.signbit(F)",
            ),
            *("np.any(M)", "M.all()", "M[1]", "np.allclose(V, V)", "(F in (0, 1))", "np.isin(F, SHORT)[()]", "bool(F)"),
        ],
    ),
    "V": (
        ["x", "v", "w", "x[::-1]"],
        [
            *(
                "(V + V)",
                "(V - V)",
                "(V * F)",
                "(F / V)",
                "(V / C)",
                "(V % C)",
                "(V // F)",
                "(V * M)",
                "(V ** 2)",
                "(-V)",
            ),
            *("np.array([F, F, 1])", "np.abs([F, 1, F])", "np.full(3, F)", "np.where(M, V, F)", "np.sqrt(V)"),
            *("np.minimum(V, F)", "np.clip(V, -1, 2)", "V.clip(min=F)", "np.sign(V)", "np.floor(V)", "V.round(1)"),
            *("np.divide(1, V, out=np.zeros(3), where=M)", "np.add(V, F, out=np.ones(3))", "np.nan_to_num(V, nan=2)"),
            *("np.cumsum(V)", "np.sort(V)", "np.roll(V, 1)", "np.concatenate([V[1:], [F]])", "np.diff(V, prepend=0)"),
            *("(1.0 * np.array(V, dtype=int))", "(1.0 * M)", "V.astype(np.float32).astype(float)", "GRID[I % 4, :3]"),
            *("np.outer(V, V)[1]", "np.stack([V, V]).max(axis=0)", "LONG[np.abs(V).astype(int) % 40]", "np.flip(V)"),
            *("np.piecewise(V, [M, M], [1.5, np.negative, 2])", "np.maximum.accumulate(V)", "np.append(V, F)[1:]"),
        ],
    ),
    "M": (
        ["(x > 0)", "(x == x[::-1])", "(v < s)"],
        ["(V < V)", "(V != F)", "(M + M)", "(M * M)", "(M & B)", "(M | M)", "(~M)", "np.isnan(V)", "V.astype(bool)"],
    ),
}
STATEMENTS = [
    *("s = F", "s += F", "v = 1.0 * V", "v += V", "v *= F", "w -= V", "v[0] = F", "v[1:] = V[:2]", "v[M] = F"),
    *("v[I % 3] = F", "v[x > 0] *= 2", "w = v[::-1]", "w = v", "np.multiply(V, 2, out=w)", "x[1] = F", "scale(v, F)"),
    *("np.copyto(v, V, where=M)", "np.subtract(v, 1, out=v, where=M)", "fill(V); w = WORK.copy()", "v.sort()"),
    *("if B:\n    s = F", "if B:\n    v[2] = F\nelse:\n    w = 2.0 * V", "if B:\n    return 1.0 * V", "assert B | B"),
    "for i in range(2):\n    v[i] -= v[i + 1] * F",
    "try:\n    s = math.sqrt(F)\nexcept ValueError:\n    s = 3.0",
    "try:\n    s = 1 / float(F)\nexcept ZeroDivisionError:\n    s = 0.0",
    "try:\n    s = SHORT[int(x[0])]\nexcept IndexError:\n    s = -1.0",
]
ROUNDED = [
    *(
        "np.exp(V)",
        "np.log(V)",
        "np.log2(V)",
        "np.log10(V)",
        "np.sin(V)",
        "np.cos(V)",
        "np.tanh(V)",
        "np.arctan2(V, F)",
    ),
    *("V ** F", "V ** 3", "V ** -2", "V ** 1.5", "np.exp2(V)", "np.cbrt(V)", "np.hypot(V, F)", "np.logaddexp(V, F)"),
    *("np.interp(V, KNOTS, LONG[:12])", "np.interp(V, SHORT, SHORT[::-1], left=F, right=2)", "np.sinc(V)"),
    *(
        "np.interp(V, KNOTS[2:9], LONG[:7], period=7)",
        "special.gammaln(V)",
        "special.ndtr(V)",
        "stats.norm.pdf(V, 1, F)",
    ),
    *("np.abs(V) @ np.abs(GRID[:3, :3])", "np.full(3, np.linalg.norm(V))", "special.softmax(V)", "special.xlogy(V, F)"),
]
SCOPE = """
def scale(target, factor):
    target *= factor

def fill(values):
    WORK[:] = values
"""
X, T = leaves("x", (3,), varying=True), leaves("t")


def expand(template, depth, dice):
    def one(match):
        ends, others = GRAMMAR[match[0]]
        return expand(dice.choice(others if others and dice.random() < depth / 2.5 else ends), depth - 1, dice)

    return re.sub(r"(?<![\w.])[FIBVMC](?!\w)", one, template)


def source(seed, rounded_inside=False):
    """With `rounded_inside`, what may round otherwise feeds the thresholds too. Returns it, and whether it is exact."""
    dice = random.Random(seed)
    lines = ["v, w, s = 1.0 * x, np.zeros(3), x[1]", *[f"v = {dice.choice(ROUNDED)}"] * rounded_inside]
    lines += dice.choices(STATEMENTS, k=dice.randrange(4))
    exact = dice.random() < 0.7
    lines.append(f"return {'V + v * F' if exact else dice.choice(ROUNDED)}")
    body = expand("\n".join(lines), 2, dice)
    return "def program(t, x):\n" + "".join(f"    {line}\n" for line in body.splitlines()), exact


def build(text):
    names = {
        "np": np, "math": math, "special": special, "stats": stats, "WORK": np.zeros(3),
        "LONG": np.sin(np.arange(40.0)), "SHORT": np.array([-1, 0, 0.5, 3]), "WHOLE": np.array([4, -1, 2]),
        "GRID": np.arange(20.0).reshape(4, 5) / 7 + 1, "KNOTS": np.array([-9, -3, -2, -1, 0, 0.1, 0.5, 1, 2, 3, 3, 49]),
        "RATES": {0: 1.5, 2: -1.0, 3: 0.1}, "LISTED": [0.1, 2.0, -3.0],
    }  # fmt: skip
    exec(SCOPE + text, names)
    return names["program"]


def points(seed, count=24):
    """Times and states, most of them from a few round numbers, so that there are many ties."""
    dice = np.random.default_rng(seed)
    round_ones = dice.choice([0, 0, -0.0, 1, -1, 2, 3, 0.5, -2.5, 0.1, 0.3, 0.7, 49, 98, 2.675, 1e-3], (count, 4))
    table = np.where(dice.random((count, 4)) < 0.75, round_ones, 3 * dice.normal(size=(count, 4)))
    table[::4, 2] = table[::4, 1]
    return np.abs(table[:, 0]), table[:, 1:]


def verdict(program, exact, times, states, found):
    """`found` is by (entry and lastly the alarm, point)."""
    outcome = "raises everywhere"
    for t, x, (*ours, raised) in zip(times, states, found.T, strict=True):
        try:
            own = np.array(program(float(t), x.copy()), float)
        except AssertionError:
            if raised == 0:
                return f"differs: at {t}, {x.tolist()} an assert fails, and the run would go on"
            continue
        except (ArithmeticError, ValueError, IndexError):
            continue
        if not exact:  # NumPy's own (-inf) ** 0.5 is inf for a number and NaN for an array; either stops a run
            own, ours = (np.where(np.isfinite(values), values, np.nan) for values in (own, ours))
        if raised != 0:  # loud: for the sign of a NaN, and for integers that a double cannot hold
            outcome = "stops where NumPy goes on"
        elif not np.allclose(ours, own, rtol=0 if exact else 1e-12, atol=0 if exact else 1e-15, equal_nan=True):
            return f"differs: at {t}, {x.tolist()} NumPy gives {own.tolist()}, and we {np.array(ours).tolist()}"
        elif outcome == "raises everywhere":
            outcome = "agrees"
    return outcome


def compare(seeds):
    """The verdict on each program. They are compiled together, which is much faster."""
    verdicts, traced = {}, {}
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        for seed in seeds:
            text, exact = source(seed)
            try:
                graph = entries(Tracer()("program", program := build(text), {"t": T, "x": X}, (3,)))
                traced[seed] = program, exact, [*graph, alarm(graph)]
            except mf.ModelError as error:
                verdicts[seed] = f"refused: {error}"
        outputs = [average(node) for *_, nodes in traced.values() for node in nodes]
        times, states = points(seeds[0])
        function = CompiledFunction(outputs, shared=[], by_row=[T], by_atom=entries(X))
        found = function(np.empty(0), times[:, None], states[:, :, None]).reshape(len(traced), 4, -1)
        for (seed, (program, exact, _)), own in zip(traced.items(), found, strict=True):
            verdicts[seed] = verdict(program, exact, times, states, own)
    return verdicts


def wrongly_refused(seed):
    """The check's complaint, if any, about a program whose thresholds are on values that may round otherwise."""
    tracer, (times, states) = Tracer(), points(seed, REAL)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        try:
            tracer("program", build(source(seed, rounded_inside=True)[0]), {"t": T, "x": X}, (3,))
            verify(tracer, lambda: TestPoints({T: times, **dict(zip(X, states.T, strict=True))}))
        except mf.ModelError as error:
            return str(error) if "in Python, but" in str(error) else None


if __name__ == "__main__":
    counts = collections.Counter()
    for first in range(int(sys.argv[1]), int(sys.argv[2]), 5):
        for seed, outcome in compare(range(first, first + 5)).items():
            counts[outcome.partition(":")[0]] += 1
            if ":" in outcome:
                print(seed, outcome, *["\n" + source(seed)[0]] * outcome.startswith("differs"), flush=True)
    print(dict(counts))
    sys.exit(counts["differs"] > 0)
