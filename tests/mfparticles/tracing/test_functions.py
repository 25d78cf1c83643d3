"""Model functions as people write them: each gives what Python gives, or an error that names it and its line."""

import functools
import math
import random
from math import sin

import numba
import numpy as np
import pytest
from scipy import special

import mfparticles as mf
from mfparticles._compiler.derivatives.pullback import gradient
from mfparticles._compiler.graph.expression import leaf
from mfparticles._compiler.kernel.function import CompiledFunction
from mfparticles._compiler.machine import jit
from mfparticles._compiler.tracing.tracing import Tracer
from tests.mfparticles.tracing.helpers import on_particles

POINTS = np.linspace(-2.9, 3.3, 37)
TABLE = np.array([1.0, 4.0, 9.0])


def branching(x):
    if x < -1:
        return 0
    elif x < 1 and x != 0.5:
        y = x * x
    else:
        y = math.log(x)
    return y + 1


def looping(x):
    total = np.zeros(3)
    for i in range(3):
        total[i] += helper(x, i)
    return total.sum()


def helper(x, power=2):
    return math.cos(x) ** power


def importing(x):
    import math as m

    return m.exp(x)


class Scaled:
    def __call__(self, x):
        return 3 * math.tanh(x)


SMOOTH = [
    lambda x: math.exp(-x * x) + sin(x) * math.pi,
    lambda x: np.log1p(x * x) - np.arctan(x) + np.sinh(x) / np.cosh(x) + np.expm1(x),
    lambda x: (1 + x * x) ** 0.3 + 2**x + x**3 + math.sqrt(4 + x) + math.log(4 + x, 2),
    lambda x: math.erf(x) + special.ndtr(x) + special.expit(x) + math.atan2(x, 2) + math.hypot(x, 1),
    lambda x: max(x, 0.1, -x) + min(x, 1) + abs(x) + np.clip(x, -1, 2) + np.where(x > 0, x, 2 * x),
    lambda x: x * x if x > 0 else -x,
    lambda x: np.interp(x, [-1, 0, 2], [3, 1, 5]),
    lambda x: np.linalg.solve(np.array([[x, 1], [1, -9.0]]), np.array([1.0, x]))[0] + np.linalg.norm(np.array([x, 1])),
    lambda x: np.log2(4 + x) + np.log10(4 + x) + np.cbrt(x) + np.copysign(x, x - 1) + (x + 9) % (2 + x * x),
    lambda x: np.interp(x, np.linspace(-3, 3.1, 20), np.arange(20.0) ** 2),
    lambda x: special.gammaln(x + 4) + special.jv(1.5, x + 4),
    branching,
    looping,
    importing,
    Scaled(),
    functools.partial(helper, power=3),
    numba.njit(lambda x: math.cos(x)),
]
STEPPED = [
    lambda x: 2,
    lambda x: x > 0,
    lambda x: ((x > 0) & (x < 1)) + 2 * ((x < -1) | (x > 2)),
    lambda x: float(x) % 1.5 + x // 2 + int(x) + round(x) + math.floor(x) + np.sign(x),
    lambda x: TABLE[int(abs(x)) % 3],
]


@pytest.mark.parametrize("function", SMOOTH + STEPPED)
def test_it_gives_what_python_gives(function):
    np.testing.assert_allclose(
        on_particles(function, POINTS), [float(function(x)) for x in POINTS], rtol=1e-13, atol=1e-14
    )


@pytest.mark.parametrize("function", SMOOTH)
def test_derivatives_match_finite_differences(function):
    x = leaf("x")
    slope = CompiledFunction(gradient(Tracer()("f", function, {"x": x}), x), shared=[], by_row=[x])
    expected = [(function(point + 1e-6) - function(point - 1e-6)) / 2e-6 for point in POINTS]
    np.testing.assert_allclose(slope(np.empty(0), POINTS[:, None])[0], expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("function", "points"),
    [
        (np.exp, np.linspace(-700, 300, 4001)),
        (np.log, np.geomspace(1e-320, 1e150, 4001)),
        (np.log, np.linspace(0.5, 2, 4001)),
        (np.sin, np.linspace(-1e6, 1e6, 4001)),
        (np.sin, np.geomspace(1e6, 1e150, 4001)),
        (np.cos, np.linspace(-30, 30, 4001)),
        (np.tanh, np.concatenate([np.linspace(-40, 40, 4001), np.geomspace(1e-200, 1, 99)])),
    ],
)
def test_vector_maths_is_within_a_few_last_places(function, points):
    np.testing.assert_allclose(on_particles(function, points), function(points), rtol=1e-15)


def endless(t, x, mu, a, p):
    while x < 5:
        x = x + 1
    return x


@pytest.mark.parametrize(
    ("drift", "cause"),
    [
        (lambda t, x, mu, a, p: p.kapa, "did you mean 'kappa'"),
        (lambda t, x, mu, a, p: mu.Mean, "did you mean 'mean'"),
        (lambda t, x, mu, a, p: special.hankel1(0, x), "complex"),
        (lambda t, x, mu, a, p: np.random.normal(), "random"),
        (lambda t, x, mu, a, p: random.random(), "random"),
        (lambda t, x, mu, a, p: np.mean(x), "mu.mean"),
        (lambda t, x, mu, a, p: x[0], "dimension"),
        (lambda t, x, mu, a, p: None, "return"),
        (lambda t, x, mu, a, p: "x", "real number"),
        (lambda t, x, mu, a, p: missing, "missing"),  # noqa: F821
        (lambda t, x, mu, a, p: [x, x], r"\(2,\).*\(\)"),
        (lambda x: x, r"drift\(t, x, mu, a, p\)"),
        (endless, "branches"),
    ],
)
def test_an_error_names_the_function_and_the_line(drift, cause):
    with pytest.raises(mf.ModelError, match=rf"drift \(test_functions.py, line \d+.*{cause}"):
        mf.ParticleSimulator(mf.Model(drift=drift, parameters={"kappa": 1}), 8, 1).run(None, 0.0)


def final_mean(model):
    return mf.ParticleSimulator(model, 8, 1).run(None, 0.0).mean[0, -1]


def test_a_function_with_its_own_generator_is_refused():
    generator = np.random.default_rng(0)
    with pytest.raises(mf.ModelError, match="drift: two calls"):
        final_mean(mf.Model(drift=lambda t, x, mu, a, p: generator.normal()))


def test_a_changed_constant_or_helper_is_never_stale():
    """The functions have no source file, as in a notebook."""
    cell = {}
    exec("rate = 2.0\ndef inner(): return rate\ndrift = lambda t, x, mu, a, p: inner()", cell)
    model = mf.Model(drift=cell["drift"])
    assert final_mean(model) == 2
    cell["rate"] = 3.0
    assert final_mean(model) == 3
    exec("def inner(): return -rate", cell)
    assert final_mean(model) == -3


def test_new_values_compile_nothing():
    def run(kappa, constant, phi, **sizes):
        model = mf.Model(drift=lambda t, x, mu, a, p: p.kappa * np.cos(constant * x) * a, parameters={"kappa": kappa})
        policy = mf.GaussianPolicy(
            mean=lambda t, x, mu, phi: phi[0], variance=lambda t, x, mu, phi: 1.0, parameters=[0]
        )
        mf.ParticleSimulator(model, **sizes).run(policy, 0.0, len(phi), policy_parameters=phi)

    before = jit.compilations()
    run(1.0, 7.5, [[1.0]], particles=10, steps=2)
    after = jit.compilations()
    run(0.0, 8.5, [[2.0], [3.0]], particles=3000, steps=5)
    assert before < after == jit.compilations()
