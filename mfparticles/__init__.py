"""Mean-field control with common noise, simulated as particles.

A `Model` and a policy go into a simulator, which returns `Episodes`; those can be saved, loaded and learnt from.
The public names are those in `__all__`.
"""

from ._free_policy.files import load_policy
from ._free_policy.policy import FreePolicy
from ._modelling.boundaries import Absorb, Periodic, Reflect
from ._modelling.laws import Empirical, Law, Normal, Uniform
from ._modelling.model import Model
from ._modelling.record import Record
from ._optimisation.solving.result import Solution
from ._optimisation.solving.solve import solve
from ._policies.parametric import ExponentialPolicy, GaussianPolicy, Policy
from ._regenerate import regenerate
from ._simulation.gradients.result import Gradient
from ._simulation.simulators import MomentSimulator, ParticleSimulator, Simulator
from ._storage.episodes import Episodes, Estimate
from ._storage.reading import load
from ._support.errors import Error, InputError, ModelError, SimulationError, StorageError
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
