"""What holds for both simulators."""

import numpy as np
import pytest

import mfparticles as mf
from mfparticles import models
from tests.helpers import assert_identical, banks, z_score


@pytest.fixture(params=[mf.ParticleSimulator, mf.MomentSimulator])
def kind(request):
    return request.param


@pytest.fixture(params=["mean-variance", "log-utility"])
def problem(request):
    return models.get(request.param)


@pytest.fixture
def simulator(kind, problem):
    return kind(problem.model, particles=2000, steps=4, substeps=2)


@pytest.fixture
def run(simulator, problem):
    return lambda paths=6, **how: simulator.run(problem.best_policy, problem.initial, paths, **how)


def test_shapes(run):
    episodes = run()
    assert episodes.times.tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert episodes.mean.shape == episodes.variance.shape == (6, 5)
    assert episodes.reward.shape == episodes.entropy.shape == episodes.common_noise.shape == (6, 4)
    assert "6 paths" in repr(episodes)


def test_a_path_depends_on_its_seed_and_number_alone(run):
    assert_identical(run()[2:5], run(3, first_path=2))
    assert not np.array_equal(run().mean, run(seed=1).mean)


def test_the_value_on_a_grid(run, problem):
    episodes, exact = run(20_000), problem.truth.on_grid(problem.truth.policy_parameters, 4)[0]
    assert z_score(episodes.returns(), exact) < 4
    without_entropy = mf.Episodes(episodes.arrays, episodes.settings | {"temperature": 0})
    assert z_score(without_entropy.returns(), exact) > 10


def test_the_relaxed_value(kind, problem):
    returns = kind(problem.model, 1000, 128).run(problem.best_policy, problem.initial, 4000, relaxed=True).returns()
    assert z_score(returns, problem.truth.value(problem.truth.policy_parameters)) < 4


def test_each_path_can_have_its_own_policy(run, simulator, problem):
    both = run(2, policy_parameters=[problem.truth.policy_parameters, problem.policy.parameters])
    assert_identical(both[0], run(1))
    assert_identical(both[1], simulator.run(problem.policy, problem.initial, first_path=1))


def test_mirroring_leaves_the_path_alone_and_cancels_its_noise(run):
    plain, mirrored = run(400), run(400, mirrored=True)
    np.testing.assert_array_equal(plain.mean, mirrored.mean)
    path, image = mirrored.mean[:, 1], mirrored.mirror["mean"][:, 0]
    assert z_score(path - image, 0) < 4
    assert np.corrcoef(path, image)[0, 1] < -0.4


def test_shocks_have_mean_zero(run):
    episodes = run(4000, record=mf.Record(shocks=True))
    assert max(z_score(episodes.arrays[name][:, 0], 0) for name in ("shock_mean", "shock_variance")) < 4


def test_stepping_equals_running(run, simulator, problem):
    episodes, mu = run(seed=3), simulator.reset(problem.initial, seed=3, path=2)
    for k, t in enumerate(episodes.times[:-1]):
        mu, reward = simulator.step(t, mu, problem.best_policy, seed=3, path=2)
        assert (mu.mean, mu.variance, reward) == pytest.approx(
            (episodes.mean[2, k + 1], episodes.variance[2, k + 1], episodes.reward[2, k])
        )
    with pytest.raises(mf.InputError, match="multiple of 0.25"):
        simulator.step(0.3, mu, problem.best_policy)


def test_saving(run, tmp_path):
    run(mirrored=True).save(tmp_path / "run.h5")
    assert_identical(mf.load(tmp_path / "run.h5"), run(mirrored=True))


@pytest.mark.parametrize("scheme", ["exact", "euler"])
def test_one_seed_gives_both_the_same_common_noise(problem, scheme):
    moments = mf.MomentSimulator(problem.model, steps=50, scheme=scheme).run(problem.best_policy, problem.initial, 8)
    particles = mf.ParticleSimulator(problem.model, 100_000, 50).run(problem.best_policy, problem.initial, 8)
    np.testing.assert_array_equal(moments.common_noise, particles.common_noise)
    np.testing.assert_allclose(moments.mean, particles.mean, rtol=0.05, atol=0.02)


def test_a_model_without_moments_is_sent_to_particles():
    with pytest.raises(mf.ModelError, match="use the particle simulator"):
        mf.MomentSimulator(banks(), steps=5)


def test_the_moment_steps_of_mean_variance():
    problem, dt = models.get("mean-variance"), 0.01
    h, v, k = 1 / np.e, 0.5 * np.exp(-2.5), 1.5  # the starting policy's mean action, variance and gain at t = 0
    for scheme in ("exact", "euler"):
        episodes = mf.MomentSimulator(problem.model, steps=100, scheme=scheme).run(
            problem.policy, problem.initial, seed=2
        )
        R, V = 0.25 * dt + 0.5 * episodes.common_noise[0, 0], 0.5
        square = R * R if scheme == "exact" else 0.25 * dt
        expected = V * (1 - 2 * k * R) + (k * k * V + v) * square + 0.25 * dt * (k * k * V + h * h + v)
        assert (episodes.mean[0, 1], episodes.variance[0, 1]) == pytest.approx((h * R, expected), rel=1e-12)
