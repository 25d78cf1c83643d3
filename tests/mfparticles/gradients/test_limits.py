"""Slopes at limits, at overflows, at the ends of domains, and of special functions."""

import math

import mpmath
import numpy as np
import pytest
from scipy import special

import mfparticles as mf
from mfparticles._compiler.derivatives.infinities import STEEP
from mfparticles._compiler.derivatives.pullback import pullback
from mfparticles._compiler.graph.arrays import entries, leaves
from mfparticles._compiler.graph.expression import ONE
from mfparticles._compiler.graph.interpreter import evaluate
from mfparticles._compiler.tracing import special_derivatives
from mfparticles._compiler.tracing.tracing import Tracer
from tests.mfparticles.gradients import programs
from tests.mfparticles.gradients.test_ties import slopes

LOG = math.log(3)


def power_utility(x, gamma):
    return (x ** (1 - gamma) - 1) / (1 - gamma)


# Each is a function of the state 3 and a parameter, with the parameter's value and the slope in it.
LIMITS = {
    "power utility": (lambda x, w: np.log(x) if w == 1 else power_utility(x, w), 1.0, -(LOG**2) / 2),
    "with a band": (lambda x, w: np.log(x) if abs(w - 1) < 1e-9 else power_utility(x, w), 1.0, -(LOG**2) / 2),
    "with NumPy's isclose": (lambda x, w: np.log(x) if np.isclose(w, 1) else power_utility(x, w), 1.0, -(LOG**2) / 2),
    "with Python's": (lambda x, w: np.log(x) if math.isclose(w, 1) else power_utility(x, w), 1.0, -(LOG**2) / 2),
    "guarded otherwise": (lambda x, w: power_utility(x, w) if w - 1 else np.log(x), 1.0, -(LOG**2) / 2),
    "an annuity": (lambda x, w: (1 - np.exp(-w * x)) / w if w > 0 else x, 0.0, -4.5),
    "a safe denominator": (lambda x, w: np.where(w == 0, x, np.expm1(w * x) / np.where(w == 0, 1, w)), 0.0, 4.5),
    "a tiny denominator": (lambda x, w: np.expm1(y := np.where(w * x == 0, 1e-30, w * x)) / y, 0.0, 1.5),
    "a power mean": (lambda x, w: np.sqrt(x) if w == 0 else ((x**w + 1) / 2) ** (1 / w), 0.0, 3**0.5 * LOG**2 / 8),
    "a logarithmic mean": (lambda x, w: x if w == x else (w - x) / np.log(w / x), 3.0, 0.5),
    "two poles that cancel": (lambda x, w: 1 / (w * x) - 1 / np.expm1(w * x) if w else 0.5, 0.0, -0.25),
    "a zero of the third order": (lambda x, w: (np.expm1(w) - w - w * w / 2) / w**3 if w else 1 / 6, 0.0, 1 / 24),
    "a direction": (lambda x, w: np.tanh(r) * w * x / r if (r := np.hypot(w * x, w)) > 0 else 0.0, 0.0, 3.0),
    "the square of a root": (lambda x, w: x * np.sqrt(w) ** 2, 0.0, 3.0),
    "the cosine of a root": (lambda x, w: np.cos(x * np.sqrt(w)), 0.0, -4.5),
    "a guarded function of a root": (lambda x, w: np.sinc(np.sqrt(w)), 0.0, -(np.pi**2) / 6),
    "the logarithm of a tiny logistic": (lambda x, w: np.log(1 / (1 + np.exp(-w))), -500.0, 1.0),
    "a guard that restates its operand": (lambda x, w: 0.0 if w == 0 else w, 0.0, 1.0),
    "Box and Cox's transformation": (lambda x, w: special.boxcox(x, w), 0.0, LOG**2 / 2),
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_limit_has_its_slope(name):
    function, value, expected = LIMITS[name]
    assert slopes(lambda x, mu, p: function(x, p.w), 3.0, w=value)["w"] == pytest.approx(expected, rel=1e-12)


def test_a_guard_keeps_its_slopes_in_the_other_parameters():
    found = slopes(lambda x, mu, p: np.log(p.v * x) if p.w == 1 else power_utility(p.v * x, p.w), 3.0, v=1.0, w=1.0)
    assert found["v"] == pytest.approx(1)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, w: np.log(x) if w == 0 else x**w / w,
        lambda x, w: np.cbrt(w * x),
        lambda x, w: special.entr(w * x),
        lambda x, w: np.logaddexp(np.log(w), x) if x > 0 else 0.0,
    ],
)
def test_a_slope_that_does_not_exist_or_is_not_found_is_withheld(function):
    with pytest.raises(mf.ModelError, match="no gradient in the parameter w"):
        slopes(lambda x, mu, p: function(x, p.w), 3.0, w=0.0)["w"]


def test_a_limit_through_a_statistic_is_withheld():
    model = mf.Model(
        statistics={"moment": lambda x, p: np.exp(p.w * x)},
        terminal_reward=lambda x, mu, p: np.log(mu.moment) / p.w if p.w > 0 else mu.mean,
        parameters={"w": 0.0},
    )
    with pytest.raises(mf.ModelError, match="no gradient in the parameter w"):
        mf.ParticleSimulator(model, 2, 1).gradient(None, [1.0, 2.0], paths=2).parameters["w"]


def test_an_infinite_slope_between_a_particle_and_itself_does_no_harm():
    """Two particles at 0 and 4 w feel half of the root of their distance, in opposite directions."""
    model = mf.Model(
        dimension=2,
        drift=lambda t, x, mu, a, p: [p.w * x[1], 0.0],
        interactions={"pull": lambda x, y, p: np.sign(y[0] - x[0]) * np.sqrt(abs(y[0] - x[0]))},
        terminal_reward=lambda x, mu, p: mu.pull * x[1],
        parameters={"w": 1.0},
    )
    found = mf.ParticleSimulator(model, 2, 1, threads=1).gradient(None, [[0.0, 0.0], [0.0, 4.0]], paths=2)
    assert found.parameters["w"] == pytest.approx(-1)


STEEP_STEPS = {
    "logistic": lambda u: 1 / (1 + np.exp(-100 * u)),
    "with a factor": lambda u: 2 / (2 + 2 * np.exp(-50 * u) ** 2),
    "by a power": lambda u: (1 + math.e ** (-100 * u)) ** -1.0,
    "SciPy's": lambda u: special.expit(100 * u),
}


@pytest.mark.parametrize("name", STEEP_STEPS)
def test_an_overflow_within_a_bounded_function_is_no_infinite_slope(name):
    x = np.linspace(-10, 10, 2001)
    share = special.expit(100 * (x - 1))
    found = slopes(lambda x, mu, p: STEEP_STEPS[name](x - p.edge), x, edge=1.0)["edge"]
    assert found == pytest.approx(-np.mean(100 * share * (1 - share)), rel=1e-10)


def slopes_at(function, *points):
    """By (operand, point)."""
    x = leaves("x", (len(points),), varying=True)
    root = Tracer()("function", lambda x: function(*x), {"x": x}, ())
    nodes = pullback([(root, ONE, True)], entries(x), steep=True)
    values = evaluate(nodes, dict(zip(entries(x), np.array(points, float).reshape(len(points), -1), strict=True)))
    return np.array(np.broadcast_arrays(*(values[node] for node in nodes)))


@pytest.mark.parametrize("name", [*special_derivatives._DERIVATIVES, *special_derivatives._OF_SEVERAL])
def test_a_formula_agrees_with_differences(name):
    ufunc = getattr(special._ufuncs, name, None) or getattr(np, name)
    points = np.random.default_rng(0).uniform(0.1, 0.9, (ufunc.nin, 5))
    points[0] += {"_zeta": 2, "ndtri_exp": -1}.get(name, 0)
    for output in range(ufunc.nout):

        def function(*args, output=output):
            return ufunc(*args)[output] if ufunc.nout > 1 else ufunc(*args)

        for found, step in zip(slopes_at(function, *points), 1e-5 * np.eye(ufunc.nin)[:, :, None], strict=True):
            expected = (function(*points + step) - function(*points - step)) / 2e-5
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


EXTREME = [
    (special.logit, lambda x: mpmath.log(x / (1 - x)), [1e-12, 0.999999, 1 - 1e-12]),
    (special.erfinv, mpmath.erfinv, [0.99999, 1e-9]),
    (special.j0, mpmath.j0, [1e-6, 1e5]),
    (special.log_ndtr, lambda x: mpmath.log(mpmath.ncdf(x)), [-1e4, 8]),
    (np.arccos, mpmath.acos, [1 - 1e-12]),
    # These have no formula.
    (special.ellipk, mpmath.ellipk, [-1e6, 1e-9, 1 - 1e-6]),
    (special.erfcx, lambda x: mpmath.exp(x * x) * mpmath.erfc(x), [-20, 0, 1e6]),
    (special.sindg, lambda x: mpmath.sin(mpmath.radians(x)), [1e-9, 3.6e6 + 10]),
    (lambda x: special.struve(0, x), lambda x: mpmath.struveh(0, x), [1e4]),
    (lambda a: special.gammainc(a, 1e6), lambda a: 1 - mpmath.gammainc(a, 1e6, regularized=True), [1e6]),
]


@pytest.mark.parametrize(("function", "exact", "points"), EXTREME)
def test_a_special_function_near_the_end_of_its_domain_and_far_out(function, exact, points):
    with mpmath.workdps(40):
        expected = [float(mpmath.diff(exact, mpmath.mpf(x), h=mpmath.mpf(10) ** -20)) for x in points]
    np.testing.assert_allclose(slopes_at(function, points)[0], expected, rtol=1e-5)


def test_differences_that_do_not_settle_are_not_trusted():
    assert slopes_at(special.ellipk, [1 - 2.0**-52])[0] == STEEP


def test_differences_in_compiled_code():
    """The slope of K(m) is (E(m) - (1 - m) K(m)) / (2 m (1 - m))."""
    m = np.linspace(0.1, 0.99999, 11)
    expected = np.mean(m * (special.ellipe(m) - (1 - m) * special.ellipk(m)) / (2 * m * (1 - m)))
    assert slopes(lambda x, mu, p: special.ellipk(p.w * x), m, w=1.0)["w"] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("seeds", [range(30), pytest.param(range(30, 1000), marks=pytest.mark.slow)])
def test_random_programs_against_exact_differences(seeds):
    verdicts = [verdict for seed in seeds for verdict in programs.compare(seed)]
    assert [verdict for verdict in verdicts if verdict.startswith("differs")] == []
    assert verdicts.count("agrees") > 0.8 * len(verdicts)
