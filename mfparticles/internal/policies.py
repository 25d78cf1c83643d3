"""Read and write policy files, explore around a policy, and evaluate one on recorded particles (`responses`)."""

from numpy.typing import ArrayLike

from .._free_policy.exploring import Exploring
from .._free_policy.files import StoredPolicy, stored_form
from .._optimisation import responses
from .._optimisation.solving.solve import TOLERANCE
from .._policies.parametric import Policy

__all__ = ["TOLERANCE", "Exploring", "StoredPolicy", "bounds_of", "responses", "stored_form"]


def bounds_of(policy: Policy | None) -> tuple[ArrayLike | None, ArrayLike | None]:
    """Return the constant bounds of a policy's actions, with None for a side that is open or that moves."""
    return policy._range if policy else (None, None)
