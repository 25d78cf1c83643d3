"""`solve`, against closed forms."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import mfparticles as mf
from mfparticles import models
from mfparticles._optimisation.solving import rounds
from tests.helpers import ROOT, slow
from tests.scoring import density_cost, normal

START = mf.Normal(0, 1)


def pulled(**changes):
    """Its best feedback is -x / (2 - t)."""
    parts = {
        "drift": lambda t, x, mu, a, p: a,
        "volatility": lambda t, x, mu, a, p: 0.5,
        "reward": lambda t, x, mu, a, p: -(a**2) / 2,
        "terminal_reward": lambda x, mu, p: -(x**2) / 2,
    }
    return mf.Model(**parts | changes)


IDLE, LEAST = 0.625, 0.25 + 0.125 * np.log(2)  # its costs
LINEAR = mf.GaussianPolicy(mean=lambda t, x, mu, phi: phi[0] * x, variance=lambda *_: 0.0, parameters=[0.0])


def solved(model, policy=None, initial=START, **how):
    return mf.solve(model, policy or mf.FreePolicy(getattr(model, "model", model), initial), initial, **how)


def near(estimate, expected, slack=0.0):
    return abs(estimate.estimate - expected) < 4 * estimate.standard_error + slack


def test_a_free_policy_reaches_the_optimum_and_the_report_is_true():
    found = solved(pulled(), paths=512)
    cost = density_cost(pulled(), found.policy, normal(0, 1), (-7, 7), steps=200)
    assert found.converged
    assert 0 < cost - LEAST < 0.003 * (IDLE - LEAST)
    assert near(found.value, -cost - found.grid_error.estimate, found.grid_error.standard_error)
    assert near(found.gain, IDLE - cost - found.grid_error.estimate, found.grid_error.standard_error)
    assert found.gain.standard_error < 0.01 * (IDLE - LEAST)
    assert "The optimum is local" in repr(found)


def test_the_grids_share_on_a_grid_that_is_held():
    """On K intervals the cost of -k x is a geometric sum."""

    def cost(k, steps):
        variance, total = 1.0, 0.0
        for _ in range(steps):
            total += k**2 * variance / 2 / steps
            variance = (1 - k / steps) ** 2 * variance + 0.25 / steps
        return total + variance / 2

    found = solved(pulled(), LINEAR, steps=4, paths=4096)
    k = -found.policy.parameters[0]
    assert found.steps == 4
    assert cost(k, 4) - min(cost(each, 4) for each in np.linspace(0, 2, 2001)) < 1e-3 * (IDLE - LEAST)
    assert near(found.value, -cost(k, 4))
    assert near(found.grid_error, 2 * (cost(k, 4) - cost(k, 8)))
    assert not near(found.grid_error, cost(k, 4) - cost(k, 8))


def test_what_is_left_is_said_when_the_effort_runs_out():
    found = solved(pulled(terminal_reward=lambda x, mu, p: 3 * np.cos(2 * x)), effort=1e-6)
    assert not found.converged
    assert "NOT converged" in repr(found)
    assert "more `effort`" in found.advice
    assert found.left.estimate > 3e-3 * found.gain.estimate


def test_a_temperature_gives_a_spread_that_loses_less_than_the_tolerance():
    """A deviation s in place of the best, 0.3, loses (s^2 - 0.3^2) / 2 - 0.3^2 log(s / 0.3) in each unit of time."""
    tolerance = 3e-3
    found = solved(pulled(temperature=0.09), tolerance=tolerance)
    x = stats.norm.ppf(np.linspace(0.005, 0.995, 100), scale=0.8)  # about the population at time 0.5

    def loss(s):
        return np.mean((s**2 - 0.09) / 2 - 0.09 * np.log(s / 0.3))

    assert loss(found.policy.deviation(0.5, x)) < tolerance * found.gain.estimate < loss(0.3 / np.sqrt(2))


@pytest.mark.slow
def test_a_temperature_gives_the_gibbs_policy():
    """Its variance is the temperature, and its mean is as before."""
    policy, x = solved(pulled(temperature=0.09), tolerance=3e-4).policy, np.array([-1.0, 0.0, 1.0])
    np.testing.assert_allclose(policy.deviation(0.5, x), 0.3, rtol=0.05)
    np.testing.assert_allclose(policy(0.5, x), -x / 1.5, atol=0.04)


def test_a_bounded_action():
    """Nothing moves, so each particle's best action is the free one, cut off."""
    model = mf.Model(reward=lambda t, x, mu, a, p: x * a - a**2 / 2)
    policy, x = solved(model, mf.FreePolicy(model, START, low=0, high=1)).policy, np.linspace(-5, 5, 1001)
    gains = [stats.norm.pdf(x) @ (x * a - a**2 / 2) for a in (policy(0.5, x), np.clip(x, 0, 1))]
    assert 0.997 < gains[0] / gains[1] <= 1


@pytest.mark.parametrize(
    ("name", "kind"), [("systemic-risk", mf.ParticleSimulator), slow("mean-variance", mf.MomentSimulator)]
)
def test_a_family_under_common_noise(name, kind):
    problem = models.get(name)
    found = mf.solve(kind(problem.model, 1, 1), problem.policy, problem.initial, effort=0.05)
    regrets = [problem.truth.regret(policy.parameters) for policy in (found.policy, problem.policy)]
    assert regrets[0] < 0.01 * regrets[1]


def outcome(found):
    return found.policy.parameters.tolist(), repr(found), {name: list(each) for name, each in found.history.items()}


def test_threads_and_workers_change_nothing():
    alone = solved(mf.ParticleSimulator(pulled(), 1, 1, threads=1), tolerance=0.003)
    assert outcome(solved(mf.ParticleSimulator(pulled(), 1, 1, threads=3), tolerance=0.003)) == outcome(alone)
    with ThreadPoolExecutor(2) as pool:
        assert outcome(solved(pulled(), tolerance=0.003, executor=pool)) == outcome(alone)
    assert outcome(solved(pulled(), tolerance=0.003, seed=1)) != outcome(alone)


@pytest.mark.parametrize("policy", [None, LINEAR], ids=["free", "family"])
def test_a_run_that_is_stopped_after_every_round_equals_an_unbroken_one(policy, tmp_path, monkeypatch):
    unbroken, step, calls = solved(pulled(), policy, tolerance=3e-4), rounds.step, []

    def every_second(task, state):
        calls.append(state)
        if len(calls) % 2 == 0:
            raise KeyboardInterrupt
        return step(task, state)

    monkeypatch.setattr(rounds, "step", every_second)
    while True:
        try:
            found = solved(pulled(), policy, tolerance=3e-4, checkpoint=tmp_path / "state.npz")
            break
        except KeyboardInterrupt:
            assert len(calls) < 200
    assert len(calls) > 2
    assert outcome(found) == outcome(unbroken)


@pytest.mark.slow
def test_a_run_goes_on_with_more_effort(tmp_path):
    asked = {"tolerance": 3e-4, "checkpoint": tmp_path / "state.npz"}
    short, long = (solved(pulled(), effort=effort, **asked) for effort in (1e-6, 1))
    assert (short.converged, long.converged) == (False, True)
    assert long.history["value"][: len(short.history["value"])].tolist() == short.history["value"].tolist()


def test_a_checkpoint_of_another_run_or_a_damaged_one_is_refused_untouched(tmp_path):
    file = tmp_path / "state.npz"
    solved(pulled(), LINEAR, effort=1e-6, checkpoint=file)
    whole = file.read_bytes()
    with pytest.raises(mf.StorageError, match="differs in its seed"):
        solved(pulled(), LINEAR, seed=1, checkpoint=file)
    with pytest.raises(mf.StorageError, match="another run"):
        solved(pulled(drift=lambda t, x, mu, a, p: 2 * a), LINEAR, checkpoint=file)
    assert file.read_bytes() == whole
    file.write_bytes(whole[:-30])
    with pytest.raises(mf.StorageError, match="damaged"):
        solved(pulled(), LINEAR, checkpoint=file)
    assert file.read_bytes() == whole[:-30]


@pytest.mark.parametrize(("version", "blank_rounds"), [(1, 0), (2, 1)])
def test_a_stored_checkpoint_goes_on(tmp_path, version, blank_rounds):
    """Each holds the first round of this call. Of version 1 only the policy is kept, and not the history."""
    file = tmp_path / "checkpoint.npz"
    file.write_bytes((ROOT / f"data/free_policy_v{version}/checkpoint.npz").read_bytes())
    with pytest.raises(mf.StorageError, match="differs in its seed"):
        solved(pulled(), checkpoint=file, seed=1)
    found = solved(pulled(), checkpoint=file)
    assert found.converged
    assert np.sum(found.history["value"] < -(IDLE + LEAST) / 2) == blank_rounds
    assert found.policy(0.5, 1.0) == pytest.approx(-2 / 3, abs=0.05)


BAD = {
    "biased.*is discontinuous.*`learn`": (mf.ModelError, {"model": pulled(terminal_reward=lambda x, mu, p: x > 1)}),
    "biased.*absorbed": (mf.ModelError, {"model": pulled(boundary=mf.Absorb(-9, None))}),
    "a policy with parameters": (
        mf.InputError,
        {"policy": mf.GaussianPolicy(mean=lambda *_: 0, variance=lambda *_: 0)},
    ),
    "cannot be simulated.*bound the action": (mf.SimulationError, {"model": pulled(reward=lambda *_: np.log(_[3]))}),
    "tolerance": (mf.InputError, {"tolerance": 0}),
    "no moment equations": (mf.InputError, {"model": mf.MomentSimulator(models.get("mean-variance").model, 1, 1)}),
}


@pytest.mark.parametrize("cause", BAD)
def test_what_cannot_be_solved_is_refused(cause):
    error, given = BAD[cause]
    with pytest.raises(error, match=cause):
        solved(**{"model": pulled()} | given)
