import numpy as np
import pytest

import mfparticles as mf
import studies
from learners._data.returns import digest_of, matches
from studies._learning.choices import usual_grid
from studies._subjects import subject_of
from tests.helpers import ROOT, assert_identical

pytestmark = pytest.mark.usefixtures("no_figures")
# The best action would be 2, so it is the bound 1, which gains 2 - 1 / 2.
MODEL = (ROOT / "data/release_65ef1bb/model.py").read_text()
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
    monkeypatch.delattr("mfparticles._simulation.setup.Setup.job")
    again = cli("replay first")
    assert (again.folder / "policy.json").read_bytes() == (first.folder / "policy.json").read_bytes()
    assert again.summary["gains"] == first.summary["gains"]

    episodes = mf.load(first.folder)
    for name in ("terminal_reward", "own_terminal_reward"):
        episodes.arrays[name] = -episodes.arrays[name]
    assert studies.replay.study(episodes, mf.Model(), policy).policy(1 / 3, 1 / 3) < 0.5


@pytest.mark.ci
def test_a_run_that_is_cut_short_resumes_to_the_same_bits(cli, monkeypatch):
    from learners._algorithms.acceptance import AcceptanceTest

    def failing(self, state, usual=AcceptanceTest.record):
        if state.episode == 3:
            raise OSError("no space left")
        usual(self, state)

    whole = cli(f"{LEARN} --plain")
    with monkeypatch.context() as patch:
        patch.setattr(AcceptanceTest, "record", failing)
        cli(f"{LEARN} --plain --out parts", status=1)
    assert "unfinished" in cli("replay parts").out
    resumed = cli(f"{LEARN} --plain --out parts --resume")
    assert resumed.summary == whole.summary
    assert_identical(mf.load(resumed.folder), mf.load(whole.folder))
    assert not mf.load(whole.folder).mirror


@pytest.mark.ci
def test_explore_and_then_learn_with_no_model(cli):
    stored = cli(f"simulate {SMALL} --explore --paths 128")
    assert mf.load_policy(cli("replay", stored.folder).folder)(1 / 3, 0.1) > 0.9


def test_solve_says_what_is_left(cli, monkeypatch, tmp_path):
    """The best action is 2, for a gain of 2. One step of the polynomial critic, as it is, goes part of the way."""
    monkeypatch.setattr("learners._algorithms.acceptance.AcceptanceTest._searched", lambda *_: 1.0)
    family = "policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: phi[0], variance=lambda *_: 0.01, parameters=[0])"
    command = f"learn {SMALL} --episodes 1 --test-policies 32 --critic polynomial --solve"
    (tmp_path / "own.py").write_text(MODEL + family)
    found = cli(command).summary
    assert found["left_by_solve"]["estimate"] > 0.1
    assert found["improvement"]["estimate"] + found["left_by_solve"]["estimate"] == pytest.approx(2, abs=0.01)
    (tmp_path / "own.py").write_text(MODEL.replace("2 * mu.mean", "x > 0") + family)
    assert "`solve` cannot estimate the optimality gap" in cli(command).out


def test_a_stored_run_of_format_version_3_replays(cli):
    done = cli("replay", ROOT / "data/format_v3.h5")
    stored = mf.load_policy(ROOT / "data/format_v3_policy.json")
    assert mf.load_policy(done.folder)(1 / 3, 1 / 3) == pytest.approx(stored(1 / 3, 1 / 3), abs=0.05)


@pytest.mark.ci
def test_returns_of_other_policies_are_neither_replayed_nor_resumed_from(cli, monkeypatch):
    """The second learner stands for a later release: its steps are a tenth shorter."""
    from learners._algorithms import gibbs

    def shorter(task, state):
        after = gibbs.step(task, state)
        return after._replace(phi=0.9 * after.phi)

    first = cli(f"{LEARN} --out first")
    assert "warning" not in cli("replay first").out
    monkeypatch.setattr(gibbs, "LEARNER", gibbs.LEARNER._replace(step=shorter))
    again = cli("replay first")
    assert "unchecked from episode 1" in again.out
    assert "differs from that of the stored run" in again.summary["warnings"][-1]
    assert (first.summary["improved"], again.summary["improved"], again.summary["gains"]["episode"]) == (True, None, [])
    assert "its checks are of other policies" in cli(f"{LEARN} --out first --resume", status=1).err


def test_a_digest_allows_for_rounding_and_for_no_more():
    phi = np.random.default_rng(0).normal(size=400)
    stored = digest_of(phi)
    assert matches(stored, phi * (1 + 1e-6))
    assert not any(matches(stored, other) for other in (phi * 1.001, phi[::-1], phi + 0.01 * np.eye(400)[7], phi[:-1]))


@pytest.mark.parametrize(("horizon", "discount", "grid"), [(1, 0, (40, 8)), (9, 0, (120, 3)), (20, 1, (480, 2))])
def test_the_usual_grid_suits_the_horizon(horizon, discount, grid):
    assert usual_grid(subject_of(mf.Model(horizon=horizon, discount=discount)), {}, "particle") == grid
