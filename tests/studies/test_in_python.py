"""Studies called from Python, on objects. They give what the commands give, and write nothing unless asked."""

import dataclasses
import inspect
import json
import runpy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib.figure import Figure

import mfparticles as mf
import studies
from learners import Diverged, ParametricCritic, PolynomialCritic, Rates, Settings
from mfparticles import models
from studies._commands.front import STUDIES
from studies.cli import COMMANDS, parser_for
from tests.helpers import EXAMPLES, POLICY, START, assert_identical, banks

pytestmark = pytest.mark.usefixtures("no_figures")
FIRST = models.get("mean-variance")
BEST, STARTING = ((FIRST.model, policy, FIRST.initial) for policy in (FIRST.best_policy, FIRST.policy))
GRID = {"particles": 64, "paths": 40, "grids": [2, 4], "steps": 8}
CALLS = {
    "grid-error": (BEST, GRID | {"seed": 3}),
    "simulate": (BEST, {"particles": 50, "paths": 4, "mirrored": True}),
    "learn": (STARTING, {"particles": 50, "steps": 5, "episodes": 8}),
    "particle-error": (BEST, {"particles": [10, 100], "paths": 4}),
    "parameter-error": (STARTING, {"paths": 200, "grids": [4, 8]}),
    "paper-figures": (STARTING, {"seeds": 1, "episodes": 2, "algorithms": ["1"], "threads": 1}),
    "direct-search": (STARTING, {"particles": 20, "paths": 2, "evaluations": 6, "episodes": 2, "steps": 4}),
    "inner-iterations": ((models.get("linear-quadratic").model,), {"outer_iterations": 3}),
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def words(keywords):
    for name, value in keywords.items():
        yield f"--{name}"
        if value is not True:
            yield ",".join(map(str, np.ravel(value)))


@pytest.mark.parametrize("command", CALLS)
@pytest.mark.ci
def test_objects_give_what_the_command_gives(cli, tmp_path, capsys, command):
    objects, keywords = CALLS[command]
    report = getattr(studies, command.replace("-", "_")).study(*objects, **keywords)
    assert not list(tmp_path.iterdir())
    assert capsys.readouterr().out == ""
    done = cli(command, "--model", objects[0].name, *words(keywords))
    for summary in (report.summary, done.summary):
        summary.get("settings", {}).pop("changes", None)  # an object names all its parameters
    assert report.summary == done.summary
    assert done.out.startswith(f"{report}\n\nin ")


@pytest.mark.parametrize("command", COMMANDS)
def test_the_keywords_are_the_commands_options(command):
    flags = {action.dest for action in parser_for(command)._actions} - {"help"}
    keywords = set(inspect.signature(STUDIES[command].options).parameters)
    assert flags <= keywords <= flags | {"policy", "initial"}


def test_a_users_objects_against_their_file(cli):
    own = runpy.run_path(EXAMPLES / "double_well.py")
    model = dataclasses.replace(own["model"], name="double_well")
    report = studies.grid_error.study(model, own["policy"], own["initial"], **GRID, set={"kappa": 0.2})
    done = cli("grid-error --set kappa=0.2 --model", EXAMPLES / "double_well.py", *words(GRID))
    assert report.summary == done.summary
    axes = Figure().subplots(1, 2)
    assert report.plot(axes)[1] is axes[1]
    assert all(ax.has_data() for ax in axes)


@pytest.mark.parametrize(
    "changed",
    [
        (dataclasses.replace(FIRST.model, drift=lambda t, x, mu, a, p: 2 * a * p.b), *BEST[1:]),
        (FIRST.model.with_parameters(horizon=2), *BEST[1:]),  # the policy still has the old horizon
        (FIRST.model, POLICY, FIRST.initial),
        (*BEST[:2], mf.Normal(1, 2)),
    ],
)
def test_an_altered_built_in_model_does_not_get_its_truth(changed):
    summary = studies.grid_error.study(*changed, **GRID).summary
    assert summary["critic"] == "fitted"
    assert "exact" not in summary["value_gap"]


@pytest.mark.ci
def test_a_saved_report_is_the_commands_folder(cli):
    report = studies.grid_error.study(*BEST, **GRID)
    folder, done = report.save("saved"), cli("grid-error", *words(GRID))
    assert (folder / "summary.json").read_text() == (done.folder / "summary.json").read_text()
    assert_identical(mf.load(folder, leg="measure_4"), mf.load(done.folder, leg="measure_4"))
    assert studies.grid_error.study(replay=folder).summary == report.summary
    other = studies.grid_error.study(*BEST, **GRID, seed=1, out="other")
    with pytest.raises(mf.StorageError, match="overwrite=True"):
        other.save(folder)
    for target in (folder, "other"):
        assert mf.load(other.save(target, overwrite=True)).settings["seed"] == 1


def test_learning_with_objects_and_replaying_it():
    how = {"critic": PolynomialCritic(degree=2), "settings": Settings(episodes=2, test_policies=64)}
    report = studies.learn.study(banks(), POLICY, START, particles=50, steps=5, substeps=1, **how)
    folder = report.save("learnt")
    stored = json.loads((folder / "policy.json").read_text())["policy_parameters"]
    again = studies.replay.study(folder, banks(), POLICY.with_parameters([9, 9]), **how)
    assert stored == report.policy.parameters.tolist() == again.policy.parameters.tolist()
    with pytest.raises(mf.InputError, match="give its model and its policy"):
        studies.replay.study(folder)


def test_a_policy_file_serves_a_built_in_model_given_as_objects(tmp_path):
    (tmp_path / "policy.json").write_text(json.dumps({"policy_parameters": [1, 0, 0.5, -1]}))
    report = studies.simulate.study(FIRST.model, "policy.json", FIRST.initial, particles=10, paths=2)
    assert report.episodes().policy_parameters.tolist() == [[1, 0, 0.5, -1]] * 2


def test_a_diverged_run_is_raised_and_still_written():
    forms, wild = FIRST.forms, Rates(lambda n: 2.0, lambda n: 2.0, lambda n, step: 2.0)
    critic = ParametricCritic(value=forms.value, q=forms.q, theta=forms.theta, psi=forms.psi)
    with pytest.raises(Diverged):
        studies.learn.study(*STARTING, critic=critic, settings=Settings(rates=wild, box=forms.box), steps=5, out="wild")
    assert len(mf.load("wild"))


def test_a_pool_in_place_of_an_address():
    with ThreadPoolExecutor(2) as pool:
        found = studies.simulate.study(*BEST, particles=20, paths=9, scheduler=pool)
    assert_identical(found.episodes(), mf.ParticleSimulator(FIRST.model, 20, 50).run(*BEST[1:], 9))


@pytest.mark.parametrize(
    ("objects", "keywords", "message"),
    [
        (BEST, {"partcles": 5}, "did you mean 'particles'"),
        (BEST, {"paths": 0}, "paths must be a whole number"),
        (BEST, {"grids": []}, "grids must be a whole number"),
        (BEST, {"grids": [2, 2.5]}, "grids must be a whole number"),
        (BEST, {"set": {"sigmao": 1}}, "did you mean 'sigma_o'"),
        (BEST, {"resume": True}, "out="),
        (BEST, {"scheduler": 4}, "scheduler must be"),
        (BEST, {"out": 4}, "out must be"),
        ((FIRST,), {}, "model must be a Model"),
        ((banks(), START, POLICY), {}, "policy must be"),
        ((banks(), POLICY), {}, "where the particles start"),
        ((banks(), None, START), {}, "no policy"),
    ],
)
def test_bad_input_is_named(objects, keywords, message):
    with pytest.raises(mf.InputError, match=message):
        studies.grid_error.study(*objects, **keywords)
