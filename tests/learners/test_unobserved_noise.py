"""Increments of the common noise that are absent, or exactly zero, were not observed."""

import numpy as np
import pytest

import mfparticles as mf
import studies
from learners import NeuralCritic, PolynomialCritic, Settings, internal, learn
from learners._critics.particles.populations import Populations
from mfparticles import models
from studies._estimators import control_variates as controls
from studies._subjects import built_in
from tests.helpers import z_score

SUBJECT = built_in("mean-variance")
PROBLEM = SUBJECT.problem


def with_noise(episodes, noise):
    arrays = {name: values for name, values in episodes.arrays.items() if name != "common_noise"}
    return mf.Episodes(arrays if noise is None else arrays | {"common_noise": noise}, episodes.settings)


@pytest.fixture(scope="module")
def explored():
    return studies.simulate.study("mean-variance", simulator="moment", explore=True, paths=400, steps=5).episodes()


def learnt(episodes, critic, algorithm, *, has_controls=True):
    settings = Settings(mirrored=False, episodes=3)
    plan = internal.Plan.of(internal.Recorded(episodes), PROBLEM.policy, None, critic, algorithm, settings, 0)
    return plan.replace(control_variates=has_controls).run().result.policy.parameters


@pytest.mark.parametrize(
    ("critic", "algorithm"),
    [
        (SUBJECT.critic, "optimal-q"),
        pytest.param(SUBJECT.critic, "least-squares", marks=pytest.mark.slow),
        pytest.param(PolynomialCritic(degree=2), "actor-critic", marks=pytest.mark.slow),
        pytest.param("neural", "actor-critic", marks=pytest.mark.slow),
    ],
)
def test_it_is_like_learning_without_control_variates(explored, critic, algorithm, tmp_path):
    if critic == "neural":  # It needs an extra, so it cannot be made on import.
        pytest.importorskip("optax")
        critic = NeuralCritic(iterations=30)
    expected = learnt(explored, critic, algorithm, has_controls=False)
    for name, noise in (("zeros.h5", 0 * explored.common_noise), ("absent.h5", None)):
        with_noise(explored, noise).save(tmp_path / name)
        np.testing.assert_allclose(learnt(mf.load(tmp_path / name), critic, algorithm), expected, rtol=1e-6)


@pytest.mark.slow
def test_an_unobserved_component_leaves_the_others_their_effect(explored):
    both = np.stack([explored.common_noise, 0 * explored.common_noise], axis=2)
    regrets = [
        PROBLEM.truth.regret(
            learn(each, PROBLEM.policy, critic=SUBJECT.critic, algorithm="least-squares").policy.parameters
        )
        for each in (explored, with_noise(explored, both))
    ]
    assert regrets[1] < 2 * regrets[0]


def hidden(episodes):
    """With a second component that is never observed, and a first one that is observed on every other path."""
    first = episodes.common_noise * (np.arange(len(episodes)) % 2)[:, None]
    return with_noise(episodes, np.stack([first, 0 * first], axis=2))


def has_mean_zero(rows):
    return all(not row.any() or z_score(row, 0) < 4.5 for row in rows)


def test_the_particle_critics_control_variates_keep_the_mean_zero():
    problem, record = models.get("systemic-risk"), mf.Record(snapshots=True, transitions=True)
    run = mf.ParticleSimulator(problem.model, 8, 3).run(problem.policy, problem.initial, 2000, record=record)
    for episodes in (hidden(run), with_noise(run, None)):
        assert has_mean_zero(Populations(episodes).noise(1, slice(None)))


def test_the_studies_control_variates_keep_the_mean_zero():
    run = mf.ParticleSimulator(mf.Model(), 1, 2, 4).run(None, 0.0, 2000, record=mf.Record(substeps=True, shocks=True))
    for episodes in (hidden(run), with_noise(run, None)):
        for kind in (controls.holding_variates, controls.sharp_variates, controls.variation_variates):
            assert has_mean_zero(kind(episodes))
