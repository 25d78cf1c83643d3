"""A free policy on NumPy arrays, by the same graph that a simulator compiles."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as checks
from .._errors import InputError
from .._graph.expression import Expr, leaf
from .._graph.interpreter import Values, evaluate
from .._graph.layers import WEIGHTS
from .._step.step import TIME
from .layout import Layout


def given(source: str, mu: object) -> object:
    name = source.removeprefix("mu.")
    for holder in (mu, getattr(mu, "statistics", None)):
        if isinstance(holder, Mapping) and name in holder:
            return holder[name]
    if mu is None or not hasattr(mu, name):
        raise InputError(f"this policy reads {source}: give mu={{{name!r}: ...}}, or a Law that has it")
    return getattr(mu, name)


def feedback(
    layout: Layout, weights: np.ndarray, t: ArrayLike, x: ArrayLike, mu: object, *, spread: bool = False
) -> np.ndarray:
    """The action's mean, or with `spread` its deviation."""
    values: Values = {TIME: checks.array("t", t)}
    if np.any(values[TIME] < 0):
        raise InputError("t cannot be negative: a policy starts at time 0")

    def read(source: str, index: int) -> Expr:
        array, shape = checks.array(source, x if source == "x" else given(source, mu)), layout.shape_of(source)
        leading = array.shape[: max(0, array.ndim - len(shape))]
        if array.shape != (*leading, *shape):
            raise InputError(f"{source} has shape {array.shape}, but its last axes must have the shape {shape}")
        values[node := leaf(f"{source} {index}", varying=True)] = array.reshape(*leading, math.prod(shape))[..., index]
        return node

    outputs = layout.outputs(TIME, read)
    nodes = layout.link.deviations(outputs) if spread else layout.link.means(outputs)
    try:
        shape = np.broadcast_shapes(*map(np.shape, values.values()))
    except ValueError:
        raise InputError("the shapes of t, x and the entries of mu do not broadcast: give them equal ones") from None
    flat: Values = {node: np.broadcast_to(value, shape).ravel() for node, value in values.items()}
    found = evaluate(nodes, {**flat, WEIGHTS: weights})
    columns = [np.broadcast_to(found[node], math.prod(shape)) for node in nodes]
    return np.stack(columns, axis=-1).reshape((*shape, *layout.action))
