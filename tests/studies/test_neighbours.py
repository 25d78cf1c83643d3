"""A model file imports the files and folders beside it, and workers that have none of them run it."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pytest
from scipy import special

import studies

pytestmark = pytest.mark.usefixtures("no_figures")
SIMULATE = "simulate --particles 4 --paths 2 --steps 1 --model"


def model_file(folder, imports, value, files=None):
    """Its value is the expression `value` at x = 3."""
    model = f"{imports}\nimport mfparticles as mf\nmodel = mf.Model(terminal_reward=lambda x, mu, p: {value})\n"
    for name, text in {**(files or {}), "model.py": f"{model}policy, initial = None, 3.0\n"}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder / "model.py"


@pytest.mark.parametrize("package", ["studies", "learners", "mine"])
@pytest.mark.parametrize("line", ["from {}.rates import RATE", "from {} import rates; RATE = rates.RATE"])
def test_each_model_file_gets_its_own_folder(cli, tmp_path, package, line):
    for rate in (2, 5):
        files = {f"{package}/rates.py": f"RATE = {rate}", f"{package}/__init__.py": ""}
        file = model_file(tmp_path / str(rate), line.format(package), "RATE * x", files)
        assert cli(SIMULATE, file).summary["value"] == 3 * rate


def test_a_model_file_within_the_users_studies(cli, tmp_path):
    file = model_file(tmp_path / "studies", "from studies.rates import RATE", "RATE * x", {"rates.py": "RATE = 4"})
    assert cli(SIMULATE, file).summary["value"] == 12


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("from studies.simulate import RATE", "simulate"),
        ("from studies import simulate", "simulate"),
        ("import indirect", "simulate"),
        ("from studies import RATE", "__init__.py"),
    ],
)
def test_a_clash_of_names_is_explained(cli, tmp_path, line, name):
    files = dict.fromkeys(["studies/simulate.py", "studies/__init__.py"], "RATE = 2")
    file = model_file(tmp_path, line, "x", files | {"indirect.py": "from studies.simulate import RATE"})
    message = cli(SIMULATE, file, status=2).err
    assert f"{name} cannot be imported" in message
    assert "rename your folder" in message


HELPERS = """
import numba
import constants

@numba.njit
def halved(x):
    while x > 1:
        x *= constants.SHARE
    return x
"""


@pytest.mark.ci
def test_a_worker_needs_none_of_the_users_files(tmp_path):
    imports = "from scipy.special import j0\nfrom beside import halved"
    file = model_file(tmp_path, imports, "j0(x) + halved(x)", {"beside.py": HELPERS, "constants.py": "SHARE = 0.5"})
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(abs, 0).result()  # it starts before the folder is on the path
        report = studies.simulate.study(file, particles=4, paths=2, steps=1, scheduler=pool)
    assert report.summary["value"] == pytest.approx(special.j0(3.0) + 0.75)
