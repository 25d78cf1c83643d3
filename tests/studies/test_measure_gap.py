"""The measure gap, against laws whose distance is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi

import mfparticles as mf
import studies
from studies._grid.measure import differences, final_laws
from tests.helpers import scores

NOISY = mf.GaussianPolicy(mean=lambda t, x, mu, phi: 0.0, variance=lambda t, x, mu, phi: 1.0)


def gap_of(*objects, **options):
    return studies.grid_error.study(*objects, **{"particles": 2, "paths": 2} | options).summary["measure_gap"]


def test_it_has_no_floor():
    """Both laws are normal, and holding the action in dX = a dt + dW adds the mesh to a variance of 1. Two
    populations of 512 from one law are 0.1 apart."""
    model = mf.Model(drift=lambda t, x, mu, a, p: a, volatility=lambda t, x, mu, a, p: 1.0)
    gap = gap_of(model, NOISY, 0.0, grids=[4, 16, 32], steps=32, measure_particles=512, measure_paths=1000)
    expected = np.sqrt(1 + np.array(gap["mesh"])) - 1
    assert scores(gap, expected).max() < 4 < scores(gap, np.hypot(expected, 0.05))[1:].min()
    assert gap["floor"] == 0


def test_its_size_where_the_action_enters_the_common_noise():
    """With dX = a dB the sampled law is normal, with B's quadratic variation on the grid as its variance. That is
    chi-square, and the relaxed variance is 1."""
    model, grids = mf.Model(common_volatility=lambda t, x, mu, a, p: a), np.array([2, 8, 32])
    gap = gap_of(model, NOISY, 0.0, grids=grids, steps=32, measure_particles=1024, measure_paths=1000)
    expected = np.sqrt(2 - 2 * chi.mean(grids) / np.sqrt(grids))
    assert scores(gap, expected).max() < 4 < scores(gap, 0.8 * expected).min()
    assert gap["order"] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("dimension", [None, 2])
def test_the_time_steps_error_is_removed(dimension):
    """Holding the action -x leaves (1 - mesh)^n of a point, against 1/e. Euler's step alone would hide a quarter."""
    model = mf.Model(drift=lambda t, x, mu, a, p: a, dimension=dimension, action_dimension=dimension)
    policy = mf.Policy(sample=lambda t, x, mu, phi, z: -x, entropy=lambda t, x, mu, phi: 0.0)
    gap = gap_of(model, policy, [0.6, 0.8] if dimension else 1.0, grids=[16], steps=16)
    assert gap["estimate"][0] == pytest.approx(np.exp(-1) - (15 / 16) ** 16, rel=0.01)


def test_the_time_steps_error_is_removed_where_it_is_a_martingale():
    """Under dX = a dB with a = x / 2, the relaxed X is log-normal and the sampled one is its Euler scheme. Both the
    latter's mean square and the mean of their product are (1 + mesh / 4)^n. An Euler reference on four times the
    steps would hide a quarter of the squared gap."""
    model = mf.Model(common_volatility=lambda t, x, mu, a, p: a)
    policy = mf.Policy(sample=lambda t, x, mu, phi, z: x / 2, entropy=lambda t, x, mu, phi: 0.0)
    gap = gap_of(model, policy, 1.0, grids=[8], steps=8, measure_paths=20_000)
    expected = np.sqrt(np.exp(1 / 4) - (1 + 1 / 32) ** 8)
    assert scores(gap, expected).max() < 4 < scores(gap, np.sqrt(0.75) * expected).min()


@pytest.mark.ci
def test_by_default_it_goes_on_to_grids_that_show_order_one_half():
    gap = gap_of(measure_particles=4096, measure_paths=256)
    assert gap["intervals"] == [2**k for k in range(1, 10)]
    assert gap["simulator"] == ["particle"] * 5 + ["moment"] * 4
    assert gap["status"][-4:] == ["fitted"] * 4
    assert gap["order"] == pytest.approx(0.5, abs=0.1)
    assert np.ptp(gap["order_interval"]) < 0.12
    # On mean-variance the moments' lower bound is nearly all of W2.
    bound = gap_of(simulator="moment", grids=gap["intervals"][:4], measure_paths=2000)
    errors = np.hypot(gap["standard_error"][:4], bound["standard_error"])
    assert np.all(np.abs(np.subtract(gap["estimate"][:4], bound["estimate"])) < 4 * errors)


@given(st.integers(0, 100), st.sampled_from([5, 32]))
def test_w2_on_the_line_is_that_of_sorted_particles(seed, groups):
    """A shift is seen whole by any groups, also by those of unequal size."""
    x, y = np.random.default_rng(seed).exponential(size=(2, 32))
    y = y if groups == 32 else x + (np.argsort(np.argsort(x)) >= 25)
    runs = (mf.ParticleSimulator(mf.Model(), 32, 1).run(None, z, record=mf.Record(quantiles=groups)) for z in (x, y))
    by_moments, by_quantiles = (np.sum(each**2) for each in differences(*map(final_laws, runs), 1))
    assert by_quantiles == pytest.approx(np.mean((np.sort(x) - np.sort(y)) ** 2))
    assert by_moments == pytest.approx((x.mean() - y.mean()) ** 2 + (x.std() - y.std()) ** 2)
