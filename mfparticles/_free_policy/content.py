"""A free policy as JSON. docs/reference/files.md describes the format."""

import dataclasses
import math
from typing import get_args

import numpy as np

from .._policies.feedback.stored import stored_list, stored_number, stored_shape
from .._support import checks
from .._support.errors import InputError
from .._support.types import Json
from .features import Feature, Role
from .layout import Layout, axes_of
from .link import Link
from .squeezed import SqueezedLink

FREE, _VERSION = "free_policy", 2


def content_of(model_name: str, layout: Layout, parameters: np.ndarray) -> Json:
    """Return the JSON of a free policy. One that was read from version 1 stays so: no later link has its actions."""
    link, is_first = layout.link, isinstance(layout.link, SqueezedLink)
    scales = {} if is_first else {"unit": list(link.unit), "barriers": [list(pair) for pair in link.barriers]}
    scales |= {"dead_zones": list(link.dead_zones)} if link.dead_zones else {}
    described = {
        "version": 1 if is_first else _VERSION,
        "state": list(layout.state),
        "action": list(layout.action),
        "features": [{**each._asdict(), "shape": list(each.shape)} for each in layout.features],
        "times": list(layout.times),
        "size": layout.size,
        "low": [end if math.isfinite(end) else None for end in link.low],
        "high": [end if math.isfinite(end) else None for end in link.high],
        "random": link.random,
        **scales,
    }
    return {"model": model_name, FREE: described, "policy_parameters": parameters.tolist()}


def layout_from(described: Json) -> Layout:
    """Read a layout from JSON. Damage raises a KeyError, a TypeError or a ValueError."""
    if (version := checks.count("version", described["version"])) > _VERSION:
        raise InputError(f"it is of version {version}, and this release reads up to {_VERSION}: upgrade mfparticles")
    state, action = (stored_shape(name, described[name], 1) for name in ("state", "action"))
    low = tuple(-math.inf if end is None else stored_number("low", end) for end in stored_list("low", described["low"]))
    stored_high = stored_list("high", described["high"])
    high = tuple(math.inf if end is None else stored_number("high", end) for end in stored_high)
    features, times = tuple(map(_feature, described["features"])), checks.array("times", described["times"])
    if times.ndim != 1 or not times.size or times[0] != 0 or (np.diff(times) <= 0).any():
        raise InputError("its times must rise from 0")
    if not len(low) == len(high) == math.prod(action) or any(map(float.__ge__, low, high)):
        raise InputError("it must have a low below a high for each component of the action")
    if [each.entry for each in features if each.source == "x"] != list(range(math.prod(state))):
        raise InputError("it must have one feature for each coordinate of the state")
    shapes = {"x": state, "mu.mean": state, "mu.variance": state}
    if any(shapes.setdefault(each.source, each.shape) != each.shape for each in features):
        raise InputError("the shapes of its features disagree with each other, or with that of the state")
    if not isinstance(random := described["random"], bool):
        raise InputError(f"random must be true or false, not {random!r:.20}")
    size = checks.count("size", described["size"], 4 if axes_of(features) else 0)
    link = SqueezedLink.plain(low, high, random) if version == 1 else _link(described, low, high, random)
    correlations = checks.array("correlations", described.get("correlations", []))
    if correlations.size and correlations.ndim != 2:
        raise InputError("its correlations must be a matrix")
    layout = Layout(state, action, features, tuple(times.tolist()), size, link)
    return dataclasses.replace(layout, correlations=tuple(map(tuple, correlations.tolist())))


def _link(described: Json, low: tuple[float, ...], high: tuple[float, ...], random: bool) -> Link:
    unit = tuple(checks.number("unit", each, 0, strict=True) for each in stored_list("unit", described["unit"]))
    barriers = np.array(described["barriers"])
    if len(unit) != len(low) or barriers.shape != (len(low), 2) or barriers.dtype != bool:
        raise InputError("it must have a unit, and two barriers that are true or false, for each component")
    if (barriers & np.isinf([low, high]).T).any():
        raise InputError("an open side cannot be a barrier")
    dead_zones = tuple(checks.count("dead_zones", each, 0) for each in described.get("dead_zones", ()))
    if any(random or i >= len(low) or not low[i] < 0 < high[i] for i in dead_zones):
        raise InputError("a dead zone needs a component that is not drawn, and has 0 between its bounds")
    return Link(low, high, random, unit, tuple(map(tuple, barriers.tolist())), dead_zones)


def _feature(described: Json) -> Feature:
    role: Role = checks.choice("role", described["role"], get_args(Role))  # type: ignore[assignment]
    source, shape = str(described["source"]), stored_shape("shape", described["shape"])
    index = checks.count("entry", described["entry"], 0)
    if index >= math.prod(shape) or not (source == "x" or source.startswith("mu.")):
        raise InputError(f"{source} has no entry {index} for a policy to read")
    if role != "summary" and source != ("mu.mean" if role == "mean" else "x"):
        raise InputError(f"a feature of {source:.40} cannot have the role {role}")
    centre = stored_number("centre", described["centre"])
    scale = checks.number("scale", stored_number("scale", described["scale"]), 0, strict=True)
    return Feature(role, source, shape, index, centre, scale)
