"""The measured order of the schemes."""

import pytest

from studies._speed import accuracy
from tests.helpers import slow_but


@pytest.mark.parametrize("name", slow_but(accuracy.MODELS, "reverting to the mean"))
@pytest.mark.parametrize(("draws", "errors"), [(2e7, 3), pytest.param(4e8, 0, marks=pytest.mark.slow)])
def test_the_order_is_two_where_eulers_is_one(name, draws, errors):
    euler, second = (accuracy.convergence(accuracy.MODELS[name](), scheme, draws) for scheme in accuracy.SCHEMES)
    least = 1.8 - errors * second["order's error"]
    assert euler["order"] + 3 * euler["order's error"] < 1.4
    assert second["order"] > least
    assert second["steps"] < euler["steps"] / 30
