"""Run the manual. Each page's examples run in order, in one folder; commands get options that make them small."""

import contextlib
import importlib.util
import re
import shlex
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

from learners.internal import CRITICS
from mfparticles._compiler.graph.operations import OPERATIONS
from mfparticles._compiler.step.equations import DRIVERS
from mfparticles._simulation.dynamics.queries import BUILT_IN
from mfparticles._simulation.dynamics.schemes import SCHEMES
from studies.cli import COMMANDS, parser_for
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SMALLER = {
    "grid-error": "--particles 32 --paths 4 --measure-paths 4",
    "simulate": "--particles 100",
    "learn": "--particles 100 --episodes 1 --test-policies 64 --steps 20",
    "solve": "--tolerance 0.1 --effort 0.01",
    "particle-error": "--particles 10,100 --paths 4",
    "parameter-error": "--paths 300 --grids 5,10",
    "paper-figures": "--seeds 1 --episodes 3 --algorithms 1 --threads 1",
    "direct-search": "--particles 50 --paths 2 --evaluations 10 --episodes 1 --steps 8 --substeps 2",
    "speed": "--scale 0.001 --turns 1 --costs none --peers numpy --workloads episode",
}
NEEDS = {"xarray": "xarray", "PlannerEnv": "gymnasium", "--critic neural": "optax", "distributed": "distributed"}
EXAMPLE = re.compile(r"^(<!-- not run: .*? -->\n)?```(\w+)\n(.*?)^```|`(mfparticles [^`\n]+ --[^`\n]+)`", re.S | re.M)


def examples(page):
    """Python blocks, and commands, whether in a block or quoted with options in the text."""
    for excused, language, block, quoted in EXAMPLE.findall(page.read_text()):
        if excused and language == "python":
            compile(block, page.name, "exec")
        elif language == "python":
            yield language, block
        elif not excused:
            yield from (("sh", line) for line in (block or quoted).splitlines())


@pytest.fixture
def tables_restored():
    """The page on the architecture adds to them."""
    with contextlib.ExitStack() as patches:
        for table in (OPERATIONS, SCHEMES, CRITICS, BUILT_IN, DRIVERS):
            patches.enter_context(mock.patch.dict(table))
        yield


@pytest.mark.usefixtures("no_figures", "tables_restored")
@pytest.mark.parametrize("page", [page for page in PAGES if list(examples(page))], ids=lambda page: page.name)
def test_examples(page, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "learners.NeuralCritic.__init__.__kwdefaults__", {"width": 4, "features": 2, "samples": 2, "iterations": 2}
    )
    (tmp_path / "data").mkdir()
    for shipped in (ROOT / "examples", ROOT / "tests", ROOT / "data/release_65ef1bb", *ROOT.glob("data/*.h5")):
        (tmp_path / shipped.relative_to(ROOT)).symlink_to(shipped)
    names = {}
    for language, text in examples(page):
        if any(sign in text and not importlib.util.find_spec(module) for sign, module in NEEDS.items()):
            continue
        if saved := re.match(r"# (\w+\.py)\n", text):
            Path(saved[1]).write_text(text)
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        else:
            program, command, *words = shlex.split(text, comments=True)
            assert program == "mfparticles"
            cli(command, *words, *SMALLER.get(command, "").split())


def test_the_notebook_path_writes_no_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    section = (ROOT / "docs/tutorial.md").read_text().partition("## In a notebook")[2].partition("\n## ")[0]
    names = {}
    for _, _, block, _ in EXAMPLE.findall(section):
        exec(block, names)
    assert all(ax.has_data() for ax in names["axes"])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_tests_exist(page):
    text, tests = page.read_text(), "".join(file.read_text() for file in (ROOT / "tests").rglob("*.py"))
    assert [link for link in re.findall(r"\]\(([^)#]+)", text) if not (page.parent / link).exists()] == []
    assert [name for name in re.findall(r"`(test_\w+_\w+_\w+)`", text) if f"def {name}(" not in tests] == []


@pytest.mark.parametrize("command", COMMANDS)
def test_the_reference_has_every_option(command):
    reference = (ROOT / "docs/reference.md").read_text()
    options = set(parser_for(command)._option_string_actions) - {"-h"}
    assert [option for option in options if f"`{option}`" not in reference] == []


@pytest.fixture
def clone(tmp_path):
    subprocess.run(["git", "clone", "--quiet", ROOT, tmp_path / "clone"], check=True)
    return tmp_path / "clone"


@pytest.mark.slow
def test_the_readmes_two_commands_in_a_fresh_clone(clone):
    commands = re.findall(r"^python3 -m venv .*", (clone / "README.md").read_text(), re.M)
    assert len(commands) == 2
    for command in commands:
        subprocess.run(command, shell=True, cwd=clone, check=True)
    assert (clone / "data/runs/grid-error/grid_error.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_from_any_folder(clone, tmp_path, source):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    pip, target = tmp_path / "venv/bin/pip", f"git+file://{clone}"
    if source == "wheel":
        subprocess.run([pip, "wheel", "--quiet", "--no-deps", clone], cwd=tmp_path, check=True)
        (target,) = tmp_path.glob("*.whl")
    subprocess.run([pip, "install", "--quiet", target], check=True)
    clone.rename(tmp_path / "gone")
    subprocess.run([tmp_path / "venv/bin/mfparticles", "grid-error", "--paths", "16"], cwd=tmp_path, check=True)
    assert (tmp_path / "data/runs/grid-error/summary.json").exists()
