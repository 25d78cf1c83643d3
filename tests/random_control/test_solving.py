"""`solve` on random problems. `python -m tests.random_control.sweep` runs it on many more."""

import pytest

import mfparticles as mf
from mfparticles._optimisation.solving import forms, sizes, solve
from tests.helpers import slow_but
from tests.random_control.problems import problem
from tests.random_control.sweep import FAULTS, trial


@pytest.mark.parametrize("seed", slow_but(range(2, 30), 2, 3))
def test_the_verdict_is_true(seed):
    row = trial("solve", seed)
    assert "failure" not in row
    assert not [name for name, _, has_it in FAULTS["solve"] if has_it(row)]


def outcome(seed):
    """Whether the gap is under 1%, whether it is under 0.5%, and whether the run has converged."""
    posed = problem(seed)
    found = mf.solve(posed.model, posed.start(), posed.initial)
    gap = posed.gap(found.policy)
    return gap < 0.01, gap < 0.005, found.converged


def as_a_feedback(**task):
    return TASK(**task | {"is_certain": False})


TASK = solve.SolverTask
# The problem's seed, and what takes the heuristic away.
HEURISTICS = {
    "less than the whole adjoint": (31, (sizes, "_PASSED_ON", (1.0, 1.0))),
    "more than half of it at first": (5035, (sizes, "_PASSED_ON", (0.5, 0.5))),
    "a function of time alone": (19, (solve, "SolverTask", as_a_feedback)),
    "the dead zone": (76, (forms, "with_dead_zones", lambda model, initial, link: link)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HEURISTICS)
def test_a_heuristic_is_missed(name, monkeypatch):
    seed, removal = HEURISTICS[name]
    kept = outcome(seed)
    assert kept[0]
    monkeypatch.setattr(*removal)
    assert outcome(seed) < kept
