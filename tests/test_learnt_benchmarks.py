"""`learn` with its defaults, scored without its own paths. With `-m slow -s` it prints the manual's tables.

Each run has one thread, so that two can go at once; its result does not depend on that.
"""

import time

import numpy as np
import pytest

import mfparticles as mf
import studies
from mfparticles import models
from tests.helpers import EXAMPLES
from tests.scoring import density_cost, normal
from tests.test_solved_benchmarks import LEAST, regret_left

pytestmark = pytest.mark.slow
FAMILIES = ("systemic_risk", "mean_variance", "log_utility", "linear_quadratic")


def learnt(*given, **options):
    began = time.perf_counter()
    return studies.learn.study(*given, threads=1, **options), time.perf_counter() - began


def megabytes(report):
    return sum(values.nbytes for leg in ("main", "checks") for values in report.episodes(leg).arrays.values()) / 1e6


@pytest.mark.parametrize(("seed", "plain"), [(0, False), (1, False), (2, False), (0, True)])
@pytest.mark.parametrize("name", LEAST)
def test_a_benchmark_with_no_policy(name, seed, plain):
    report, seconds = learnt(EXAMPLES / f"{name}.py", free=True, seed=seed, plain=plain)
    left, said = regret_left(name, report.policy), report.summary["left"]["estimate"]
    print(
        f"\n{name}, seed {seed}, {'plain' if plain else 'mirrored'}: {100 * left.estimate:.2f} ± "
        f"{100 * left.standard_error:.2f}% in {seconds:.0f} s and {megabytes(report):.0f} MB; "
        f"it said {100 * said / report.summary['improvement']['estimate']:.2f}%"
    )
    assert abs(left.estimate) + 2 * left.standard_error < (0.1 if plain else 0.02)
    assert megabytes(report) < 100


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("critic", ["particle", "polynomial"])
@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_with_a_known_best(name, critic, plain):
    report, seconds = learnt(EXAMPLES / f"{name}.py", critic=critic, plain=plain)
    history, truth = report.summary["history"]["phi"], models.get(name.replace("_", "-")).truth
    before, after = truth.regret(history[0]), truth.regret(report.policy.parameters)
    print(f"\n{name}, {critic}, {'plain' if plain else 'mirrored'}: {before:.3g} to {after:.1e} in {seconds:.0f} s")
    assert after < (0.05 if plain else 0.01) * before


@pytest.mark.parametrize("name", ["long_horizon", "sznajd"])
def test_a_family_against_solve(name):
    found = learnt(EXAMPLES / f"{name}.py", solve=True)[0].summary
    gain, left = (mf.Estimate(**found[key]) for key in ("improvement", "left_by_solve"))
    assert left.estimate + 2 * left.standard_error < 0.01 * gain.estimate


@pytest.mark.parametrize("seed", range(3))
def test_congestion_on_which_nothing_was_tuned(seed):
    """A crowd that dislikes itself goes to a target. Both policies are scored by the Fokker-Planck equation."""
    model = mf.Model(
        drift=lambda t, x, mu, a, p: a,
        volatility=lambda t, x, mu, a, p: 0.3,
        reward=lambda t, x, mu, a, p: -(a**2) / 2 - 4 * mu.crowding,
        terminal_reward=lambda x, mu, p: -((x - 1) ** 2),
        interactions={"crowding": lambda x, y, p: np.exp(-((x - y) ** 2) / 0.2)},
    )
    initial = mf.Normal(0, 0.04)
    report, seconds = learnt(model, None, initial, seed=seed)
    solved = mf.solve(model, mf.FreePolicy(model, initial), initial, tolerance=1e-3, effort=0.3).policy
    ours, best, idle = (
        density_cost(model, each, normal(0, 0.04), (-3, 4), cells=400, steps=300)
        for each in (report.policy, solved, lambda t, x: 0 * x)
    )
    print(f"\ncongestion, seed {seed}: {(ours - best) / (idle - best):.4f} left after {seconds:.0f} s")
    assert ours - best < 0.02 * (idle - best)
