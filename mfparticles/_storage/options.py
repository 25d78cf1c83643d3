"""Settings that files from an earlier release may lack."""

from .._support.types import Json

INTERACTION_OPTIONS: Json = {"interaction_error": 0.0, "interaction_batch": None}  # the values if a file has none
ADDED_LATER = {"helpers", "moments", "policy_noise", *INTERACTION_OPTIONS}  # keys that a run's description may lack
