"""The built-in models' known solutions against published figures, and the particles against those."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mfparticles as mf
from mfparticles import models
from mfparticles.models.linear_quadratic import pack
from mfparticles.models.riccati import Gains, Matrices
from tests.helpers import z_score

# intervals: the defect and the value under the optimal policy, and the defect under (1.5, -1, 1.5, -1)
ON_GRIDS = {
    2: (-3.747266e-2, -0.446708830, 2.566260e-2),
    4: (-1.831841e-2, -0.431460828, 1.488974e-2),
    8: (-9.054505e-3, -0.424150045, 7.952341e-3),
    16: (-4.501072e-3, -0.420573175, 4.099204e-3),
    32: (-2.243992e-3, -0.418804375, 2.079672e-3),
    64: (-1.120360e-3, -0.417924884, 1.047254e-3),
}

# intervals: the sharp defect under the same two policies
SHARP = {
    2: (-6.891339e-2, -4.379446e-1),
    4: (-4.643596e-2, -3.435752e-1),
    8: (-3.203778e-2, -2.565037e-1),
    16: (-2.237474e-2, -1.865089e-1),
    32: (-1.572301e-2, -1.337628e-1),
    64: (-1.108317e-2, -9.526193e-2),
}


def test_the_sharp_defects_exact_curve():
    truth = models.get("mean-variance").truth
    for steps, expected in SHARP.items():
        found = [truth.sharp_defect(phi, steps) for phi in (truth.policy_parameters, [1.5, -1, 1.5, -1])]
        assert found == pytest.approx(expected, rel=1e-6)
    gamma, sigma_o, b, total, mesh = 0.5, 0.5, 0.25, 0.5, 1 / 4096
    limit = -gamma * sigma_o * b / total * np.sqrt(mesh / 2)
    assert truth.sharp_defect(truth.policy_parameters, 4096) == pytest.approx(limit, rel=1e-3)


@pytest.mark.parametrize("name", ["systemic-risk", "linear-quadratic"])
def test_a_policys_own_value_is_what_particles_earn_from_any_time_and_law(name):
    problem, half = models.get(name, discount=0.8), 0.5
    phi = 0.7 * problem.truth.policy_parameters
    if name == "systemic-risk":
        phi[1:3] = 0  # a gain that is constant in time, so that the second half is a run of its own
    Lambda, Gamma, chi = (part[1] for part in problem.truth.own_value(phi, 2))
    mean, covariance = np.array([1.5, -0.5])[: len(Gamma)], np.array([[2, 0.8], [0.8, 1]])[: len(Gamma), : len(Gamma)]
    start = mf.Normal(mean, covariance) if problem.model.dimension else mf.Normal(mean[0], covariance[0, 0])
    simulator = mf.ParticleSimulator(problem.model.with_parameters(horizon=half), 1000, 256)
    returns = simulator.run(problem.policy.with_parameters(phi), start, 256, relaxed=True).returns()
    expected = np.sum(Lambda * covariance) + mean @ Gamma @ mean + chi
    assert z_score(returns, expected) < 4 < z_score(returns, expected - chi)


def test_mean_variance():
    truth = models.get("mean-variance").truth
    assert truth.theta == pytest.approx([0.125, -0.184816194, 0.333333333])
    assert truth.psi == pytest.approx([0.405465108, 0.125, 0.5, -0.235702260, 0.707106781])
    assert truth.value(truth.policy_parameters) == pytest.approx(-0.417048665, abs=1e-9)
    for steps, expected in ON_GRIDS.items():
        value, defect = truth.on_grid(truth.policy_parameters, steps)
        assert (defect, value, truth.on_grid([1.5, -1, 1.5, -1], steps)[1]) == pytest.approx(expected, rel=1e-6)


def test_log_utility_tends_to_its_value():
    """Taking off the known term in dB leaves so little noise that the grid's error shows."""
    problem, errors = models.get("log-utility"), []
    assert problem.truth.value(problem.truth.policy_parameters) == pytest.approx(0.600561450, abs=1e-9)
    for steps in (1, 2, 64):
        e = mf.ParticleSimulator(problem.model, 50_000, steps).run(problem.best_policy, 1.0, 100)
        h = 0.75 + np.sqrt(0.5625 + 0.2 * np.exp(1 - e.times[:-1]))
        errors.append(z_score(e.returns() - np.exp(-1) * e.common_noise @ h, 0.600561))
    assert errors[0] > 4 > errors[2]


def test_log_utility_keeps_its_mean_positive():
    problem = models.get("log-utility")
    episodes = mf.ParticleSimulator(problem.model, 100, 20).run(
        problem.policy.with_parameters([0.5, 0.5]), 1.0, 100_000
    )
    assert episodes.mean.min() > 0


def cost_by_riccati(kappa=0.6, q=0.8, eta=2.0, c=2.0):
    def slope(t, y):
        return [2 * y[0] ** 2 + 2 * (kappa + q) * y[0] - (eta - q * q) / 2, -y[0]]

    return solve_ivp(slope, (1, 0), [c / 2, 0], rtol=1e-10, atol=1e-12, dense_output=True).sol


def test_systemic_risk_reaches_the_published_cost():
    Q = cost_by_riccati()
    assert Q(0)[1] == pytest.approx(0.386962, abs=1e-6)
    knots = np.linspace(0, 1, 41)
    gains = 0.8 + 2 * Q(knots)[0]
    policy = mf.GaussianPolicy(
        mean=lambda t, x, mu, phi: np.interp(t, knots, gains) * (mu.mean - x), variance=lambda t, x, mu, phi: 0.1
    )
    model = models.get("systemic-risk", rho=0).model
    coarse, fine = (mf.ParticleSimulator(model, 50_000, n).run(policy, 0.0, 24).returns() for n in (100, 200))
    assert (
        z_score(2 * fine - coarse, -0.386962 + 0.05 * np.log(0.2 * np.pi)) < 4 < z_score(2 * fine - coarse, -0.386962)
    )


def test_systemic_risks_family_comes_close_to_the_best_of_all():
    truth, (Q, integral) = models.get("systemic-risk").truth, cost_by_riccati()(0)
    best = -0.5 * Q - 0.75 * integral + 0.05 * np.log(0.2 * np.pi)
    assert 0 < best - truth.value(truth.policy_parameters) < 1e-3


def test_riccati_matrices():
    value, gains = Matrices(models.get("linear-quadratic").model).solve()
    expected = [
        [[-0.38378849, -0.06129727], [-0.06129727, -0.31321944]],
        [[-0.56529983, -0.04240598], [-0.04240598, -0.40761583]],
        0.07954706, [[-0.73592378, -0.40606116]], [[-1.00906522, -0.46797614]], [[0.24325960]],
    ]  # fmt: skip
    for found, reference in zip([*value, *gains], expected, strict=True):
        np.testing.assert_allclose(found, reference, atol=1e-8)


@pytest.mark.parametrize("relaxed", [False, True])
def test_particles_match_the_linear_quadratic_value(relaxed):
    problem = models.get("linear-quadratic")
    coarse, fine = (
        mf.ParticleSimulator(problem.model, 2000, n)
        .run(problem.best_policy, problem.initial, 1000, relaxed=relaxed, common_steps=64)
        .returns()
        for n in (32, 64)
    )
    optimal = 0.5 * (-0.38378849 - 0.31321944) + (-0.56529983 - 2 * 0.04240598 - 0.40761583) + 0.07954706
    assert problem.truth.value(problem.truth.policy_parameters) == pytest.approx(optimal)
    assert z_score(2 * fine - coarse, optimal) < 4 < z_score(2 * fine - coarse, optimal - 0.07954706)


def test_any_linear_policy_in_other_sizes():
    random = np.random.default_rng(0)
    matrices = {
        name: 0.3 * random.normal(size=(3, 2 if name[0] in "CF" else 3)) for name in ("B", "C", "D", "F", "D_o", "F_o")
    }
    problem = models.get("linear-quadratic", M=-np.eye(3), R=-np.eye(2), horizon=0.5, **matrices)
    phi = pack(Gains(random.normal(size=(2, 3)), random.normal(size=(2, 3)), np.array([[0.5, 0.2], [0.2, 0.3]])))
    returns = (
        mf.ParticleSimulator(problem.model, 1000, 200)
        .run(problem.policy.with_parameters(phi), problem.initial, 300)
        .returns()
    )
    assert (
        z_score(returns, problem.truth.value(phi))
        < 4
        < z_score(returns, problem.truth.value(problem.truth.policy_parameters))
    )
