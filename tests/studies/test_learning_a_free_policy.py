import json

import numpy as np
import pytest

import mfparticles as mf
import studies
from studies._learning.choices import usual_grid
from studies._subjects import subject_of
from tests.helpers import ROOT, assert_identical

pytestmark = pytest.mark.usefixtures("no_figures")
# The best action would be 2, so it is the bound 1, which gains 2 - 1 / 2.
MODEL = """
import mfparticles as mf
model = mf.Model(
    drift=lambda t, x, mu, a, p: a,
    volatility=lambda t, x, mu, a, p: 0.3,
    reward=lambda t, x, mu, a, p: -a * a / 2,
    terminal_reward=lambda x, mu, p: 2 * mu.mean,
)
initial = mf.Normal(0, 0.1)
action_bounds = (-1, 1)
"""
SMALL = "--model own.py --particles 32 --steps 3 --substeps 1"
LEARN = f"learn {SMALL} --episodes 4 --test-policies 32"


@pytest.fixture(autouse=True)
def model_file(tmp_path):
    (tmp_path / "own.py").write_text(MODEL)


def test_the_result_follows_from_the_episodes_alone(cli, monkeypatch, tmp_path):
    """With no simulator and no model the file gives the same policy to the bit, and other rewards give another."""
    first = cli(f"{LEARN} --out first")
    policy = mf.load_policy(first.folder)
    assert policy(1 / 3, 1 / 3) == pytest.approx(1, abs=0.03)
    assert first.summary["feedback"]
    (tmp_path / "own.py").unlink()
    monkeypatch.delattr("mfparticles._simulator.Simulator._job")
    again = cli("replay first")
    assert (again.folder / "policy.json").read_bytes() == (first.folder / "policy.json").read_bytes()
    assert again.summary["gains"] == first.summary["gains"]

    episodes = mf.load(first.folder)
    for name in ("terminal_reward", "own_terminal_reward"):
        episodes.arrays[name] = -episodes.arrays[name]
    assert studies.replay.study(episodes, mf.Model(), policy).policy(1 / 3, 1 / 3) < 0.5


def test_a_run_that_is_cut_short_resumes_to_the_same_bits(cli, monkeypatch):
    from learners._judge import Judge

    def failing(self, state, usual=Judge.watch):
        if state.episode == 3:
            raise OSError("no space left")
        usual(self, state)

    whole = cli(f"{LEARN} --plain")
    with monkeypatch.context() as patch:
        patch.setattr(Judge, "watch", failing)
        cli(f"{LEARN} --plain --out parts", status=1)
    assert "unfinished" in cli("replay parts").out
    resumed = cli(f"{LEARN} --plain --out parts --resume")
    assert resumed.summary == whole.summary
    assert_identical(mf.load(resumed.folder), mf.load(whole.folder))
    assert not mf.load(whole.folder).mirror


def test_explore_and_then_learn_with_no_model(cli):
    stored = cli(f"simulate {SMALL} --explore --paths 128")
    assert mf.load_policy(cli("replay", stored.folder).folder)(1 / 3, 0.1) > 0.9


def test_solve_says_what_is_left(cli, tmp_path):
    """The best action is 2, for a gain of 2. One step of the polynomial critic goes a part of the way."""
    family = "policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: phi[0], variance=lambda *_: 0.01, parameters=[0])"
    command = f"learn {SMALL} --episodes 1 --test-policies 32 --critic polynomial --solve"
    (tmp_path / "own.py").write_text(MODEL + family)
    found = cli(command).summary
    assert found["left_by_solve"]["estimate"] > 0.1
    assert found["improvement"]["estimate"] + found["left_by_solve"]["estimate"] == pytest.approx(2, abs=0.01)
    (tmp_path / "own.py").write_text(MODEL.replace("2 * mu.mean", "x > 0") + family)
    assert "`solve` cannot say what is left" in cli(command).out


def test_a_stored_run_of_format_version_3_replays(cli):
    done = cli("replay", ROOT / "data/format_v3.h5")
    expected = json.loads((ROOT / "data/format_v3_policy.json").read_text())["policy_parameters"]
    np.testing.assert_allclose(done.summary["policy_parameters"], expected, atol=0.02)


@pytest.mark.parametrize(("horizon", "discount", "grid"), [(1, 0, (40, 8)), (9, 0, (120, 3)), (20, 1, (480, 2))])
def test_the_usual_grid_suits_the_horizon(horizon, discount, grid):
    assert usual_grid(subject_of(mf.Model(horizon=horizon, discount=discount)), {}, "particle") == grid
