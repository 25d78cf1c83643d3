"""The field's problems in examples/, against costs that were computed without particles."""

import re
import runpy

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mfparticles as mf
from tests.helpers import EXAMPLES, z_score

# The cost with a = 0 as it is printed, and the particles, steps and paths that test it.
IDLE = {
    "price_impact": ("0.55350", 10_000, 20, 128),
    "long_horizon": ("0.99750", 10_000, 200, 32),
    "kuramoto": ("-0.276", 10_000, 200, 16),
    "sznajd": ("5.060", 20_000, 200, 16),
    "bounded_confidence": ("1.653", 600, 50, 32),
    "obstacle": ("92.805", 10_000, 20, 64),
    "two_scales": ("5.73", 500, 20, 4096),
}


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def extrapolated_costs(model, policy, initial, particles, steps, paths, **how):
    """By path. Euler's error is of first order, and Richardson's rule removes it."""
    coarse, fine = (
        -mf.ParticleSimulator(model, particles, n).run(policy, initial, paths, common_steps=2 * steps, **how).returns()
        for n in (steps, 2 * steps)
    )
    return 2 * fine - coarse


@pytest.mark.parametrize("scale", [1, pytest.param(4, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", IDLE)
def test_the_cost_without_control(name, scale):
    (printed, particles, steps, paths), own = IDLE[name], example(name)
    assert re.search(rf"Cost with a = 0: {printed}\. Least cost: ", own["__doc__"])
    sizes = scale * particles, steps * min(scale, 2), scale * paths
    cost = mf.Estimate.of(extrapolated_costs(own["model"], None, own["initial"], *sizes))
    rounding = 0.5 * 10.0 ** -len(printed.partition(".")[2])
    assert abs(cost.estimate - float(printed)) < rounding + 4 * cost.standard_error
    assert cost.standard_error < 0.01 * abs(float(printed))


def price_impact_solution(impact):
    """The cost to go is P variance + Q mean^2 + R, under a = -2 P (x - m) - (2 Q - impact) m."""

    def slopes(t, y):
        P, Q, _ = y
        return [2 * P**2 - 1, (2 * Q - impact) ** 2 / 2 - 1, -0.25 * P]

    times = np.linspace(1, 0, 401)
    P, Q, R = solve_ivp(slopes, (1, 0), [0.15, 0.15, 0], t_eval=times, rtol=1e-11, atol=1e-13).y[:, ::-1]
    return times[::-1], P, Q, 0.09 * P[0] + 0.25 * Q[0] + R[0]


@pytest.mark.parametrize("relaxed", [False, True])
def test_price_impact_under_its_riccati_policy(relaxed):
    own, (times, P, Q, least) = example("price_impact"), price_impact_solution(1.75)
    assert least == pytest.approx(0.12503, abs=1e-5)

    def best(t, x, mu, phi):
        return -2 * np.interp(t, times, P) * (x - mu.mean) - (2 * np.interp(t, times, Q) - 1.75) * mu.mean

    policy = mf.GaussianPolicy(mean=best, variance=lambda t, x, mu, phi: 0.1)
    costs = extrapolated_costs(own["model"], policy, own["initial"], 20_000, 50, 32, relaxed=relaxed)
    assert z_score(costs, least + 0.1 / 2) < 4  # the spread costs half its variance
    # With each particle's own action in place of the mean one, the cost would be higher by 0.33.
    assert mf.Estimate.of(costs).standard_error < 1e-3


def defaults_by_finite_differences(contagion, cells=600, steps=4000):
    """L(1) of the example without its common noise. Y = X - contagion L is killed at 0, and drifts by -contagion dL."""
    from scipy import linalg, stats

    width, dt = 4 / cells, 1 / steps
    mass = np.diff(stats.gamma(6, scale=0.125).cdf(width * np.arange(cells + 1)))
    rate, lost = 0.5**2 / 2 * dt / width**2, 0.0
    bands = np.array([np.full(cells, -rate), np.full(cells, 1 + 2 * rate), np.full(cells, -rate)])
    bands[1, [0, -1]] += rate, -rate  # a killing wall, and a far reflecting one
    for _ in range(steps):
        before = mass.sum()
        flow = contagion * lost / width * (mass[1:] + mass[:-1]) / 2
        mass = linalg.solve_banded((1, 1), bands, mass + np.diff(flow, prepend=0, append=0))
        lost = before - mass.sum()
    return 1 - mass.sum()


def test_contagion_against_its_stefan_problem():
    own = example("contagion")
    model = own["model"].with_parameters(sigma_o=0)
    shares = extrapolated_costs(model, None, own["initial"], 50_000, 100, 16) / 3
    assert z_score(shares, defaults_by_finite_differences(0.8)) < 4
    assert z_score(shares, defaults_by_finite_differences(0.76)) > 4
