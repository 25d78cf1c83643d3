"""The model class, on answers from outside the paper."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import mfparticles as mf
from tests.helpers import slow, z_score

EVERYONE = mf.Record(snapshots=True)


def test_burgers():
    def exact(x):
        P, Q = np.exp((1 - 2 * x) / 0.4) * norm.cdf((x - 1) / 0.2**0.5), norm.cdf(-x / 0.2**0.5)
        return P / (P + Q)

    assert exact(0) == pytest.approx(0.235938, abs=1e-6)
    model = mf.Model(drift=lambda t, x, mu, a, p: mu.rank, volatility=lambda t, x, mu, a, p: 0.2**0.5)
    final = mf.ParticleSimulator(model, 2000, 1, 400).run(None, 0.0, 24, record=EVERYONE).snapshots[:, -1]
    points = np.array([-0.5, 0, 0.5, 1])
    shares = (final[:, :, None] <= points).mean(axis=1)
    assert z_score(shares, exact(points)) < 4
    assert z_score(shares, norm.cdf(points, 0.5, 0.2**0.5)) > 20  # the same mean drift, without the ranks


def test_ranks_count_ties():
    model = mf.Model(drift=lambda t, x, mu, a, p: mu.rank)
    moved = mf.ParticleSimulator(model, 4, 1).step(0, [3, 1, 3, 2])[0].particles
    assert moved.tolist() == [4, 1.25, 4, 2.5]


@pytest.mark.parametrize("d", [1, slow(3)])
def test_a_pairwise_kernel_leaves_brownian_motion(d):
    def formula(t, x, width):
        return (d / (d + width * t)) ** (d / 2) * np.exp(-(x @ x) / (d + width * t))

    def distance(particles, drift):
        def final(drift):
            kernel = {"near": lambda x, y, p: np.exp(-((x - y) @ (x - y)) / d)}
            model = mf.Model(dimension=d, drift=drift, volatility=lambda t, x, mu, a, p: np.eye(d), interactions=kernel)
            return (
                mf.ParticleSimulator(model, particles, 10).run(None, np.zeros(d), 24, record=EVERYONE).snapshots[:, -1]
            )

        return np.sqrt(np.mean((final(drift) - final(None)) ** 2))

    right, wrong = (lambda t, x, mu, a, p, w=w: np.sin(mu.near - formula(t, x, w)) * np.ones(d) for w in (2, 1))
    few, many = distance(64, right), distance(1024, right)
    assert 2.5 < few / many < 6.5  # sixteen times the particles; each distance has a relative error of about 10%
    assert distance(1024, wrong) > 8 * many


@given(st.integers(1, 1100))
def test_pairwise_averages_equal_numpy(particles):
    model = mf.Model(drift=lambda t, x, mu, a, p: mu.pull, interactions={"pull": lambda x, y, p: np.sin(2 * y - x)})
    x = np.random.default_rng(particles).normal(size=particles)
    moved = mf.ParticleSimulator(model, particles, 1, interaction_error=0).step(0, x)[0].particles
    np.testing.assert_allclose(moved, x + np.sin(2 * x - x[:, None]).mean(axis=1), atol=1e-13)


@given(st.integers(1, 3), st.integers(1, 3), st.integers(1, 2), st.integers(1, 2))
def test_vector_shapes_and_covariances(d, own, common, actions):
    random = np.random.default_rng([d, own, common, actions])
    S, S_o, C, L = (random.normal(size=shape) for shape in ((d, own), (d, common), (d, actions), (actions, actions)))
    model = mf.Model(
        dimension=d, action_dimension=actions, parameters={"S": S, "S_o": S_o, "C": C},
        drift=lambda t, x, mu, a, p: p.C @ a, volatility=lambda t, x, mu, a, p: p.S,
        common_volatility=lambda t, x, mu, a, p: p.S_o,
    )  # fmt: skip
    policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: np.ones(actions), variance=lambda t, x, mu, phi: L @ L.T)
    e = mf.ParticleSimulator(model, 4000, 2).run(policy, mf.Normal(np.zeros(d), np.eye(d)), 60)
    assert (e.mean.shape, e.covariance.shape, e.common_noise.shape) == ((60, 3, d), (60, 3, d, d), (60, 2, common))
    assert z_score(e.mean[:, -1] - e.common_noise.sum(axis=1) @ S_o.T, C.sum(axis=1)) < 4.5
    assert z_score(e.covariance[:, -1], np.eye(d) + S @ S.T + C @ L @ L.T @ C.T / 2) < 4.5
    np.testing.assert_allclose(e.entropy, np.linalg.slogdet(2 * np.pi * np.e * L @ L.T)[1] / 2)


@pytest.mark.parametrize(
    ("name", "function", "shapes"),
    [
        ("drift", lambda t, x, mu, a, p: 1.0, r"\(\).*\(2,\)"),
        ("volatility", lambda t, x, mu, a, p: x, r"\(2,\).*\(2, any\)"),
        ("common_volatility", lambda t, x, mu, a, p: np.eye(3), r"\(3, 3\).*\(2, any\)"),
        ("reward", lambda t, x, mu, a, p: x * x, r"\(2,\).*\(\)"),
    ],
)
def test_nothing_is_broadcast(name, function, shapes):
    with pytest.raises(mf.ModelError, match=f"{name}.*{shapes}"):
        mf.ParticleSimulator(mf.Model(dimension=2, **{name: function}), 5, 1).run(None, [0, 0])


# Each policy with the mean and variance of its action, and its entropy.
POLICIES = [
    (
        mf.GaussianPolicy(mean=lambda t, x, mu, phi: 1, variance=lambda t, x, mu, phi: 4),
        1,
        4,
        math.log(8 * math.pi * math.e) / 2,
    ),
    (mf.ExponentialPolicy(mean=lambda t, x, mu, phi: 1.5), 1.5, 2.25, 1 + math.log(1.5)),
    (
        mf.Policy(sample=lambda t, x, mu, phi, z: 6 * z, entropy=lambda t, x, mu, phi: math.log(6), noise="uniform"),
        3,
        3,
        math.log(6),
    ),
]


@pytest.mark.parametrize(("policy", "mean", "variance", "entropy"), POLICIES)
def test_the_spread_of_the_common_loading_becomes_own_noise(policy, mean, variance, entropy):
    model = mf.Model(
        drift=lambda t, x, mu, a, p: a * a,
        volatility=lambda t, x, mu, a, p: a,
        common_volatility=lambda t, x, mu, a, p: a,
    )
    simulator, square = mf.ParticleSimulator(model, 5000, 1), mean**2 + variance
    e = simulator.run(policy, 0.0, 200, relaxed=True)
    assert z_score(e.mean[:, 1] - mean * e.common_noise[:, 0], square) < 4
    assert z_score(e.variance[:, 1], square + variance) < 4 < z_score(e.variance[:, 1], square)
    sampled = simulator.run(policy, 0.0, 200, record=mf.Record(features={"a": lambda t, x, mu, a, p: [a, a * a]}))
    assert z_score(sampled.features["a"][:, 0], [mean, square]) < 4
    np.testing.assert_allclose([e.entropy, sampled.entropy], entropy)


def test_tamed_euler_holds_where_euler_explodes():
    model = mf.Model(drift=lambda t, x, mu, a, p: -(x**3), volatility=lambda t, x, mu, a, p: 2**0.5, horizon=8)
    with pytest.raises(mf.SimulationError, match="tamed"):
        mf.ParticleSimulator(model, 500, 80).run(None, 5.0)
    variances = mf.ParticleSimulator(model, 2000, 1, 8000, scheme="tamed").run(None, 5.0, 16).variance[:, -1]
    assert z_score(variances, 2 * math.gamma(0.75) / math.gamma(0.25)) < 4  # under the density exp(-x^4 / 4)


@pytest.mark.parametrize("scheme", ["euler", "tamed"])
def test_order_one_and_the_limit(scheme):
    model = mf.Model(drift=lambda t, x, mu, a, p: -x)
    coarse, fine = (mf.ParticleSimulator(model, 1, n, scheme=scheme).run(None, 1.0).mean[0, -1] for n in (100, 200))
    assert (coarse - 1 / math.e) / (fine - 1 / math.e) == pytest.approx(2, abs=0.05)
    assert 2 * fine - coarse == pytest.approx(1 / math.e, abs=1e-5)


@pytest.mark.parametrize("size", [3, 50])
def test_a_resampled_start_gives_each_point_its_share(size):
    """A short table is a chain of selects, and a long one is looked up."""
    points = np.c_[np.arange(size), -np.arange(size)].astype(float)
    simulator = mf.ParticleSimulator(mf.Model(dimension=2), 1000, 1)
    drawn = simulator.run(None, mf.Empirical(points), 200, record=mf.Record(snapshots=True)).snapshots[:, 0]
    assert (drawn[:, :, 0] == -drawn[:, :, 1]).all()
    shares = (drawn[:, :, :1] == np.arange(size)).mean(axis=1)
    assert z_score(shares, 1 / size) < 4
    assert shares.var(axis=0).mean() == pytest.approx((1 - 1 / size) / size / 1000, rel=0.3)  # independent draws
