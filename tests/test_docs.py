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

from mfparticles._compiler.graph.operations import OPERATIONS
from mfparticles._compiler.step.equations import DRIVERS
from mfparticles._simulation.dynamics.queries import BUILT_IN
from mfparticles._simulation.dynamics.schemes import SCHEMES
from studies.cli import COMMANDS, parser_for
from tests.helpers import ROOT, slow_but

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
QUICK = [ROOT / page for page in ("README.md", "docs/architecture.md", "docs/guides/extend.md")]
SMALLER = {
    "grid-error": "--particles 32 --paths 4 --measure-paths 4 --grids 2,4,8",
    "simulate": "--particles 100",
    "learn": "--particles 16 --episodes 1 --test-policies 16 --steps 3",
    "replay": "--episodes 1",
    "solve": "--tolerance 0.1 --effort 0.01",
    "particle-error": "--particles 10,100 --paths 4",
    "parameter-error": "--paths 100 --grids 3,6 --model mean-variance",
    "paper-figures": "--seeds 1 --episodes 2 --algorithms 1 --threads 1 --particles 50 --steps 4",
    "direct-search": "--particles 50 --paths 2 --evaluations 10 --episodes 1 --steps 8 --substeps 2",
    "speed": "--scale 0.001 --turns 1 --costs none --peers numpy --workloads episode",
}
NEEDS = {"import xarray": "h5netcdf", "PlannerEnv": "gymnasium"}
EXAMPLE = re.compile(
    r"^(?P<excuse><!-- not run: [^\n]* -->\n)?```(?P<language>\w+)\n(?P<block>.*?)^```"
    r"(?:\n\n```text\n(?P<output>.*?)^```)?"
    r"|`(?P<quoted>mfparticles [^`\n]+ --[^`\n]+)`",
    re.S | re.M,
)
CODE = re.compile(r"^```.*?^```", re.S | re.M)


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def examples(page):
    """Yield the language, the text and the shown output of each Python block and each command on a page.

    A command stands in a block, or is quoted with its options in the text.
    """
    for found in EXAMPLE.finditer(page.read_text()):
        if found["excuse"]:
            if found["language"] == "python":
                compile(found["block"], page.name, "exec")
        elif found["language"] == "python":
            yield "python", found["block"], found["output"] or ""
        elif found["language"] in ("sh", None):
            yield from (("sh", line, "") for line in (found["block"] or found["quoted"]).splitlines())


def words_in(output):
    """Return the words of an output. Its numbers are left out, since their last digits depend on the processor."""
    return set(re.findall(r"[A-Za-z]{2,}", output))


def anchors(page):
    """Return the anchors of a page's headings, as both GitHub and MkDocs make them."""
    headings = re.findall(r"^#+ (.*)", CODE.sub("", page.read_text()), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def is_broken(link, page):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return not target.exists() or (bool(anchor) and anchor not in anchors(target))


@pytest.fixture
def tables_restored():
    """Restore the tables of operations, schemes and the like, to which the page on the architecture adds."""
    with contextlib.ExitStack() as patches:
        for table in (OPERATIONS, SCHEMES, BUILT_IN, DRIVERS):
            patches.enter_context(mock.patch.dict(table))
        yield


@pytest.mark.usefixtures("no_figures", "tables_restored")
@pytest.mark.parametrize(
    "page", slow_but([page for page in PAGES if list(examples(page))], *QUICK, mark=pytest.mark.ci), ids=name_of
)
def test_examples(page, cli, tmp_path, capsys):
    (tmp_path / "data").mkdir()
    for shipped in (ROOT / "examples", ROOT / "data/release_65ef1bb", *ROOT.glob("data/*.h5")):
        (tmp_path / shipped.relative_to(ROOT)).symlink_to(shipped)
    files_before = set(tmp_path.iterdir())
    names = {}
    for language, text, shown in examples(page):
        if any(sign in text and not importlib.util.find_spec(module) for sign, module in NEEDS.items()):
            continue
        if saved := re.match(r"# (\w+\.py)\n", text):
            Path(saved[1]).write_text(text)
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
            assert words_in(shown) <= words_in(capsys.readouterr().out)
        else:
            program, command, *words = shlex.split(text, comments=True)
            assert program == "mfparticles"
            cli(command, *words, *([] if "--replay" in words else SMALLER.get(command, "").split()))
    if page.name == "tutorial.md":  # a notebook's user gets no files
        assert set(tmp_path.iterdir()) == files_before
        assert not (tmp_path / "data/runs").exists()


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_anchors_exist(page):
    links = re.findall(r"\]\((?!https?:)([^)\s]+)\)", CODE.sub("", page.read_text()))
    assert [link for link in links if is_broken(link, page)] == []


def test_named_files_and_tests_exist():
    manual = "".join(page.read_text() for page in PAGES)
    tests = "".join(file.read_text() for file in (ROOT / "tests").rglob("*.py"))
    assert [name for name in re.findall(r"`(test_\w+_\w+_\w+)`", manual) if f"def {name}(" not in tests] == []
    files = re.findall(r"\b(?:tests|examples|studies|mfparticles|learners)/[\w/]+\.py", manual)
    assert [file for file in files if not (ROOT / file).exists()] == []


@pytest.mark.parametrize("command", COMMANDS)
def test_the_reference_has_every_option(command):
    reference = (ROOT / "docs/reference/commands.md").read_text()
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
