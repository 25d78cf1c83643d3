"""With a simulator, no learner ends below its start, and it ends above it wherever that is known to be possible."""

import dataclasses

import numpy as np
import pytest

import mfparticles as mf
import studies
from learners import ParametricCritic, PolynomialCritic, Settings, learn
from tests.learners.random_problems import random_problem

SMALL = {"particles": 100, "steps": 12, "substeps": 2, "episodes": 4, "test_policies": 48, "threads": 1}
IMPROVABLE = range(75)  # So small a run is known to gain on these seeds. On the others it must only not lose
PULL = mf.Model(
    drift=lambda t, x, mu, a, p: a,
    volatility=lambda t, x, mu, a, p: 0.5,
    reward=lambda t, x, mu, a, p: -(a**2) / 2,
    terminal_reward=lambda x, mu, p: x,
)


def constant(*parameters):
    """Under `PULL` the best mean action is 1, and the regret of another is half its squared distance."""
    return mf.GaussianPolicy(
        mean=lambda t, x, mu, phi: phi[0] + phi[1] * (t > 2), variance=lambda *_: 0.25, parameters=parameters
    )


def gain_on_other_paths(seed):
    """The gain of the result over the start, and the run's verdict."""
    model, policy, initial, options = random_problem(seed)
    simulator = mf.ParticleSimulator(model, SMALL["particles"], SMALL["steps"], SMALL["substeps"], threads=1)
    start = policy or mf.FreePolicy(model, initial)
    try:
        before = simulator.run(start, initial, 256, seed=10**6).returns()
    except mf.SimulationError:
        pytest.skip("the start itself blows up on this grid")
    if seed % 10:
        sizes = {name: SMALL[name] for name in ("episodes", "test_policies")}
        how = {"critic": options["critic"] and PolynomialCritic(), "seed": seed}
        result = learn(simulator, start, initial, settings=Settings(mirrored=not options["plain"], **sizes), **how)
        learnt, improved = result.policy, result.improved
    else:  # with the report, which takes twice as long
        report = studies.learn.study(model, policy, initial, seed=seed, **SMALL, **options)
        learnt, improved = report.policy, report.summary["improved"]
    after = simulator.run(learnt, initial, 256, seed=10**6).returns()
    return mf.Estimate.of(after - before), improved


def assert_it_gains(seed):
    gain, improved = gain_on_other_paths(seed)
    assert gain.estimate >= -3 * gain.standard_error, "the result is worse than the start"
    if seed in IMPROVABLE:
        assert improved, "the run found no better policy"
        assert gain.estimate > 0, "the result is no better than the start"


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed != 1)) for seed in range(200)])
def test_a_random_problem(seed):
    assert_it_gains(seed)


def test_a_learner_that_does_nothing_fails_that_test(monkeypatch):
    monkeypatch.setattr(
        "learners._algorithms.gibbs.best_parameters", lambda _, points, __: points.response.policy.parameters
    )
    with pytest.raises(AssertionError, match="found no better policy"):
        assert_it_gains(1)


def test_a_start_that_blows_up_is_an_error_that_names_a_fix():
    with pytest.raises(mf.SimulationError, match="more substeps"):
        learn(mf.ParticleSimulator(mf.Model(drift=lambda t, x, mu, a, p: a - x**9), 32, 8), constant(0.0, 0.0), 9.0)


def test_a_start_that_is_the_best_comes_back_with_a_warning():
    start, settings = constant(1.0, 0.0), Settings(episodes=2, test_policies=16)
    result = learn(mf.ParticleSimulator(PULL, 32, 4), start, 0.0, settings=settings)
    assert result.improved is False
    assert result.policy.parameters.tolist() == result.history["phi"][-1].tolist() == [1.0, 0.0]
    assert any("nothing that was tried beat the starting policy" in each for each in result.warnings)


def test_a_parameter_that_moves_no_action_stays_put_and_is_named():
    result = learn(
        mf.ParticleSimulator(PULL, 32, 4), constant(0.0, 7.0), 0.0, settings=Settings(episodes=3, test_policies=32)
    )
    assert result.policy.parameters[0] == pytest.approx(1, abs=0.02)
    assert result.policy.parameters[1] == 7
    assert result.warnings == ("phi[1] moved no action in the last episodes, and stayed put",)


@pytest.mark.parametrize("algorithm", ["actor-critic", "least-squares"])
@pytest.mark.parametrize("weight", [1, 0])
def test_a_value_that_misses_the_terminal_reward_is_warned_of(algorithm, weight):
    critic = ParametricCritic(
        value=lambda t, mu, theta: weight * mu.mean + theta[0] * (1 - t),
        q=lambda t, mu, h, psi: -((h.mean - psi[0]) ** 2) / 2,
        theta=[0],
        psi=[0],
    )
    how = {"critic": critic, "algorithm": algorithm, "settings": Settings(episodes=2, test_policies=32)}
    result = learn(mf.ParticleSimulator(PULL, 32, 4), constant(0.0, 0.0), 1.0, **how)
    assert any("misses the terminal reward" in warning for warning in result.warnings) == (not weight)


def test_a_closed_form_that_is_wrong_does_no_harm():
    """It takes the best action to be -psi, so it learns its way to -1."""
    critic = ParametricCritic(
        value=lambda t, mu, theta: mu.mean + theta[0] * (1 - t),
        q=lambda t, mu, h, psi: -((h.mean - psi[0]) ** 2) / 2,
        theta=[0],
        psi=[0],
        policy_parameters=lambda psi: [-psi[0], 0],
    )
    how = {"critic": critic, "algorithm": "optimal-q", "settings": Settings(episodes=64, box=([-2, 0], [2, 0]))}
    result = learn(mf.ParticleSimulator(PULL, 32, 4), constant(0.0, 0.0), 0.0, **how)
    assert result.psi[0] > 0.5
    assert result.gains[64].estimate < -0.5
    assert (result.improved, result.policy.parameters.tolist()) == (False, [0, 0])


@pytest.mark.parametrize(("factor", "expected"), [(16, 1.0), (1 / 4, 1.0), (-1, 0.0)])
def test_a_step_is_shortened_stretched_or_refused(monkeypatch, factor, expected):
    """The actor's step to 1 is made `factor` times as long."""
    monkeypatch.setattr("learners._algorithms.actor.improve", lambda *_: np.array([factor, 0.0]))
    monkeypatch.setattr("learners._exploration.Neighbourhood.tempered", lambda *given: given[-1])
    how = {"critic": PolynomialCritic(degree=2), "settings": Settings(episodes=1, test_policies=16)}
    result = learn(mf.ParticleSimulator(PULL, 32, 4), constant(0.0, 0.0), 0.0, **how)
    assert result.policy.parameters[0] == pytest.approx(expected, abs=0.02)
    assert result.gains[1].estimate == pytest.approx(expected / 2, abs=4 * result.gains[1].standard_error)


def test_a_step_that_is_ruinous_on_a_rare_path_is_shortened(monkeypatch):
    """Beyond an action of 2, one path in a hundred loses a million. That is not two standard errors."""
    ruin = dataclasses.replace(
        PULL,
        drift=lambda t, x, mu, a, p: 0.0,
        common_volatility=lambda t, x, mu, a, p: 1.0,
        reward=lambda t, x, mu, a, p: -1e6 * (mu.mean_action > 2) * (mu.mean > 2.1) - (a - 4) ** 2 / 100,
    )
    monkeypatch.setattr("learners._algorithms.actor.improve", lambda *_: np.array([3.0, 0.0]))
    monkeypatch.setattr("learners._exploration.Neighbourhood.tempered", lambda *given: given[-1])
    monkeypatch.setattr("learners._algorithms.acceptance._FEWEST", 256)
    how = {"critic": PolynomialCritic(degree=2), "settings": Settings(episodes=1, test_policies=16)}
    assert 0.5 < learn(mf.ParticleSimulator(ruin, 32, 4), constant(0.0, 0.0), 0.0, **how).policy.parameters[0] < 2


def test_a_critic_that_breaks_down_leaves_the_best_policy_so_far(monkeypatch):
    from learners._critics.particles.gibbs import AdvantageSample

    usual, calls = AdvantageSample.of, []

    def failing(*given):
        calls.append(sample := usual(*given))
        slope = sample.advantage.slope * (np.nan if len(calls) == 3 else 1)
        return sample._replace(advantage=sample.advantage._replace(slope=slope))

    monkeypatch.setattr(AdvantageSample, "of", failing)
    result = learn(mf.ParticleSimulator(PULL, 32, 4), constant(0.0, 0.0), 0.0, settings=Settings(test_policies=16))
    assert result.improved
    assert "diverged in episode 3: the critic's q-function is not finite" in result.warnings[0]
