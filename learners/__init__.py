"""Continuous-time q-learning for mean-field control with common noise.

`learn` takes a simulator or stored episodes, and sees episodes only. Only the names below are public.
"""

from ._algorithms.own import Algorithm
from ._critics.critic import Critic
from ._critics.neural import NeuralCritic
from ._critics.parametric import ParametricCritic
from ._critics.particles.critic import ParticleCritic
from ._critics.polynomial import PolynomialCritic
from ._plan import learn
from ._result import Diverged, Result
from ._settings import Rates, Settings

__all__ = [
    "Algorithm",
    "Critic",
    "Diverged",
    "NeuralCritic",
    "ParametricCritic",
    "ParticleCritic",
    "PolynomialCritic",
    "Rates",
    "Result",
    "Settings",
    "learn",
]
