"""File systems that are full, have no locks or cannot sync, by mocks; and files that another program holds."""

import errno
import os
import signal
import socket
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mfparticles as mf
from mfparticles._storage.hdf5.sink import Sink
from mfparticles._storage.lock import Lock
from tests.helpers import POLICY, START, assert_identical, banks

pytestmark = pytest.mark.usefixtures("no_figures")
RUN = "simulate --particles 20 --steps 10 --paths 12 --batch 4 --out run"


@pytest.fixture(scope="module")
def episodes():
    return mf.ParticleSimulator(banks(), 10, 40).run(POLICY, START, 2000)


def failing(number):
    def fail(*arguments):
        raise OSError(number, os.strerror(number))

    return fail


def quota(patch, room, then=failing(errno.EDQUOT)):  # noqa: B008
    """Writes go through until `room` bytes are used. A quota does not show in the free space, nor in a truncate."""
    usual, left = Sink._write_some, [room]

    def write(self, data):
        if left[0] <= 0:
            then()
            left[0] = 10**9
        left[0] -= (count := usual(self, data[: left[0]]))
        return count

    patch.setattr(Sink, "_write_some", write)


@pytest.mark.parametrize("room", [0, 100, 5000, 10**5, 10**6, -1])
def test_an_exceeded_quota_loses_nothing(episodes, tmp_path, monkeypatch, room):
    episodes.save(path := tmp_path / "run.h5")
    with monkeypatch.context() as patch, pytest.raises(mf.StorageError, match="quota exceeded"):
        quota(patch, room if room >= 0 else path.stat().st_size - 20_000)
        episodes.save(path, overwrite=True)
    assert os.listdir(tmp_path) == ["run.h5"]
    assert_identical(mf.load(path), episodes)


def test_a_run_goes_on_after_its_quota_is_raised(cli, monkeypatch, tmp_path):
    whole = cli(RUN.replace("out run", "out whole"))
    with monkeypatch.context() as patch:
        quota(patch, 20_000)
        assert "quota exceeded" in cli(RUN, status=1).err
    assert 0 < len(mf.load(tmp_path / "run")) < 12
    assert cli(RUN, "--resume").summary == whole.summary


def test_ctrl_c_waits_for_hdf5(episodes, tmp_path, monkeypatch):
    quota(monkeypatch, 10**5, lambda: signal.raise_signal(signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            episodes.save(tmp_path / "run.h5")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_locks_there_is_still_one_writer(cli, tmp_path, monkeypatch, number):
    monkeypatch.setattr("fcntl.flock", failing(number))
    held = Lock(tmp_path / "run/episodes.h5")
    assert "another run is writing" in cli(RUN, status=1).err
    held.release()
    assert sorted(os.listdir(cli(RUN).folder)) == ["episodes.h5", "summary.json"]


def test_without_locks_the_claim_of_an_ended_process_lapses(tmp_path, monkeypatch):
    monkeypatch.setattr("fcntl.flock", failing(errno.ENOSYS))
    monkeypatch.setattr(socket, "gethostname", lambda: "here")
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        (tmp_path / f".run.lock.here.{ended.pid}.0").touch()
    Lock(tmp_path / "run").release()
    assert not os.listdir(tmp_path)
    (tmp_path / f".run.lock.there.{ended.pid}.0").touch()
    with pytest.raises(mf.StorageError, match=f"if process {ended.pid} on there has ended, remove"):
        Lock(tmp_path / "run")


def test_a_folder_that_cannot_be_synced(episodes, tmp_path, monkeypatch):
    def fsync(number):
        return lambda descriptor: failing(number)() if stat.S_ISDIR(os.fstat(descriptor).st_mode) else None

    monkeypatch.setattr(os, "fsync", fsync(errno.EINVAL))
    episodes[:3].save(tmp_path / "run.h5")
    assert len(mf.load(tmp_path / "run.h5")) == 3
    monkeypatch.setattr(os, "fsync", fsync(errno.EIO))
    with pytest.raises(mf.StorageError, match="Input/output error"):
        episodes[:3].save(tmp_path / "other.h5")


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_another_process_holds_open(episodes, tmp_path, mode):
    episodes[:3].save(path := tmp_path / "run.h5")
    code = f"import h5py; file = h5py.File({str(path)!r}, {mode!r}); print(flush=True); input(); file.close()"
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        try:
            found = len(mf.load(path))
        except mf.StorageError as error:
            found = str(error)
        holder.communicate(b"\n")
    assert found == 3 if mode == "r" else "held open for writing by another program" in found
    assert len(mf.load(path)) == 3


@pytest.mark.parametrize("rows", [10, 1000, 20_000])
def test_a_changed_digit_in_an_attribute_of_any_length(tmp_path, rows):
    model = mf.Model(parameters={"table": np.full(rows, 0.125), "last": 0.987654321})
    mf.ParticleSimulator(model, 2, 1).run(None, 0.0).save(path := tmp_path / "run.h5")
    assert len(mf.load(path).settings["parameters"]["table"]) == rows
    path.write_bytes(path.read_bytes().replace(b"0.987654321", b"0.887654321"))
    with pytest.raises(mf.StorageError, match="corrupt"):
        mf.load(path)


def test_a_batch_that_is_merged_away_as_it_is_opened(episodes, tmp_path, monkeypatch):
    final, batch, usual = tmp_path / "episodes.h5", tmp_path / "episodes.h5.parts/00000000.h5", Path.stat
    batch.parent.mkdir()
    episodes[:4].save(batch)

    def merging(path, **how):
        found = usual(path, **how)
        if path == batch:
            batch.rename(final)
        return found

    monkeypatch.setattr(Path, "stat", merging)
    assert_identical(mf.load(tmp_path), episodes[:4])
    assert os.path.exists(final)


def test_a_pipe_is_refused_before_it_can_block(tmp_path):
    os.mkfifo(tmp_path / "episodes.h5")
    with pytest.raises(mf.StorageError, match="not a regular file"):
        mf.load(tmp_path)
