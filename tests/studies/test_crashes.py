"""Real processes, killed or starved. What was committed must be readable, and resuming must equal an unbroken run."""

import os
import signal
import subprocess
import time

import numpy as np
import pytest

import mfparticles as mf
from mfparticles._storage.reading import Stored, committed_files
from mfparticles._storage.stream import Stream
from tests.helpers import COMMAND, ENVIRONMENT, assert_identical, slow, slow_but

pytestmark = pytest.mark.usefixtures("no_figures")
RUNS = {
    "simulate": "simulate --particles 500 --steps 20 --paths 300 --batch 10 --mirrored",
    "learn": "learn --particles 100 --steps 10 --episodes 900 --algorithm actor-critic",
    "grid-error": "grid-error --grids 2,4 --steps 8 --particles 200 --paths 80",
}


@pytest.fixture
def launch(tmp_path):
    """Starts a command that writes to `folder`, and waits for a new commit."""
    started = []

    def start(line, folder="run", wait=True, command=COMMAND):
        before = committed_files(tmp_path / folder / "episodes.h5")
        words = [*command, *line.split(), "--out", folder, "--resume"]
        process = subprocess.Popen(
            words,
            cwd=tmp_path,
            env=ENVIRONMENT,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
        )
        started.append(process)
        while wait and process.poll() is None and committed_files(tmp_path / folder / "episodes.h5") == before:
            time.sleep(0.002)
        return process

    yield start
    for process in started:
        with process:
            process.kill()


def assert_begins(folder, whole):
    with Stored(folder) as part, Stored(whole.folder) as full:
        part.verify()
        for name, leg in part.legs.items():
            assert_identical(leg[:], full.leg(name)[: len(leg)])
        return {name: len(leg) for name, leg in part.legs.items()} == {
            name: len(leg) for name, leg in full.legs.items()
        }


@pytest.mark.parametrize("kills", [1, pytest.param(34, marks=pytest.mark.slow)])
@pytest.mark.parametrize("command", slow_but(RUNS, "simulate"))
@pytest.mark.ci
def test_kills_at_random_moments(cli, launch, tmp_path, command, kills):
    whole = cli(RUNS[command])
    for i, delay in enumerate(np.random.default_rng(0).uniform(0, 1.5 if command == "learn" else 0.6, kills)):
        process = launch(RUNS[command], f"run{i}")
        time.sleep(delay)
        process.kill()
        process.wait()
        assert_begins(tmp_path / f"run{i}", whole)
        resumed = cli(f"{RUNS[command]} --out run{i} --resume")
        assert resumed.summary == whole.summary
        assert assert_begins(resumed.folder, whole)
        assert not (resumed.folder / "episodes.h5.parts").exists()


@pytest.mark.parametrize("limit", [20_000, slow(200_000)], ids=["in a batch", "in the merge"])
@pytest.mark.ci
def test_a_failed_write(cli, launch, tmp_path, limit):
    whole = cli(RUNS["simulate"])
    limited = f"import resource as r, studies.cli as c; r.setrlimit(r.RLIMIT_FSIZE, [{limit}] * 2); exit(c.main())"
    process = launch(RUNS["simulate"], wait=False, command=[COMMAND[0], "-c", limited])
    error = process.communicate()[1]
    assert (process.returncode, error.count("\n")) == (1, 1)
    assert "File too large" in error
    assert len(committed_files(tmp_path / "run/episodes.h5")) == (0 if limit < 10**5 else 30)
    assert assert_begins(cli(f"{RUNS['simulate']} --out run --resume").folder, whole)


@pytest.mark.slow
def test_a_reader_disturbs_nothing(cli, launch, tmp_path):
    whole, process, seen = cli(RUNS["simulate"]), launch(RUNS["simulate"]), []
    while process.poll() is None:
        seen.append(len(episodes := mf.load(tmp_path / "run")))
        assert_identical(episodes, mf.load(whole.folder)[: len(episodes)])
    assert process.returncode == 0
    assert seen == sorted(seen)
    assert seen[0] < seen[-1]


def test_a_second_writer_is_refused_and_ctrl_c_says_how_to_resume(cli, launch, tmp_path):
    endless = "simulate --particles 1e6 --steps 50 --paths 1e5"
    process = launch(endless)
    assert "another run is writing" in cli(f"{endless} --out run --resume", status=1).err
    process.send_signal(signal.SIGINT)
    assert f"mfparticles {endless} --out run --resume" in process.communicate(timeout=30)[1]
    assert process.returncode == 130
    assert "unfinished" in cli("inspect run --verify").out


def test_ctrl_c_reaches_a_run_in_python():
    from mfparticles import models

    problem, previous = models.get("mean-variance"), signal.signal(signal.SIGALRM, signal.default_int_handler)
    mf.ParticleSimulator(problem.model, 10, 1).run(problem.policy, 0.0)
    signal.setitimer(signal.ITIMER_REAL, 0.3)
    try:
        with pytest.raises(KeyboardInterrupt):  # left alone, it would take days
            mf.ParticleSimulator(problem.model, 10**6, 10**5).run(problem.policy, 0.0, 100)
    finally:
        signal.signal(signal.SIGALRM, previous)


@pytest.mark.ci
def test_a_crash_between_the_merge_and_the_clean_up(cli, monkeypatch):
    whole = cli(RUNS["simulate"])
    with monkeypatch.context() as patch:
        patch.setattr(Stream, "_drop_parts", lambda self: os.close(-1))
        cli(f"{RUNS['simulate']} --out run", status=1)
    assert len(committed_files(whole.folder.parents[2] / "run/episodes.h5")) == 31
    assert assert_begins("run", whole)
    assert cli(f"{RUNS['simulate']} --out run --resume").summary == whole.summary


def test_a_run_that_stops_between_two_batches_resumes_after_the_last(cli, monkeypatch):
    """A kill at a random moment may come after the last batch, and then leaves nothing to resume."""

    def commit_two(stream, leg, episodes, commit=Stream.commit):
        if episodes.settings["first_path"] == 4:
            raise OSError("no space left")
        commit(stream, leg, episodes)

    line = "simulate --particles 50 --steps 4 --paths 8 --batch 2 --mirrored"
    with monkeypatch.context() as patch:
        patch.setattr(Stream, "commit", commit_two)
        cli(f"{line} --out run", status=1)
    assert len(mf.load("run")) == 4
    assert assert_begins(cli(f"{line} --out run --resume").folder, cli(line))
