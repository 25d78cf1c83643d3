"""The scheme of weak order 2, against closed forms. Its order on three models is in tests/studies/test_accuracy.py."""

import dataclasses

import numpy as np
import pytest
from scipy import linalg

import mfparticles as mf
from mfparticles.internal.simulation import Inspector
from tests.helpers import POLICY, START, assert_identical, banks, z_score

SECOND = "second-order"


def simulator(model, particles, steps, substeps=1, **options):
    return mf.ParticleSimulator(model, particles, steps, substeps, scheme=SECOND, **options)


def test_without_noise_the_state_and_the_discounted_reward_have_order_two():
    """x' = 2 t mean, so x = exp(t^2), and the reward's integral is that of exp(-t)."""
    model = mf.Model(
        drift=lambda t, x, mu, a, p: 2 * t * mu.mean,
        reward=lambda t, x, mu, a, p: x * np.exp(-t * t - t / 2),
        discount=0.5,
    )
    runs = [simulator(model, 3, 2, substeps).run(None, 1.0) for substeps in (32, 64)]
    coarse, fine = (np.array([run.mean[0, -1] - np.e, run.returns()[0] - 1 + 1 / np.e]) for run in runs)
    np.testing.assert_allclose(coarse / fine, 4, rtol=0.1)


@pytest.mark.parametrize("common", [0, 1, 2], ids=["both own", "one of each", "both common"])
def test_noises_that_do_not_commute(common):
    """dX = Y dW1, dY = dW2: X is an iterated integral, with E X^2 = 1 / 2. Without its area one step has 1 / 4."""

    def columns(x):
        return np.array([[x[1], 0.0], [0.0, 1.0]])

    model = mf.Model(
        volatility=(lambda t, x, mu, a, p: columns(x)[:, common:]) if common < 2 else None,
        common_volatility=(lambda t, x, mu, a, p: columns(x)[:, :common]) if common else None,
        terminal_reward=lambda x, mu, p: x[0] ** 2,
        dimension=2,
    )
    returns = simulator(model, 4, 1).run(None, np.zeros(2), 20_000).returns()
    assert z_score(returns, 0.5) < 4 < z_score(returns, 0.25)


def test_a_volatility_that_reads_the_variance_sees_own_noise_spread_the_law():
    """v' = v. A trial law that own noise only shifted would leave Euler's answer."""
    model = mf.Model(volatility=lambda t, x, mu, a, p: np.sqrt(mu.variance))
    variance = simulator(model, 100_000, 8).run(None, mf.Normal(0, 1), 64).variance[:, -1]
    expected = (1 + (1 + (np.sqrt(1 + 1 / 8) - 1) / 2) ** 2 / 8) ** 8  # the trial law has the variance v (1 + dt)
    assert z_score(variance, expected) < 4 < z_score(variance, (1 + 1 / 8) ** 8)
    assert abs(expected - np.e) < 0.01


def test_an_action_is_held_at_the_trial_states():
    """With a = -x held, x falls in a straight line. If the trial state chose its own action, x would end at 1 / 2."""
    model = mf.Model(drift=lambda t, x, mu, a, p: a, reward=lambda t, x, mu, a, p: a * x)
    policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: -x, variance=lambda *_: 0.0)
    episodes = simulator(model, 2, 1).run(policy, 1.0)
    assert (episodes.mean[0, -1], episodes.reward[0, 0]) == (0, -0.5)


def test_the_relaxed_entropy_is_averaged_over_the_step():
    policy = mf.GaussianPolicy(mean=lambda *_: 0.0, variance=lambda t, x, mu, phi: np.exp(2 * x) / (2 * np.pi * np.e))
    episodes = simulator(mf.Model(drift=lambda t, x, mu, a, p: 1.0), 2, 1).run(policy, 0.0, relaxed=True)
    assert episodes.entropy[0, 0] == pytest.approx(0.5)  # the entropy is x, which goes from 0 to 1


def test_second_moments_of_a_linear_system_with_four_noises():
    drift, unit = np.array([[-0.5, 0.3], [0, -0.4]]), np.eye(2)
    loadings = np.array([[[0, 0.6], [0, 0]], [[0, 0], [0.6, 0.1]], [[0.3, 0], [0, -0.4]], [[0, 0.4], [-0.4, 0]]])
    model = mf.Model(
        drift=lambda t, x, mu, a, p: drift @ x,
        volatility=lambda t, x, mu, a, p: (loadings[:2] @ x).T,
        common_volatility=lambda t, x, mu, a, p: (loadings[2:] @ x).T,
        terminal_reward=lambda x, mu, p: x[0] ** 2,
        dimension=2,
    )
    generator = np.kron(drift, unit) + np.kron(unit, drift) + sum(np.kron(each, each) for each in loadings)
    exact = (linalg.expm(generator) @ np.ones(4))[0]
    second, first = (
        mf.ParticleSimulator(model, 32, 4, scheme=scheme).run(None, np.ones(2), 50_000).returns()
        for scheme in (SECOND, "euler")
    )
    assert z_score(second, exact) < 4 < z_score(first, exact)


def test_nothing_is_read_beyond_a_wall_or_the_horizon():
    model = mf.Model(
        drift=lambda t, x, mu, a, p: np.array([-1.0, -2.0])[int(2 * t)] * np.sqrt(x),
        volatility=lambda t, x, mu, a, p: np.sqrt(x),
        boundary=mf.Reflect(0, None),
    )
    assert simulator(model, 500, 4).run(None, 0.1, record=mf.Record(snapshots=True)).snapshots.min() >= 0


def test_its_gradient_is_that_of_its_value():
    model = banks(volatility=lambda t, x, mu, a, p: p.sigma * np.sqrt(1 + mu.variance + np.sin(x) ** 2))
    found, h = simulator(model, 50, 4, 2).gradient(POLICY, START, 4), 1e-6

    def value(gain=0.0, sigma=0.0):
        changed = simulator(model.with_parameters(sigma=1 + sigma), 50, 4, 2)
        return changed.run(POLICY.with_parameters([1 + gain, 0.1]), START, 4).value().estimate

    expected = [(value(**{name: h}) - value(**{name: -h})) / (2 * h) for name in ("gain", "sigma")]
    assert [found.policy[0], found.parameters["sigma"]] == pytest.approx(expected, rel=1e-6)


def test_threads_and_regenerating():
    model = dataclasses.replace(banks(volatility=lambda t, x, mu, a, p: np.sqrt(mu.variance)), scheme=SECOND)
    one, two = (mf.ParticleSimulator(model, 40_000, 20, threads=threads).run(POLICY, START) for threads in (1, 2))
    assert_identical(one, two)
    assert mf.regenerate(one, model, POLICY).settings["scheme"] == SECOND


def steered(pull, **more):
    parts = {"volatility": lambda t, x, mu, a, p: 0.5, "reward": lambda t, x, mu, a, p: -(a**2) - x**2}
    return mf.Model(drift=lambda t, x, mu, a, p: pull(x, mu) + a, **(parts | more))


@pytest.mark.parametrize(
    ("model", "scheme"),
    [
        (steered(lambda x, mu: np.sin(mu.mean - x)), SECOND),
        (steered(lambda x, mu: -60 * x), "euler"),
        (steered(lambda x, mu: -np.sign(x)), "euler"),
        (steered(lambda x, mu: -np.log(9 + x)), "euler"),
        (steered(lambda x, mu: -x, boundary=mf.Reflect(-9, 9)), "euler"),
        (steered(lambda x, mu: -x, scheme="euler"), "euler"),
    ],
    ids=["smooth", "stiff", "with a jump", "with a domain", "with a wall", "by the model's wish"],
)
def test_it_takes_the_place_of_substeps_only_where_it_serves(model, scheme):
    assert Inspector(mf.ParticleSimulator(model, 100, 40, 8)).without_substeps(POLICY, START).scheme == "euler"
    model = dataclasses.replace(model, common_volatility=lambda t, x, mu, a, p: 0.3)
    chosen = Inspector(mf.ParticleSimulator(model, 100, 40, 8)).without_substeps(POLICY, START)
    assert (chosen.scheme, chosen.substeps) == (scheme, 1 if scheme == SECOND else 8)


def test_solve_takes_it_unless_the_problem_is_pinned():
    model = steered(lambda x, mu: -x)
    asked = {"policy": mf.FreePolicy(model, START), "initial": START, "tolerance": 0.1, "effort": 0.01}
    found = (
        mf.solve(model, **asked),
        mf.solve(model, steps=4, **asked),
        mf.solve(mf.ParticleSimulator(model, 1, 1, scheme="euler"), **asked),
    )
    assert [each.scheme for each in found] == [SECOND, "euler", "euler"]
