import numpy as np
import pytest

import mfparticles as mf
from mfparticles import models
from tests.helpers import POLICY, START, banks

checker = pytest.importorskip("gymnasium.utils.env_checker")
PlannerEnv = pytest.importorskip("mfparticles.gym").PlannerEnv
LOG, LINEAR = models.get("log-utility"), models.get("linear-quadratic")


@pytest.mark.filterwarnings("ignore:.*(infinity|symmetric and normalized)")
@pytest.mark.parametrize(
    ("simulator", "policy", "initial", "low"),
    [
        (mf.ParticleSimulator(banks(discount=0.5), 200, 5, 2), POLICY, START, None),
        (mf.MomentSimulator(LOG.model, steps=5), LOG.policy, LOG.initial, None),
        (mf.ParticleSimulator(LINEAR.model, 100, 5), LINEAR.policy, LINEAR.initial, None),
    ],
)
def test_it_passes_the_checker_and_its_returns_are_the_episodes(simulator, policy, initial, low):
    env = PlannerEnv(simulator, policy, initial, low=low)
    checker.check_env(env, skip_render_check=True)
    returns = []
    for path in range(8):
        env.reset(seed=None if path else 4)
        steps = [env.step(policy.parameters) for _ in range(5)]
        assert [step[2] for step in steps] == [False] * 4 + [True]
        returns.append(sum(step[1] for step in steps))
    episodes = simulator.run(policy, initial, 8, seed=4)
    np.testing.assert_allclose(returns, episodes.returns(), rtol=1e-9)
    assert steps[-1][0][:2] == pytest.approx([1, episodes.mean[-1, -1].flat[0]])
    with pytest.raises(mf.InputError, match="reset"):
        env.step(policy.parameters)


@pytest.mark.parametrize(
    ("variance", "parameters", "low"),
    [
        (lambda t, x, mu, phi: phi[1], [1, 0.1], [0, 0.1 - 1 / 16]),
        (lambda t, x, mu, phi: phi[0] + phi[1] * t, [0.7, 0.2], [0.7 - 1 / 4, 0.2 - 1 / 2]),
        (lambda t, x, mu, phi: np.exp(phi[1]), [1, 0], [0, -1]),
    ],
)
def test_the_default_box_holds_no_negative_variance(variance, parameters, low):
    policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: -x, variance=variance, parameters=parameters)
    env = PlannerEnv(mf.ParticleSimulator(banks(), 20, 5), policy, START, render_mode=None)
    np.testing.assert_allclose(env.action_space.low, low)
    env.reset(seed=0)
    assert all(np.isfinite(env.step(env.action_space.low)[1]) for _ in range(5))


def test_a_render_mode_is_refused():
    with pytest.raises(mf.InputError, match="draws nothing"):
        PlannerEnv(mf.ParticleSimulator(banks(), 20, 5), POLICY, START, render_mode="human")
