import runpy
import sys

import numpy as np
import pytest

import mfparticles as mf
from learners import NeuralCritic, ParametricCritic, PolynomialCritic, Settings, learn
from learners.internal import Live
from mfparticles import models
from tests.helpers import EXAMPLES, POLICY, START, banks

FIRST = models.get("mean-variance")
PSI, PHI = np.array([0.3, -0.2, 0.9, -0.4, 0.6]), np.array([1.0, 0.2, 0.4, -0.5])


def parametric(q=FIRST.forms.q, **how):
    return ParametricCritic(value=FIRST.forms.value, q=q, theta=FIRST.forms.theta, psi=PSI, **how)


def started(choice, problem=FIRST, paths=2, fit=False):
    phis = problem.policy.parameters + np.random.default_rng(0).uniform(
        -0.05, 0.05, (paths, len(problem.policy.parameters))
    )
    simulator = mf.ParticleSimulator(problem.model, 500, 5)
    episodes = simulator.run(
        problem.policy,
        problem.initial,
        paths,
        policy_parameters=phis,
        mirrored=True,
        record=choice._record(Live(simulator).spec, True),
    )
    critic = choice._start(episodes, problem.policy, 0)
    if fit:
        critic = critic.fit(episodes, problem.policy.parameters)
    return critic, episodes, critic.layout.states(episodes[:2])


def neural():
    pytest.importorskip("optax")
    return NeuralCritic(iterations=20)


def by_hand(t, V, phi):
    """The first example's q0 + gamma * entropy, for its Gaussian policy."""
    u = t - 1
    level, v = PSI[0] + PSI[1] * u, 0.5 * np.exp(-phi[0] - phi[1] * u)
    square = (
        (PSI[2] - phi[2]) ** 2 * V + v + (PSI[3] * np.exp(-PSI[1] * u) - PSI[4] * phi[3] * np.exp(-phi[1] * u)) ** 2
    )
    return -0.5 * np.exp(level) * square + 0.25 * (level - np.log(np.pi)) + 0.25 * np.log(2 * np.pi * np.e * v)


@pytest.mark.parametrize(
    ("how", "tolerance"), [({}, 1e-7), ({"samples": 16}, 1e-7), ({"samples": 64, "draws": 1024}, 4 * 2 / 256)]
)
def test_the_actors_gradient_against_the_formula(how, tolerance):
    """With draws the terms have a standard deviation below 2, and there are 256^2 of them."""
    critic, _, states = started(parametric(**how))
    q, slopes = critic.objective(states)(PHI[None])
    t, V = states.times, states.laws[:, 1]
    expected = [(by_hand(t, V, PHI + 1e-6 * axis) - by_hand(t, V, PHI - 1e-6 * axis)) / 2e-6 for axis in np.eye(4)]
    np.testing.assert_allclose(q[0], by_hand(t, V, PHI), atol=tolerance)
    np.testing.assert_allclose(slopes[0].T, expected, atol=tolerance)


def wavy(t, mu, h, psi):
    return np.tanh(psi[0] * h.average(lambda x, a: np.sin(x * a))) * h.mean


@pytest.mark.parametrize(
    ("make", "step", "tolerance"),
    [
        (lambda: parametric(wavy, samples=16, draws=8), 1e-6, 1e-6),
        (PolynomialCritic, 1e-5, 1e-5),
        pytest.param(neural, 1e-2, 5e-3, marks=pytest.mark.slow),
    ],
)
def test_the_actors_gradient_against_finite_differences(make, step, tolerance):
    choice = make()
    critic, _, states = started(choice, paths=200, fit=not isinstance(choice, ParametricCritic))
    phi = FIRST.policy.parameters
    objective = critic.objective(states)
    slopes = objective(phi[None] + 0.02)[1][0].T
    up, down = (objective(phi + 0.02 + sign * step * np.eye(4))[0] for sign in (1, -1))
    assert np.abs(slopes - (up - down) / (2 * step)).max() < tolerance * np.abs(slopes).max()


@pytest.mark.parametrize("make", [PolynomialCritic, pytest.param(neural, marks=pytest.mark.slow)])
def test_terminal_and_consistency_conditions_hold_by_construction(make):
    critic, episodes, states = started(make(), models.Problem(banks(), POLICY, START), paths=100, fit=True)
    phi = POLICY.parameters
    np.testing.assert_allclose(critic.objective(states)(phi[None])[0], 0, atol=1e-9)
    assert np.abs(critic.objective(states)(phi[None] + 0.05)[0]).max() > 1e-4
    ends = critic.layout.transitions(episodes[:2]).ends[4::5, 0]
    last = states.take([4, 9])._replace(times=np.ones(2), laws=ends)
    np.testing.assert_allclose(critic.value(last), episodes.terminal_reward[:2], rtol=1e-6)


def test_the_temporal_difference():
    problem = models.get("log-utility")
    forms = problem.forms
    critic, e, _ = started(ParametricCritic(value=forms.value, q=forms.q, theta=forms.theta, psi=forms.psi), problem)
    t, phi = e.times, e.policy_parameters.T[:, :, None]
    h = np.exp(phi[1]) + np.sqrt(np.exp(2 * phi[1]) + 0.2 * np.exp(1 - t[:-1] - phi[0]))
    J, image = (
        forms.value(times, mf.Normal(mean, 0), forms.theta) for times, mean in ((t, e.mean), (t[1:], e.mirror["mean"]))
    )
    expected = (
        (J[:, 1:] + image) / 2 - J[:, :-1] - (J[:, :-1] + forms.q(t[:-1], None, mf.Normal(h, 0), forms.psi)) * 0.2
    )
    np.testing.assert_allclose(critic.differences(critic.layout.transitions(e)), expected.ravel(), atol=1e-12)


def test_a_mixture_counts_the_distance_between_means():
    critic, _, states = started(parametric())
    first, second = states.take([3]), states.take([8])
    (m1, V1), (m2, V2) = first.laws[0, :2], second.laws[0, :2]
    mixed, mean = critic.layout.mixture(first, second, 0.3), 0.7 * m1 + 0.3 * m2
    variance = 0.7 * (V1 + m1**2) + 0.3 * (V2 + m2**2) - mean**2
    x, weights = mixed.atoms[0]
    assert [*mixed.laws[0, :2], np.mean(weights * (x - mean) ** 2)] == pytest.approx([mean, variance, variance])


def test_an_average_beyond_the_moments_asks_for_samples():
    with pytest.raises(mf.ModelError, match="samples="):
        started(parametric(wavy))


def test_the_neural_critic_gives_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(mf.InputError, match=r"pip install '.\[neural\]'"):
        NeuralCritic()


def relative_gap(example, critic, simulator_sizes, settings):
    file, truth = runpy.run_path(str(EXAMPLES / f"{example}.py")), models.get(example).truth
    simulator = mf.ParticleSimulator(file["model"], *simulator_sizes)
    result = learn(simulator, file["policy"], file["initial"], critic=critic, settings=settings)
    return truth.regret(result.policy.parameters) / truth.regret(file["policy"].parameters)


@pytest.mark.slow
@pytest.mark.parametrize("example", ["systemic_risk", "mean_variance", "linear_quadratic", "log_utility"])
def test_the_polynomial_critic_on_plain_model_files(example):
    """Log-utility starts so close to the optimum that 1% of its regret takes the default effort."""
    small = (500, 32, 8), Settings(episodes=6, test_policies=384)
    sizes = ((1000, 40, 8), None) if example == "log_utility" else small
    assert 0 <= relative_gap(example, PolynomialCritic(), *sizes) < 0.01


def test_the_polynomial_critic_on_a_small_budget():
    settings = Settings(episodes=3, test_policies=128)
    assert relative_gap("systemic_risk", PolynomialCritic(degree=2), (200, 12), settings) < 0.01


@pytest.mark.parametrize(
    ("iterations", "episodes", "target"), [(150, 2, 0.1), pytest.param(400, 4, 0.05, marks=pytest.mark.slow)]
)
@pytest.mark.ci
def test_the_neural_critic_on_a_small_budget(iterations, episodes, target):
    pytest.importorskip("optax")
    settings = Settings(episodes=episodes, test_policies=64 * episodes)
    assert relative_gap("systemic_risk", NeuralCritic(iterations=iterations), (300, 16), settings) < target
