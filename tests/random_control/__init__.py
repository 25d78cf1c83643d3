"""Seeded random control problems with independent solutions. `sweep` judges `solve` and `learn` on them."""

from tests.random_control.problems import Problem, problem
from tests.random_control.terms import Units

__all__ = ["Problem", "Units", "problem"]
