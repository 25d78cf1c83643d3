"""A real Dask cluster of two processes, on loopback."""

import multiprocessing
import os
import signal
import socket
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

import mfparticles as mf
from mfparticles._compiler.machine import jit
from mfparticles._storage.stream import Stream
from tests.helpers import EXAMPLES, POLICY, START, assert_identical, banks, slow
from tests.studies import walled

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options) as cluster,
        cluster.get_client() as client,
    ):
        yield client


def run(**how):
    return mf.ParticleSimulator(banks(), 1500, 4).run(POLICY, START, 21, mirrored=True, **how)


def test_any_pool_is_an_executor():
    with ThreadPoolExecutor(2) as pool:
        assert_identical(run(executor=pool), run())


def test_a_failing_executor_is_explained(monkeypatch):
    monkeypatch.setattr("mfparticles._simulation.job.launch", lambda *arguments: __import__("absent_on_the_worker"))
    with ThreadPoolExecutor(1) as pool, pytest.raises(mf.Error, match="workers could not.*absent_on_the_worker"):
        run(executor=pool)


class Late(ThreadPoolExecutor):
    """A cluster whose workers have not all come yet. It counts its tasks, and fails each one."""

    def __init__(self, workers):
        super().__init__(1)
        self.nthreads, self.tasks = lambda: workers, 0

    def submit(self, task):
        self.tasks += 1
        return super().submit(lambda: 1 / 0)


@pytest.mark.parametrize(("workers", "particles"), [({}, 100), ({"first": 16}, 10**5)])
def test_there_are_tasks_for_workers_that_come_late(workers, particles):
    with Late(workers) as cluster, pytest.raises(mf.Error, match="ZeroDivisionError"):
        mf.ParticleSimulator(banks(), particles, 50).run(POLICY, START, 4096, executor=cluster)
    assert cluster.tasks >= 128


@pytest.mark.parametrize(
    "change",
    [
        "mfparticles.__version__ = '9'",
        "workers._digest = lambda package: 'edited'",
        "sys.modules['mfparticles._support.workers'] = None",
    ],
    ids=["another version", "other sources", "before releases were compared"],
)
def test_a_worker_on_another_release_is_refused(change):
    setup = f"import sys, mfparticles, mfparticles._support.workers as workers; {change}"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), exec, (setup, {})) as pool:
        with pytest.raises(mf.Error, match="the same release|this release"):
            run(executor=pool)
        assert pool.submit(abs, -1).result() == 1  # the worker lives on


@pytest.mark.ci
def test_workers_agree_and_compile_once(client):
    for worker in client.nthreads():
        client.submit(run, workers=[worker], pure=False).result()
    compiled = client.run(jit.compilations)
    assert_identical(run(executor=client, seed=1), run(seed=1))
    assert client.run(jit.compilations) == compiled


def test_a_workers_fault_reaches_the_user(client):
    with pytest.raises(mf.SimulationError, match="path 0 stopped"):
        run(executor=client, policy_parameters=[1, -1])


@pytest.mark.parametrize(
    "line", [slow("grid-error --grids 2 --steps 4 --paths 8"), "learn --episodes 2 --paths 32 --steps 4 --substeps 1"]
)
@pytest.mark.ci
def test_studies_of_a_users_model(cli, client, line):
    words = ["--model", EXAMPLES / "double_well.py", "--particles", 50]
    assert cli(line, *words, "--scheduler", client.scheduler.address).summary == cli(line, *words).summary


@pytest.mark.ci
def test_walls_and_a_scipy_law(client):
    simulator, arguments = mf.ParticleSimulator(walled.model, 300, 4), (walled.policy, walled.initial, 8)
    assert_identical(simulator.run(*arguments, executor=client), simulator.run(*arguments))


@pytest.mark.slow
def test_a_worker_killed_halfway(cli, client, monkeypatch):
    line = ["simulate --particles 2e5 --paths 32 --batch 8 --model", EXAMPLES / "double_well.py"]
    local, victims, commit = cli(*line), list(client.run(os.getpid).values())[:1], Stream.commit

    def commit_and_kill_soon(self, leg, episodes):
        commit(self, leg, episodes)
        if episodes.settings["first_path"] == 8:
            signal.setitimer(signal.ITIMER_REAL, 0.01)

    monkeypatch.setattr(Stream, "commit", commit_and_kill_soon)
    previous = signal.signal(signal.SIGALRM, lambda *_: os.kill(victims.pop(), signal.SIGKILL))
    try:
        spread = cli(*line, "--scheduler", client.scheduler.address)
    finally:
        signal.signal(signal.SIGALRM, previous)
    assert not victims
    assert_identical(mf.load(spread.folder), mf.load(local.folder))


@pytest.mark.ci
def test_an_unreachable_scheduler(cli, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("studies._commands.shared._PATIENCE", 0.3)
    with socket.socket() as ours:  # bound, so that nobody else has the port, but not listening
        ours.bind(("127.0.0.1", 0))
        assert "cannot reach" in cli(f"simulate --scheduler tcp://127.0.0.1:{ours.getsockname()[1]}", status=2).err
