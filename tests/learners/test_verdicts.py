"""What `learn` says and finds on problems with a closed form: in any units, at a kink, on a coarse grid and offline."""

import numpy as np
import pytest

import mfparticles as mf
from learners import Settings, internal, learn
from tests.random_control.terms import Units

START = mf.Normal(1.0, 0.25)


def regulator(units):
    """Under the terminal reward -x^2 / 2 the best action is -x / (2 - t), also when it is held."""
    return mf.Model(
        drift=lambda t, x, mu, a, p: units.state * a / units.action,
        volatility=lambda t, x, mu, a, p: units.state * 0.5,
        reward=lambda t, x, mu, a, p: units.reward_shift - units.reward * (a / units.action) ** 2 / 2,
        terminal_reward=lambda x, mu, p: -units.reward * ((x - units.state_shift) / units.state) ** 2 / 2,
    )


def learnt_in(units):
    """Three of the policy's actions, and what is said to be left, both in the plain units."""
    model, initial = regulator(units), mf.Normal(units.state + units.state_shift, 0.25 * units.state**2)
    settings = Settings(episodes=5, test_policies=32)
    result = learn(mf.ParticleSimulator(model, 32, 4), mf.FreePolicy(model, initial), initial, settings=settings)
    actions = result.policy([0, 0.5, 0.5], units.state * np.array([1, 0.5, 1.5]) + units.state_shift)
    return actions / units.action, result.left.estimate / units.reward


@pytest.fixture(scope="module")
def in_plain_units():
    return learnt_in(Units())


ONE_AT_A_TIME = [{name: size} for name in ("state", "action", "reward") for size in (1e-6, 1e6)]
ONE_AT_A_TIME += [{"state_shift": 1e6}, {"reward_shift": 1e6}]
TOGETHER = [{"state": 1e6, "action": 1e-6, "reward": 1e6}, {"action": 1e6, "state_shift": 1e6, "reward_shift": 1e6}]


@pytest.mark.parametrize(
    "units", [*TOGETHER, *(pytest.param(each, marks=pytest.mark.slow) for each in ONE_AT_A_TIME)], ids=str
)
def test_other_units_give_the_same_policy(units, in_plain_units):
    actions, left = learnt_in(Units(**units))
    np.testing.assert_allclose(actions, [-1 / 2, -1 / 3, -1], atol=0.06)  # The policy has two knots in time.
    np.testing.assert_allclose(actions, in_plain_units[0], atol=1e-3)
    assert left == pytest.approx(in_plain_units[1], rel=0.02)


def test_a_cost_with_a_kink_leaves_a_range_of_states_without_action():
    """The reward is x a - a^2 / 2 - |a| / 2, and the action moves nothing. So the best one is x, shrunk by a half."""
    model = mf.Model(volatility=lambda *_: 1.0, reward=lambda t, x, mu, a, p: x * a - a**2 / 2 - abs(a) / 2)
    initial, settings = mf.Normal(0, 1), Settings(episodes=4, test_policies=64)
    policy = learn(mf.ParticleSimulator(model, 64, 3), mf.FreePolicy(model, initial), initial, settings=settings).policy
    np.testing.assert_allclose(policy(1 / 3, [-1.0, -0.3, 0.0, 0.3, 1.0]), [-0.5, 0, 0, 0, 0.5], atol=0.04)


def test_what_is_left_includes_the_loss_from_the_grid():
    """With dX = a dt and the reward x - a^2 / 2 the best action is 1 - t. On a grid it is less by half a step, which
    loses an eighth of the squared step in continuous time. The last interval has no successor to show its share."""
    steps = 8
    model = mf.Model(drift=lambda t, x, mu, a, p: a, reward=lambda t, x, mu, a, p: x - a**2 / 2)
    held = mf.GaussianPolicy(
        mean=lambda t, x, mu, phi: phi[0] - t, variance=lambda *_: 0.0, parameters=[1 - 1 / (2 * steps)]
    )
    simulator, settings = mf.ParticleSimulator(model, 32, steps, 16), Settings(episodes=2, test_policies=64)
    result = learn(simulator, held, START, settings=settings)
    loss = (1 - 1 / steps) / (8 * steps**2)
    assert result.left.estimate == pytest.approx(loss, rel=0.3)
    assert abs(result.left_beyond.estimate) < loss / 10


def test_a_population_without_noise_that_outruns_its_own_spread():
    """All start at one point, and move by many times their spread in a step. Under the terminal reward -m^2 / 2 of
    the mean m, the best action is -m(0) / 2 throughout. The critic's errors must not grow from step to step."""
    model = mf.Model(
        drift=lambda t, x, mu, a, p: a,
        reward=lambda t, x, mu, a, p: -(a**2) / 2,
        terminal_reward=lambda x, mu, p: -(mu.mean**2) / 2,
    )
    best = mf.GaussianPolicy(mean=lambda t, x, mu, phi: phi[0], variance=lambda *_: 1e-4, parameters=[-2.0])
    result = learn(mf.ParticleSimulator(model, 32, 30), best, 4.0, settings=Settings(episodes=1, test_policies=64))
    assert abs(result.left_beyond.estimate) < 0.01


def stored(model, initial, paths, steps):
    simulator, start = mf.ParticleSimulator(model, 32, steps), mf.FreePolicy(model, initial)
    planned = internal.Plan.of(internal.Live(simulator), start, initial, None, "actor-critic", Settings(), 0)
    return planned.explorer()(range(paths)).run(simulator, range(paths)), start, simulator


def test_offline_a_policy_that_leaves_the_data_is_warned_of_and_is_no_worse():
    """The population starts in one well and is paid for being in the other, where the episodes hardly go."""
    model = mf.Model(
        drift=lambda t, x, mu, a, p: x - x**3 + a,
        volatility=lambda *_: 0.3,
        reward=lambda t, x, mu, a, p: -(a**2) / 2 - 2 * (x - 1) ** 2,
    )
    initial = mf.Normal(-1, 0.05)
    episodes, start, simulator = stored(model, initial, 32, 12)
    result = learn(episodes, start)
    after, before = (simulator.run(each, initial, 16, seed=1).returns() for each in (result.policy, start))
    gain = mf.Estimate.of(after - before)
    assert gain.estimate > 3 * gain.standard_error
    assert any("the policy leaves the" in each for each in result.warnings)


def test_offline_a_run_stops_when_held_out_paths_confirm_no_step():
    """The start is the best policy, so any slope is noise. It is confirmed with probability one half at each step."""
    model = mf.Model(
        drift=lambda t, x, mu, a, p: a, volatility=lambda *_: 0.5, reward=lambda t, x, mu, a, p: -(a**2) / 2
    )
    episodes, start, _ = stored(model, START, 32, 4)
    result = learn(episodes, start)
    assert len(result.history["phi"]) - 1 < 6
    assert not any("leaves" in each for each in result.warnings)
    np.testing.assert_allclose(result.policy(0.5, [0.5, 1.5]), 0, atol=0.03)
