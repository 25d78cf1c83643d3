"""The door through which `studies` use what is not public. It is outside the promise to users.

A `Plan` is made for a source (`Live`, `Recorded` or `Storing`), and its run is `Finished`. The module `paper` holds the
paper's settings.
"""

from collections.abc import Callable

from . import _paper as paper
from ._algorithms import ALGORITHMS
from ._critics.critic import Critic
from ._critics.neural import NeuralCritic
from ._critics.parametric import values_along
from ._critics.particles.critic import ParticleCritic
from ._critics.polynomial import PolynomialCritic
from ._data.sources import Live, Recorded, Request
from ._data.storing import Storing
from ._loop import Finished
from ._plan import Plan
from ._task import Task

__all__ = [
    "ALGORITHMS", "CRITICS", "Finished", "Live", "Plan", "Recorded", "Request", "Storing", "Task", "paper",
    "values_along",
]  # fmt: skip

CRITICS: dict[str, Callable[[], Critic]] = {
    "particle": ParticleCritic,
    "polynomial": PolynomialCritic,
    "neural": NeuralCritic,
}
