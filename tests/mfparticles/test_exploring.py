"""What a critic on particles asks of the engine: each particle's transitions, under a wider policy."""

import numpy as np
import pytest

import mfparticles as mf
from mfparticles.internal.policies import Exploring
from tests.helpers import z_score

ALL = mf.Record(snapshots=True, transitions=True)


def test_a_particles_own_records_by_hand():
    model = mf.Model(
        drift=lambda t, x, mu, a, p: a,
        reward=lambda t, x, mu, a, p: x * a + mu.pull + mu.mean_action,
        terminal_reward=lambda x, mu, p: x * mu.cube,
        statistics={"cube": lambda x, p: x**3},
        interactions={"pull": lambda x, y, p: x * y},
        discount=2.0,
    )
    policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: -x, variance=lambda *_: 1.0)
    episodes = mf.ParticleSimulator(model, 9, 3, 2).run(policy, mf.Normal(0, 1), 2, record=ALL)
    x, a, own = episodes.snapshots, episodes.actions, episodes.arrays

    def mean(values):
        return values.mean(axis=-1, keepdims=True)

    rates = [y * a + y * mean(y) + mean(a) for y in (x[:, :-1], x[:, :-1] + a / 6)]
    np.testing.assert_allclose(own["own_reward"], np.average(rates, axis=0, weights=[1, np.exp(-2 / 6)]))
    np.testing.assert_allclose(own["own_terminal_reward"], x[:, -1] * mean(x[:, -1] ** 3))
    np.testing.assert_allclose([own["own_statistic_cube"], own["own_interaction_pull"]], [x**3, x * mean(x)])


def test_an_image_ends_on_the_other_side_of_the_drift():
    model = mf.Model(drift=lambda t, x, mu, a, p: a, volatility=lambda *_: 1.0, common_volatility=lambda *_: 0.5)
    policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: -x, variance=lambda *_: 1.0)
    episodes = mf.ParticleSimulator(model, 9, 4, 3).run(policy, mf.Normal(0, 1), 2, mirrored=True, record=ALL)
    middle = (episodes.snapshots[:, 1:] + episodes.mirror["snapshots"]) / 2
    np.testing.assert_allclose(middle, episodes.snapshots[:, :-1] + episodes.actions / 4, atol=1e-12)


@pytest.mark.parametrize("components", [1, 2])
def test_exploring_widens_and_shifts(components):
    """Its own deviation is 0.3, and the width 0.4."""
    model = mf.Model(action_dimension=2) if components > 1 else mf.Model()
    unit = np.eye(2) if components > 1 else 1
    policy = mf.GaussianPolicy(
        mean=lambda t, x, mu, phi: np.dot(unit, phi[0] * np.ones(np.shape(unit)[:1])),
        variance=lambda *_: 0.09 * unit,
        parameters=[2],
    )
    dials = [0.4, 0.5, np.pi, 0.0] * components
    wider = Exploring(policy, components).with_parameters([*dials, 2])
    episodes = mf.ParticleSimulator(model, 4000, 3).run(wider, 0.0, record=ALL)
    deviation = 0.7 if components > 1 else 0.5
    offsets = episodes.actions[0].T - (2 + 0.2 * np.cos(np.pi * episodes.times[:-1]))
    assert z_score(offsets.ravel(), 0) < 4
    assert z_score(offsets.ravel() ** 2, deviation**2) < 4
    np.testing.assert_allclose(episodes.entropy, components * np.log(2 * np.pi * np.e * deviation**2) / 2)


def test_exploring_keeps_a_free_policys_bounds():
    free = mf.FreePolicy(mf.Model(), 0.0, low=-0.1, high=0.3)
    wider = Exploring(free, 1).with_parameters([50, 1, 1, 1, *free.parameters])
    episodes = mf.ParticleSimulator(mf.Model(), 1000, 2).run(wider, 0.0, record=ALL)
    assert -0.1 <= episodes.actions.min() < -0.09 < 0.2 < episodes.actions.max() <= 0.3
    assert episodes.policy_parameters.tolist() == [[50, 1, 1, 1]]
