"""The names that a model gives to the coordinates of its state."""

import json

import h5py
import numpy as np
import pytest

import mfparticles as mf


def run(**names):
    model = mf.Model(dimension=2, drift=lambda t, x, mu, a, p: [1.0, -2.0], **names)
    return mf.ParticleSimulator(model, 4, 2).run(None, [0.0, 0.0])


def test_names_label_a_figure_and_choose_its_coordinate_after_storing(tmp_path):
    run(coordinates=("wealth", "income")).save(tmp_path / "run.h5")
    ax = mf.load(tmp_path / "run.h5").plot(coordinate="income")
    assert ax.get_ylabel() == "income"
    assert ax.lines[0].get_ydata().tolist() == [0, -1, -2]
    with pytest.raises(mf.InputError, match="did you mean 'wealth'"):
        mf.load(tmp_path / "run.h5").plot(ax, coordinate="welth")


def test_names_label_the_figure_of_a_free_policy():
    model = mf.Model(dimension=2, coordinates=("wealth", "income"), drift=lambda t, x, mu, a, p: [a, 0])
    policy = mf.FreePolicy(model, mf.Normal([0, 5], np.eye(2)))
    ax = policy.with_parameters(policy.parameters + 1).plot(coordinate="income")
    assert ax.get_xlabel() == "income"
    assert ax.lines[0].get_xdata().mean() == pytest.approx(5, abs=0.5)


def test_names_label_the_axes_of_xarray():
    pytest.importorskip("xarray")
    data = run(coordinates=["wealth", "income"]).to_xarray()
    assert data["mean"].sel(state="income", time=1.0).item() == -2
    assert data["covariance"].sel(state="income", state_2="wealth").shape == (1, 3)


def test_a_message_about_the_boundary_names_the_coordinate():
    with pytest.raises(mf.InputError, match="lower boundary of income at 1"):
        run(coordinates=("wealth", "income"), boundary=mf.Reflect([None, 1.0], None))


def test_names_change_nothing_else():
    named, plain = run(coordinates=("wealth", "income")), run()
    assert named.settings == plain.settings | {"coordinates": ["wealth", "income"]}
    assert np.array_equal(named.mean, plain.mean)
    assert mf.Model(coordinates="wealth").with_parameters(horizon=2).coordinates == ("wealth",)


@pytest.mark.parametrize(
    ("names", "cause"), [("xy", "1 names"), (("x", "x"), "repeats"), ((0, 1), "tuple of names"), ({"x", "y"}, "tuple")]
)
def test_bad_names_are_refused(names, cause):
    with pytest.raises(mf.InputError, match=cause):
        mf.Model(dimension=2, coordinates=names)


def test_a_file_with_too_few_names_is_refused(tmp_path):
    run(coordinates=("wealth", "income")).save(tmp_path / "run.h5")
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        file.attrs["settings"] = json.dumps(json.loads(file.attrs["settings"]) | {"coordinates": ["wealth"]})
    with pytest.raises(mf.StorageError, match="coordinates"):
        mf.load(tmp_path / "run.h5")
