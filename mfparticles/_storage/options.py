"""Settings that files from an earlier release may lack."""

from .._support.types import Json

INTERACTION_OPTIONS: Json = {"interaction_error": 0.0, "interaction_batch": None}  # what a file without them means
ADDED_LATER = {"helpers", "moments", "policy_noise", *INTERACTION_OPTIONS}  # of a run's description
