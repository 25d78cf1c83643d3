"""Make a parametric policy again from its policy.json. docs/reference/files.md describes the format."""

import numpy as np

from .._compiler.graph.arrays import Shape
from .._support import checks
from .._support.errors import InputError
from .._support.types import Json
from .feedback.signatures import Signature, Summary
from .feedback.stored import VERSION, StoredFunction, stored_list, stored_shape
from .parametric import ExponentialPolicy, GaussianPolicy, Policy

_KINDS: dict[str, type[Policy]] = {kind._kind: kind for kind in (Policy, GaussianPolicy, ExponentialPolicy)}


def parametric_from(described: Json, parameters: np.ndarray) -> Policy:
    """Build the policy. Damaged content raises a KeyError, IndexError, AttributeError, TypeError or ValueError."""
    if (version := checks.count("version", described["version"])) > VERSION:
        raise InputError(f"it is of version {version}, and this release reads up to {VERSION}: upgrade mfparticles")
    kind = _KINDS[checks.choice("kind", described["kind"], _KINDS)]
    shapes = {name: stored_shape(name, shape) for name, shape in described["inputs"].items() if name != "phi"}
    state, action = stored_shape("x", described["inputs"]["x"], 1), stored_shape("action", described["action"], 1)
    phi = tuple(checks.count("phi", length, 0) for length in stored_list("phi", described["inputs"]["phi"]))
    if phi != parameters.shape:
        raise InputError(f"it needs policy_parameters of shape {phi}, but has {len(parameters):,}")
    if not isinstance(takes_longer := described["takes_longer"], bool):
        raise InputError(f"takes_longer must be true or false, not {takes_longer!r:.20}")
    functions = {
        name: StoredFunction(content, shapes | {"phi": parameters.shape}, takes_longer)
        for name, content in described["functions"].items()
    }
    policy = kind(**functions, **described["options"], parameters=parameters)  # type: ignore[arg-type]
    _check_inputs(shapes, policy)
    summaries = (Summary(name.removeprefix("mu."), shape) for name, shape in shapes.items() if name.startswith("mu."))
    policy._seen[:] = [Signature(state, tuple(summaries))]
    if (found := policy._current().first(policy._seen).action) != action:
        raise InputError(f"its action has the shape {action}, but its functions give {found}")
    return policy


def _check_inputs(shapes: dict[str, Shape], policy: Policy) -> None:
    state = shapes["x"]
    expected = {"t": (), "x": state, "z": policy._noise_shape}
    expected |= {"mu.mean": state, "mu.variance": state, "mu.covariance": state * 2}
    if shapes.get("z", ()) != policy._noise_shape:
        raise InputError("its noise_dimension is not the length of its z")
    for name, shape in shapes.items():
        if shape != expected.get(name, shape if name.startswith("mu.") else None):
            raise InputError(f"no policy of such a state reads {name:.40} of shape {shape}")
