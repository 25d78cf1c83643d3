"""`solve` with its defaults, scored without its own paths. With `-m slow -s` it prints the manual's table."""

import time

import numpy as np
import pytest

import mfparticles as mf
from mfparticles import models
from studies._speed import two_scales
from tests.helpers import z_score
from tests.scoring import DENSITIES, density_cost
from tests.test_benchmarks import IDLE, example, extrapolated_costs

LEAST = {
    "price_impact": 0.12503,
    "long_horizon": 0.59551,
    "kuramoto": -0.4654,
    "sznajd": 0.4571,
    "bounded_confidence": 0.262,
    "obstacle": 18.967,
    "two_scales": 4.00761,
}


def timed(model, initial, seed, **bounds):
    began = time.perf_counter()
    found = mf.solve(model, mf.FreePolicy(model, initial, **bounds), initial, seed=seed)
    return found, time.perf_counter() - began


def show(name, seed, left, found, seconds):
    print(
        f"\n{name}, seed {seed}: {100 * left.estimate:.3f} ± {100 * left.standard_error:.3f}% in {seconds:.0f} s;",
        end=" ",
    )
    print(f"it said {100 * found.left.estimate / found.gain.estimate:.3f}%, converged: {found.converged}")


def obstacle_regret(policy):
    own = example("obstacle")
    costs = extrapolated_costs(own["model"], policy, own["initial"], 20_000, 200, 64, seed=99)
    return mf.Estimate.of((costs - LEAST["obstacle"]) / (float(IDLE["obstacle"][0]) - LEAST["obstacle"]))


def regret_left(name, policy):
    if name == "two_scales":
        return two_scales.relative_gap(lambda t, x, m: policy(t, x, {"mean": m}))
    if name == "obstacle":
        return obstacle_regret(policy)
    cost = density_cost(example(name)["model"], policy, **DENSITIES[name])
    return mf.Estimate((cost - LEAST[name]) / (float(IDLE[name][0]) - LEAST[name]), 0.0)


@pytest.mark.parametrize("name", ["price_impact", "sznajd"])
def test_the_scoring_gives_the_cost_without_control(name):
    cost = density_cost(example(name)["model"], lambda t, x: 0 * x, **DENSITIES[name])
    assert cost == pytest.approx(float(IDLE[name][0]), rel=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 110))
@pytest.mark.parametrize("name", LEAST)
def test_a_benchmark(name, seed):
    """The policy for the smoothed edge is scored under the sharp one."""
    own = example("smooth_confidence" if name == "bounded_confidence" else name)
    found, seconds = timed(own["model"], own["initial"], seed)
    left = regret_left(name, found.policy)
    show(name, seed, left, found, seconds)
    assert abs(left.estimate) + 2 * left.standard_error < 0.005


def six_dimensions(actions):
    random, identity = np.random.default_rng(6), np.eye(6)

    def drawn(size, columns=6):
        return random.normal(0, size, (6, columns))

    return models.get(
        "linear-quadratic",
        B=drawn(0.15) - 0.3 * identity,
        B_bar=drawn(0.1),
        C=drawn(0.7, actions),
        D=drawn(0.04) + 0.15 * identity,
        F=drawn(0.1, actions),
        D_o=drawn(0.04) + 0.1 * identity,
        F_o=drawn(0.1, actions),
        M=-identity,
        M_bar=-0.4 * identity,
        R=-0.5 * np.eye(actions),
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("actions", [2, 6])
def test_six_dimensions(actions, seed):
    """Against the Riccati policy, on the same paths."""
    problem = six_dimensions(actions)
    found, seconds = timed(problem.model, problem.initial, seed)
    best, ours, idle = (
        mf.ParticleSimulator(problem.model, 256, 128).run(policy, problem.initial, 512, seed=99).returns()
        for policy in (problem.best_policy, found.policy, None)
    )
    left = mf.Estimate.of((best - ours) / np.mean(best - idle))
    show(f"linear-quadratic, {actions} actions", seed, left, found, seconds)
    assert z_score(best - idle, 0) > 10
    assert abs(left.estimate) + 2 * left.standard_error < 0.01
