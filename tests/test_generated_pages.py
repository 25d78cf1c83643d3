"""The Python reference and the gallery are written by scripts, and must not fall behind their sources."""

import runpy

import pytest

from mfparticles import models
from tests.helpers import EXAMPLES, ROOT, python


def script(name):
    return runpy.run_path(str(ROOT / "docs" / "_scripts" / f"{name}.py"))


def test_the_python_reference_is_that_of_the_docstrings():
    """It is made in another process, since tests that remove and restore a method change the order of the methods."""
    pytest.importorskip("gymnasium")
    code = "import runpy; api = runpy.run_path('docs/_scripts/api.py')\n"
    code += "print(api['page']() == api['PAGE'].read_text('utf-8'))"
    assert python(code, cwd=ROOT).strip() == "True", "run: python docs/_scripts/api.py"


def test_arguments_become_a_list_and_examples_a_block():
    docstring = "Add a * b.\n\nx, y: two numbers,\n    both real.\nz: `a*b`.\n\n>>> 1\n1"
    expected = "Add a \\* b.\n\n- `x`, `y`: two numbers,\n  both real.\n- `z`: `a*b`.\n\n```pycon\n>>> 1\n1\n```"
    assert script("api")["markdown"](docstring) == expected


def test_the_gallery_shows_every_example_as_it_is():
    gallery = script("gallery")
    assert set(gallery["EXAMPLES"]) == {file.stem for file in EXAMPLES.glob("*.py")}
    page = gallery["PAGE"].read_text(encoding="utf-8")
    stale = [name for name in gallery["EXAMPLES"] if gallery["statement"](name) not in page]
    assert stale == [], "run: python docs/_scripts/gallery.py"


@pytest.mark.parametrize("name", models.NAMES)
def test_an_example_states_the_value_of_its_built_in_model(name):
    gallery, truth = script("gallery"), models.get(name).truth
    stated = gallery["known_value"](gallery["source_of"](name.replace("-", "_"))[0])
    assert float(stated) == pytest.approx(truth.value(truth.policy_parameters), abs=5e-6)
