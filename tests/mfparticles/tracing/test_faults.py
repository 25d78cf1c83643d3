"""Where Python would raise, a run stops and names the cause."""

import numpy as np
import pytest

import mfparticles as mf
from tests.mfparticles.tracing.helpers import on_particles, pair_averages


def checked(x):
    assert x >= 0, f"{x:.3f} is negative"
    return x


def raising(x):
    if x > 5:
        raise ValueError("too rich")
    return x


INDEFINITE = np.array([[1, 1, 0], [1, 1, 0.5], [0, 0.5, 1]])


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (checked, "assert x >= 0.*AssertionError"),
        (raising, "ValueError: too rich"),
        (lambda x: np.arange(3)[int(x)] > 0, "IndexError"),
        (lambda x: int(np.sqrt(x)) > 0, "NaN or an infinity to an integer"),
        (lambda x: np.linalg.cholesky(INDEFINITE * x * x)[0, 0] > 0, "not positive definite"),
        (lambda x: np.linalg.solve(np.full((2, 2), x), [1, 2])[0] > 0, "singular"),
        (lambda x: np.sign(np.sqrt(x)), "a state is NaN"),
    ],
)
def test_where_python_raises_the_run_stops(function, cause):
    with pytest.raises(mf.SimulationError, match=cause):
        on_particles(function, [-1, 1, 9])


@pytest.mark.parametrize(
    "part",
    [
        {"interactions": {"f": lambda x, y, p: checked(x - y)}},
        {"statistics": {"f": lambda x, p: checked(x) > 0}},
        {"statistics": {"f": lambda x, p: x}, "terminal_reward": lambda x, mu, p: checked(x - 9) > 0},
    ],
)
def test_no_comparison_hides_a_failed_assert(part):
    model = mf.Model(drift=lambda t, x, mu, a, p: np.where(mu.f > 0, 1, 0), **part)
    with pytest.raises(mf.SimulationError, match="AssertionError"):
        mf.ParticleSimulator(model, 3, 2).run(None, [-1, 1, 2])


def test_a_semidefinite_matrix_has_its_factor():
    factor = on_particles(lambda x: np.linalg.cholesky(np.outer(x, x))[:, 0], [[2, 3], [0, 0]])
    assert factor.tolist() == [[2, 3], [0, 0]]


def test_a_policy_with_an_indefinite_covariance():
    policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: np.zeros(3), variance=lambda t, x, mu, phi: INDEFINITE)
    with pytest.raises(mf.SimulationError, match="semi-definite"):
        mf.ParticleSimulator(mf.Model(action_dimension=3), 4, 1).run(policy, 0.0)


def test_an_unguarded_diagonal_is_named():
    with pytest.raises(mf.SimulationError, match="interaction f is NaN or infinite on the diagonal"):
        pair_averages(lambda x, y, p: 1 / (x - y), [0, 1])
