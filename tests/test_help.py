"""Every public name's help() says what it is, explains each argument, and has an example that runs."""

import doctest
import importlib
import importlib.util
import inspect
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

import learners
import mfparticles as mf
import studies
from mfparticles import models
from tests.helpers import slow_but

STUDIES = [name for name in dir(studies) if name[0] != "_" and hasattr(getattr(studies, name), "study")]
NAMES = {"mf": mf, "np": np, "learners": learners, "models": models, "studies": studies}
NEEDS = {"to_xarray": "xarray", "NeuralCritic": "optax"}
MODULES = [mf, models, learners, studies, studies.cli, *(getattr(studies, name) for name in STUDIES)]
if importlib.util.find_spec("gymnasium"):
    MODULES.append(gym := importlib.import_module("mfparticles.gym"))
    NAMES["PlannerEnv"] = gym.PlannerEnv
PUBLIC = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__ if callable(getattr(m, name))}
MEMBERS = {
    f"{name}.{key}": getattr(kind, key)
    for name, kind in PUBLIC.items()
    if inspect.isclass(kind)
    for key, member in vars(kind).items()
    if key[0] != "_" and (inspect.isfunction(member) or isinstance(member, property | classmethod))
}
EVERYTHING = PUBLIC | MEMBERS
WITH_EXAMPLES = [name for name, item in EVERYTHING.items() if name in PUBLIC or ">>>" in (item.__doc__ or "")]
QUICK = [name for name in WITH_EXAMPLES if name.startswith("mfparticles.")]


def arguments(item):
    try:
        return [name for name in inspect.signature(item).parameters if name not in ("self", "args") and name[0] != "_"]
    except (TypeError, ValueError):  # a property, or an error that takes any arguments
        return []


def test_all_studies_are_here():
    assert len(STUDIES) == len(studies.cli.COMMANDS)


@pytest.mark.parametrize("name", EVERYTHING)
def test_it_explains_each_argument(name):
    """On a line that starts with the argument's name, or in a sentence that quotes it."""
    meaning = (EVERYTHING[name].__doc__ or "").partition(">>>")[0]
    assert meaning.strip()
    explained = re.findall(r"\w+", " ".join(re.findall(r"^ *[\w, ]+:|`\w+`", meaning, re.M)))
    assert [argument for argument in arguments(EVERYTHING[name]) if argument not in explained] == []


@pytest.mark.parametrize("name", slow_but(WITH_EXAMPLES, *QUICK, mark=pytest.mark.ci))
def test_its_example_runs(name, tmp_path, monkeypatch):
    if needed := NEEDS.get(name.rpartition(".")[2]):
        pytest.importorskip(needed)
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(EVERYTHING[name].__doc__, dict(NAMES), name, None, 0)
    assert example.examples
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert not doctest.DocTestRunner(optionflags=flags).run(example).failed
    plt.close("all")
