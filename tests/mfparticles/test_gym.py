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
        (mf.ParticleSimulator(banks(discount=0.5), 200, 5, 2), POLICY, START, [0, 0.01]),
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
