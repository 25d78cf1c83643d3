"""Ask a simulator what it runs, read an initial law, and draw from the simulators' noise."""

from .._compiler.machine import noise
from .._modelling.covariances import root as covariance_root
from .._modelling.laws import Initial
from .._modelling.model import stored_values
from .._modelling.record import policy_entropy
from .._modelling.spec import Spec
from .._regenerate import is_made_by
from .._simulation.inspector import Inspector, start_of

__all__ = [
    "Initial", "Inspector", "Spec", "covariance_root", "is_made_by", "noise", "policy_entropy", "start_of",
    "stored_values",
]  # fmt: skip
