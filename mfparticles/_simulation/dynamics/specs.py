"""Read a problem's `Spec` off its graphs."""

import math
from collections.abc import Mapping

import numpy as np

from ..._compiler.graph.arrays import entries
from ..._compiler.graph.expression import Expr, walk
from ..._compiler.graph.interpreter import evaluate
from ..._modelling.model import Model
from ..._modelling.spec import Coordinate, Reading, Spec
from .sides import ALIVE, LOWER, PERIODIC, BoundarySide, by_coordinate
from .system import System


def spec_of(model: Model, system: System, parameters: Mapping[Expr, float]) -> Spec:
    """Return the Spec of a model, from its `system` without a policy and the values of its `parameters`."""
    sides, read = by_coordinate(system.boundary), set(system.nodes())
    readings = (
        Reading(name, inputs.shape, kind.name, tuple(i for i, node in enumerate(entries(inputs)) if node in read))
        for name, kind, inputs, *_ in system.queries
        if kind.informs_policy
    )
    return Spec(
        state=system.state,
        action=system.a.shape,
        coordinates=tuple(_coordinate(sides.get(i, []), parameters) for i in range(system.x.size)),
        readings=tuple(readings),
        horizon=model.horizon,
        discount=model.discount,
        temperature=model.temperature,
        reads_law=system.reads_law,
        has_common_noise=system.has_common_noise,
        absorbs=system.alive is ALIVE,
    )


def _coordinate(sides: list[BoundarySide], parameters: Mapping[Expr, float]) -> Coordinate:
    if not sides:
        return Coordinate()
    ends = {"low" if side.inward == LOWER else "high": _fixed(side.bound, parameters) for side in sides}
    return Coordinate("angle" if sides[0].kind == PERIODIC else "bounded", **ends)


def _fixed(bound: Expr, parameters: Mapping[Expr, float]) -> float:
    """The bound's value, or a NaN if it moves."""
    if any(node.op == "input" and node not in parameters for node in walk([bound])):
        return math.nan
    return float(np.asarray(evaluate([bound], dict(parameters))[bound]))
