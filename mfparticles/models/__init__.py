"""The built-in models, each written with the public interface. `get(name)` returns one as a `Problem`.

They hold no lambda and no inner function, so that they can be pickled and sent to another process.
"""

import importlib

from numpy.typing import ArrayLike

from .._support.checks import choice
from .problem import Problem

__all__ = ["NAMES", "Problem", "get"]

NAMES = ("mean-variance", "log-utility", "systemic-risk", "linear-quadratic")


def get(name: str, /, **parameters: ArrayLike) -> Problem:
    """Return a built-in model as a `Problem`, with its parametric policy, its initial law and its known solution.

    name: one of `NAMES`. The model's module, such as `mfparticles.models.mean_variance`, gives its equations.
    parameters: new values for any of the model's parameters, or for its horizon, discount or temperature.

    >>> models.get("mean-variance", b=0.4).model.parameters["b"]
    0.4
    """
    module = importlib.import_module(f"{__name__}.{choice('model', name, NAMES).replace('-', '_')}")
    problem: Problem = module.problem(**parameters)
    return problem
