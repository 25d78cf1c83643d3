"""Walls, the law of the control, bounded actions and tabulated laws go wherever a model goes."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import mfparticles as mf
import studies
from mfparticles._compiler.kernel import launch
from tests.helpers import ROOT, assert_identical, scores, slow
from tests.studies import walled
from tests.studies.walled import initial, model, policy

pytestmark = pytest.mark.usefixtures("no_figures")
SIMULATOR = mf.ParticleSimulator(model, 300, 4)


def test_any_threads_give_the_same_bits(monkeypatch):
    def run(threads, paths):
        return mf.ParticleSimulator(model, 17_000, 4, threads=threads).run(policy, initial, paths)

    monkeypatch.setattr(launch, "_WORTH_THREADS", 0)
    monkeypatch.setattr(launch, "available_threads", lambda: 2)
    alone = run(1, 6)
    assert 0.1 < alone.absorbed[:, -1].mean() < 0.9
    assert_identical(run(3, 6), alone)
    assert_identical(run(2, 2), alone[:2])  # one team shares each population


def test_a_resumed_run_equals_an_unbroken_one_and_is_made_again(cli):
    Path("own.py").write_text(source := Path(walled.__file__).read_text())
    line = "simulate --model own.py --particles 300 --steps 4 --out run"
    cli(line, "--paths", 3)
    cli(line, "--paths", 8, "--resume")
    stored = mf.load("run")
    assert_identical(stored, SIMULATOR.run(policy, initial, 8))
    again = mf.regenerate(stored, model, policy, 6)
    np.testing.assert_allclose(1 - again.arrays["alive"][0].mean(axis=1), stored.absorbed[6], atol=1e-15)
    for old, new, name in (("beta(2, 2)", "beta(2, 3)", "initial"), ("mf.Reflect", "mf.Absorb", "code")):
        Path("own.py").write_text(source.replace(old, new))
        assert f"{name} was" in cli(line, "--paths", 9, "--resume", status=1).err


def test_the_one_step_environment_carries_the_absorbed(tmp_path):
    episodes, law = SIMULATOR.run(policy, initial, 2, seed=3), SIMULATOR.reset(initial, seed=3, path=1)
    for k, t in enumerate(episodes.times[:-1]):
        law, reward = SIMULATOR.step(t, law, policy, seed=3, path=1)
        expected = episodes.reward[1, k], episodes.absorbed[1, k + 1], episodes.mean[1, k + 1]
        assert (reward, law.absorbed, law.mean) == pytest.approx(expected, rel=1e-12)
    SIMULATOR.run(policy, law).save(tmp_path / "on.h5")
    assert mf.regenerate(mf.load(tmp_path / "on.h5"), model, policy).absorbed[0, 0] == pytest.approx(law.absorbed)
    with pytest.raises(mf.InputError, match="absorbed particles can start only a population of its own size"):
        mf.ParticleSimulator(model, 10, 4).run(policy, law)


@pytest.mark.filterwarnings("ignore:.*(infinity|symmetric and normalized)")
def test_gymnasium_sees_the_absorbed_share():
    checker = pytest.importorskip("gymnasium.utils.env_checker")
    env = pytest.importorskip("mfparticles.gym").PlannerEnv(SIMULATOR, policy, initial)
    checker.check_env(env, skip_render_check=True)
    env.reset(seed=4)
    steps, episodes = [env.step(policy.parameters) for _ in range(4)], SIMULATOR.run(policy, initial, seed=4)
    assert sum(step[1] for step in steps) == pytest.approx(episodes.returns()[0], rel=1e-9)
    assert [step[0][-1] for step in steps] == pytest.approx(episodes.absorbed[0, 1:])


def test_the_figure_shows_the_walls_and_keeps_its_bands_within_them():
    episodes = SIMULATOR.run(policy, initial)
    ax = episodes.plot(Figure().subplots())
    drawn = [line.get_ydata() for axes in ax.figure.axes for line in axes.lines]
    for expected in (episodes.absorbed[0], 0.3 * episodes.absorbed[0] + 0.1 * episodes.times, np.ones(5)):
        assert any(len(line) == 5 and np.allclose(line, expected) for line in drawn)
    heights = np.concatenate([band.get_paths()[0].vertices[:, 1] for band in ax.collections])
    assert heights.min() >= 0 and heights.max() <= 1


def mean_at_the_end(wall, intervals, spread):
    """Of x + W under a drift that is drawn from Normal(0, spread^2) and held, from x = 1/2. The chance of each move
    between cells is in closed form."""
    edges, (drifts, weights) = np.linspace(0, 12, 601), np.polynomial.hermite_e.hermegauss(21)
    y, h, mass = edges[None, :], 1 / intervals, np.ones(1)
    centres = (edges[1:] + edges[:-1]) / 2

    def moves(x):
        beyond = 0
        for b, weight in zip(spread * drifts, weights / weights.sum(), strict=True):
            direct = stats.norm.cdf((x - y + b * h) / np.sqrt(h))
            if wall is mf.Reflect:
                image = np.exp(2 * b * y + stats.norm.logcdf((-x - y - b * h) / np.sqrt(h)))
            else:
                image = -np.exp(-2 * b * x + stats.norm.logcdf((-x - y + b * h) / np.sqrt(h)))
            beyond += weight * (direct + image)
        return -np.diff(beyond, axis=1)

    mass, later = mass @ moves(np.array([[0.5]])), moves(centres[:, None])
    return mass @ np.linalg.matrix_power(later, intervals - 1) @ centres


@pytest.mark.parametrize("wall", [slow(mf.Reflect), mf.Absorb])
@pytest.mark.ci
def test_the_grid_error_at_a_wall(wall):
    free = mf.Model(
        drift=lambda t, x, mu, a, p: a,
        volatility=lambda t, x, mu, a, p: 0.8,
        common_volatility=lambda t, x, mu, a, p: 0.6,
        terminal_reward=lambda x, mu, p: x,
    )
    noisy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: 0.0, variance=lambda t, x, mu, phi: 1.0)
    sizes = {"grids": [2, 4], "steps": 32, "particles": 512, "paths": 512, "measure_particles": 8, "measure_paths": 1}
    summary = studies.grid_error.study(dataclasses.replace(free, boundary=wall(0, None)), noisy, 0.5, **sizes).summary
    expected = np.array([mean_at_the_end(wall, n, 1.0) for n in (2, 4)]) - mean_at_the_end(wall, 1, 0.0)
    for name in ("value_gap", "martingale_defect"):
        assert scores(summary[name], expected).max() < 4 < scores(summary[name], 0).min()


@pytest.mark.slow
def test_the_grid_report_says_that_it_cut_a_circle_open(cli):
    sizes = "--grids 2,4 --steps 8 --particles 16 --paths 8 --measure-particles 8 --measure-paths 2"
    assert "cut open" in cli(f"grid-error {sizes} --model", ROOT / "examples/kuramoto.py").out
