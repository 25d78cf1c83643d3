import json
import sys
from pathlib import Path

import pytest

import mfparticles as mf
from studies._commands.front import STUDIES
from studies._commands.options import read_options
from studies.cli import COMMANDS, main, parser_for
from tests.helpers import EXAMPLES, ROOT, assert_identical, slow

pytestmark = pytest.mark.usefixtures("no_figures")
TINY = "simulate --paths 3 --steps 4 --particles 100"
SOURCE = (EXAMPLES / "systemic_risk.py").read_text()


@pytest.mark.parametrize(
    "typed",
    [
        "Simulate --Model Mean_Variance --particles 1e2 --policy_parameters -1.5, -1, 1.5, -1 --set Sigma-O=0.4",
        "simulate --particles=1_00 --policy-parameters=[-1.5,-1,1.5,-1.0] --set sigma_o = 4e-1 --simulator PARTICLE",
        "simulate --particles 100.0 --policy-parameters −1.5,−1 ,1.5,-1, --set sigma_o=.4 --threads 3 --batch 1",
    ],
)
def test_options_as_people_type_them(cli, typed):
    clean = cli(f"{TINY} --policy-parameters=-1.5,-1,1.5,-1 --set sigma_o=0.4")
    assert cli(f"{typed} --paths 3 --steps 4").summary == clean.summary


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulat", "did you mean 'simulate'"),
        ("simulate --partcles 5", "did you mean '--particles'"),
        ("simulate --paths 0", "--paths must be a whole number of at least 1"),
        ("simulate --steps -2", "--steps must be"),
        ("simulate --paths", "expected one argument"),
        ("simulate --set sigmao=1", "did you mean 'sigma_o'"),
        ("simulate --set b", "NAME=VALUE"),
        ("simulate --set b=fast", "parameter b must be a real number"),
        ("simulate --set horizon=-1", "horizon must be above 0"),
        ("simulate --model nowhere.py", "no model file"),
        ("simulate --policy-parameters 1,2", "4 parameters, but 2"),
        ("simulate --policy nowhere", "policy.json"),
        ("simulate --model systemic-risk --simulator moment", "--simulator particle"),
        ("simulate --particles 1e13", "noise counter"),
        ("simulate --particles 10 --paths 4e9 --steps 1000", "GB of disk"),
        ("simulate --policy-parameters=-900,0,0,0", "path 0 stopped at time"),
        ("simulate --resume --overwrite", "one of them"),
        ("simulate --out /dev/null/run", "cannot write"),
        ("grid-error --grids 2,3", "3 intervals does not divide the fine one of 128"),
        ("grid-error --tolerance 0", "--tolerance must be above 0"),
        ("grid-error --particles 1e10", "GB of memory"),
        ("grid-error --replay nowhere.h5", "no file"),
        ("learn --model systemic-risk --settings paper", "leave out --settings paper"),
        ("learn --model systemic-risk --algorithm optimal-q", "use actor-critic"),
        ("parameter-error --model systemic-risk", "not known"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(cli, tmp_path, line, message):
    error = cli(line, status="fails").err
    assert message in error
    assert error.count("\n") == 1
    assert not list(tmp_path.glob("data/runs/*"))


@pytest.mark.parametrize(
    "content",
    [
        b"\xef\xbb\xbf" + SOURCE.encode(),
        SOURCE.replace("\n", "\r\n").encode(),
        SOURCE.encode("utf-16"),
        ("# é\n" + SOURCE).encode(),
    ],
    ids=["mark", "windows", "utf-16", "accent"],
)
def test_model_files_as_editors_save_them(cli, tmp_path, monkeypatch, content):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "mon modèle.py").write_bytes(content)
    typed = cli(TINY, "--model", "~/mon modèle.py", "--out", "~/mes résultats")
    assert_identical(mf.load(typed.folder), mf.load(cli(TINY, "--model", EXAMPLES / "systemic_risk.py").folder))


def line_of(text):
    return SOURCE.partition(text)[0].count("\n") + 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("initial =", "start =", "defines no `initial`"),
        ("temperature=0.1,", "temperature=0.1,,", f"m.py, line {line_of('temperature=0.1,')}"),
        ("temperature=0.1", "temprature=0.1", "temprature"),
        ("p.kappa", "p.kapa", f"drift (m.py, line {line_of('p.kappa')}"),
        ("variance=0.5", "variance=-1", "cannot be negative"),
    ],
)
def test_a_broken_model_file(cli, tmp_path, old, new, message):
    (tmp_path / "m.py").write_text(SOURCE.replace(old, new))
    assert message in cli(f"{TINY} --model m.py", status=2).err


def test_an_edited_model_file_is_neither_stale_nor_resumed(cli, tmp_path):
    (tmp_path / "m.py").write_text(SOURCE)
    first = cli(f"{TINY} --model m.py")
    (tmp_path / "m.py").write_text(SOURCE.replace("a**2 / 2", "a**2 / 3"))
    assert "code was" in cli(f"{TINY} --model m.py --resume", status=1).err
    assert cli(f"{TINY} --model m.py").summary["value"] > first.summary["value"]


def test_results_are_kept_unless_overwritten(cli):
    assert [cli(TINY).folder.name for _ in range(2)] == ["simulate", "simulate-2"]
    first = cli(f"{TINY} --out run")
    kept = (first.folder / "episodes.h5").read_bytes()
    assert "--overwrite" in cli(f"{TINY} --out run --seed 1", status=1).err
    assert "seed was 0 and is now 1" in cli(f"{TINY} --out run --seed 1 --resume", status=1).err
    assert "more than the 2" in cli(f"{TINY} --out run --paths 2 --resume", status=2).err
    cli(f"{TINY} --out run --overwrite --policy-parameters=-900,0,0,0", status=1)
    assert (first.folder / "episodes.h5").read_bytes() == kept
    assert json.loads((first.folder / "summary.json").read_text()) == first.summary
    assert cli(f"{TINY} --out run --seed 1 --overwrite").summary["value"] != first.summary["value"]


def test_the_summary_is_that_of_the_stored_episodes(cli):
    done = cli(f"{TINY} --simulator moment")
    value = mf.load(done.folder / "episodes.h5").value()
    assert [done.summary[key] for key in ("paths", "value", "standard_error")] == [
        3,
        value.estimate,
        value.standard_error,
    ]
    assert done.err == ""  # no progress bar off a terminal
    assert "no standard error" in cli(f"{TINY} --paths 1").out


def test_a_terminal_gets_a_progress_bar(cli, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "simulating" in cli(TINY).err


def test_inspect(cli, tmp_path):
    assert "every checksum matches" in cli("inspect --verify", ROOT / "data/format_v1.h5").out
    (tmp_path / "cut.h5").write_bytes((ROOT / "data/format_v1.h5").read_bytes()[:-999])
    assert "truncated" in cli("inspect cut.h5", status=1).err


@pytest.mark.parametrize("command", COMMANDS)
def test_each_help_has_an_example_that_parses(command):
    parser = parser_for(command)
    program, name, *words = parser.format_help().partition("example:")[2].split()
    assert (program, name) == ("mfparticles", command)
    kind = STUDIES[command].options
    assert read_options(kind, parser.parse(words), as_flags=True) != kind()


def test_summaries_are_strict_json(cli):
    json.loads((cli(f"{TINY} --paths 1").folder / "summary.json").read_text(), parse_constant=pytest.fail)


@pytest.mark.parametrize(
    "line",
    [
        "simulate --paths 2 --steps 2",
        slow("grid-error --grids 2 --steps 2 --paths 2"),
        slow("learn --episodes 1 --paths 32 --steps 4 --substeps 1"),
    ],
)
def test_a_files_name_stays_text_in_the_figure(tmp_path, monkeypatch, line):
    monkeypatch.undo()  # the figures are wanted here
    monkeypatch.chdir(tmp_path)
    Path("a$^$b.py").write_text((EXAMPLES / "double_well.py").read_text())
    assert main([*line.split(), "--model", "a$^$b.py", "--particles", "20", "--out", "run"]) == 0
    assert len(list(Path("run").glob("*.png"))) == 1


def test_a_syntax_error_in_a_policy_is_located(cli):
    Path("policy.json").write_text('{\n "policy_parameters": [1, 2,\n  3, 4,]\n}')
    assert "policy.json, line 3, column" in cli("simulate --policy policy.json", status=2).err
