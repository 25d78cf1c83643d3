"""A run is resumed only under the model and the options that began it."""

import dataclasses

import pytest

import mfparticles as mf
import studies
from mfparticles import models
from mfparticles._simulation import description as _description
from mfparticles._storage.options import ADDED_LATER
from tests.helpers import POLICY, START, assert_identical, banks

pytestmark = pytest.mark.usefixtures("no_figures")
MODEL = """
import numba
import mfparticles as mf

COEFFICIENTS = ({gain}, 0.5)

@numba.njit
def halved(x):
    while abs(x) > 1:
        x *= COEFFICIENTS[1]
    return COEFFICIENTS[0] * x

model = mf.Model(drift=lambda t, x, mu, a, p: halved(x) + a, reward=lambda t, x, mu, a, p: -a * a - x * x)
policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: phi[0], variance=lambda *_: 0.1, parameters=[0.0])
initial = mf.Normal(1, 0.5)
"""
SIMULATE = "simulate --paths 2"
OTHERS = ["learn --episodes 1 --test-policies 16 --substeps 1", "grid-error --grids 2 --paths 8"]
PULLED = banks(drift=lambda t, x, mu, a, p: mu.pull + a, interactions={"pull": lambda x, y, p: y - x})


def as_released(monkeypatch):
    """Makes runs describe themselves as commit 65ef1bb did, at a small population."""

    def describe(*arguments):
        described = _description.describe(*arguments)
        return {name: value for name, value in described.items() if name not in ADDED_LATER}

    monkeypatch.setattr("mfparticles._simulation.inspector.describe", describe)


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize("line", [SIMULATE, *(pytest.param(line, marks=pytest.mark.slow) for line in OTHERS)])
@pytest.mark.ci
def test_an_edited_helper_is_refused(cli, tmp_path, monkeypatch, line, released):
    line += " --model model.py --particles 16 --steps 4 --out run"
    (tmp_path / "model.py").write_text(MODEL.format(gain=-1.0))
    with monkeypatch.context() as patch:
        if released:
            as_released(patch)
        before = mf.load(cli(line).folder)
    (tmp_path / "model.py").write_text(MODEL.format(gain=-1.5))
    assert "helpers" in cli(line, "--resume", status=1).err
    (tmp_path / "model.py").write_text("# A comment is no edit.\n" + MODEL.format(gain=-1.0))
    assert_identical(mf.load(cli(line, "--resume").folder), before)


@pytest.mark.parametrize("released", [False, True])
def test_options_for_interactions_count_at_any_size(tmp_path, monkeypatch, released):
    def simulate(**options):
        return studies.simulate.study(PULLED, POLICY, START, particles=8, steps=2, paths=2, out=tmp_path, **options)

    with monkeypatch.context() as patch:
        if released:
            as_released(patch)
        simulate()
    for option, value in {"interaction_batch": 2, "interaction_error": 1e-3}.items():
        with pytest.raises(mf.StorageError, match=f"{option} was"):
            simulate(resume=True, **{option: value})
    simulate(resume=True)


def test_another_kind_of_the_policys_noise_is_refused(tmp_path):
    def simulate(noise, **options):
        policy = mf.Policy(sample=lambda t, x, mu, phi, z: z, entropy=lambda *_: 0.0, noise=noise)
        return studies.simulate.study(banks(), policy, START, particles=8, steps=2, paths=2, out=tmp_path, **options)

    simulate("normal")
    with pytest.raises(mf.StorageError, match="policy_noise was 'normal'"):
        simulate("uniform", resume=True)


def test_an_edit_of_the_moment_step_for_the_relaxed_dynamics_is_refused(tmp_path):
    problem = models.get("mean-variance")

    def simulate(gain, **options):
        steps = {"first": problem.model.moments["euler"], "euler": lambda t, mu, *_: (gain * mu.mean, mu.variance)}
        model = dataclasses.replace(problem.model, moments=steps, name="own")
        options |= {"simulator": "moment", "relaxed": True, "steps": 2, "paths": 2, "out": tmp_path}
        return studies.simulate.study(model, problem.policy, problem.initial, **options)

    simulate(2.0)
    with pytest.raises(mf.StorageError, match="euler was"):
        simulate(3.0, resume=True)
