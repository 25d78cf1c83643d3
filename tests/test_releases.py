"""Files from the commits 4d9f47a and 65ef1bb, and a program. Every later release reads and runs them."""

import json
import runpy
import shutil

import h5py
import numpy as np
import pytest
from matplotlib.figure import Figure

import mfparticles as mf
import studies
from mfparticles._storage.reading import Stored
from tests.helpers import ROOT, scores

pytestmark = pytest.mark.usefixtures("no_figures")
KEPT = ROOT / "data/release_4d9f47a"
LEARNT = ROOT / "data/release_65ef1bb"


def stored_json(name):
    return json.loads((KEPT / name).read_text())


def test_its_program_gives_the_same_numbers(capsys):
    runpy.run_path(str(KEPT / "program.py"))
    found = json.loads(capsys.readouterr().out)
    for name, expected in stored_json("program.json").items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-7, err_msg=name)


@pytest.mark.parametrize("name", ["explored.h5", "learnt.h5", "grid_error.h5", LEARNT / "episodes.h5"])
def test_its_files_open_whole(name):
    with Stored(KEPT / name) as stored, h5py.File(KEPT / name, locking=False) as raw:
        stored.verify()
        for i, (title, leg) in enumerate(stored.legs.items()):
            group = raw[title] if i else raw
            arrays = {k: v[()] for k, v in group.items() if isinstance(v, h5py.Dataset) and "CLASS" not in v.attrs}
            np.testing.assert_equal({k: v for k, v in leg[:].arrays.items() if v.size}, arrays)


def test_its_paths_can_be_made_again():
    own, episodes = runpy.run_path(str(KEPT / "model.py")), mf.load(KEPT / "explored.h5")
    again = mf.regenerate(episodes, own["model"], own["policy"], path=5)
    assert again.settings["fingerprint"] != episodes.settings["fingerprint"]
    np.testing.assert_allclose(again.snapshots[0], episodes.snapshots[5], rtol=1e-12)
    episodes.arrays["variance"] = episodes.variance * (1 + 1e-7)
    with pytest.warns(UserWarning, match="without fused multiply-add"):
        mf.regenerate(episodes, own["model"], own["policy"], path=5)


def test_its_relaxed_paths_are_made_again_by_its_own_quadrature():
    own, episodes = runpy.run_path(str(KEPT / "kinked.py")), mf.load(KEPT / "kinked.h5")
    again = mf.regenerate(episodes, own["model"], own["policy"], path=1)
    today = mf.ParticleSimulator(own["model"], 20, 3).run(own["policy"], own["initial"], 2, relaxed=True)
    np.testing.assert_allclose(again.reward[0], episodes.reward[1], rtol=1e-9)
    assert np.abs(today.reward / episodes.reward - 1).max() > 1e-4


def test_its_learning_run_replays(cli):
    found = cli("replay", KEPT / "learnt.h5").summary["policy_parameters"]
    np.testing.assert_allclose(found, stored_json("learnt_policy.json")["policy_parameters"], rtol=1e-9)


def test_a_users_model_is_still_told_from_an_edited_one(cli, tmp_path):
    done = cli("replay --episodes 1", KEPT / "explored.h5", "--model", KEPT / "model.py")
    expected = stored_json("explored_policy.json")["policy_parameters"]
    np.testing.assert_allclose(done.summary["policy_parameters"], expected, rtol=1e-5)
    assert "not the one" not in done.out
    (tmp_path / "edited.py").write_text((KEPT / "model.py").read_text().replace("/ 3", "/ 4"))
    assert "not the one" in cli("replay --episodes 1", KEPT / "explored.h5", "--model", "edited.py").out


def test_its_grid_study_replays(cli):
    found, expected = cli("grid-error --replay", KEPT / "grid_error.h5").summary, stored_json("grid_error_summary.json")
    for name in ("martingale_defect", "value_gap", "measure_gap"):
        for key in ("estimate", "standard_error"):
            np.testing.assert_allclose(found[name][key], expected[name][key], rtol=1e-10)
    assert scores(found["sharp_defect"], found["sharp_defect"]["exact"]).max() < 4
    assert len(studies.grid_error.plot(expected, Figure().subplots(2, 2))) == 4


def test_its_unfinished_run_is_read_and_refused_untouched(cli, tmp_path):
    def contents():
        return {file: file.read_bytes() for file in (tmp_path / "run").rglob("*") if file.is_file()}

    shutil.copytree(KEPT / "unfinished.h5.parts", tmp_path / "run/episodes.h5.parts")
    before = contents()
    done = cli("simulate --particles 20 --paths 8 --steps 3 --out run --resume", status=1)
    assert "an earlier release began it" in done.err
    assert contents() == before
    assert len(mf.load(tmp_path / "run")) == 4


def test_checks_without_digests_are_not_credited_to_the_policies_of_a_replay(cli):
    """The best action is the bound 1."""
    done = cli("replay", LEARNT)
    assert "the replay is unchecked from episode 1" in done.out
    assert "the result differs from that of the stored run" in done.out
    assert done.summary["improved"] is None
    assert mf.load_policy(done.folder)(1 / 3, 1 / 3) == pytest.approx(1, abs=0.1)


def test_a_learning_run_without_digests_is_not_continued(cli, tmp_path):
    (tmp_path / "run/episodes.h5.parts").mkdir(parents=True)
    batch = shutil.copy(LEARNT / "episodes.h5", tmp_path / "run/episodes.h5.parts/00000001.h5")
    options = "--particles 16 --steps 3 --substeps 1 --episodes 3 --test-policies 16 --out run --resume"
    assert "would try other policies" in cli(f"learn {options} --model", LEARNT / "model.py", status=1).err
    assert batch.read_bytes() == (LEARNT / "episodes.h5").read_bytes()
