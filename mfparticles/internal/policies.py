"""Read and write policy files, explore around a policy, and evaluate one on recorded particles (`responses`)."""

from .._free_policy.exploring import Exploring
from .._free_policy.files import StoredPolicy, stored_form
from .._optimisation import responses
from .._optimisation.solving.solve import TOLERANCE

__all__ = ["TOLERANCE", "Exploring", "StoredPolicy", "responses", "stored_form"]
