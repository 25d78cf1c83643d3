"""Problems on which no default of `solve` was tuned, nor of `learn` but for the lattice. Each optimum is computed
without particles."""

import numpy as np
import pytest

import mfparticles as mf
from tests.scoring import density_cost, normal
from tests.test_learnt_benchmarks import learnt
from tests.test_solved_benchmarks import show, timed

pytestmark = [
    pytest.mark.slow,
    pytest.mark.parametrize("seed", range(3)),
    pytest.mark.parametrize("by", ["solve", "learn"]),
]
SLACK = {"solve": 1, "learn": 3}


def optimised(by, model, initial, seed, low=None, high=None):
    """The policy, and a function that prints its regret."""
    if by == "learn":
        report, seconds = learnt(model, mf.FreePolicy(model, initial, low=low, high=high), initial, seed=seed)
        return report.policy, lambda name, left: print(f"\n{name}, seed {seed}: {left} left after {seconds:.0f} s")
    found, seconds = timed(model, initial, seed, low=low, high=high)
    return found.policy, lambda name, left: show(name, seed, left, found, seconds)


def test_a_switch_of_wells_under_a_bounded_action(by, seed):
    """The best action is at a bound over much of the line. The reference is finite differences for the HJB equation."""
    model = mf.Model(
        drift=lambda t, x, mu, a, p: x - x**3 + a,
        volatility=lambda t, x, mu, a, p: 0.5,
        reward=lambda t, x, mu, a, p: -0.05 * a**2 - (x - 1) ** 2,
        horizon=3,
    )
    x, steps = np.linspace(-3, 3, 401), 12_000
    h, cost, actions = x[1] - x[0], 0 * x, []
    for _ in range(steps):
        slope, bend = np.gradient(cost, h), np.pad(np.diff(cost, 2), 1) / h**2
        actions.append(a := np.clip(-10 * slope, -0.5, 1))
        cost = cost + 3 / steps * (0.05 * a**2 + (x - 1) ** 2 + (x - x**3 + a) * slope + 0.125 * bend)
    policy, tell = optimised(by, model, mf.Normal(-1, 0.1), seed, low=-0.5, high=1)
    feedbacks = policy, lambda t, y: np.interp(y, x, actions[-1 - int(t / 3 * steps)]), lambda t, y: 0 * y
    ours, best, idle = (density_cost(model, each, normal(-1, 0.1), (-3, 3), cells=1000) for each in feedbacks)
    assert best == pytest.approx(np.average(cost, weights=normal(-1, 0.1)(x)), rel=2e-3)
    tell("two wells", left := mf.Estimate((ours - best) / (idle - best), 0.0))
    assert abs(left.estimate) < 0.01 * SLACK[by]


def test_mertons_consumption(by, seed):
    """Log wealth x, and log utility. The action is the risky share and the rate of consumption, which is positive.
    The best share is 0.06 / 0.2^2, and the best rate is 1 / (6 - t). A fixed rate of 1 stands for no control."""
    model = mf.Model(
        drift=lambda t, x, mu, a, p: 0.06 * a[0] - 0.02 * a[0] ** 2 - a[1],
        volatility=lambda t, x, mu, a, p: 0.0,
        common_volatility=lambda t, x, mu, a, p: 0.2 * a[0],
        reward=lambda t, x, mu, a, p: x + np.log(a[1]),
        terminal_reward=lambda x, mu, p: x,
        horizon=5,
        action_dimension=2,
    )
    policy, tell = optimised(by, model, mf.Normal(0, 0.25), seed, low=[-np.inf, 0])
    run = mf.ParticleSimulator(model, 16, 500).run(
        policy, mf.Normal(0, 0.25), 256, 99, record=mf.Record(snapshots=True, actions=True)
    )
    ahead = 6 - run.times[:-1, None]

    def regret(share, rate):
        return 5 * np.mean(0.02 * ahead * (share - 1.5) ** 2 + ahead * rate - 1 - np.log(ahead * rate), axis=(-2, -1))

    left = mf.Estimate.of(regret(*np.moveaxis(run.actions, -1, 0)) / regret(0, 1))
    tell("Merton", left)
    assert left.estimate + 2 * left.standard_error < 0.01 * SLACK[by]


def test_a_rotated_lattice_in_three_dimensions(by, seed):
    """It takes the network. In rotated coordinates it is three scalar problems, each solved by Cole and Hopf."""
    turn = np.linalg.qr(np.random.default_rng(3).normal(size=(3, 3)))[0]
    model = mf.Model(
        drift=lambda t, x, mu, a, p: a,
        volatility=lambda t, x, mu, a, p: 0.7 * np.eye(3),
        reward=lambda t, x, mu, a, p: -(a @ a) / 2,
        terminal_reward=lambda x, mu, p: -np.sum(np.cos(2 * (turn @ x))),
        dimension=3,
        action_dimension=3,
    )
    initial = mf.Normal(np.zeros(3), 0.5 * np.eye(3))
    policy, tell = optimised(by, model, initial, seed)
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    psi = np.exp(-np.cos(2 * (0.5**0.5 * z[:, None] + 0.7 * z)) / 0.49) @ weights / weights.sum()
    least, idle = -3 * 0.49 * np.average(np.log(psi), weights=weights), 3 * np.exp(-2 * 0.99)
    costs = -mf.ParticleSimulator(model, 4096, 400).run(policy, initial, 64, 99).returns()
    tell("lattice", left := mf.Estimate.of((costs - least) / (idle - least)))
    assert left.estimate + 2 * left.standard_error < 0.05 * SLACK[by]
