"""Continuous-time q-learning for mean-field control with common noise.

`learn` takes a simulator or stored episodes, and sees episodes only. Only the names below are public.
"""

from ._critic import Critic
from ._loop import learn
from ._neural import NeuralCritic
from ._parametric import ParametricCritic
from ._particles.critic import ParticleCritic
from ._polynomial import PolynomialCritic
from ._result import Diverged, Result
from ._settings import Rates, Settings

__all__ = [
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
