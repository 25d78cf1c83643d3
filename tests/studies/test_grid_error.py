import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mfparticles as mf
from studies._estimators.controls import reduced
from studies._estimators.grid import squared_distance
from studies._estimators.orders import mean_and_covariance, series
from tests.helpers import EXAMPLES, z_score
from tests.mfparticles.models.test_solutions import ON_GRIDS

pytestmark = pytest.mark.usefixtures("no_figures")
SMALL = "grid-error --particles 2048 --paths 400 --measure-particles 256 --measure-paths 4"
DEFECTS, VALUES, OTHER_DEFECTS = np.transpose(list(ON_GRIDS.values()))


def scores(result, expected):
    return np.abs((np.array(result["estimate"]) - expected) / result["standard_error"])


@pytest.mark.parametrize(("options", "exact"), [("", DEFECTS), ("--policy-parameters 1.5,-1,1.5,-1", OTHER_DEFECTS)])
def test_the_defect(cli, options, exact):
    summary = cli(f"{SMALL} {options}").summary
    defect = summary["martingale_defect"]
    assert defect["mesh"] == [1 / n for n in ON_GRIDS]
    assert scores(defect, exact).max() < 4 < scores(defect, 0)[:5].min()
    assert scores(summary["coupled_difference"], -exact).max() < 4
    assert scores(summary["value_gap"], summary["value_gap"]["exact"] if options else VALUES + 0.417048665).max() < 4
    assert defect["order"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    "options",
    [
        "--set b=0.4 --set sigma_o=0.7 --set horizon=2 --simulator moment",
        "--model log-utility --grids 2,4,8,16 --steps 32",
    ],
)
def test_the_defect_elsewhere(cli, options):
    defect = cli(f"{SMALL} {options}").summary["martingale_defect"]
    assert scores(defect, defect["exact"]).max() < 4
    assert defect["order"] == pytest.approx(1, abs=0.15)


def test_the_measure_gap_has_order_one_half(cli):
    gap = cli("grid-error --simulator moment --grids 16,64,256 --steps 1024 --paths 2 --measure-paths 2000").summary[
        "measure_gap"
    ]
    low, high = gap["order_interval"]
    assert abs(gap["order"] - 0.5) < high - low < 0.1


def test_a_replay_is_identical_and_simulates_nothing(cli, monkeypatch):
    first = cli("grid-error --grids 2,4 --steps 8 --particles 64 --paths 40")
    monkeypatch.delattr("mfparticles._simulators.Simulator.run")
    assert cli("grid-error --replay", first.folder / "episodes.h5").summary == first.summary


@pytest.mark.parametrize("model", ["systemic-risk", "linear-quadratic", EXAMPLES / "double_well.py"])
def test_without_a_known_solution(cli, model):
    done = cli("grid-error --grids 8,16,32 --steps 64 --particles 512 --paths 100 --model", model)
    assert done.summary["martingale_defect"] is None
    assert "needs the true J and q0" in done.out
    assert 0.7 < done.summary["value_gap"]["order"] < 1.4


def test_one_path_fits_nothing(cli):
    done = cli("grid-error --grids 2,4 --steps 4 --particles 1 --paths 1")
    assert done.summary["value_gap"]["standard_error"] == [None, None]
    assert "no standard error" in done.out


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


@given(st.integers(0, 100))
def test_w2_on_the_line_is_that_of_sorted_particles(seed):
    x, y = np.random.default_rng(seed).exponential(size=(2, 32))
    a, b = (mf.ParticleSimulator(mf.Model(), 32, 1).run(None, z, record=mf.Record(quantiles=32)) for z in (x, y))
    assert squared_distance(a, b) == pytest.approx(np.mean((np.sort(x) - np.sort(y)) ** 2))
