import gc
import json
import os
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from studies.cli import main
from tests.warm_up import warm_up

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_sessionstart(session):
    """Fill the caches before xdist starts its workers. In a worker, `numprocesses` is not set."""
    if processes := session.config.getoption("numprocesses", None):
        warm_up(processes)


def pytest_collection_finish():
    """Spare the garbage collector the imported modules, which each full collection would go through."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder of its own. `line` is split at spaces, and further words are taken whole."""
    monkeypatch.chdir(tmp_path)

    def run(line, *words, status=0):
        found = main([*line.split(), *map(str, words)])
        out, err = capsys.readouterr()
        assert found == status or (status == "fails" and found in (1, 2)), err
        folders = [text[3:].rpartition(": ")[0] for text in out.splitlines() if text.startswith("in ")]
        folder = tmp_path / folders[-1] if folders else None
        summary = json.loads((folder / "summary.json").read_text()) if folder else None
        return SimpleNamespace(out=out, err=err, folder=folder, summary=summary)

    return run


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes longer than most small runs."""
    monkeypatch.setattr("studies._workspace.Workspace._write_figure", lambda *arguments: None)
