import importlib
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

from studies._speed import two_scales
from tests.helpers import ENVIRONMENT, ROOT


def drawn(study, summary, panels):
    """Figure functions draw on the axes that they are given."""
    axes = Figure().subplots(1, panels)
    assert np.ravel(importlib.import_module(f"studies.{study}").plot(summary, axes))[0] is np.ravel(axes)[0]
    return all(ax.has_data() for ax in np.ravel(axes))


@pytest.mark.usefixtures("no_figures")
def test_particle_error(cli):
    summary = cli("particle-error --particles 100,1000,1e4 --paths 128").summary
    assert [errors["order"] for errors in summary["models"].values()] == pytest.approx([-0.5, -0.5], abs=0.1)
    assert drawn("particle_error", summary, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("chosen", "count"), [("--model mean-variance", 1), ("", 2)])
def test_parameter_error(cli, chosen, count):
    summary = cli(f"parameter-error --grids 5,10,20 --paths 10000 {chosen}").summary
    assert [errors["order"] for errors in summary["models"].values()] == pytest.approx([1] * count, abs=0.2)
    first = summary["models"]["mean-variance"]  # an independent computation gave 0.025 and 0.012 at 10 and 20 steps
    errors = np.array(first["psi_error"])[1:, 0] - [0.025, 0.012]
    assert (np.abs(errors) < 4 * np.array(first["parameter_standard_errors"])[1:, 3]).all()
    assert drawn("parameter_error", summary, 1)


@pytest.mark.usefixtures("no_figures")
def test_inner_iterations(cli):
    summary = cli("inner-iterations").summary
    assert all(summary[key]["holds"] for key in ("inner", "sigma", "corollary"))
    np.testing.assert_allclose(summary["outer"]["policy"]["K"], [[-0.73592378, -0.40606116]], atol=1e-6)
    assert drawn("inner_iterations", summary, 4)


@pytest.mark.slow
def test_paper_figures(cli):
    done = cli("paper-figures --simulator moment --model log-utility --algorithms 2-a --seeds 2 --episodes 150")
    (experiment,) = done.summary["experiments"]
    paper, default = (experiment["settings"][name]["regret"]["median"] for name in ("paper", "default"))
    assert default < 0.01 < 0.17 < paper
    assert (done.folder / "log-utility_2-A.png").exists()
    assert drawn("paper_figures", experiment, 10)


@pytest.mark.slow
def test_direct_search(cli):
    summary = cli("direct-search --particles 200 --steps 20 --substeps 1 --paths 4 --episodes 4").summary
    learnt, searched = summary["q_learning"], summary["direct_search"]
    assert abs(learnt["value"] - searched["value"]) < 0.01  # of a starting regret of 1.07
    assert drawn("direct_search", summary, 1)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_turns")
@pytest.mark.parametrize(
    ("peer", "names"),
    [
        ("numba", ["Numba loop", "Numba loop, threads", "Numba, our generator"]),
        ("jax", ["JAX scan"]),
        ("diffrax", ["diffrax"]),
        ("torchsde", ["torchsde"]),
        ("pykeops", ["KeOps"]),
    ],
)
def test_the_speed_studys_peers_agree(cli, peer, names):
    pytest.importorskip(peer)
    results = cli(f"speed --scale 0.01 --turns 1 --costs none --peers {peer}").summary["workloads"]
    assert len(results) == 8
    assert list(dict.fromkeys(name for result in results.values() for name in result["deviation"])) == names
    assert not any(result["disagree"] for result in results.values())


@pytest.fixture
def quick_turns(monkeypatch):
    monkeypatch.setattr("studies._speed.race._LEAST_SECONDS", 1e-9)


@pytest.mark.usefixtures("quick_turns")
@pytest.mark.ci
def test_the_speed_study_skips_what_is_missing(cli, monkeypatch):
    monkeypatch.setattr("studies._speed.race.installed", lambda peer: peer.needs == "numpy")
    done = cli("speed --scale 0.001 --turns 1 --costs growth")
    assert "not installed: Numba loop" in done.out
    assert len(done.summary["workloads"]) == 8
    assert drawn("speed", done.summary, 1)


@pytest.mark.usefixtures("quick_turns")
def test_the_speed_study_gives_each_feature_as_a_ratio(cli):
    ratios = cli("speed --scale 0.001 --turns 1 --workloads none --costs features").summary["features"]
    assert [(column["plain"], len(column)) for column in ratios.values()] == [(1, 11), (1, 11)]


@pytest.mark.slow
@pytest.mark.usefixtures("quick_turns")
def test_the_speed_study_measures_functions_and_interactions(cli):
    found = cli("speed --scale 0.003 --turns 1 --workloads none --costs functions,interactions").summary
    assert found["functions"]["plain"] == 1
    assert 1e-12 < max(found["interactions"]["largest error"].values()) <= 1e-6


@pytest.mark.slow
@pytest.mark.usefixtures("quick_turns")
def test_the_speed_study_checks_the_gradient_of_jax(cli, monkeypatch):
    pytest.importorskip("jax")
    monkeypatch.setattr("studies._speed.solving._SIZES", [(64, 64)])
    line = "speed --turns 1 --workloads none --costs gradient --peers jax"
    assert list(cli(line).summary["gradient"]["64 × 64"]) == ["ns", "plain runs", "jax.grad, ns", "lead"]
    monkeypatch.setattr("studies._speed.two_scales.MEAN", 0.9)
    assert "JAX's gradient differs" in cli(line, status=1).err


@pytest.mark.slow
def test_the_speed_study_gives_no_time_for_what_was_not_reached(cli):
    pytest.importorskip("optax")
    found = cli("speed --scale 0.001 --workloads none --costs solving --peers jax").summary["solving"]
    assert found["ours"]["to 1% of the regret"] == found["ours"]["in all"]
    assert found["JAX network"]["to 1% of the regret"] is None


@pytest.mark.slow
def test_the_speed_studys_optimum_of_two_scales():
    assert two_scales.exact().least == pytest.approx(4.00761, abs=2e-4)
    idle = two_scales.relative_gap(lambda t, x, m: 0 * x, paths=4096, particles=8)
    assert abs(idle.estimate - 1) < 4 * idle.standard_error + 0.02 < 0.1  # the grid's error is of the order of 1 / 160


@pytest.mark.usefixtures("quick_turns")
def test_the_speed_study_catches_a_peer_that_does_other_work(cli, monkeypatch):
    monkeypatch.setattr("studies._speed.workloads._average", lambda values: 0.8 * values.mean(-1)[..., None])
    assert (
        "NumPy on log-utility"
        in cli("speed --scale 0.1 --turns 1 --costs none --peers numpy --workloads log-utility", status=1).err
    )


def test_a_script_prints_what_its_command_prints(cli):
    file = ROOT / "data/format_v1.h5"
    printed = subprocess.check_output([sys.executable, ROOT / "studies/inspect_file.py", file], env=ENVIRONMENT)
    assert printed.decode() == cli("inspect", file).out != ""


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_a_study_is_also_a_script(cli, tmp_path):
    words = ["--grids", "2,4", "--steps", "8", "--particles", "64", "--paths", "40"]
    subprocess.run(
        [sys.executable, ROOT / "studies/grid_error.py", *words, "--out", "script"], env=ENVIRONMENT, check=True
    )
    done = cli("grid-error", *words)
    assert (tmp_path / "script/summary.json").read_text() == (done.folder / "summary.json").read_text()
    assert (tmp_path / "script/grid_error.png").stat().st_size > 50_000
    assert drawn("grid_error", done.summary, 4)
