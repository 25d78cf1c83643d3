import json

import pytest

import mfparticles as mf
from tests.helpers import EXAMPLES, ROOT, assert_identical, slow

pytestmark = pytest.mark.usefixtures("no_figures")
KEYS = ("theta", "psi", "policy_parameters")
SMALL = "learn --particles 100 --steps 5"
WILD = (
    "from learners import Rates\n"
    "from studies._subjects import built_in\n"
    "problem, critic, settings, *_ = built_in('mean-variance')\n"
    "model, policy, initial = problem.model, problem.policy, problem.initial\n"
    "settings = settings.replace(rates=Rates(lambda n: 2.0, lambda n: 2.0))\n"
)


@pytest.mark.parametrize(
    "options",
    [
        "--episodes 30",
        "--episodes 30 --algorithm actor-critic --settings paper --simulator moment --w-c 0.1 --rho 0.2",
        "--model log-utility --algorithm least-squares --paths 200",
        slow("--model systemic-risk --episodes 3 --test-policies 64 --substeps 1"),
    ],
)
def test_a_replay_repeats_the_run_without_a_simulator(cli, monkeypatch, options):
    first = cli(f"{SMALL} {options}")
    monkeypatch.delattr("mfparticles._simulation.simulators.Simulator.run")
    again = cli("replay", first.folder).summary
    assert [again[key] for key in (*KEYS, "regret", "value_error")] == [
        first.summary[key] for key in (*KEYS, "regret", "value_error")
    ]


def test_resuming_can_ask_for_more(cli):
    cli(f"{SMALL} --episodes 10 --out parts")
    whole, resumed = cli(f"{SMALL} --episodes 25"), cli(f"{SMALL} --episodes 25 --out parts --resume")
    assert resumed.summary == whole.summary
    assert_identical(mf.load(resumed.folder), mf.load(whole.folder))


@pytest.mark.parametrize(
    "sizes", ["--particles 50 --steps 10 --substeps 2", slow("--particles 200 --steps 20 --substeps 2")]
)
@pytest.mark.ci
def test_a_users_model_from_file_to_policy_to_simulation(cli, sizes):
    model = ["--model", EXAMPLES / "double_well.py"]
    done = cli(f"learn {sizes} --episodes 4 --test-policies 64", *model)
    gain, after = done.summary["improvement"], done.summary["value_after"]
    assert done.summary["improved"]
    assert gain["estimate"] > 4
    assert "regret" not in done.summary
    value = cli(f"simulate {sizes} --policy", done.folder / "policy.json", *model).summary
    assert (
        abs(value["value"] - after["estimate"])
        < 4 * (value["standard_error"] ** 2 + after["standard_error"] ** 2) ** 0.5
    )
    assert "--model FILE.py" in cli("replay", done.folder, status=2).err
    assert cli("replay", done.folder, *model).summary["psi"] == done.summary["psi"]
    assert "was learnt for the model double_well" in cli("simulate --policy", done.folder, status=2).err


def test_it_says_when_the_policy_did_not_improve(cli):
    done = cli("learn --model log-utility --settings paper --algorithm actor-critic --simulator moment --episodes 100")
    assert done.summary["regret"] > done.summary["initial_regret"]
    assert "did not improve" in done.out


def test_a_run_that_diverges_keeps_its_history(cli, tmp_path):
    (tmp_path / "wild.py").write_text(WILD)
    done = cli(f"{SMALL} --model wild.py", status=1)
    assert done.summary["diverged"] in done.err
    assert f"episode {len(done.summary['history']['psi'])}:" in done.err
    assert len(mf.load(done.folder)) == 20 * len(done.summary["history"]["psi"])
    assert not (done.folder / "policy.json").exists()


@pytest.mark.parametrize("command", [SMALL, "replay wild/episodes.h5"])
def test_a_run_that_overwrites_and_diverges_leaves_no_earlier_policy(cli, tmp_path, command):
    (tmp_path / "wild.py").write_text(WILD)
    cli(f"{SMALL} --model wild.py --out wild", status=1)
    policy = cli(f"{SMALL} --episodes 3 --out run").folder / "policy.json"
    assert policy.exists()
    assert cli(f"{command} --model wild.py --out run --overwrite", status=1).summary["diverged"]
    assert not policy.exists()


def test_a_run_that_overwrites_and_is_cut_short_leaves_no_earlier_report(cli, monkeypatch):
    def full_disk(stream):
        raise OSError("no space left")

    first = cli(f"{SMALL} --episodes 3 --out run")
    for name in ("learn.png", "learn.pdf", "notes.json"):
        (first.folder / name).touch()
    monkeypatch.setattr("mfparticles._storage.stream.Stream.finish", full_disk)
    cli(f"{SMALL} --episodes 3 --out run --seed 1 --overwrite", status=1)
    assert mf.load(first.folder).settings["seed"] == 1
    assert sorted(file.name for file in first.folder.iterdir()) == ["episodes.h5.parts", "notes.json"]


def test_simulate_keeps_the_policy_that_it_runs(cli):
    policy = cli(f"{SMALL} --episodes 3 --out run").folder / "policy.json"
    kept = policy.read_bytes()
    cli("simulate --particles 100 --paths 3 --policy run/policy.json --out run --overwrite")
    assert policy.read_bytes() == kept


@pytest.mark.parametrize(("model", "target"), [("mean-variance", 5e-4), slow("log-utility", 1e-3)])
@pytest.mark.ci
def test_explore_then_solve(cli, model, target):
    stored = cli(f"simulate --model {model} --explore --mirrored --paths 10000 --steps 10 --particles 2000")
    summary = cli("replay", stored.folder / "episodes.h5", "--algorithm", "least-squares").summary
    assert summary["regret"] < target
    assert len(summary["standard_errors"]["psi"]) == len(summary["psi"])


@pytest.mark.slow
def test_explore_without_a_closed_form(cli):
    stored = cli("simulate --model systemic-risk --explore --mirrored --paths 256 --steps 20 --particles 300")
    summary = cli("replay --episodes 3", stored.folder).summary
    assert summary["regret"] < 0.1 * summary["initial_regret"]


def test_episodes_of_one_policy_earn_a_warning(cli):
    assert "--explore" in cli("replay", cli("simulate --paths 200 --steps 5 --simulator moment").folder).out


def test_the_shipped_episodes(cli):
    done = cli("replay", ROOT / "data/mean_variance.h5")
    assert done.summary["regret"] < 0.01 * done.summary["initial_regret"]
    assert (
        json.loads((done.folder / "policy.json").read_text())["policy_parameters"] == done.summary["policy_parameters"]
    )
    assert sum(file.stat().st_size for file in (ROOT / "data").glob("*.h5")) < 2e6
