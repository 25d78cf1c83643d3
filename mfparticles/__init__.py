"""Mean-field control with common noise, simulated as particles.

A `Model` and a policy go into a simulator, which returns `Episodes`; those can be saved, loaded and learnt from.
Only the names below are public.
"""

from ._boundaries import Absorb, Periodic, Reflect
from ._episodes import Episodes, Estimate
from ._errors import Error, InputError, ModelError, SimulationError, StorageError
from ._free.files import load_policy
from ._free.policy import FreePolicy
from ._gradients.result import Gradient
from ._laws import Empirical, Law, Normal, Uniform
from ._model import Model
from ._policies import ExponentialPolicy, GaussianPolicy, Policy
from ._record import Record
from ._regenerate import regenerate
from ._simulators import MomentSimulator, ParticleSimulator, Simulator
from ._solving.result import Solution
from ._solving.solve import solve
from ._storage.reading import load
from ._version import __version__

__all__ = [
    "Absorb",
    "Empirical",
    "Episodes",
    "Error",
    "Estimate",
    "ExponentialPolicy",
    "FreePolicy",
    "GaussianPolicy",
    "Gradient",
    "InputError",
    "Law",
    "Model",
    "ModelError",
    "MomentSimulator",
    "Normal",
    "ParticleSimulator",
    "Periodic",
    "Policy",
    "Record",
    "Reflect",
    "SimulationError",
    "Simulator",
    "Solution",
    "StorageError",
    "Uniform",
    "__version__",
    "load",
    "load_policy",
    "regenerate",
    "solve",
]
