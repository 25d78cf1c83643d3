"""Each kind of initial law, against its own distribution function or moments."""

import numpy as np
import pytest
from scipy import stats

import mfparticles as mf
from mfparticles import models
from mfparticles._modelling.covariances import root
from mfparticles._modelling.marginals import marginal
from tests.helpers import z_score


class Humps(stats.rv_continuous):
    """A user's own law, with no mass between -1 and 1."""

    def _cdf(self, x):
        return (np.clip(x + 2, 0, 1) ** 2 + 3 * np.clip(x - 1, 0, 1)) / 4


class Halves(stats.rv_discrete):
    """A user's own law, whose masses are half of what its distribution function says."""

    def _pmf(self, k):
        return stats.poisson.pmf(k, 2) / 2

    def _cdf(self, k):
        return stats.poisson.cdf(k, 2)


class Misplaced(Humps):
    def _ppf(self, q):
        return q


CONTINUOUS = {
    "gamma": stats.gamma(0.3, scale=2),
    "beta": stats.beta(2, 0.7),
    "cauchy": stats.cauchy(3),
    "truncated": stats.truncnorm(5, 9),
    "histogram": stats.rv_histogram(([1, 0, 3], [0, 1, 2, 4]), density=False),
    "own": Humps(a=-2, b=2)(),
}
COVARIANCE = np.array([[2, 0.6], [0.6, 0.5]])
# Its kernel has 0.5^2 times the sample covariance, which is 3 / 2 times that of the three points.
KERNELS = stats.gaussian_kde([[0, 3, 0], [0, 0, 3]], bw_method=0.5)
VECTORS = {
    "box": (mf.Uniform([0, 1], [6, 4]), [3, 2.5], np.diag([3, 0.75])),
    "points": (mf.Empirical([[0, 0], [4, 2]], [3, 1]), [1, 0.5], [[3, 1.5], [1.5, 0.75]]),
    "array": (np.array([[0, 0], [0, 0], [0, 0], [4, 2]]), [1, 0.5], [[3, 1.5], [1.5, 0.75]]),
    "normal": (stats.multivariate_normal([1, 2], COVARIANCE), [1, 2], COVARIANCE),
    "student": (stats.multivariate_t([1, 2], COVARIANCE, df=10), [1, 2], 1.25 * COVARIANCE),
    "dirichlet": (stats.dirichlet([1, 3]), [0.25, 0.75], 3 / 80 * np.array([[1, -1], [-1, 1]])),
    "corners": (stats.dirichlet([1e-3, 3e-3]), [0.25, 0.75], 3 / 16 / 1.004 * np.array([[1, -1], [-1, 1]])),
    "kernels": (KERNELS, [1, 1], (1 + 0.5**2 * 3 / 2) * np.array([[2, -1], [-1, 2]])),
    "arrays": (stats.gamma([1, 2], scale=3), [3, 6], np.diag([9, 18])),
    "list": ([stats.poisson(2), stats.uniform(0, 6)], [2, 3], np.diag([2, 3])),
}


def drawn(initial, particles=20_000, **how):
    return mf.ParticleSimulator(mf.Model(), particles, 1).reset(initial, **how).particles


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_continuous_law(name):
    law = CONTINUOUS[name]
    assert stats.kstest(drawn(law), law.cdf).pvalue > 1e-3
    levels, table = np.geomspace(1e-8, 0.5, 500), marginal(law)
    for level in (levels, 1 - levels):
        found = law.cdf(np.interp(level, table.levels, table.values))
        np.testing.assert_array_less(np.abs(found - level), 2e-5 * levels + 2e-10)


@pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="SciPy is older than 1.15")
def test_a_law_of_scipys_newer_kind():
    law = stats.Mixture([stats.Normal(mu=-3), stats.Normal(mu=2, sigma=0.1)], weights=[0.3, 0.7])
    assert stats.kstest(drawn(law), law.cdf).pvalue > 1e-3


def test_a_uniform_law_has_no_ties():
    x = drawn(mf.Uniform(-1, 3), 200_000)
    assert stats.kstest(x, stats.uniform(-1, 4).cdf).pvalue > 1e-3 and len(set(x)) == len(x)


@pytest.mark.parametrize(
    ("initial", "points", "chances"),
    [
        (mf.Empirical([5, 1, 7, 2], [0, 1, 3, 0]), [1, 7], [0.25, 0.75]),
        (mf.Empirical(np.arange(30), np.arange(30)), np.arange(1, 30), np.arange(1, 30) / 435),
        (mf.Empirical([4], [2]), [4], [1]),
        ([1, 2, 2], [1, 2], [1 / 3, 2 / 3]),
        (stats.binom(3, 0.5, loc=2), [2, 3, 4, 5], [1 / 8, 3 / 8, 3 / 8, 1 / 8]),
        (stats.bernoulli(0.5, loc=0.4), [0.4, 1.4], [0.5, 0.5]),
        (stats.binom(2, 0.5, 0.3), [0.3, 1.3, 2.3], [0.25, 0.5, 0.25]),
        (stats.rv_discrete(values=([0.5, 2.25], [0.2, 0.8])), [0.5, 2.25], [0.2, 0.8]),
    ],
)
def test_a_discrete_law(initial, points, chances):
    found, counts = np.unique(drawn(initial), return_counts=True)
    assert found.tolist() == list(points)
    assert (np.abs(counts - 20_000 * np.array(chances)) < 4 * np.sqrt(20_000 * np.array(chances))).all()


@pytest.mark.parametrize("name", VECTORS)
def test_a_vector_law_and_its_file(name, tmp_path):
    (initial, mean, covariance), model = VECTORS[name], mf.Model(dimension=2)
    e = mf.ParticleSimulator(model, 10_000, 1).run(None, initial, 64)
    assert z_score(e.mean[:, 0], mean) < 4 and z_score(e.covariance[:, 0], covariance) < 4
    np.testing.assert_allclose(e.arrays["initial_variance"][0], covariance, atol=1e-12)
    e.save(file := tmp_path / "law.h5")
    assert (mf.regenerate(mf.load(file), model, None, 9).covariance == e.covariance[9]).all()


@pytest.mark.parametrize("initial", [mf.Uniform(0, 1), mf.Empirical(np.arange(100)), stats.cauchy()], ids=range(3))
def test_a_particles_start_depends_on_its_address_alone(initial):
    assert (drawn(initial, 100) == drawn(initial, 3000)[:100]).all()
    assert (drawn(initial, 100) != drawn(initial, 100, path=1)).mean() > 0.9


def test_a_kernel_density_on_the_line(tmp_path):
    law = stats.gaussian_kde([0.0, 1.0, 5.0], bw_method=0.2, weights=[1, 2, 3])
    assert stats.kstest(drawn(law, 2000), np.vectorize(lambda x: law.integrate_box_1d(-np.inf, x))).pvalue > 1e-3
    episodes = mf.ParticleSimulator(mf.Model(), 10, 1).run(None, law)
    episodes.save(file := tmp_path / "law.h5")
    assert (mf.regenerate(mf.load(file), mf.Model(), None, 0).mean == episodes.mean).all()
    with pytest.raises(mf.InputError, match="outside the boundary"):
        mf.ParticleSimulator(mf.Model(boundary=mf.Reflect(-0.1, None)), 10, 1).reset(law)


@pytest.mark.parametrize(
    "law",
    [stats.t(2.05), stats.pareto(1.05), stats.lognorm(5), stats.gamma(1e-3, -1), stats.zipf(3.5), stats.norm(1, 1e-20)],
    ids=lambda law: law.dist.name,
)
def test_a_table_may_lack_a_heavy_tails_moments(law):
    assert marginal(law).mean == law.mean()


def test_moments_that_contradict_the_table_are_refused(monkeypatch):
    monkeypatch.setattr(law := stats.gamma(2), "var", lambda: 2.1)
    with pytest.raises(mf.InputError, match="variance 2.1, but its distribution function gives"):
        marginal(law)


CORRELATIONS = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])


@pytest.mark.parametrize("units", [[2e5, 0.01, 1], [1e-30, 1, 1e30], [1e9, 0, 1e-9]], ids=str)
@pytest.mark.parametrize(
    "correlations", [CORRELATIONS, np.eye(3), np.ones((3, 3))], ids=["full", "diagonal", "singular"]
)
def test_a_covariance_in_mixed_units(units, correlations):
    covariance, size = correlations * np.outer(units, units), 20_000
    x = mf.ParticleSimulator(mf.Model(dimension=3), size, 1).reset(mf.Normal(np.zeros(3), covariance)).particles
    assert (np.abs(x.T @ x / size - covariance) <= 4 * np.sqrt(2 / size) * np.outer(units, units)).all()
    whitened = root(covariance[None], inverse=True)[0] @ x.T
    assert np.sum(whitened**2) / size == pytest.approx(
        np.linalg.matrix_rank(correlations * np.outer(*[np.sign(units)] * 2)), rel=0.04
    )


def test_a_covariance_in_like_units_keeps_its_symmetric_root():
    values, vectors = np.linalg.eigh(CORRELATIONS)
    assert (root(CORRELATIONS[None])[0] == (vectors * values**0.5) @ vectors.T).all()


@pytest.mark.parametrize(
    "covariance", [[[1e12, 0], [0, -1]], [[1e12, 1.1e3], [1.1e3, 1e-6]], [[1e12, 50], [0, 1e-6]], [[1e12, 1], [1, 0]]]
)
def test_mixed_units_hide_no_impossible_covariance(covariance):
    simulator = mf.ParticleSimulator(mf.Model(dimension=2, action_dimension=2), 2, 1)
    with pytest.raises(mf.InputError, match="symmetric, with no negative variance"):
        simulator.reset(mf.Normal([0, 0], covariance))
    with pytest.raises(mf.SimulationError):
        simulator.run(mf.GaussianPolicy(mean=lambda t, x, mu, phi: x, variance=lambda *_: covariance), [0, 0])


def test_the_moment_simulator_takes_a_laws_moments():
    simulator = mf.MomentSimulator(models.get("mean-variance").model, steps=1)
    for initial in (stats.gamma(3), mf.Uniform(0, 6), mf.Empirical([0, 4], [1, 3]), stats.poisson(3)):
        law = simulator.reset(initial)
        assert [law.mean, law.variance] == pytest.approx([3, 3], rel=1e-12)
    with pytest.raises(mf.InputError, match="no finite variance"):
        simulator.reset(stats.t(2))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: mf.Uniform(2, 1), "Uniform's bounds are crossed"),
        (lambda: mf.Uniform(0, np.inf), "Uniform's high must be finite"),
        (lambda: mf.Uniform([0, 0], [1, 1, 1]), r"low has shape \(2,\)"),
        (lambda: mf.Empirical([1, 2], [1, -1]), "weights cannot be negative, but one is -1"),
        (lambda: mf.Empirical([1, 2], [0, 0]), "weights are all zero"),
        (lambda: mf.Empirical([1, 2], [1]), r"weights have shape \(1,\), but must have shape \(2,\)"),
        (lambda: mf.Empirical([]), r"points have shape \(0,\)"),
        (lambda: drawn(mf.Empirical([[1, 2]])), r"states of shape \(2,\), but the model's have shape \(\)"),
        (lambda: drawn(stats.norm([0, 1])), r"states of shape \(2,\)"),
        (lambda: drawn(np.zeros((3, 2))), r"initial has shape \(3, 2\)"),
        (lambda: drawn(stats.gamma), "freeze the initial law"),
        (lambda: drawn(stats.multivariate_normal), "freeze the initial law"),
        (lambda: drawn(stats.gamma(-1)), "parameters are outside"),
        (lambda: drawn(stats.zipf(1.5)), "give an Empirical"),
        (lambda: drawn(Halves()()), "add up to 0.5"),
        (lambda: drawn(Misplaced(a=-2, b=2)()), "miss their levels"),
        (lambda: drawn(stats.uniform_direction(2)), "uniform_direction cannot be drawn"),
        (lambda: drawn([stats.norm(), 1.0]), "one scalar law of scipy.stats for each coordinate"),
    ],
)
def test_errors_name_their_cause(action, message):
    with pytest.raises(mf.InputError, match=message):
        action()
