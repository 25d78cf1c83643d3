"""The learnt J and q0 as functions, against closed forms, and the printed verdict."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pytest

import mfparticles as mf
from learners import NeuralCritic, ParametricCritic, ParticleCritic, PolynomialCritic, Settings, learn
from learners._critics.particles.populations import Populations
from studies._subjects import built_in

# dX = a dt + dW / 2, with the reward -a^2 / 2 and the terminal reward X - m^2 / 4, where m is the mean. Under the
# policy Normal(c, v) the mean ends at e = m + c (1 - t), and dJ/dm = 1 - e / 2.
TEMPERATURE, STEPS = 0.2, 8
MODEL = mf.Model(
    drift=lambda t, x, mu, a, p: a,
    volatility=lambda *_: 0.5,
    reward=lambda t, x, mu, a, p: -a * a / 2,
    terminal_reward=lambda x, mu, p: x - mu.mean**2 / 4,
    temperature=TEMPERATURE,
)
POLICY = mf.GaussianPolicy(
    mean=lambda t, x, mu, phi: phi[0], variance=lambda t, x, mu, phi: np.exp(phi[1]), parameters=[0.5, np.log(0.3)]
)
START, TIMES = mf.Normal(0.5, 0.25), np.array([0.0, 0.3, 0.5, 0.8])
ENTROPY = np.log(2 * np.pi * np.e * 0.3) / 2


def true_value(t, m):
    end = m + 0.5 * (1 - t)
    return end - end**2 / 4 + (1 - t) * (TEMPERATURE * ENTROPY - (0.5**2 + 0.3) / 2)


def true_q(t, m, c, v):
    by_mean = 1 - (m + 0.5 * (1 - t)) / 2
    return by_mean * (c - 0.5) - (c**2 + v - 0.5**2 - 0.3) / 2 - TEMPERATURE * ENTROPY


def evaluated(critic, paths, particles=128):
    """After one episode the critic is that of the starting policy."""
    settings = Settings(episodes=1, test_policies=paths)
    return learn(mf.ParticleSimulator(MODEL, particles, STEPS), POLICY, START, critic=critic, settings=settings)


@pytest.fixture(scope="module")
def on_particles():
    return evaluated(ParticleCritic(particles=64), 256)


def law_at(t):
    m = 0.5 + 0.5 * t
    x = np.random.default_rng(0).normal(size=2000)
    x = m + np.sqrt(0.25 + 0.29 * t) * (x - x.mean()) / x.std()
    return {"particles": x, "payoff": m - m**2 / 4}, m


def assert_closed_forms(result, tolerance):
    for t in TIMES:
        mu, m = law_at(t)
        assert result.value(t, mu) == pytest.approx(true_value(t, m), abs=tolerance)
        for c, v in ((0.5, 0.3), (0.2, 0.3), (0.8, 0.3), (0.5, 0.2)):
            q = result.q(t, mu, POLICY.with_parameters([c, np.log(v)]))
            assert q == pytest.approx(true_q(t, m, c, v), abs=tolerance), (t, c, v)


def test_the_critic_on_particles(on_particles):
    assert_closed_forms(on_particles, 0.02)
    moved = [on_particles.value(0.5, mf.Normal(m, 0.4)) - true_value(0.5, m) for m in (0.65, 0.85)]
    assert moved == pytest.approx([0, 0], abs=0.02)


def test_the_polynomial_critic():
    """A small population's mean action is noisy, which biases the curvature of q0: by 0.03 here, with 128 particles."""
    result = evaluated(PolynomialCritic(degree=2), 256, particles=2000)
    assert_closed_forms(result, 0.02)
    with pytest.raises(mf.InputError, match="lacks, among 'payoff'"):
        result.value(0, START)


@pytest.mark.slow
def test_the_neural_critic():
    pytest.importorskip("optax")
    assert_closed_forms(evaluated(NeuralCritic(), 512), 0.04)


def test_a_closed_form_takes_summaries_that_broadcast():
    problem, critic, settings, *_ = built_in("mean-variance")
    how = {"critic": critic, "algorithm": "least-squares", "settings": settings.replace(test_policies=300)}
    result = learn(mf.MomentSimulator(problem.model, steps=10), problem.policy, problem.initial, **how)
    t, mu = TIMES[:, None], {"mean": np.array([0.5, 1.0, 2.0]), "variance": 0.5}
    expected = problem.forms.value(t, mf.Normal(mu["mean"], 0.5), result.theta)
    np.testing.assert_allclose(result.value(t, mu), expected, rtol=1e-12)
    assert result.value(0, problem.initial) == pytest.approx(
        problem.truth.value(problem.truth.policy_parameters), abs=0.03
    )
    # At the policy that psi makes optimal, q0 is minus the temperature times its entropy.
    entropy = np.log(2 * np.pi * np.e * 0.5 * np.exp(-result.psi[0] - result.psi[1] * (t - 1))) / 2
    np.testing.assert_allclose(result.q(t, mu) + 0.5 * entropy, np.zeros((4, 3)), atol=0.02)
    with pytest.raises(mf.InputError, match="lacks, among 'covariance'"):
        result.value(0, {"mean": 1.0})


def test_a_vector_with_a_statistic_and_a_free_policy():
    """The best action is (1, -2), so J = m_0 - 2 m_1 + 5 (1 - t) / 2 and q0 = -|a - (1, -2)|^2 / 2."""
    model = mf.Model(
        dimension=2,
        action_dimension=2,
        drift=lambda t, x, mu, a, p: a,
        volatility=lambda *_: 0.3 * np.eye(2),
        reward=lambda t, x, mu, a, p: -a @ a / 2,
        terminal_reward=lambda x, mu, p: x[0] - 2 * mu.second,
        statistics={"second": lambda x, p: x[1]},
    )
    initial, simulator = mf.Normal([0, 0], 0.1 * np.eye(2)), mf.ParticleSimulator(model, 32, 3)
    settings = Settings(episodes=4, test_policies=64)
    result = learn(simulator, mf.FreePolicy(model, initial, size=4), initial, settings=settings)
    law = mf.ParticleSimulator(model, 2000, 3).reset(initial)
    assert result.value(0, law) == pytest.approx(law.mean @ [1, -2] + 2.5, abs=0.03)
    other = mf.GaussianPolicy(mean=lambda *_: np.array([1.3, -2.4]), variance=lambda *_: 1e-4 * np.eye(2))
    assert [result.q(0, law), result.q(0, law, other)] == pytest.approx([0, -0.125], abs=0.03)
    with pytest.raises(mf.InputError, match="lacks, among 'second'"):
        result.value(0, initial)
    assert pickle.loads(pickle.dumps(result)).improved


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda result: result.value(1.5, START), "between 0 and 1"),
        (lambda result: result.value(0, {"mean": 0.5}), "needs mu's particles"),
        (lambda result: result.value(0, np.zeros((5, 2))), r"states of shape \(\)"),
        (lambda result: result.value(0, [np.nan]), "must be finite"),
        (lambda result: result.q(0, START, [0.5, 0]), "must be a policy"),
        (lambda result: copy.copy(result).value(0, START), "a copy or a pickle"),
    ],
)
def test_bad_input_is_named(on_particles, attempt, message):
    with pytest.raises(mf.InputError, match=message):
        attempt(on_particles)


def test_a_result_does_not_keep_the_episodes(monkeypatch):
    seen, usual = [], Populations.__init__
    monkeypatch.setattr(
        Populations, "__init__", lambda self, e: seen.append(weakref.ref(e.snapshots)) or usual(self, e)
    )
    result = evaluated(None, 16)
    gc.collect()
    assert [each() for each in seen] == [None]
    assert np.isfinite(result.value(0, START))


def test_the_printed_verdict(on_particles):
    lines = str(on_particles).splitlines()
    assert [line.split()[:3] for line in lines] == [
        ["After", "1", "episodes:"],
        ["It", "beats", "the"],
        ["The", "critic", "puts"],
    ]
    assert str(on_particles.left) in lines[2]


@pytest.mark.parametrize("critic", [pytest.param(ParticleCritic(), marks=pytest.mark.slow), "closed form"])
def test_episodes_whose_covariance_is_postponed(critic):
    """In more than ten dimensions a run computes the covariance only when it is asked for."""
    d, is_closed = 11, critic == "closed form"
    model = mf.Model(
        dimension=d,
        drift=lambda t, x, mu, a, p: a * np.eye(d)[0],
        reward=lambda t, x, mu, a, p: -a * a / 2,
        terminal_reward=lambda x, mu, p: x[0],
    )
    policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: phi[0], variance=lambda *_: 0.25, parameters=[0.5])
    if is_closed:
        critic = ParametricCritic(
            value=lambda t, mu, theta: mu.mean[0] + theta[0] * (1 - t),
            q=lambda t, mu, h, psi: -h.average(lambda x, a: (a - psi[0]) ** 2) / 2,
            theta=[0],
            psi=[0],
        )
    how = {"policy_parameters": np.linspace(0, 2, 32)[:, None]} if is_closed else {}
    record = mf.Record() if is_closed else mf.Record(snapshots=True, transitions=True)
    episodes = mf.ParticleSimulator(model, 32, 2).run(
        policy, mf.Normal(np.zeros(d), np.eye(d)), 32, record=record, **how
    )
    assert "covariance" not in episodes.arrays
    result = learn(episodes, policy, critic=critic, algorithm="least-squares")
    assert result.policy.parameters == pytest.approx([1], abs=0.05)
