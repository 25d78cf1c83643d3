"""A reflecting boundary at which the volatility vanishes."""

import numpy as np
import pytest
from scipy import stats

import mfparticles as mf


def square_root(boundary=mf.Reflect(0, None), sign=1.0, floor=0.0, **changes):  # noqa: B008
    """It reaches zero often, and its mean stays at 0.1."""
    parts = {
        "drift": lambda t, x, mu, a, p: p.kappa * (sign * p.theta - x),
        "volatility": lambda t, x, mu, a, p: p.xi * np.sqrt(sign * x + floor),
        "terminal_reward": lambda x, mu, p: sign * x,
    }
    return mf.Model(**parts | changes, parameters={"kappa": 0.1, "theta": 0.1, "xi": 0.5}, boundary=boundary, horizon=5)


@pytest.mark.parametrize(
    ("model", "start", "scheme"),
    [
        (square_root(), 0.1, "euler"),
        (square_root(), 0.1, "second-order"),
        (square_root(floor=1e-12), 0.1, "euler"),
        (square_root(mf.Reflect(None, 0), sign=-1.0), -0.1, "euler"),
    ],
)
def test_the_mean_and_a_quantile_are_those_of_the_exact_law(model, start, scheme):
    """The law is a scaled noncentral chi-square. Folding would raise its mean by far more than is allowed."""
    episodes = mf.ParticleSimulator(model, 50_000, 1, 400, scheme=scheme).run(
        None, start, record=mf.Record(snapshots=True)
    )
    x, scale = np.abs(episodes.snapshots[0, -1]), 0.25 * -np.expm1(-0.5) / 0.4
    assert (np.sign(start) * episodes.snapshots >= 0).all()
    assert abs(x.mean() - 0.1) < 4 * x.std() / np.sqrt(len(x))
    share = stats.ncx2.sf(0.2 / scale, 0.16, 0.1 * np.exp(-0.5) / scale)
    assert abs(np.mean(x > 0.2) - share) < 4 * np.sqrt(share / len(x))


def test_two_boundaries_of_a_jacobi_process():
    """The second moment of dx = 0.1 (0.5 - x) dt + sqrt(x (1 - x)) dW solves m' = 0.55 - 1.2 m, from 0.25."""
    model = mf.Model(
        drift=lambda t, x, mu, a, p: 0.1 * (0.5 - x),
        volatility=lambda t, x, mu, a, p: np.sqrt(x * (1 - x)),
        terminal_reward=lambda x, mu, p: x * x,
        boundary=mf.Reflect(0, 1),
        horizon=3,
    )
    found = mf.ParticleSimulator(model, 2000, 1, 600).run(None, 0.5, paths=16).value()
    assert abs(found.estimate - (0.55 / 1.2 + (0.25 - 0.55 / 1.2) * np.exp(-3.6))) < 4 * found.standard_error


def test_a_drift_against_the_boundary_is_not_held_against_the_particle():
    """Until t = 4 the drift presses all particles to zero. It then lifts their mean at the rate 1."""
    model = square_root(drift=lambda t, x, mu, a, p: 1.0 if t >= 4 else -1.0)
    found = mf.ParticleSimulator(model, 1000, 1, 500).run(None, 0.1, paths=16).value()
    assert abs(found.estimate - 1) < 4 * found.standard_error < 0.02


def test_the_gradient_agrees_with_differences():
    found = mf.ParticleSimulator(square_root(), 4, 1, 20).gradient(None, 0.1, paths=8)
    up, down = (
        mf.ParticleSimulator(square_root().with_parameters(theta=0.1 + h), 4, 1, 20).run(None, 0.1, 8).value().estimate
        for h in (1e-8, -1e-8)
    )
    assert found.parameters["theta"] == pytest.approx((up - down) / 2e-8, rel=1e-5)


def test_the_one_step_environment_follows_the_run():
    simulator = mf.ParticleSimulator(square_root(), 200, 10)
    law = simulator.reset(0.1)
    for step in range(10):
        law = simulator.step(step / 2, law)[0]
    expected = simulator.run(None, 0.1, record=mf.Record(snapshots=True)).snapshots[0, -1]
    assert (expected == 0).any()
    np.testing.assert_allclose(law.particles, expected, atol=1e-12)
