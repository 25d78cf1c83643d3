"""The observed common noise as a control variate."""

import pytest

import mfparticles as mf
from learners import NeuralCritic, ParametricCritic, PolynomialCritic, Settings, internal, learn
from learners._task import State
from studies._subjects import built_in
from tests.helpers import z_score

SUBJECT = built_in("mean-variance")
PROBLEM, PLAIN = SUBJECT.problem, SUBJECT.settings.replace(mirrored=False)


def test_it_takes_out_the_noise_and_leaves_the_mean():
    """At the true weights, on 1,000 particles and 30 steps, an independent prototype had deviations of 0.13 without
    the controls and 0.0091 with them. Without the one in dB^2 it is 0.012."""
    forms, truth, simulator = PROBLEM.forms, PROBLEM.truth, mf.ParticleSimulator(PROBLEM.model, 1000, 30)
    true = ParametricCritic(value=forms.value, q=forms.q, theta=truth.theta, psi=truth.psi)
    planned = internal.Plan.of(
        internal.Live(simulator), PROBLEM.policy, PROBLEM.initial, true, "least-squares", PLAIN, 0
    )
    batch = planned.explorer()(range(512)).run(simulator, range(512))
    critic = planned.task.approximator(State(PROBLEM.policy.parameters), batch)
    transitions = critic.layout.transitions(batch)
    plain, quiet = (each(transitions).differences for each in (critic.equations, critic.quietened))
    assert (plain.std(), quiet.std()) == pytest.approx((0.13, 0.0091), rel=0.15)
    assert z_score((plain - quiet).reshape(512, -1).sum(axis=1), 0) < 4


@pytest.mark.parametrize(
    ("algorithm", "sizes"), [("optimal-q", {"episodes": 600}), ("least-squares", {"test_policies": 2000})]
)
def test_plain_episodes_suffice(algorithm, sizes):
    """Without the controls these runs end above 1e-2."""
    how = {"critic": SUBJECT.critic, "algorithm": algorithm, "settings": PLAIN.replace(**sizes)}
    result = learn(mf.MomentSimulator(PROBLEM.model, steps=20), PROBLEM.policy, PROBLEM.initial, **how)
    assert PROBLEM.truth.regret(result.policy.parameters) < 1e-3


@pytest.mark.parametrize("critic", ["polynomial", pytest.param("neural", marks=pytest.mark.slow)])
def test_a_critic_without_a_closed_form_gains_by_them_on_a_stored_batch(critic):
    chosen = PolynomialCritic(degree=2) if critic == "polynomial" else NeuralCritic(iterations=300)
    simulator, near = mf.ParticleSimulator(PROBLEM.model, 1000, 10), PROBLEM.best_policy
    settings = Settings(mirrored=False, episodes=3)
    planned = internal.Plan.of(internal.Live(simulator), near, PROBLEM.initial, chosen, "actor-critic", settings, 0)
    stored = internal.Recorded(planned.explorer()(range(512)).run(simulator, range(512)))
    plan = internal.Plan.of(stored, near, None, chosen, "actor-critic", settings, 0)
    without, with_them = (
        PROBLEM.truth.regret(plan.replace(control_variates=controls).run().result.policy.parameters)
        for controls in (False, True)
    )
    print(f"\n{critic}: {without:.2g} without, {with_them:.2g} with")
    assert with_them < without / 3
