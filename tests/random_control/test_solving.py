"""`solve` on random problems. `python -m tests.random_control.sweep` runs it on many more."""

import dataclasses

import pytest

import mfparticles as mf
from mfparticles._solving import forms, sizes, solve
from tests.random_control.problems import problem
from tests.random_control.sweep import FAULTS, trial


@pytest.mark.parametrize("seed", [*range(2, 5), *(pytest.param(i, marks=pytest.mark.slow) for i in range(5, 30))])
def test_the_verdict_is_true(seed):
    row = trial("solve", seed)
    assert "failure" not in row
    assert not [name for name, _, has_it in FAULTS["solve"] if has_it(row)]


def outcome(seed, noise=None):
    """Whether the gap is small, and whether it says so.

    A little `noise` hardly changes the best value of a problem that has none.
    """
    posed = problem(seed)
    model = dataclasses.replace(posed.model, volatility=lambda *_: noise) if noise else posed.model
    start = mf.FreePolicy(model, posed.initial, low=posed.low, high=posed.high)
    found = mf.solve(model, start, posed.initial)
    return posed.gap(found.policy) < 0.005, found.converged


def as_a_feedback(**task):
    return TASK(**task | {"is_certain": False})


TASK = solve.Task
# The problem, and what takes the heuristic away.
HEURISTICS = {
    "less than the whole adjoint": ((31,), (sizes, "_PASSED_ON", (1.0, 1.0))),
    "more than half of it at first": ((5035,), (sizes, "_PASSED_ON", (0.5, 0.5))),
    "a function of time alone": ((19,), (solve, "Task", as_a_feedback)),
    "the least scale": ((104, 0.003), (forms, "_RESOLVED", 0)),
    "the dead zone": ((76,), (solve, "with_dead_zones", lambda model, initial, link: link)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HEURISTICS)
def test_a_heuristic_is_missed(name, monkeypatch):
    posed, removal = HEURISTICS[name]
    kept = outcome(*posed)
    assert kept[0]
    monkeypatch.setattr(*removal)
    assert outcome(*posed) < kept
