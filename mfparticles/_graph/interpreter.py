"""The values of a graph by NumPy alone, at many points at once. Each point is a population of one particle."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .calls import output_of
from .expression import Expr, walk
from .faults import code_of
from .operations import OPERATIONS

Values = dict[Expr, Any]  # by node: one number, or one for each point


def compute(node: Expr, *operands: Any) -> Any:
    """The operation of `node` on these values."""
    if node.op == "call":
        return node.data(*np.broadcast_arrays(*map(np.atleast_1d, operands)))[output_of(node)]
    return OPERATIONS[node.op].meaning(*operands)


def evaluate(roots: Iterable[Expr], inputs: Mapping[Expr, Any]) -> Values:
    """The value of every node under `roots`."""
    values = dict(inputs)
    with np.errstate(all="ignore"):
        for node in walk(roots, inputs):
            if node in values:
                continue
            if node.args:
                values[node] = compute(node, *(values[arg] for arg in node.args))
            elif node.op == "table":
                values[node] = node.data
            else:
                values[node] = np.float64(code_of(node.label) if node.op == "fault" else node.value)
    return values
