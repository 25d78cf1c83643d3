"""A traced function means what it means in Python and NumPy. Each expected value is Python's own."""

import copy
import dataclasses
import functools
import math
import numbers
import types
from fractions import Fraction

import numpy as np
import pytest
from scipy import special

import mfparticles as mf
from tests.helpers import slow
from tests.mfparticles.tracing.helpers import by_python, on_particles, pair_averages, total_drift

SCALARS = [-98, -2.5, -1, 0, 0.3, 1, 2, 3, 8, 49, 64, 98, 1000]
VECTORS = [[-2, 0.25], [-1.5, -3], [2, 0.5], [3, -1], [0, 0], [1, 1]]


def assert_same_bits(function, points):
    np.testing.assert_array_equal(on_particles(function, points), by_python(function, points))


def guarded(difference):
    return lambda x, y, p: 1 / difference(x, y) if difference(x, y) != 0 else 0.0


@pytest.mark.parametrize(
    "difference",
    [
        lambda x, y: x**2 - y**2,
        lambda x, y: x / 3.0 - y / 3.0 - np.round(x / 3.0 - y / 3.0),
        lambda x, y: 0.1 * x + -0.1 * y,
        lambda x, y: np.exp(x) * 3 - np.exp(y) * 3,
        lambda x, y: 1 - np.cos(x - y),
        lambda x, y: np.array([x, 1]) @ [0.3, 0.7] - np.array([y, 1]) @ [0.3, 0.7],
    ],
)
def test_a_guard_on_the_diagonal_holds(difference):
    points, kernel = np.array([0.7, 1.1, 2.3]), guarded(difference)
    expected = [np.mean([kernel(x, y, None) for y in points]) for x in points]
    np.testing.assert_allclose(pair_averages(kernel, points), expected, rtol=1e-12)


@pytest.mark.parametrize("function", [np.exp, np.log, np.sin, np.cos, np.tanh, np.arctan, slow(lambda x: x**0.3 / 7)])
def test_a_particle_and_a_parameter_round_equally(function):
    points = np.linspace(0.1, 9, 40)
    model = mf.Model(
        step=lambda t, x, mu, a, p, s: sum(function(x) == function(c) for c in p.c), parameters={"c": points}
    )
    assert mf.ParticleSimulator(model, 40, 1).step(0, points)[0].particles.tolist() == [1] * 40


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x / 49 + x / 3,
        lambda x: x % 49 + x // 49,
        lambda x: x % 0.1,
        lambda x: x // -0.1,
        lambda x: (x * 1e17) % 7,
        lambda x: np.floor(np.log10(abs(x) + (x == 0))) + np.floor(np.log2(abs(x) + (x == 0))),
        lambda x: math.floor(math.log(x, 10)) if x > 0 else 0,
        lambda x: np.cbrt(x**3 * (x % 1 == 0)) + np.hypot(3 * round(x), 4 * round(x)),
        lambda x: np.arctan2(0 - x, -1) > 0,
        lambda x: round(float(x) + 2.675, 2),
        lambda x: x * Fraction(1, 3),
    ],
)
def test_what_is_exact_in_numpy_is_exact(function):
    assert_same_bits(function, SCALARS)


@pytest.mark.parametrize(
    ("function", "points", "exact"),
    [
        (np.log10, [float(f"1e{k}") for k in range(-150, 150)], range(-150, 150)),
        (np.log2, 2.0 ** np.arange(-1074, 500), range(-1074, 500)),
        (lambda k: 10**k, range(-22, 23), [float(f"1e{k}") for k in range(-22, 23)]),
        (np.exp2, range(-1074, 500), [math.ldexp(1, k) for k in range(-1074, 500)]),
        (lambda k: (-3) ** k, range(34), [(-3) ** k for k in range(34)]),
        (np.cos, [0, math.pi, -math.pi, 2 * math.pi, 1e-9], [1, -1, -1, 1, 1]),
        (np.sin, [0, math.pi / 2, -math.pi / 2], [0, 1, -1]),
    ],
)
def test_exact_values_of_elementary_functions(function, points, exact):
    assert on_particles(function, points).tolist() == list(exact)


def test_a_cosine_stays_within_one():
    points = np.add.outer([0, math.pi], np.geomspace(1e-12, 1e-6, 20_000)).ravel()
    assert np.abs(on_particles(np.cos, points)).max() == 1


@pytest.mark.parametrize(
    ("horizon", "steps", "per_unit"), [(365, 365, 1), (100, 100, 1), (2.3, 23, 10), (10 / 3, 10, 3)]
)
def test_grid_times_that_should_be_whole_are(horizon, steps, per_unit):
    table = np.arange(400.0)
    model = mf.Model(drift=lambda t, x, mu, a, p: per_unit * table[int(t)], horizon=horizon)
    episodes = mf.ParticleSimulator(model, 2, steps).run(None, 0.0)
    assert np.diff(episodes.mean[0]).round().tolist() == [k // per_unit for k in range(steps)]
    assert episodes.times.tolist() == [k / per_unit for k in range(steps + 1)]


def test_a_dose_on_one_day():
    assert total_drift(lambda t, p: 1.0 if t == 29 else 0.0, 100) == 1


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.divide(1, x, out=np.zeros(2), where=np.abs(x) > 1),
        lambda x: np.ones(2) * np.sum(x, where=x > 0),
        lambda x: np.ones(2) * x.max(initial=0) + np.prod(x, initial=2),
        lambda x: np.ones(2) * np.mean(np.append(x, 4), where=np.append(x, 4) > 0),
        lambda x: np.array(x, dtype=int),
        lambda x: np.ones(2) * np.sum(x, dtype=int),
        lambda x: np.asarray(x / 3, np.float32) * 3,
        lambda x: np.clip(x, 0, 1, out=np.empty(2)),
        lambda x: 1.0 * x.astype(bool),
        lambda x: np.full_like(x.astype(int), x[0]),
    ],
)
def test_keywords_are_honoured(function):
    assert_same_bits(function, VECTORS)


CONFIG, WORK = {"gravity": np.array([0.0, -10.0])}, np.zeros(2)
NESTED = types.SimpleNamespace(buffers=[np.zeros(2)])
LATEST = None


def add_drag(force, v):
    force -= 0.5 * v


def falling(v):
    force = CONFIG["gravity"].copy()
    add_drag(force, v)
    return force


@dataclasses.dataclass
class Linear:
    matrix: np.ndarray
    work: np.ndarray

    def rate(self, x):
        self.fill(x)
        return self.work

    def fill(self, x):
        np.matmul(self.matrix, x, out=self.work)


def fill(x):
    global LATEST
    WORK[:] = LATEST = -x
    NESTED.buffers[0][::-1] = x


def shared(x):
    fill(x)
    return WORK + 2 * LATEST + 4 * NESTED.buffers[0]


def through_views(x):
    y = np.arange(1, 3) / 1
    add_drag(y[:1], x[1])
    np.reshape(y, (2, 1))[1] *= x[0]
    np.add.at(y, [0, 0], x)
    return y + copy.deepcopy(x)


@pytest.mark.parametrize("function", [falling, Linear(-np.eye(2), np.zeros(2)).rate, shared, through_views])
def test_writes_in_place_are_kept(function):
    assert_same_bits(function, VECTORS)
    assert WORK.dtype == float
    assert CONFIG["gravity"].tolist() == [0, -10]


def test_a_write_into_a_parameter_lasts_for_the_call():
    def drift(t, p):
        p.c[0] += t
        return p.c[0]

    assert total_drift(drift, 3, parameters={"c": [1.0]}) == 1 + 2 + 3


class Fixed:
    """A class's own arrays are not copied for tracing, so they stay plain."""

    work, table = np.zeros(2), np.ones(2)


def lost(x):
    np.negative(x, out=Fixed.work)
    return Fixed.work


def rebound(x):
    y = Fixed.table.copy()
    y -= x
    return y


def into_a_chosen_row(x):
    rows = np.zeros((2, 2))
    rows[int(x[0] > 0)][1] = 1
    return rows[0]


def into_integers(x):
    counts = np.zeros(2, dtype=int)
    counts[0] = x[0]
    return counts


def test_an_operator_in_place_on_a_plain_array():
    assert_same_bits(rebound, VECTORS)


RATE, DAYS, LISTED = {0: 1.0, 1: 2.0, 2: 5.0}, {5, 6}, [1.0, 4.0, 9.0, 16.0]
REGIMES = {0: math.sin, 1: math.cos}


@functools.cache
def cached(t):
    return 1.0 if t < 4 else 3.0


@pytest.mark.parametrize(
    "function",
    [
        lambda t: 1.0 if int(t) % 7 in {5, 6} else 0.0,
        lambda t: 1.0 if int(t) % 7 in (5, 6) else 0.0,
        lambda t: t not in DAYS,
        lambda t: RATE.get(int(t), 0.0) + RATE[t % 3],
        lambda t: LISTED[int(t) // 2] + REGIMES[int(t) % 2](t),
        lambda t: cached(t) + cached(2.0),
        lambda t: (t > 1) + (t > 2),
        lambda t: ~(t > 1) * 1.0,
    ],
)
def test_lookups_go_by_value(function):
    expected = sum(function(float(t)) for t in range(8))
    expected = 2 if expected < 0 else expected  # `~` is NumPy's, as nobody means Python's -1 and -2
    assert total_drift(lambda t, p: function(t), 8) == pytest.approx(expected, rel=1e-14)


def catching(function, kind=Exception):
    def caught(x):
        try:
            return function(x)
        except kind:
            return -7.0

    return caught


@pytest.mark.parametrize(
    "function",
    [
        catching(lambda x: math.log(x), ValueError),
        catching(lambda x: math.exp(x) > 1, OverflowError),
        catching(lambda x: 1 / float(x), ZeroDivisionError),
        catching(lambda x: LISTED[int(x)], IndexError),
        catching(lambda x: RATE[x], KeyError),
        catching(lambda x: np.linalg.cholesky(np.array([[1, x], [x, 1]]))[1, 1], np.linalg.LinAlgError),
        catching(lambda x: len(x), TypeError),
        catching(lambda x: special.i1(x / 9) / special.i0(x / 9)),
    ],
)
def test_an_except_catches_what_python_would_raise(function):
    np.testing.assert_allclose(on_particles(function, SCALARS), by_python(function, SCALARS), rtol=1e-14)


def bare(x):
    try:
        return sum(range(int(x[0]))) * x
    except:  # noqa: E722
        return x


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lost, "written into a plain array"),
        (into_a_chosen_row, "would be lost"),
        (into_integers, "array of 2 int64"),
        (lambda x: np.sqrt(x, where=x > 0), "where= without out="),
        (lambda x: np.add(x, 1, out=np.zeros(2, int)), "cannot be written into an array of int64"),
        (lambda x: np.mean(x, out=None, overwrite=True), "these arguments"),
        (lambda x: x.astype(np.float16), "float16"),
        (lambda x: x * {0: 1.0}.get(x[0], 2.0), "a set, a dictionary or a cache"),
        (lambda x: x * len({x[0], x[1]}), "a set, a dictionary or a cache"),
        (lambda x: x * Fixed.table[int(x[0] > 0)], r"np.array\(table\)"),
        (lambda x: x * catching(lambda y: np.linalg.eigvalsh(np.diag(y))[0])(x), "eigvalsh"),
        (bare, "loop count"),
    ],
)
def test_what_cannot_be_kept_is_refused_with_its_cause(function, cause):
    with pytest.raises(mf.ModelError, match=rf"step \(\w+.py, line \d+.*{cause}"):
        on_particles(function, VECTORS)
    assert not Fixed.work.any()


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 1.0 * ((x > 0) + (x > 1)),
        lambda x: [int(x[0]) & 1, int(x[0]) ^ ~int(x[1]) | 4],
        lambda x: [int(x[0]) // 2 + int(x[1]) % -2, int(x[0]) << 3 >> 1],
        lambda x: x.astype(int) // np.array([0, 2]),
        lambda x: np.tanh(np.nan_to_num(1 / x, posinf=0.0)) == 0,
        lambda x: np.isnan(np.sign(np.sqrt(x))) + 2 * np.isnan(0 * np.log(x)) + 4 * np.isnan(0 / x),
        lambda x: [max(0, np.sqrt(x[0])), np.isnan(max(np.sqrt(x[0]), 0))],
        lambda x: [-x[0] if isinstance(x[0], numbers.Number) else 0.0, isinstance(x[0], np.floating)],
        lambda x: [isinstance(int(x[0]), int), np.isscalar(x[0]) and not np.isscalar(x)],
        lambda x: [x[x > 0].sum(), len(x[x > 0])],
    ],
)
def test_integers_masks_and_nans(function):
    assert_same_bits(function, VECTORS)


def test_a_sum_of_two_scalar_masks_is_numpys_and_says_so():
    with pytest.warns(UserWarning, match="logical or"):
        assert on_particles(lambda x: (x > 0) + (x > 1), [0, 1, 2]).tolist() == [0, 1, 1]


def test_a_nan_action_is_seen_as_one():
    model = mf.Model(drift=lambda t, x, mu, a, p: np.isnan(np.maximum(a, 0)))
    policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: np.sqrt(x), variance=lambda t, x, mu, phi: 1)
    assert mf.ParticleSimulator(model, 2, 1).step(0, [-3, 4], policy)[0].particles.tolist() == [-2, 4]


def test_names_that_python_normalises(tmp_path):
    """The micro sign and the lunate epsilon become other letters in a name, but not in a string."""
    micro, lunate = "\N{MICRO SIGN}", "\N{GREEK LUNATE EPSILON SYMBOL}"
    drift = eval(f"lambda t, x, mu, a, p: p.{micro} + p['{micro}'] + p.{lunate} + mu.{lunate}")
    model = mf.Model(drift=drift, parameters={micro: 1, lunate: 10}, statistics={lunate: lambda x, p: [100, x][0]})
    model = eval(f"model.with_parameters({micro}=2)", {"model": model})
    mf.ParticleSimulator(model, 2, 1).run(None, 0.0).save(tmp_path / "run.h5")
    stored = mf.load(tmp_path / "run.h5")
    assert (stored.mean[0, -1], stored.statistics[lunate][0, 0]) == (114, 100)
    with pytest.raises(mf.InputError, match="the same name"):
        mf.Model(parameters={micro: 1, "\N{GREEK SMALL LETTER MU}": 2})
