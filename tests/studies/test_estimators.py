"""Orders, control variates and the answer to a tolerance, on made-up numbers."""

import numpy as np
import pytest

from studies._estimators.control_variates import reduced
from studies._estimators.orders import mean_and_covariance, series
from studies._grid.tolerance import intervals_for
from tests.helpers import slow, z_score

GRIDS = [2, 4, 8, 16, 32, 64]
MESH = 1 / np.array(GRIDS)


def test_points_in_the_noise_or_under_the_floor_are_left_out():
    mesh = np.array([1, 0.5, 0.25, 0.125])
    result = series(mesh, np.array([8.0, 4.0, 1.0, 3.0]), np.diag([0.01, 0.01, 0.01, 4.0]), floor=0.6)
    assert result["status"] == ["fitted", "fitted", "floor", "noise"]
    assert result["order"] == pytest.approx(1)


def test_the_orders_interval_covers():
    random, mesh = np.random.default_rng(0), 0.5 ** np.arange(4)
    draws = (mesh[:, None] * (1 + random.normal(size=200) + random.normal(size=(4, 200))) for _ in range(500))
    intervals = np.array([series(mesh, *mean_and_covariance(samples))["order_interval"] for samples in draws])
    assert z_score((intervals[:, 0] < 1) & (intervals[:, 1] > 1), 0.95) < 4


def test_controls_do_not_bias_the_mean():
    """Fitted on all paths at once, these skewed controls would shift it by about -3 / 30."""
    random, means = np.random.default_rng(0), []
    for _ in range(2000):
        controls = random.exponential(size=(1, 30)) - 1
        means.append(reduced(10 * controls[0] + controls[0] ** 2, [controls]).mean())
    assert z_score(means, 1) < 4 < z_score(means, 0.9)


@pytest.mark.parametrize(("paths", "controls"), [(5, 0), (24, 5)])
def test_intervals_cover_on_few_paths(paths, controls):
    """Unwidened, those on five paths cover 88% of the time, as Student's law says."""
    random, covered = np.random.default_rng(0), []
    for _ in range(3000):
        noise = random.normal(size=(1 + controls, paths))
        samples = reduced(noise.sum(axis=0), [noise[1:]] if controls else [])
        covered.append(abs(samples.mean()) < 1.96 * samples.std(ddof=1) / np.sqrt(paths))
    assert np.mean(covered) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 3000)


@pytest.mark.parametrize("tolerance", [0.11, 0.0123, 1.7e-4])
@pytest.mark.parametrize(("linear", "square"), [(0.3, 0.5), (0.0, 2.0), (-0.05, 1.0)], ids=["1", "2", "crossing"])
def test_a_tolerance_gives_the_grid_from_which_on_it_is_met(tolerance, linear, square):
    def gap(mesh):
        return linear * mesh + square * mesh**2

    every = np.arange(1, 10_000)
    expected = every[np.abs(gap(1 / every)) > tolerance].max() + 1
    found = intervals_for(tolerance, GRIDS, 1.0, gap(MESH), np.diag((1e-3 * MESH) ** 2))
    assert found["intervals"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("tolerance", [0.02, slow(1e-4)])
def test_the_tolerances_interval_covers(tolerance):
    random, errors, every = np.random.default_rng(0), 4e-3 * np.sqrt(MESH), np.arange(1, 10_000)
    expected, covered = every[0.3 * np.expm1(1 / every) > tolerance].max() + 1, []
    for _ in range(300):
        gap = 0.3 * np.expm1(MESH) + errors * random.normal(size=6)
        low, high = intervals_for(tolerance, GRIDS, 1.0, gap, np.diag(errors**2))["interval"]
        covered.append(low <= expected <= high < 1.5 * expected)
    assert np.mean(covered) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 300)


def test_a_gap_that_blows_up_is_not_extrapolated():
    gap = np.array([1e3, 1e9, 1e20, 1e22, 1e20, 3.0])
    covariance = np.diag((0.01 * gap) ** 2)
    assert "finer --grids" in intervals_for(0.1, GRIDS, 1.0, gap, covariance)["unknown_because"]
    assert intervals_for(10.0, GRIDS, 1.0, gap, covariance)["interval"] == [33, 64]
