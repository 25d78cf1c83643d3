"""A checkpoint of another run, or one that is damaged or edited, gives a StorageError and is left as it is."""

import io
import json
import zipfile

import numpy as np
import pytest

import mfparticles as mf
from tests.helpers import ROOT
from tests.mfparticles.solving.test_solve import LINEAR, START, pulled, solved

RELEASED = ROOT / "data/free_policy_v2/checkpoint.npz"  # it has no checksum
FREE = mf.FreePolicy(pulled(), START)


def edited(source, target, place, value):
    """`place` is an array's name, or the keys that lead to an entry of the JSON."""
    arrays = dict(np.load(source))
    if isinstance(place, str):
        arrays[place] = value
    else:
        holder = content = json.loads(arrays["text"].tobytes())
        for key in place[:-1]:
            holder = holder[key]
        holder[place[-1]] = value
        arrays["text"] = np.frombuffer(json.dumps(content).encode(), np.uint8)
    np.savez(target, **arrays)
    return target


def assert_refused(file, match="damaged"):
    before = file.read_bytes()
    with pytest.raises(mf.StorageError, match=match):
        solved(pulled(), FREE, checkpoint=file)
    assert file.read_bytes() == before


EDITS = [
    *((("state", "sample", i), value) for i in range(4) for value in (10**12, -1, 0.5, "many", None)),
    *((("state", name), value) for name in ("spent", "last", "claimed", "idle_checks") for value in ("x", np.nan)),
    *((("state", name), value) for name in ("history", "limits", "best", "verdict", "policy") for value in ([], 3)),
    (("state", "sample", 2), 80_000_000),
    (("state", "aim"), "done"),
    (("state", "aim"), "rest"),
    (("state", "history", 0, 0), [1]),
    (("state", "policy", "policy_parameters"), [0.0]),
    (("state", "policy", "free_policy", "size"), 10**9),
    (("state", "policy", "free_policy", "action"), [1]),
    (("state",), None),
    (("run",), []),
    (("version",), np.inf),
    (("version",), 0),
    ("moves", np.ones((4, 3))),
    ("falls", np.zeros((4, 444))),
    ("length", np.nan),
    ("length", np.array([None])),
]


def test_an_impossible_state_is_refused(tmp_path):
    for place, value in EDITS:
        assert_refused(edited(RELEASED, tmp_path / "state.npz", place, value))
    assert_refused(edited(RELEASED, tmp_path / "state.npz", ("run",), {}), "another run")


def test_a_header_that_asks_for_terabytes_is_refused(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    with zipfile.ZipFile(RELEASED) as source, zipfile.ZipFile(tmp_path / "state.npz", "w") as target:
        for name in source.namelist():
            target.writestr(name, header.getvalue() if name == "moves.npy" else source.read(name))
    assert_refused(tmp_path / "state.npz")


def test_a_file_that_is_cut_or_overwritten_is_refused(tmp_path):
    whole, file = RELEASED.read_bytes(), tmp_path / "state.npz"
    for place in np.linspace(0, len(whole) - 40, 12).astype(int):
        for damaged in (whole[:place], whole[:place] + b"\xff" * 40 + whole[place + 40 :]):
            file.write_bytes(damaged)
            assert_refused(file)


def test_a_plausible_edit_fails_the_checksum(tmp_path):
    file = tmp_path / "state.npz"
    solved(pulled(), LINEAR, effort=1e-6, checkpoint=file)
    for place, value in ((("state", "best", 0, "policy_parameters", 0), 0.25), ("length", 0.125), (("version",), 1)):
        with pytest.raises(mf.StorageError, match="checksum"):
            solved(pulled(), LINEAR, checkpoint=edited(file, tmp_path / "edited.npz", place, value))


@pytest.mark.slow
def test_options_for_interactions_are_part_of_the_run(tmp_path):
    model = pulled(drift=lambda t, x, mu, a, p: a + mu.pull, interactions={"pull": lambda x, y, p: y - x})

    def solve(**options):
        simulator = mf.ParticleSimulator(model, 1, 1, **options)
        return solved(simulator, LINEAR, effort=1e-6, particles=16, checkpoint=tmp_path / "state.npz")

    first = solve()
    for option, value in {"interaction_batch": 4, "interaction_error": 1e-3}.items():
        with pytest.raises(mf.StorageError, match=f"differs in its {option}"):
            solve(**{option: value})
    assert solve().value == first.value
