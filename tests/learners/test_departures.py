"""Each place where the product departs from the printed paper: ours passes, and the printed formula fails."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import quad

import mfparticles as mf
from learners import ParametricCritic, Settings, learn
from learners._algorithms import actor
from mfparticles import models
from mfparticles.models.riccati import Curvatures, Gains, Matrices
from studies._estimators.inner_ascent import Inner
from studies.inner_iterations import _corollary
from tests.helpers import z_score

FIRST, SECOND = models.get("mean-variance"), models.get("log-utility")


def best_action(t):
    return 0.75 + np.sqrt(0.5625 + 0.2 * np.exp(1 - t))


def true_critic(problem, policy, steps=10):
    """The critic at the true parameters, with the states of one path."""
    episodes = mf.MomentSimulator(problem.model, steps=steps).run(policy, problem.initial)
    forms, truth = problem.forms, problem.truth
    critic = ParametricCritic(value=forms.value, q=forms.q, theta=truth.theta, psi=truth.psi)._start(episodes, policy)
    return critic, critic.layout.states(episodes)


def test_sign_in_the_first_q_function():
    """Under the optimal policy q0 + gamma * entropy vanishes, and M^D is a martingale up to the grid's error."""
    forms, truth, policy = FIRST.forms, FIRST.truth, FIRST.best_policy
    episodes = mf.MomentSimulator(FIRST.model, steps=200).run(policy, FIRST.initial, 50, mirrored=True)

    def printed(t, mu, h, psi):
        u = t - 1
        shift = psi[3] * np.exp(-psi[1] * u) + (psi[4] - 1) * h.mean
        square = h.average(lambda x, a: (a + psi[2] * (x - mu.mean) + shift) ** 2)
        return -np.exp(psi[0] + psi[1] * u) * square / 2 + 0.25 * (psi[1] * u - psi[0] - np.log(np.pi))

    def consistency_and_drift(q):
        critic = ParametricCritic(value=forms.value, q=q, theta=truth.theta, psi=truth.psi)._start(episodes, policy)
        transitions = critic.layout.transitions(episodes)
        sums = critic.differences(transitions).reshape(len(episodes), -1).sum(axis=1)
        return critic.objective(transitions.states)(policy.parameters[None])[0], sums

    (ours, our_sums), (theirs, their_sums) = map(consistency_and_drift, (forms.q, printed))
    np.testing.assert_allclose(ours, 0, atol=1e-12)
    np.testing.assert_allclose(theirs, -0.2027, atol=1e-4)
    assert z_score(our_sums, 0) < 4 < z_score(their_sums, 0)


def test_euler_moments_can_turn_negative():
    def run(scheme):
        return mf.MomentSimulator(FIRST.model, steps=10, scheme=scheme).run(FIRST.policy, FIRST.initial, 2000)

    assert run("exact").variance.min() > 0
    with pytest.raises(mf.SimulationError, match="variance turned negative"):
        run("euler")


def test_sign_in_the_second_value():
    def by_ode(t, sign):
        def rate(s):
            return np.exp(t - s) * (0.75 * np.exp(s - 1) * best_action(s) + 0.1 + sign * 0.2 * np.log(best_action(s)))

        return quad(rate, t, 1)[0]

    def direct(t):
        def rate(s):
            h = best_action(s)
            return np.exp(t - 1) * (1.5 * h - h * h / 2) + 0.2 * np.exp(t - s) * (1 + np.log(h))

        return quad(rate, t, 1)[0]

    for t, expected in ((0, 0.600561450), (0.5, 0.455941287)):
        ours = SECOND.forms.value(t, SimpleNamespace(mean=1.0), SECOND.truth.theta)
        assert [ours, direct(t), by_ode(t, +1)] == pytest.approx([expected] * 3, abs=1e-8)
        assert expected - by_ode(t, -1) > 0.05


def test_second_value_without_discount():
    problem = models.get("log-utility", discount=0)
    ours = problem.forms.value(0.0, SimpleNamespace(mean=1.0), problem.truth.theta)
    h = best_action(1)
    assert ours == pytest.approx(1.5 * h - h * h / 2 + 0.2 * (1 + np.log(h)))


def second_q(t, h, psi, k, printed=False):
    A = np.exp(t - 1)
    w = np.sqrt(1 + 0.2 * np.exp(-k) / A)
    rest = (
        k * A * (1 + w) - 0.2 * (np.log(1 + w) + psi[1])
        if printed
        else np.exp(k) * A * (1 + w) + 0.2 * (np.log(1 + w) + psi[1])
    )
    return 0.5 * np.exp(psi[0]) * A * (4 * np.exp(psi[1]) * h - h * h) - rest - 0.1


def test_second_q_function():
    h, psi = best_action(0.3), SECOND.truth.psi
    bonus = 0.2 * (1 + np.log(h))
    assert SECOND.forms.q(0.3, None, SimpleNamespace(mean=h), psi) + bonus == pytest.approx(0, abs=1e-12)
    assert second_q(0.3, h, psi, np.log(0.5625), printed=True) + bonus == pytest.approx(1.525, abs=1e-3)


def test_a_free_third_parameter_cannot_be_learnt():
    simulator, forms = mf.MomentSimulator(SECOND.model, steps=20), SECOND.forms
    settings = Settings(box=forms.box, initial_laws=forms.initial_laws, test_policies=500)

    def fitted(q, psi):
        """The error of theta[1], its standard error, and the warnings."""
        critic = ParametricCritic(value=forms.value, q=q, theta=forms.theta, psi=psi)
        result = learn(simulator, SECOND.policy, critic=critic, algorithm="least-squares", settings=settings)
        return abs(result.theta[1] - SECOND.truth.theta[1]), result.standard_errors[1], result.warnings

    def martingale_gap(k, t=0.4, h=1.2):
        """dJ/dt - beta J + the drift of J - q0 at m = 1, with theta[1] = psi[2] = k."""
        J = [forms.value(t + dt, SimpleNamespace(mean=1.0), [SECOND.truth.theta[0], k]) for dt in (-1e-5, 0, 1e-5)]
        return (J[2] - J[0]) / 2e-5 - J[1] + np.exp(t - 1) * (1.5 * h - h * h / 2) - second_q(t, h, SECOND.truth.psi, k)

    assert [martingale_gap(k) for k in (-2, 0, 1)] == pytest.approx([0] * 3, abs=1e-8)
    error, tied, warnings = fitted(forms.q, forms.psi)
    assert max(error, tied) < 0.02
    assert not warnings
    _, free, warnings = fitted(lambda t, mu, h, psi: second_q(t, h.mean, psi, psi[2]), [*forms.psi, 0.5])
    assert free > 20 * tied  # on the same episodes
    assert any("identify" in warning and "theta[1]" in warning and "psi[2]" in warning for warning in warnings)


def test_the_log_mean_keeps_its_previous_value():
    e = mf.MomentSimulator(SECOND.model, steps=20, scheme="euler").run(SECOND.best_policy, 2.0, 5)
    h = best_action(e.times[:-1])
    printed = (1.5 * h - h * h / 2) * 0.05 + h * e.common_noise
    np.testing.assert_allclose(np.diff(np.log(e.mean)), printed, atol=1e-12)
    assert not np.allclose(np.log(e.mean[:, 1:]), printed, atol=0.1)


def test_plain_euler_takes_the_mean_below_zero():
    def failures(scheme):
        model = mf.Model(**{**vars(SECOND.model), "terminal_reward": None})
        e = mf.ParticleSimulator(model, 1000, 20, scheme=scheme).run(
            SECOND.policy.with_parameters([0.5, 0.5]), 1.0, 1000
        )
        return (e.mean <= 0).any(axis=1)

    assert z_score(failures("euler"), 0.62) < 4
    assert not failures("exact").any()


def test_the_actor_climbs_and_is_weighted_by_the_regularised_q():
    policy = FIRST.policy.with_parameters([-0.5, 0.3, 1, -0.5])
    critic, states = true_critic(FIRST, policy)
    phi, discounts = policy.parameters, critic.discounts(states)
    objective = critic.objective(states)
    plain, weighted = actor.summed(objective, discounts), actor.summed(objective, discounts, 1.0, 2.0)
    ours, printed = (actor.plain_steps(plain, plain, phi, 5, lambda _, rate=rate: rate) for rate in (0.01, -0.01))
    assert FIRST.truth.regret(ours) < FIRST.truth.regret(phi) < FIRST.truth.regret(printed)
    q, slopes = objective(phi[None])
    nudged = objective(phi + 1e-6 * np.vstack([np.eye(4), -np.eye(4)]))[0]
    expected = np.subtract(*(nudged - nudged**2).sum(axis=1).reshape(2, 4)) / 2e-6
    np.testing.assert_allclose(weighted(phi[None])[1][0], expected, rtol=1e-6)
    assert not np.allclose((1 - 2 * critic.values(states).q) @ slopes[0], expected, rtol=0.05)


def test_the_gradient_in_sigma_has_the_factor_one_over_beta():
    system, law = Matrices(models.get("linear-quadratic").model), (np.ones((2, 2)), np.eye(2))
    gains = Gains(np.array([[-0.2, 0.1]]), np.array([[0.1, -0.4]]), np.array([[0.6]]))
    slopes = Inner.at(system, gains, *law).gradient(gains)

    def by_differences(name):
        nudge = 1e-6 * np.eye(1, getattr(gains, name).size)
        up, down = (
            system.value(gains._replace(**{name: getattr(gains, name) + sign * nudge})).at(*law) for sign in (1, -1)
        )
        return (up - down) / 2e-6

    for name, slope in slopes._asdict().items():  # the inner objective and the value have the same gradient here
        assert slope[0, 0] == pytest.approx(by_differences(name), rel=1e-6)
    # The paper's bracket, from the Riccati coefficients alone, gives the factor that the value's own slope needs.
    bracket = system.temperature / 2 / gains.Sigma + system.curvatures(system.value(gains)).U
    assert by_differences("Sigma") / bracket.item() == pytest.approx(1 / 0.8, rel=1e-6)  # printed: 1 / (1 - 0.8)


def scalar_inner(U, C):
    one = np.ones((1, 1))
    return Inner(Curvatures(U * one, U * one, one, one), C * one, C * one, beta=0.8, gamma=0.5), Gains(
        0 * one, 0 * one, one
    )


def test_the_interval_for_sigma():
    inner, start = scalar_inner(-4, 1)
    low, high, *_ = inner.constants(start)
    assert all(low - 1e-12 <= gains.Sigma <= high for gains in inner.ascend(start, 200, step=2 * low**2 * 0.8 / 0.5))
    printed = 0.5 / 2 * 4
    assert inner.ascend(start, 1, step=2 * printed**2 * 0.8 / 0.5)[1].Sigma == pytest.approx(-14)


def test_the_step_is_one_over_the_smoothness():
    inner, start = scalar_inner(-0.25, 0.2)
    constants, top = inner.constants(start), inner.objective(inner.maximiser())
    ours, printed = (inner.ascend(start, 10, step) for step in (None, constants.concavity / constants.smoothness))
    bound = constants.rate**10 * (top - inner.objective(start))
    assert top - inner.objective(ours[-1]) <= bound < top - inner.objective(printed[-1])


def test_delta_over_all_policies_is_infinite():
    (exact, start), (inexact, _) = scalar_inner(-1, 1), scalar_inner(-1.05, 1)
    for K in (1, 1e2, 1e4):  # the error has no bound over the gains
        far = start._replace(K=np.full((1, 1), K))
        assert exact.objective(far) - inexact.objective(far) == pytest.approx(0.05 * (K**2 + 1 / 0.8))
    ours = _corollary(exact, inexact, start, 200)
    assert ours["delta"][-1] == pytest.approx(0.05 * (1 + 1 + 0.25 / 0.8))  # at K = K_bar = 1 and Sigma = 1/4
    assert ours["holds"]
    assert ours["gap"][-1] > 2 * (1 - 1 / 1.05) ** 2  # the ascent ends off the maximum, so the bound needs Delta
