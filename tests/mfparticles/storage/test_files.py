import json
import runpy
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mfparticles as mf
from mfparticles import models
from mfparticles._storage.hdf5.validation import explained
from mfparticles._storage.reading import Stored
from tests.helpers import POLICY, ROOT, START, assert_identical, banks


@pytest.fixture
def file(tmp_path):
    mf.ParticleSimulator(banks(), 50, 40).run(POLICY, START, 300).save(tmp_path / "run.h5")
    return tmp_path / "run.h5"


@given(st.integers(1, 40), st.integers(1, 5), st.booleans(), st.booleans(), st.integers(0, 9), st.integers(0, 2**100))
def test_round_trips(paths, steps, vector, mirrored, snapshots, seed):
    problem = (
        models.get("linear-quadratic")
        if vector
        else models.Problem(banks(), POLICY if paths % 2 else None, np.arange(7))
    )
    record = mf.Record(snapshots=snapshots, actions=snapshots > 4, features={"f": lambda t, x, mu, a, p: x})
    episodes = mf.ParticleSimulator(problem.model, 7, steps).run(
        problem.policy, problem.initial, paths, seed, mirrored=mirrored, record=record
    )
    with tempfile.TemporaryDirectory() as folder:
        episodes.save(path := Path(folder, "données à part", "run 1.h5"))
        assert_identical(mf.load(path), episodes)
        assert mf.load(path).settings == episodes.settings
        assert_identical(mf.load(path, paths=slice(paths // 2, None)), episodes[paths // 2 :])


def test_a_result_is_not_overwritten_unasked(file, monkeypatch):
    monkeypatch.setenv("HOME", str(file.parent))
    part = mf.load("~/run.h5")[:3]
    with pytest.raises(mf.StorageError, match="overwrite=True"):
        part.save(file)
    assert len(mf.load(file)) == 300
    part.save(file, overwrite=True)
    assert len(mf.load(file)) == 3


def test_plain_h5py_and_xarray(file):
    with h5py.File(file) as raw:
        np.testing.assert_array_equal(raw["mean"], mf.load(file).mean)
        assert raw["mean"].fletcher32
        assert 10 * 2**10 <= 8 * np.prod(raw["mean"].chunks) <= 2**20
        assert json.loads(raw.attrs["settings"])["parameters"]["kappa"] == 0.6
    pytest.importorskip("h5netcdf")
    with pytest.importorskip("xarray").open_dataset(file, engine="h5netcdf") as data:
        assert (data["mean"].dims, data["reward"].dims) == (("path", "time"), ("path", "interval"))
        assert float(data["time"][-1]) == 1


def test_format_version_1_opens_whole_and_its_paths_can_be_made_again():
    with Stored(ROOT / "data/format_v1.h5") as stored:
        stored.verify()
        assert stored.version == 1
    episodes, problem = mf.load(ROOT / "data/format_v1.h5"), models.get("linear-quadratic")
    with h5py.File(ROOT / "data/format_v1.h5") as raw:
        assert {name for name in raw if "CLASS" not in raw[name].attrs} == set(episodes.arrays)
    again = mf.regenerate(episodes, problem.model, problem.policy, path=2)
    np.testing.assert_allclose(again.snapshots[0, :, :4], episodes.snapshots[2], rtol=1e-5)


@pytest.mark.parametrize("version", [3, 4])
def test_a_learning_run_opens_whole_in_the_precision_that_it_was_stored_in(version):
    file = ROOT / f"data/format_v{version}.h5"
    with Stored(file) as stored, h5py.File(file, locking=False) as raw:
        stored.verify()
        assert (stored.version, list(stored.legs)) == (version, ["main", "checks"])
        assert ("policy_digest" in raw["checks"]) == (version >= 4)
        for leg, group in zip(stored.legs.values(), (raw, raw["checks"]), strict=True):
            for name, values in leg[:].arrays.items():
                np.testing.assert_array_equal(values, group[name] if values.size else values, strict=True)
        episodes = stored.leg()[:]
    assert episodes.snapshots.dtype == np.float32
    np.testing.assert_allclose(episodes.arrays["own_reward"].mean(axis=2), episodes.reward, atol=1e-6)


def test_format_version_2_opens_whole_and_its_paths_can_be_made_again():
    with Stored(ROOT / "data/format_v2.h5") as stored:
        stored.verify()
        assert stored.version == 2
    episodes, own = mf.load(ROOT / "data/format_v2.h5"), runpy.run_path(str(ROOT / "tests/studies/walled.py"))
    with h5py.File(ROOT / "data/format_v2.h5") as raw:
        assert {name for name in raw if "CLASS" not in raw[name].attrs} == set(episodes.arrays)
    again = mf.regenerate(episodes, own["model"], own["policy"], path=2)
    np.testing.assert_allclose(again.snapshots[0, :, :4], episodes.snapshots[2], rtol=1e-9)
    assert episodes.absorbed[2, -1] > 0 and episodes.action_statistics.keys() == {"mean_action", "effort"}


def replaced(make):
    def change(raw):
        del raw["mean"]
        make(raw)

    return change


def virtual(raw):
    layout = h5py.VirtualLayout((300, 41), "f8")
    layout[:] = h5py.VirtualSource("other.h5", "mean", (300, 41))
    raw.create_virtual_dataset("mean", layout)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda raw: raw.attrs.modify("format_version", 5), "newer format version 5.*upgrade"),
        (lambda raw: raw.attrs.pop("format"), "not one of mfparticles"),
        (lambda raw: raw.attrs.create("settings", "__import__('os').abort()"), "settings.*malformed"),
        (replaced(lambda raw: None), "lacks the dataset 'mean'"),
        (replaced(lambda raw: raw.update(mean=h5py.ExternalLink("other.h5", "mean"))), "external"),
        (replaced(virtual), "virtual"),
        (
            replaced(lambda raw: raw.create_dataset("mean", (300, 41), "f8", external=[("other", 0, 10**6)])),
            "external storage",
        ),
        (replaced(lambda raw: raw.create_dataset("mean", (10**9, 10**6), "f8", chunks=(10, 10))), "declares a size"),
        (replaced(lambda raw: raw.create_dataset("mean", data=np.zeros((3, 3)))), r"shape \(3, 3\)"),
        (replaced(lambda raw: raw.create_dataset("mean", data=[b"cos\nabort\n(tR."])), "not an array of numbers"),
    ],
)
def test_unfit_contents(file, change, cause):
    with h5py.File(file, "r+") as raw:
        change(raw)
    with pytest.raises(mf.StorageError, match=cause):
        mf.load(file)


def test_damaged_bytes(file):
    whole = file.read_bytes()
    with h5py.File(file) as raw:
        place = raw["mean"].id.get_chunk_info(0).byte_offset + 100
    flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
    for content, cause in [
        (whole[:-5000], "truncated"),
        (b"t,x\n", "not an HDF5"),
        (b"", "not an HDF5"),
        (flipped, "checksum"),
    ]:
        file.write_bytes(content)
        with pytest.raises(mf.StorageError, match=cause):
            mf.load(file)
    with pytest.raises(mf.StorageError, match="there is no file"):
        mf.load(file.with_name("other.h5"))


def test_a_flipped_bit_is_an_error_or_harmless(tmp_path):
    episodes, path = mf.ParticleSimulator(banks(), 5, 3).run(POLICY, START, 4), tmp_path / "run.h5"
    episodes.save(path)
    whole, refused = path.read_bytes(), 0
    for place in np.random.default_rng(0).integers(len(whole), size=150):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            loaded = mf.load(path)
        except mf.StorageError:
            refused += 1
        else:
            assert_identical(loaded, episodes)
            assert loaded.settings == episodes.settings
    assert refused


def test_to_xarray_equals_the_file(tmp_path):
    xarray = pytest.importorskip("xarray")
    pytest.importorskip("h5netcdf")
    problem = models.get("linear-quadratic")
    record = mf.Record(snapshots=3, actions=True, shocks=True, features={"xx": lambda t, x, mu, a, p: np.outer(x, x)})
    simulator = mf.ParticleSimulator(problem.model, 5, 4)
    episodes = simulator.run(problem.policy, np.ones((5, 2)), 3, mirrored=True, record=record, first_path=7)
    episodes.save(tmp_path / "run.h5")
    data = episodes.to_xarray()
    with xarray.open_dataset(tmp_path / "run.h5", engine="h5netcdf") as stored:
        xarray.testing.assert_equal(data, stored.load())
    assert data["mirror_covariance"].dims == ("path", "interval", "state", "state_2")
    assert data["path"].values.tolist() == [7, 8, 9]


def test_a_batch_that_vanishes_as_it_is_opened_is_not_called_corrupt(tmp_path):
    """A reader looks again after a FileNotFoundError."""
    with pytest.raises(FileNotFoundError), explained(tmp_path / "merged.h5"):
        raise OSError("Unable to synchronously open file (can't retrieve stat info for file)")
