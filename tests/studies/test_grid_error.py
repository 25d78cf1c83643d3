"""The defects and the value gap, against closed forms."""

import dataclasses

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import mfparticles as mf
import studies
from mfparticles import models
from studies._grid.moment_value import MomentValue
from tests.helpers import EXAMPLES, scores, slow
from tests.mfparticles.models.test_solutions import ON_GRIDS, SHARP
from tests.studies import drifting

pytestmark = pytest.mark.usefixtures("no_figures")
NO_MEASURE = {"measure_particles": 8, "measure_paths": 1}
SMALL = "grid-error --particles 2048 --paths 400 --measure-particles 8 --measure-paths 1"
OTHER = "--policy-parameters 1.5,-1,1.5,-1"
DEFECTS, VALUES, OTHER_DEFECTS = np.transpose(list(ON_GRIDS.values()))
SHARPS, OTHER_SHARPS = np.transpose(list(SHARP.values()))
DRIFTING = drifting.model, drifting.policy, drifting.initial
CRITIC_ERROR = 0.03  # relative. Its 128 particles bias J by about 1%, and its fit errs by as much


def summary_of(*objects, **options):
    return studies.grid_error.study(*objects, **NO_MEASURE, **options).summary


@pytest.mark.parametrize(
    ("options", "exact", "sharp"), [("", DEFECTS, SHARPS), slow(OTHER, OTHER_DEFECTS, OTHER_SHARPS)]
)
def test_the_defects(cli, options, exact, sharp):
    summary = cli(f"{SMALL} {options}").summary
    defect, worst = summary["martingale_defect"], summary["sharp_defect"]
    assert defect["mesh"] == [1 / n for n in ON_GRIDS]
    assert scores(defect, exact).max() < 4 < scores(defect, 0)[:5].min()
    assert scores(summary["coupled_difference"], -exact).max() < 4
    assert scores(summary["value_gap"], summary["value_gap"]["exact"] if options else VALUES + 0.417048665).max() < 4
    assert defect["order"] == pytest.approx(1, abs=0.15)
    assert scores(worst, sharp).max() < 4 < scores(worst, -sharp).min()
    assert scores(worst, sharp * (1 - np.array(list(SHARP)) / 128))[-2:].min() > 4  # a plain left-point sum
    assert options or worst["order"] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    "options",
    [
        "--set b=0.4 --set sigma_o=-0.7 --set horizon=2 --simulator moment",
        slow("--model log-utility --grids 2,4,8,16 --steps 32"),
    ],
)
@pytest.mark.ci
def test_the_defects_elsewhere(cli, options):
    summary = cli(f"{SMALL} {options}").summary
    defect, sharp = summary["martingale_defect"], summary["sharp_defect"]
    assert scores(defect, defect["exact"]).max() < 4
    assert defect["order"] == pytest.approx(1, abs=0.15)
    assert scores(sharp, sharp.get("exact", 0)).max() < 4  # under log utility the drift of M^D is not random


def test_a_grid_as_fine_as_the_integration_has_a_sharp_defect():
    sharp = summary_of(grids=[8, 16], steps=16, particles=1024)["sharp_defect"]
    assert scores(sharp, SHARPS[2:4]).max() < 4 < scores(sharp, 0).min()


@pytest.mark.ci
def test_a_model_file_with_a_variance_that_grows(cli):
    grids = [2, 4, 8, 16]
    done = cli(f"{SMALL} --grids 2,4,8,16 --steps 64 --tolerance 0.01 --model", drifting.__file__)
    defect, gap, sharp = (done.summary[name] for name in ("martingale_defect", "value_gap", "sharp_defect"))
    followed, frozen = drifting.gaps(grids), drifting.gaps(grids, frozen=True)
    assert scores(defect, followed).max() < 4 < scores(defect, frozen).min()
    assert scores(gap, frozen).max() < 4 < scores(gap, followed).min()
    assert scores(sharp, list(map(drifting.sharp_defect, grids))).max() < 4 < scores(sharp, 0).min()
    assert {each["critic"] for each in (sharp, *done.summary["test_functions"].values())} == {"fitted"}
    assert "sharp defect, fitted critic" in done.out
    answer = done.summary["tolerance"]
    low, high = answer["interval"]
    assert abs(drifting.gaps([high], frozen=True)) < 0.01 < abs(drifting.gaps([low - 1], frozen=True))
    assert high - low < 8
    assert f"{answer['intervals']} intervals keep the loss of value below 0.01 (95% interval {low} to" in done.out


@pytest.mark.slow
def test_the_intervals_cover_over_100_seeds():
    grids, names = [2, 4], ("martingale_defect", "value_gap")
    truths = drifting.gaps(grids), drifting.gaps(grids, frozen=True)
    runs = [summary_of(*DRIFTING, grids=grids, steps=16, particles=128, paths=64, seed=seed) for seed in range(100)]
    found = np.array([[scores(run[name], truth) for name, truth in zip(names, truths, strict=True)] for run in runs])
    assert (found < 1.96).sum(axis=0).min() >= 90
    assert (found < 0.98).sum(axis=0).max() < 90  # 67 are expected. Intervals twice too wide would give 95


def test_what_is_left_of_the_time_steps_error_is_in_the_standard_error():
    """It is 0.003 here, four times the Monte Carlo error."""
    defect = summary_of(*DRIFTING, grids=[4, 8], steps=8, particles=8192)["martingale_defect"]
    assert scores(defect, drifting.gaps([4, 8])).max() < 1.96
    assert max(defect["standard_error"]) < 0.006


def own_sharp_defect(intervals, phi=(1.5, -1, 1.5, -1)):
    """For mean-variance under the policy's own J, in which V has the weight -1.5 exp(rate (t - 1))."""
    b, sigma, mesh = 0.25, 0.5, 1 / intervals
    rate, V, total = 2 * b * phi[2] - 2 * sigma**2 * phi[2] ** 2, 0.5, 0.0

    def integrand(w, t, S, V):
        return np.exp(rate * (t + w - 1)) * 2 * sigma * w * (S * b + rate * (S * b * w - phi[2] * V))

    for t in np.arange(intervals) * mesh:
        h, S = -phi[3] * np.exp(phi[1] * (1 - t)), phi[2] ** 2 * V + 0.5 * np.exp(-phi[0] + phi[1] * (1 - t))
        total += quad(integrand, 0, mesh, (t, S, V))[0]
        V += (S * (b * b * mesh + 2 * sigma**2) + (sigma * h) ** 2 - 2 * phi[2] * b * V) * mesh
    return -1.5 * total / np.sqrt(mesh / 2)


@pytest.mark.parametrize("simulator", ["particle", "moment"])
@pytest.mark.ci
def test_a_fitted_critic_finds_the_sharp_defect(simulator):
    problem, grids = models.get("mean-variance"), [4, 16]
    objects = dataclasses.replace(problem.model, name="unknown"), problem.policy, problem.initial
    sharp = summary_of(*objects, grids=grids, steps=64, particles=1024, paths=1024, simulator=simulator)["sharp_defect"]
    expected = np.array(list(map(own_sharp_defect, grids)))
    assert sharp["critic"] == "fitted"
    assert scores(sharp, expected, CRITIC_ERROR).max() < 4 < scores(sharp, 0, CRITIC_ERROR).min()


def banks_value(intervals):
    """Of systemic-risk with the gain 2 and the variance 1, less its entropy. With y = x - m and the held action a,
    the second moments of (y, a) follow linear equations."""

    def slope(t, state):
        yy, _, ya, aa = state if intervals else (*state[:2], -2 * state[0], 4 * state[0] + 1)
        return [2 * (ya - 0.6 * yy) + 0.75, -(aa / 2 + 0.8 * ya + yy), aa - 0.6 * ya, 0]

    yy, total, count = 0.5, 0.0, intervals or 1
    for _ in range(count):
        yy, total = solve_ivp(slope, (0, 1 / count), [yy, total, -2 * yy, 4 * yy + 1], rtol=1e-10).y[:2, -1]
    return total - yy


def test_systemic_risk_has_every_series():
    summary = summary_of("systemic-risk", policy_parameters=[2, 0, 0, 0], grids=[4, 8, 16], steps=64, particles=1024)
    expected = np.array([banks_value(n) - banks_value(None) for n in summary["intervals"]])
    assert summary["critic"] == "exact"
    for name, sign in (("martingale_defect", 1), ("value_gap", 1), ("coupled_difference", -1)):
        assert scores(summary[name], sign * expected).max() < 4 < scores(summary[name], 1.1 * sign * expected).min()
    assert scores(summary["sharp_defect"], 0).max() < 4  # B shifts all banks alike, which changes nothing
    assert summary["test_functions"]["variance"]["order"] == pytest.approx(1, abs=0.3)


@pytest.mark.slow
def test_linear_quadratic_has_every_series_and_a_fitted_critic_agrees():
    problem, options = models.get("linear-quadratic"), {"grids": [8, 16, 32], "steps": 64, "particles": 512}
    exact = summary_of("linear-quadratic", **options)
    unknown = dataclasses.replace(problem.model, name="unknown")
    fitted = summary_of(unknown, problem.best_policy, problem.initial, **options)
    assert (exact["critic"], fitted["critic"]) == ("exact", "fitted")
    assert list(exact["test_functions"]) == ["mean[0]", "mean[1]", "variance[0]", "variance[1]"]
    assert exact["sharp_defect"]["order"] < 0.85 < 1 < exact["martingale_defect"]["order"]
    assert scores(fitted["sharp_defect"], exact["sharp_defect"]["estimate"], CRITIC_ERROR).max() < 4


def test_the_exact_j_has_every_term_of_the_quadratic():
    problem = models.get("linear-quadratic")
    episodes = mf.ParticleSimulator(problem.model, 20, 4).run(problem.policy, problem.initial, 3)
    Lambda, Gamma, chi = quadratic = problem.truth.own_value(problem.policy.parameters, 4)
    m, covariance = episodes.mean, episodes.covariance
    J, slopes = MomentValue.exact(quadratic).along(episodes)
    assert (
        pytest.approx(np.einsum("tij,ptij->pt", Lambda, covariance) + np.einsum("pti,tij,ptj->pt", m, Gamma, m) + chi)
        == J
    )
    assert slopes[:2] == pytest.approx(np.einsum("tij,ptj->ipt", Gamma + Gamma.swapaxes(1, 2), m))


def test_the_sharp_defect_takes_the_component_of_b_that_matters():
    model = mf.Model(
        dimension=2,
        drift=lambda t, x, mu, a, p: [0.0, a],
        common_volatility=lambda t, x, mu, a, p: [[1.0, 0.0], [0.0, 1.0]],
        terminal_reward=lambda x, mu, p: x[1],
    )
    policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: -x[1], variance=lambda t, x, mu, phi: 0.01)
    sharp = summary_of(model, policy, [0.0, 0.0], grids=[4], steps=32, particles=64)["sharp_defect"]
    # J = exp(t - 1) m, and the drift of M^D is exp(t - 1) (m - m at the last draw).
    expected = sum(quad(lambda w, t: np.exp(t + w - 1) * w, 0, 1 / 4, (k / 4,))[0] for k in range(4)) * np.sqrt(8)
    assert sharp["component"] == 1
    assert scores(sharp, expected).max() < 4 < scores(sharp, 0).min()


@pytest.mark.parametrize("size", [3, slow(512), 1000])
def test_an_array_of_any_length_is_a_law(size):
    points = 2 * np.random.default_rng(0).exponential(size=size)
    summary = summary_of(*DRIFTING[:2], points, grids=[2, 4], steps=32, particles=512)
    expected = drifting.gaps([2, 4], mean=points.mean(), variance=points.var())
    assert scores(summary["martingale_defect"], expected).max() < 4
    assert scores(summary["martingale_defect"], drifting.gaps([2, 4])).min() > 4


def test_a_resampled_path_can_be_made_again():
    law = mf.ParticleSimulator(drifting.model, 20, 1).reset(drifting.initial)
    report = studies.grid_error.study(*DRIFTING[:2], law, grids=[2], steps=4, particles=20, paths=4)
    for leg in ("sampled_2", "sampled_2_fewer"):
        first, second = (mf.regenerate(report.episodes(leg), *DRIFTING[:2], path).snapshots[0, 0] for path in (0, 1))
        assert set(first) != set(second)
        assert set(first) | set(second) <= set(law.particles)


@pytest.mark.parametrize(
    ("changes", "gain"), [({"horizon": 20}, 1.0), slow({"horizon": 20}, 4.0), slow({}, 40.0), ({"kappa": 400}, 1.0)]
)
@pytest.mark.ci
def test_default_grids_suit_the_model(changes, gain):
    """Holding the action -gain x is stable only if gain * mesh < 2, and Euler's step only if kappa * dt < 2."""
    model = mf.Model(
        drift=lambda t, x, mu, a, p: a - p.kappa * x,
        volatility=lambda t, x, mu, a, p: 1.0,
        reward=lambda t, x, mu, a, p: -(x**2),
        parameters={"kappa": 0.0},
    ).with_parameters(**changes)
    policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: -gain * x, variance=lambda t, x, mu, phi: 0.1)
    report = studies.grid_error.study(model, policy, 1.0, particles=32, paths=8, **NO_MEASURE)
    settings = report.summary["settings"]
    assert gain * model.horizon / settings["grids"][0] < 2
    assert model.parameters["kappa"] * model.horizon / settings["steps"] < 2
    assert len(settings["grids"]) >= 4
    assert settings["steps"] <= 2048
    assert "Do not rely" not in str(report)
    coarse = studies.grid_error.study(model, policy, 1.0, particles=32, paths=8, grids=[2, 4], steps=8, **NO_MEASURE)
    assert "Do not rely" in str(coarse)


def test_default_grids_divide_the_steps_that_are_given():
    assert summary_of(set={"horizon": 20}, steps=128, particles=8, paths=2)["intervals"] == [32, 64, 128]


@pytest.mark.parametrize("model", [slow("mean-variance"), slow("systemic-risk"), EXAMPLES / "double_well.py"])
def test_a_replay_is_identical_and_simulates_nothing(cli, monkeypatch, model):
    first = cli("grid-error --grids 2,4 --steps 8 --particles 64 --paths 40 --tolerance 0.01 --model", model)
    monkeypatch.delattr("mfparticles._simulation.simulators.Simulator.run")
    assert cli("grid-error --tolerance 0.01 --replay", first.folder / "episodes.h5").summary == first.summary
    assert "tolerance" not in cli("grid-error --replay", first.folder / "episodes.h5").summary


def test_a_gap_that_changes_sign_is_pointed_out():
    """The reward a under the action 3 (t - 0.4)^2, held, errs by 0.5 mesh^2 - 0.3 mesh."""
    model = mf.Model(reward=lambda t, x, mu, a, p: a)
    policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: 3 * (t - 0.4) ** 2, variance=lambda t, x, mu, phi: 1e-8)
    report = studies.grid_error.study(model, policy, 0.0, grids=[1, 4, 8], particles=4, paths=8)
    mesh = np.array(report.summary["value_gap"]["mesh"])
    assert scores(report.summary["value_gap"], 0.5 * mesh**2 - 0.3 * mesh).max() < 4
    assert "The value gap changes sign" in str(report)


def test_one_path_fits_nothing(cli):
    done = cli("grid-error --grids 2,4 --steps 4 --particles 1 --paths 1 --tolerance 0.1")
    assert done.summary["value_gap"]["standard_error"] == [None, None]
    assert done.summary["tolerance"]["intervals"] is None
    assert "no standard error" in done.out


@pytest.mark.slow
@pytest.mark.parametrize(("options", "exact", "sharp"), [("", DEFECTS, SHARPS), (OTHER, OTHER_DEFECTS, OTHER_SHARPS)])
def test_at_full_size(cli, options, exact, sharp):
    summary = cli(f"grid-error {options}").summary
    assert scores(summary["martingale_defect"], exact).max() < 4
    assert scores(summary["sharp_defect"], sharp).max() < 4
    assert summary["measure_gap"]["order"] == pytest.approx(0.5, abs=0.1)
