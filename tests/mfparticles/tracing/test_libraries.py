"""What researchers write next: more of NumPy, SciPy, SymPy's output, Numba helpers, and long tables."""

import math
import pickle

import numba
import numpy as np
import pytest
import scipy.linalg
import scipy.stats as st
from scipy import special

import mfparticles as mf
from mfparticles._compiler.machine import jit
from mfparticles._simulation.dynamics.system import trace_system
from tests.mfparticles.tracing.helpers import by_python, on_particles, pair_averages, total_drift

SCALARS = [-2.5, -1, 0, 0.25, 0.5, 1, 1.5, 2, 3, 4.5]
VECTORS = [[1, -2, 0.5], [3, 4, -1], [0, 2, 2]]
KNOTS = np.linspace(0, 5, 51)
DECAY, WHOLE, LONG = np.exp(-10 * KNOTS), np.array([1, 2]), np.sqrt(np.arange(5000.0))
FROZEN, CDF = st.norm(1, scale=2), st.norm.cdf


def assert_close(function, points):
    np.testing.assert_allclose(on_particles(function, points), by_python(function, points), rtol=1e-13, atol=1e-15)


def checked(x):
    assert x >= -3
    return x


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.select([x < 0.5, True], [0.0, x]),
        lambda x: np.select([np.logical_and.reduce((x > 0, x < 2)), np.less(x, 0)], [1, x], default=7),
        lambda x: np.piecewise(x, [x < 0, x > 1], [lambda y: -y, 3]),
        lambda x: 0.0 if np.isclose(x, 0) else 1 / x,
        lambda x: np.sinc(x) + np.exp([x, 1])[0] + np.polyval([1, 2, 3], x) + np.poly1d([1, 2])(x),
        lambda x: np.vectorize(lambda y: y if y > 0 else 0.0)(x) + np.r_[x, 1].sum() + np.linspace(0, x, 3)[1],
        checked,
        lambda x: WHOLE[int(x > 0)] + LONG[int(100 * x)] + np.arange(9)[int(x)],
        lambda x: np.interp(x, [0, 1], [1, 2], left=0) + np.interp(x, [0, 1], [1, 2], None, x),
        lambda x: np.interp(x, np.array([0, 1, 1, 2.0]), np.array([0, 0, 1, 1.0])),
        lambda x: np.interp(x, [3, 1, 2], [1, 5, 2], period=2.5) + np.interp(0.5, [0, 1 + x * x], [x, 2]),
        lambda x: np.log(np.interp(x, KNOTS, DECAY)),
        lambda x: st.norm.cdf(x) + st.norm.pdf(1, x, 2) + st.norm.sf(x, loc=1) + st.norm(x, 2).logpdf(0),
        lambda x: FROZEN.ppf(CDF(x)) + FROZEN.isf(0.1) + FROZEN.logcdf(x) + st.norm.logsf(x) + st.t.cdf(1, 3),
        lambda x: special.j0(x) + special.iv(2, x) + special.gammainc(2, abs(x)) + special.erfcx(x) + math.gamma(x + 3),
        lambda x: special.airy(x)[2] + special.eval_hermite(3, x) + special.hyp2f1(1, 2, 3, x / 5) + math.lgamma(x + 3),
        lambda x: special.zeta(x + 4) + special.polygamma(1, x + 3) + special.factorial(x) + special.comb(5, x),
        lambda x: special.spherical_jn(1, x) + special.logsumexp([x, 1]) + special.logit(special.expit(x)),
        lambda x: special.jvp(1, x) + special.legendre(2)(x) + special.softplus(x),
    ],
)
def test_functions_of_a_number(function):
    assert_close(function, SCALARS)


def masked(x):
    x[x < 0] = 0
    x[x > 2] -= 1
    x @= np.outer(x, x)
    return x


@pytest.mark.parametrize(
    "function",
    [
        masked,
        lambda x: [np.linalg.norm(x, order) for order in (1, np.inf, 3)],
        lambda x: [np.linalg.norm(np.outer(x, x), order) for order in ("fro", 1, -np.inf)],
        lambda x: np.linalg.norm(np.outer(x, x), 0, axis=1) + np.std(x, ddof=1) + np.average(x, weights=[1, 2, 3]),
        lambda x: np.linalg.inv(np.diag(x) + np.ones((3, 3)) / 7)[0] * scipy.linalg.det(np.outer(x, x) + np.eye(3)),
        lambda x: np.cross(x, [1, 2, 3]) + np.einsum("i,j->i", x, x) + np.linalg.multi_dot([np.eye(3), np.eye(3), x]),
        lambda x: np.tril(np.outer(x, x)).sum(0) + np.kron(x, [2]) + np.gradient(x) + np.trace(np.outer(x, x)),
        lambda x: np.sort(x) + x[np.argsort(x)] + np.quantile(x, 0.3) + special.softmax(x),
        lambda x: scipy.linalg.expm(np.eye(3)) @ x + np.linalg.eigvalsh(np.eye(3)).dot(x),
    ],
)
def test_functions_of_a_vector(function):
    assert_close(function, VECTORS)


def test_what_sympy_writes():
    sympy = pytest.importorskip("sympy")
    x = sympy.Symbol("x")
    formula = sympy.Piecewise((x, (x > 0) & (x < 2)), (sympy.besselj(0, x), True)) + sympy.Heaviside(x) * sympy.Max(
        x, 1
    )
    assert_close(sympy.lambdify(x, formula + sympy.erf(x) + sympy.sign(x)), SCALARS)


@numba.njit
def collatz(n):
    """It never ends from 0 or below, so it must be called only where Python would call it."""
    steps = 0
    while n != 1:
        n, steps = 3 * n + 1 if n % 2 else n // 2, steps + 1
    return steps


@numba.njit
def newton(v, table, tolerance=1e-12):
    if v[0] < -50:
        raise ValueError("no root")
    y = np.ones(3) * table[100]
    while np.abs(y * y - np.abs(v) - 1).max() > tolerance:
        y = (y + (np.abs(v) + 1) / y) / 2
    return y


@numba.njit
def halvings(x):
    count = 0
    while abs(x) > 0.1:
        x, count = x / 2, count + 1
    return x, count


def test_a_helper_that_cannot_be_traced_is_called():
    assert_close(lambda x: collatz(int(x)) if x >= 1 else -1, [*SCALARS, 27])
    assert_close(lambda x: collatz(int(x)), [1, 6, 27])  # the lanes beyond these three hold zeros
    assert_close(lambda x: newton(x, LONG), VECTORS)
    with pytest.raises(mf.SimulationError, match="newton raised"):
        on_particles(lambda x: newton(x, LONG), [[-99, 0, 0]])


def test_a_helper_in_a_pair_and_on_a_worker():
    def kernel(x, y, p):
        rest, count = halvings(x - y)
        return rest + count

    expected = [np.mean([kernel(x, y, None) for y in SCALARS]) for x in SCALARS]
    np.testing.assert_allclose(pair_averages(kernel, SCALARS), expected, rtol=1e-14)
    model = mf.Model(drift=lambda t, x, mu, a, p: kernel(x, special.j0(x), p) + LONG[int(x)])
    system = trace_system(model, None, mf.Record(), "euler", False)[0]
    assert pickle.loads(pickle.dumps(system)).fingerprint() == system.fingerprint()


def test_a_helper_within_an_average():
    model = mf.Model(moments={"own": lambda t, mu, h, p, dt, dB: (h.average(lambda x, a: halvings(mu.mean)[1]), 1)})
    assert mf.MomentSimulator(model, steps=1).run(None, 3.0).mean[0, -1] == 5


@numba.njit
def shrink(v):
    while v[0] > 1:
        v /= 2
    return v


@numba.njit
def noisy(x):
    return x + np.random.random()


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (shrink, "shrink can be neither traced nor called"),
        (noisy, "random numbers"),
        (lambda x: st.gamma.pdf(x, 2), "only these methods of norm"),
        (lambda x: np.interp(x, [2, 1], [0, 1]), "ascending order"),
        (lambda x: x * np.linalg.norm(np.diag(x), 2), "order 2 of a matrix"),
    ],
)
def test_refusals(function, cause):
    with pytest.raises(mf.ModelError, match=cause):
        on_particles(function, VECTORS)


def test_a_longer_table_compiles_nothing_more_and_is_never_stale():
    def run(knots, values):
        assert_close(lambda x: np.interp(x, knots, values) + values[int(x * x)], [0.3, 1.7, 2.9])

    run(np.linspace(0.25, 5, 10), np.arange(10.0) + 0.75)
    before, knots, values = jit.compilations(), np.linspace(0.25, 5, 10**6), np.sqrt(np.arange(10**6) + 3.0)
    run(knots, values)
    values[2] = 77
    run(knots, values)
    assert jit.compilations() == before


@pytest.mark.parametrize("rows", [8, 365, 10**5])
def test_a_parameter_as_a_table(rows):
    def function(t, p):
        return p.table[int(t)] + np.interp(t + 0.5, p.knots, p.table)

    for table in (np.arange(rows) ** 2, np.arange(rows) + 3):
        parameters = {"table": table, "knots": np.arange(rows)}
        expected = table[:7].sum() + (table[:7] + table[1:8]).sum() / 2
        assert total_drift(function, 7, parameters=parameters) == expected


GAMMA, PLANE = st.gamma(2, scale=3), st.multivariate_normal([1, 2], [[2, 0], [0, 1]])
DENSITY, UPPER = st.gaussian_kde([0.0, 1.0, 3.0]), GAMMA.isf
ON_CONSTANTS = {
    "frozen": lambda: [
        GAMMA.mean(),
        GAMMA.ppf(0.9),
        *GAMMA.interval(0.9),
        GAMMA.moment(2),
        *GAMMA.stats("mvs"),
        UPPER(0.1),
    ],
    "frozen within": lambda: [st.gamma(2).std(), st.poisson(3, 1).pmf(2), *st.beta(2, 3).cdf(np.array([0.1, 0.5]))],
    "attributes": lambda: [GAMMA.expect(lambda x: x * x), *GAMMA.support(), GAMMA.args[0], GAMMA.dist.mean(4)],
    "multivariate": lambda: [
        *PLANE.mean,
        PLANE.pdf(np.zeros(2)),
        *st.dirichlet(np.ones(2)).mean(),
        *DENSITY(np.ones(1)),
    ],
    "multivariate within": lambda: [*(law := st.multivariate_normal(np.ones(2), np.eye(2))).cov[0], law.entropy()],
}
if hasattr(st, "Mixture"):  # since SciPy 1.15
    NEWER = st.Normal(mu=1, sigma=2)
    ON_CONSTANTS["newer"] = lambda: [
        *NEWER.icdf(np.array([0.1, 0.7])),
        (1 - 2 * NEWER).moment(2),
        *st.Normal(mu=np.arange(2.0)).mean(),
        *st.truncate(NEWER, lb=0).cdf(np.ones(1)),
        st.Mixture([NEWER, st.Uniform(a=0, b=1)], weights=np.array([0.25, 0.75])).mean(),
    ]


@pytest.mark.parametrize("name", ON_CONSTANTS)
def test_a_law_of_scipy_on_constants(name):
    def function(x):
        return x * sum(min(value, 1e3) / (i + 1) for i, value in enumerate(ON_CONSTANTS[name]()))

    np.testing.assert_allclose(on_particles(function, SCALARS), by_python(function, SCALARS), rtol=1e-12)


def test_a_law_of_scipy_cannot_draw():
    with pytest.raises(mf.ModelError, match="cannot draw random numbers"):
        on_particles(lambda x: x + GAMMA.rvs(random_state=0), SCALARS)
