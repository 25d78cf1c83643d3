"""A learner is given episodes without the truth, and all that it knows is in its explicit state."""

import dataclasses

import numpy as np
import pytest

import mfparticles as mf
from learners import NeuralCritic, PolynomialCritic, Settings, internal, learn
from studies._subjects import built_in

SUBJECT = built_in("mean-variance")
PROBLEM, SMALL = SUBJECT.problem, {"episodes": 3, "test_policies": 64}
SIMULATOR = mf.ParticleSimulator(PROBLEM.model, 50, 5)
CASES = {
    "optimal-q": lambda: ("optimal-q", SUBJECT.critic, SUBJECT.settings.replace(**SMALL)),
    "actor-critic": lambda: ("actor-critic", SUBJECT.critic, SUBJECT.settings.replace(**SMALL)),
    "least-squares": lambda: ("least-squares", SUBJECT.critic, SUBJECT.settings.replace(**SMALL)),
    "polynomial": lambda: ("actor-critic", PolynomialCritic(degree=2), Settings(**SMALL)),
}


class Misleading(mf.ParticleSimulator):
    """Its episodes are right, and all that they say of the model is wrong."""

    def run(self, *arguments, **keywords):
        episodes = super().run(*arguments, **keywords)
        lies = dict.fromkeys(episodes.settings["parameters"], np.nan)
        episodes.settings |= {"model": "log-utility", "parameters": lies, "fingerprint": "", "seed": -1}
        return episodes


def weights(result):
    return np.concatenate([result.theta, result.psi, result.history["phi"].ravel()]).tobytes()


@pytest.mark.parametrize("case", CASES)
def test_the_true_parameters_change_no_bit(case):
    how = dict(zip(("algorithm", "critic", "settings"), CASES[case](), strict=True))
    sources = SIMULATOR, Misleading(PROBLEM.model, 50, 5)
    told, misled = (learn(source, PROBLEM.policy, PROBLEM.initial, **how) for source in sources)
    assert weights(told) == weights(misled)

    planned = internal.Plan.of(internal.Live(SIMULATOR), PROBLEM.policy, PROBLEM.initial, seed=0, **how)
    stored = planned.explorer()(range(200)).run(SIMULATOR, range(200))
    bare = mf.Episodes(stored.arrays, {k: v for k, v in stored.settings.items() if k not in ("parameters", "model")})
    assert weights(learn(stored, PROBLEM.policy, **how)) == weights(learn(bare, PROBLEM.policy, **how))


@pytest.mark.parametrize("stored", [False, True])
def test_no_episode_that_reaches_a_critic_names_the_model(monkeypatch, stored):
    from learners._critics.states import RowLayout

    seen, usual = set(), RowLayout.states
    monkeypatch.setattr(RowLayout, "states", lambda self, batch: seen.update(batch.settings) or usual(self, batch))
    phis = PROBLEM.policy.parameters + np.random.default_rng(0).uniform(-0.1, 0.1, (64, 4))
    source = SIMULATOR.run(PROBLEM.policy, PROBLEM.initial, 64, policy_parameters=phis) if stored else SIMULATOR
    learn(source, PROBLEM.policy, PROBLEM.initial, critic=PolynomialCritic(degree=2), settings=Settings(**SMALL))
    assert seen == {"horizon", "discount", "temperature", "dimension", "action_dimension", "first_path"}


@pytest.mark.parametrize("case", [*CASES, pytest.param("neural", marks=pytest.mark.slow)])
def test_a_step_depends_on_its_state_alone(case):
    """Taking a step again from an earlier state gives the same, whatever has been done since."""
    if case == "neural":
        pytest.importorskip("optax")
        name, critic, settings = "actor-critic", NeuralCritic(width=4, iterations=3), Settings(**SMALL)
    else:
        name, critic, settings = CASES[case]()
    settings = dataclasses.replace(settings, inner_iterations=2)
    algorithm, task = internal.Plan.of(
        internal.Live(SIMULATOR), PROBLEM.policy, PROBLEM.initial, critic, name, settings, 0
    )
    first = algorithm.step(task, algorithm.init(task))
    second = algorithm.step(task, first)
    algorithm.step(task, second)
    again = algorithm.step(task, first)
    assert not np.array_equal(second.critic.psi, first.critic.psi)
    np.testing.assert_array_equal([*again.phi, *again.critic.psi], [*second.phi, *second.critic.psi])
