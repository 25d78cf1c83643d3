"""The elementary functions on vectors, against mpmath at forty digits and at the ends of their domains."""

import mpmath
import numpy as np
import pytest
from scipy import special

from mfparticles._compiler.graph.arrays import leaves
from mfparticles._compiler.graph.calls import call
from mfparticles._compiler.graph.expression import apply, fingerprint, leaf
from mfparticles._compiler.graph.operations import OPERATIONS
from mfparticles._compiler.kernel.function import CompiledFunction
from mfparticles._compiler.kernel.launch import launch
from mfparticles._compiler.kernel.program import compile_step
from mfparticles._compiler.step.step import Inputs, Phases, Schedule, Stage, Step
from mfparticles._compiler.tracing.foreign import ufunc_loop
from mfparticles._support.fields import SNAPSHOTS, Field

RANDOM = np.random.default_rng(0)
LAST_PLACES = 5


def between(low, high):
    return RANDOM.uniform(low, high, 300)


def scales(low, high):
    return 10 ** between(low, high)


def both_signs(*pieces):
    return np.concatenate([*pieces, *(-piece for piece in pieces)])


def normal_quantile(p):
    start = special.ndtri(float(p))
    return start - (mpmath.ncdf(start) - p) / mpmath.npdf(start)  # a step of Newton's doubles the digits


POINTS = {
    "expm1": both_signs(scales(-20, 0), between(0, 709)),
    "log1p": np.r_[both_signs(scales(-20, 0)), scales(0, 300), scales(-15, 0) - 1],
    "sinh": both_signs(scales(-20, 1), between(0, 710)),
    "cosh": both_signs(scales(-20, 1), between(0, 710)),
    "asinh": both_signs(scales(-20, 2), scales(0, 300)),
    "acosh": np.r_[1 + scales(-15, 1), scales(0, 300)],
    "atanh": both_signs(scales(-20, 0), 1 - scales(-15, 0)),
    "tan": both_signs(scales(-20, 1), between(0, 100), scales(0, 20), np.arange(1, 99) * np.pi / 2),
    "atan": both_signs(scales(-20, 20), between(0, 3)),
    "asin": both_signs(scales(-20, 0), between(0, 1), 1 - scales(-15, 0)),
    "acos": both_signs(scales(-20, 0), between(0, 1), 1 - scales(-15, 0)),
    "erf": both_signs(scales(-20, 0), between(0, 6)),
    "erfc": both_signs(scales(-20, 0), between(0, 3), between(0, 26)),
    "ndtri": np.r_[scales(-300, 0), scales(-5, 0), between(0, 1), 1 - scales(-15, 0)],
    "atan2": RANDOM.normal(size=(2, 900))
    * 10 ** RANDOM.uniform(-1, 1, (2, 900))
    * 10 ** RANDOM.uniform(-200, 200, 900),
}
ENDS = both_signs(np.array([0, 5e-324, 1e-310, 0.5, 1, 2, 710.2, 800, 1e200, 1.7e308, np.inf, np.nan]))


def on_vectors(name, points):
    points = np.atleast_2d(points)
    inputs, result, size = leaves("u", (len(points),), varying=True), leaf("result", varying=True), points.shape[1]
    step = Step(
        Inputs([], [], list(inputs)), Phases([Stage({result: apply(name, *inputs)})]), {Field(SNAPSHOTS): result}
    )
    given = Inputs(np.empty(0), np.empty((1, 0)), points[None])
    return launch(compile_step(step), Schedule(size, samples=size, sampled_times=1), given).samples.ravel()


@pytest.mark.parametrize("name", POINTS)
def test_within_a_few_last_places(name):
    points, exact = np.atleast_2d(POINTS[name]), getattr(mpmath, name, normal_quantile)
    found = on_vectors(name, points)
    with mpmath.workdps(40):
        true = [exact(*map(mpmath.mpf, point)) for point in points.T]
        errors = [float(abs(a - b)) / np.spacing(abs(float(b))) for a, b in zip(found, true, strict=True)]
    assert max(errors) <= LAST_PLACES
    inputs = list(leaves("u", (len(points),)))
    on_scalars = CompiledFunction([apply(name, *inputs)], shared=[], by_row=inputs)(np.empty(0), points.T)[0]
    np.testing.assert_array_equal(on_scalars, found)


@pytest.mark.parametrize("name", POINTS)
def test_zeros_infinities_and_nans(name):
    points = np.reshape(np.meshgrid(ENDS, ENDS), (2, -1)) if name == "atan2" else ENDS[None]
    with np.errstate(all="ignore"):
        expected = OPERATIONS[name].meaning(*points)
    found, numbers = on_vectors(name, points), ~np.isnan(expected)
    np.testing.assert_allclose(found, expected, rtol=2e-15, atol=1e-323)
    np.testing.assert_array_equal(np.signbit(found[numbers]), np.signbit(expected[numbers]))


def test_a_file_that_called_scipy_for_the_normal_quantile_keeps_its_fingerprint():
    x = leaf("x", varying=True)
    called = call(ufunc_loop(special.ndtri, [np.dtype(float)] * 2), [x])
    assert fingerprint([apply("ndtri", x)]) == fingerprint(called) != fingerprint([apply("erf", x)])
