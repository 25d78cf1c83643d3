"""What `mu` offers beyond moments: the law of the control, and quantiles."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import mfparticles as mf
from mfparticles import models
from tests.helpers import POLICY, START, z_score

ALL = mf.Record(snapshots=True, actions=True, substeps=True)


def gaussian(mean, variance=0.25):
    return mf.GaussianPolicy(mean=mean, variance=lambda t, x, mu, phi: variance)


def test_the_law_of_the_control_is_that_of_the_actions_in_hand():
    model = mf.Model(
        drift=lambda t, x, mu, a, p: mu.mean_action - mu.flow,
        common_volatility=lambda t, x, mu, a, p: mu.mean_action,
        reward=lambda t, x, mu, a, p: x * mu.flow,
        action_statistics={"flow": lambda x, a, p: x * abs(a)},
    )
    e = mf.ParticleSimulator(model, 7, 2, 3).run(POLICY, START, record=ALL)
    x, a = e.snapshots[0, :-1], e.actions[0]
    mean, flow = a.mean(axis=1), (x * abs(a)).mean(axis=1)
    np.testing.assert_allclose(np.diff(e.mean[0]), (mean - flow) / 6 + mean * e.common_noise[0], atol=1e-14)
    np.testing.assert_allclose(e.reward[0], x.mean(axis=1) * flow)
    np.testing.assert_allclose([e.action_statistics[name][0] for name in ("mean_action", "flow")], [mean, flow])


def test_relaxed_averages_are_taken_before_the_policys():
    """E[a mean_action] is the square of the mean, and holds none of the policy's variance."""
    model = mf.Model(
        action_dimension=2,
        drift=lambda t, x, mu, a, p: a @ mu.mean_action,
        reward=lambda t, x, mu, a, p: mu.square[0] * a[1],
        action_statistics={"square": lambda x, a, p: a * a},
    )
    policy = gaussian(lambda t, x, mu, phi: [x, 3], 0.25 * np.eye(2))
    e = mf.ParticleSimulator(model, 2, 1).run(policy, [1.0, 3.0], relaxed=True)
    assert [e.mean[0, 1], e.reward[0, 0]] == pytest.approx([2 + 4 + 9, (5 + 0.25) * 3])


@pytest.mark.parametrize(
    ("function", "cuts"),
    [(abs, [0]), (lambda a: np.clip(2 * a, -1, 0.5) ** 2, [-0.5, 0.25]), (lambda a: abs(a - 1) > 0.7, [0.3, 1.7])],
)
def test_relaxed_averages_are_right_across_kinks_and_jumps(function, cuts):
    model = mf.Model(action_statistics={"f": lambda x, a, p: function(a)})
    simulator, means = mf.ParticleSimulator(model, 1, 1), np.array([[-9.0], [0.0], [0.4]])
    policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: phi[0], variance=lambda t, x, mu, phi: 0.25, parameters=[0])
    found = simulator.run(policy, 0.0, 3, policy_parameters=means, relaxed=True).action_statistics["f"][:, 0]
    exact = [stats.norm(m, 0.5).expect(function, lb=-15, ub=15, points=[*cuts, m]) for m in means[:, 0]]
    assert found == pytest.approx(exact, abs=1e-5)


def test_the_moment_simulator_knows_the_law_of_the_control():
    problem = models.get("mean-variance")
    model = dataclasses.replace(
        problem.model,
        reward=lambda t, x, mu, a, p: a * mu.mean_action + mu.flow,
        action_statistics={"flow": lambda x, a, p: x * a},
    )
    e = mf.MomentSimulator(model, steps=1).run(gaussian(lambda t, x, mu, phi: 2 * x), mf.Uniform(0, 6))
    assert e.reward[0, 0] == pytest.approx(6**2 + 2 * (9 + 3))
    with pytest.raises(mf.ModelError, match="held actions"):
        mf.MomentSimulator(model, steps=1, substeps=2).run(POLICY, START)
    for function in (lambda t, x, mu, a, p: mu.quantile(0.5), lambda t, x, mu, a, p: x * mu.quantile(0.5)):
        with pytest.raises(mf.ModelError, match="use the particle simulator"):
            mf.MomentSimulator(dataclasses.replace(model, reward=function), steps=1).run(POLICY, START)


def test_a_quantile_driven_drift():
    """The law stays normal with the variance 1 + t, so the mean gains the integral of z sqrt(1 + t)."""
    model = mf.Model(drift=lambda t, x, mu, a, p: mu.quantile(0.1) - mu.mean, volatility=lambda t, x, mu, a, p: 1.0)
    coarse, fine = (mf.ParticleSimulator(model, 20_000, n).run(None, mf.Normal(0, 1), 16).mean for n in (10, 20))
    assert z_score(2 * fine[:, -1] - coarse[:, -1], stats.norm.ppf(0.1) * (2**1.5 - 1) * 2 / 3) < 4


def test_a_quantile_is_the_least_state_whose_rank_reaches_the_level():
    levels, points = np.array([1e-9, 0.1, 0.3, 0.55, 0.999]), np.array([5.0, 0, 0, 0, 9, 1, 2, 2, 7, 3])
    model = mf.Model(reward=lambda t, x, mu, a, p: mu.quantile(p.level + t), parameters={"level": 0.45})
    record = mf.Record(observables={"q": lambda t, x, mu, p: mu.quantile(level=levels)})
    policy = gaussian(lambda t, x, mu, phi: mu.quantile(0.8), 0.0)
    e = mf.ParticleSimulator(model, 10, 2).run(
        policy, points, record=dataclasses.replace(record, snapshots=1, actions=True)
    )
    assert e.observables["q"][0, 0].tolist() == np.quantile(points, levels, method="inverted_cdf").tolist()
    assert e.reward[0].tolist() == [2, 9] and e.actions[0, 0, 0] == 5


@pytest.mark.parametrize("name", ["mean_action", "absorbed", "quantile"])
@pytest.mark.parametrize("kind", ["statistics", "interactions"])
def test_a_declared_name_wins_over_a_new_one(name, kind):
    model = mf.Model(
        reward=lambda t, x, mu, a, p: a + mu[name],
        boundary=mf.Absorb(0, None),
        **{kind: {name: lambda x, *rest: 7 * x}},
    )
    assert mf.ParticleSimulator(model, 2, 1).run(gaussian(lambda t, x, mu, phi: mu[name], 0.0), 1.0).reward == 14


def run(policy=None, initial=0.0, **parts):
    return mf.ParticleSimulator(mf.Model(**parts), 3, 4).run(policy, initial)


VOLUME = {"volume": lambda x, a, p: abs(a)}


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: run(gaussian(lambda t, x, mu, phi: mu.mean_action)), "cannot read mu.mean_action: .* circular"),
        (lambda: run(gaussian(lambda t, x, mu, phi: mu.volume), action_statistics=VOLUME), "mu.volume: .* circular"),
        (lambda: run(terminal_reward=lambda x, mu, p: mu.mean_action), "only a function that is given `a`"),
        (lambda: run(statistics={"volume": print}, action_statistics=VOLUME), "'volume' is taken"),
        (lambda: run(action_statistics={"f": lambda x, a, p: np.log(a)}), "the action statistic f is NaN"),
        (lambda: run(drift=lambda t, x, mu, a, p: mu.quantile(1)), r"level .* inside \(0, 1\), not 1"),
        (lambda: run(drift=lambda t, x, mu, a, p: mu.quantile(np.nan)), r"level .* inside \(0, 1\), not nan"),
        (lambda: run(drift=lambda t, x, mu, a, p: mu.quantile(0.5 - t)), r"t = 0.75: .* level is outside \(0, 1\)"),
        (lambda: run(drift=lambda t, x, mu, a, p: mu.quantile(p.u), parameters={"u": 50}), "level is outside"),
        (lambda: run(drift=lambda t, x, mu, a, p: mu.quantile(mu.rank)), "the same for all particles"),
        (lambda: run(None, [0, 0], dimension=2, reward=lambda t, x, mu, a, p: mu.quantile(0.5)), "a scalar state"),
    ],
)
def test_errors_name_their_cause(action, message):
    with pytest.raises(mf.Error, match=message):
        action()
