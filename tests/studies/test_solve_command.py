import json

import numpy as np
import pytest
from matplotlib.figure import Figure

import mfparticles as mf
import studies
from tests.helpers import EXAMPLES

pytestmark = pytest.mark.usefixtures("no_figures")
NO_POLICY = """
import mfparticles as mf

model = mf.Model(
    drift=lambda t, x, mu, a, p: a,
    volatility=lambda t, x, mu, a, p: 0.5,
    reward=lambda t, x, mu, a, p: -(a**2) / 2,
    terminal_reward=lambda x, mu, p: -(x**2) / 2,
)
initial = mf.Normal(0, 1)
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "pulled.py").write_text(NO_POLICY)
    return tmp_path / "pulled.py"


def test_a_file_with_no_policy_gets_a_free_one_that_other_commands_take(cli, file):
    done = cli("solve --tolerance 0.003 --model", file)
    np.testing.assert_allclose(mf.load_policy(done.folder)(0.5, [-1, 1]), [2 / 3, -2 / 3], atol=0.05)
    assert "The optimum is local" in done.out
    assert all(ax.has_data() for ax in studies.solve.plot(done.summary, Figure().subplots(1, 3)))
    again = cli(f"simulate --paths 16 --steps {done.summary['steps']} --model", file, "--policy", done.folder).summary
    errors = np.hypot(again["standard_error"], done.summary["standard_error"])
    assert abs(again["value"] - done.summary["value"]) < 4 * errors < done.summary["gain"]["estimate"] / 4


def test_a_free_policy_keeps_the_bounds_of_the_policy_that_it_replaces(cli, file):
    """Without the bound, the best action at x = 2 would be -4/3."""
    file.write_text(NO_POLICY + "policy = mf.GaussianPolicy(mean=lambda *_: 0, variance=lambda *_: 1, low=-0.25)\n")
    done = cli("solve --free --tolerance 0.01 --model", file)
    assert -0.25 <= mf.load_policy(done.folder)(0.5, 2.0) < -0.23
    assert "Its actions lie between -0.25 and inf." in done.out


def test_the_files_action_bounds_hold(cli, file):
    file.write_text(NO_POLICY + "action_bounds = (-0.25, None)\n")
    actions = mf.load_policy(cli("solve --tolerance 0.01 --model", file).folder)(0.5, np.linspace(-2, 2, 41))
    assert -0.25 <= actions.min() < -0.23
    assert actions.max() > 1


def test_a_family_is_kept_and_its_limit_is_said(cli):
    done = cli("solve --model mean-variance --simulator moment --effort 0.01")
    stored = json.loads((done.folder / "policy.json").read_text())
    assert sorted(stored) == ["model", "policy_parameters"]
    assert "--free" in done.out


@pytest.mark.ci
def test_it_is_resumed_with_more_effort(cli, file):
    short = cli("solve --tolerance 0.0003 --effort 1e-6 --out run --model", file)
    assert "--resume --effort 2e-06" in short.out
    before = (short.folder / "policy.json").read_text()
    assert "--overwrite" in cli("solve --out run --model", file, status="fails").err
    assert "seed" in cli("solve --out run --resume --seed 1 --model", file, status="fails").err
    assert (short.folder / "policy.json").read_text() == before
    assert cli("solve --tolerance 0.0003 --out run --resume --model", file).summary["converged"]


@pytest.mark.parametrize("name", ["bounded_confidence", "contagion"])
def test_a_biased_gradient_is_refused_and_nothing_is_written(cli, tmp_path, name):
    assert "`learn`" in cli("solve --free --model", EXAMPLES / f"{name}.py", status="fails").err
    assert not [each for each in tmp_path.rglob("*") if each.is_file()]
