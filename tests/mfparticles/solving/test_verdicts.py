"""What `solve` says of its result, against closed forms: what is left, the bias in N, and whether it has converged."""

import numpy as np
import pytest
from scipy import optimize

import mfparticles as mf
from mfparticles._optimisation.solving.forms import ParametricForm
from mfparticles._optimisation.solving.samples import Sample, Sampler
from tests.helpers import slow
from tests.mfparticles.solving.test_solve import IDLE, LEAST, LINEAR, START, near, pulled, solved
from tests.scoring import density_cost, normal


def gap_of(policy, unit=1.0, shift=0.0):
    """On the model `pulled`, as a share of the gap without control."""
    cost = density_cost(pulled(), lambda t, x: policy(t, x + shift) / unit, normal(0, 1), (-7, 7), steps=200)
    return (cost - LEAST) / (IDLE - LEAST)


def test_the_backward_sweep_gives_each_particles_slope_in_its_action():
    """Without noise, -k x leaves x (1 - k dt)^n after n steps. The later actions follow the state."""
    k, steps = 0.5, 8
    like = mf.ParticleSimulator(pulled(volatility=None), 1, 1, scheme="euler")
    sampler = Sampler(like, START, ParametricForm(LINEAR, like.model, START), 0, None)
    visits = sampler.visits(LINEAR.with_parameters([-k]), Sample(steps, 4, 8), 32)[1]
    x, later = visits.values([visits.system.x])[0], np.round(steps * (1 - visits.times[:, None, None])) - 1
    shrink = 1 - k / steps
    bend = shrink ** (2 * later) + k**2 / steps * (1 - shrink ** (2 * later)) / (1 - shrink**2)
    assert x.std() > 0.5
    np.testing.assert_allclose(visits.action_gradients[0], k * x - bend * shrink * x, atol=1e-12)


def test_what_a_parametric_policy_cannot_express_counts_as_left():
    def cost(k):
        decay = np.exp(-2 * k)
        floor = 0.25 / (2 * k)
        return k**2 / 2 * (floor + (1 - floor) * (1 - decay) / (2 * k)) + (floor + (1 - floor) * decay) / 2

    found = solved(pulled(), LINEAR)
    ours, least = cost(-found.policy.parameters[0]), optimize.minimize_scalar(cost, bounds=(0.1, 2)).fun
    assert ours - least < 0.003 * (IDLE - LEAST) < (least - LEAST) / 3
    assert near(found.left, ours - LEAST, 0.25 * (ours - LEAST))
    assert not found.converged
    assert "FreePolicy" in found.advice
    assert found.advice in repr(found)


@pytest.mark.parametrize(("low", "high"), [(-1e3, 1e6), slow(-20, None)])
def test_a_bound_that_is_never_reached_changes_nothing(low, high):
    found = solved(pulled(), mf.FreePolicy(pulled(), START, low=low, high=high))
    assert found.converged
    assert gap_of(found.policy) < 0.005


@pytest.mark.slow
def test_a_policy_that_is_saturated_everywhere_comes_back():
    blank = mf.FreePolicy(pulled(), START, low=-4, high=4)
    weights = np.zeros_like(blank.parameters)
    blank._layout.by_time(weights)[..., 0] = 1e3
    stuck = blank.with_parameters(weights)
    assert (stuck(0.5, np.linspace(-9, 9, 19)) == 4).all()
    assert gap_of(solved(pulled(), stuck).policy) < 0.005


def test_a_start_on_a_kink_is_left():
    """The drift rises on both sides of a = 0, and the best action is 0.9."""
    model = pulled(
        drift=lambda t, x, mu, a, p: 0.9 * np.maximum(a, 0) - 1.1 * np.maximum(-a, 0),
        terminal_reward=lambda x, mu, p: x,
    )
    assert solved(model).gain.estimate == pytest.approx(0.9**2 / 2, rel=0.003)


def test_other_units_change_neither_the_gap_nor_the_rounds():
    unit, shift, worth, bonus = 1e-6, 1e6, 1e6, 1e12
    model = pulled(
        drift=lambda t, x, mu, a, p: a / unit,
        reward=lambda t, x, mu, a, p: bonus - worth * (a / unit) ** 2 / 2,
        terminal_reward=lambda x, mu, p: -worth * (x - shift) ** 2 / 2,
    )
    plain, other = solved(pulled()), solved(model, initial=mf.Normal(shift, 1))
    assert gap_of(other.policy, unit, shift) == pytest.approx(gap_of(plain.policy), rel=0.05)
    assert other.left.estimate / worth == pytest.approx(plain.left.estimate, rel=0.05)
    assert len(other.history["value"]) == len(plain.history["value"])


def test_the_bias_of_a_finite_population():
    """Nothing moves. The squared mean of N standard normals is 1 / N on average, and 0 in the limit."""
    model = mf.Model(reward=lambda t, x, mu, a, p: a - a**2 / 2, terminal_reward=lambda x, mu, p: -(mu.mean**2))
    found = solved(model, paths=4096)
    assert near(found.particle_error, 1 / found.particles)
    assert not near(found.particle_error, 3 / found.particles)
    assert not near(found.particle_error, 0)
    assert "finite-population error" in repr(found)


@pytest.mark.slow
def test_the_loss_from_the_grid_counts():
    """The mixing of two catalysts, by Gunn and Thomas. The best policy on 16 steps loses 2% in continuous time."""
    model = mf.Model(
        dimension=2,
        drift=lambda t, x, mu, a, p: [a * (10 * x[1] - x[0]), a * (x[0] - 10 * x[1]) - (1 - a) * x[1]],
        terminal_reward=lambda x, mu, p: 1 - x[0] - x[1],
    )
    start, best = [1.0, 0.0], 0.048056
    found = solved(model, mf.FreePolicy(model, start, low=0, high=1), start, tolerance=0.01)
    value = mf.ParticleSimulator(model, 2, 2000, scheme="second-order").run(found.policy, start).value().estimate
    assert found.converged
    assert 0 < best - value < min(0.01 * best, 3 * found.left.estimate)


def test_a_start_that_is_better_than_any_fit_is_kept():
    """It is the optimum, but for the grid. One round on few paths can only add noise."""
    exact = mf.GaussianPolicy(
        mean=lambda t, x, mu, phi: -x / (2 - t) + phi @ np.cos(np.arange(8) * x),
        variance=lambda *_: 0.0,
        parameters=[0] * 8,
    )
    found = solved(pulled(volatility=lambda *_: 3.0), exact, steps=64, particles=2, effort=1e-9, paths=4096)
    assert found.gain.estimate == 0
    assert not found.policy.parameters.any()


def test_an_action_rests_exactly_where_a_kinked_cost_wants_it_to(tmp_path):
    """Nothing moves, so each particle's best action is x, shrunk by 1 towards 0. It earns half its square."""
    model, x = mf.Model(reward=lambda t, x, mu, a, p: x * a - abs(a) - a**2 / 2), np.linspace(-6, 6, 1201)
    solved(model, tolerance=1e-3).policy.save(tmp_path / "policy.json")
    a, weights = mf.load_policy(tmp_path / "policy.json")(0.5, x), normal(0, 1)(x)
    assert not a[abs(x) < 0.7].any()
    assert weights @ (x * a - abs(a) - a**2 / 2) > 0.995 * weights @ np.maximum(abs(x) - 1, 0) ** 2 / 2


def test_a_cost_that_is_given_as_a_reward_has_no_maximum():
    found = solved(pulled(reward=lambda t, x, mu, a, p: a**2 / 2 + x**2))
    assert not found.converged
    assert "negative reward" in found.advice
