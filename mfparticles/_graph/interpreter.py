"""The values of a graph by NumPy alone."""

from collections.abc import Iterable, Mapping

import numpy as np

from .._types import Real
from .calls import output_of
from .expression import Expr, walk
from .faults import code_of
from .operations import OPERATIONS, Reach

Values = dict[Expr, Real]  # one number, or one for each point


def compute(node: Expr, *operands: Real, particles: int | None = None) -> Real:
    """The operation of `node` on these values. See `evaluate` for `particles`."""
    if node.op == "call":
        columns = np.broadcast_arrays(*map(np.atleast_1d, operands))
        return np.reshape(node.data(*(column.ravel() for column in columns))[output_of(node)], columns[0].shape)
    operation = OPERATIONS[node.op]
    if operation.reach is Reach.PARTICLE:
        return operation.meaning(*operands)
    if particles is None:
        alone = (np.asarray(value)[..., None, None] for value in operands)
        return np.asarray(operation.meaning(*alone))[..., 0, 0]
    return operation.meaning(operands[0] * np.ones((1, particles)), *operands[1:])


def evaluate(roots: Iterable[Expr], inputs: Mapping[Expr, Real], particles: int | None = None) -> Values:
    """The value of every node under `roots`.

    particles: the inputs' last axis runs over one population of this size. Left out, it runs over unrelated points,
        each a population of one.
    """
    values = dict(inputs)
    with np.errstate(all="ignore"):
        for node in walk(roots, inputs):
            if node in values:
                continue
            if node.args:
                values[node] = compute(node, *(values[arg] for arg in node.args), particles=particles)
            elif node.op == "table":
                values[node] = node.data
            else:
                values[node] = np.float64(code_of(node.label) if node.op == "fault" else node.value)
    return values
