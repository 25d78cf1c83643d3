"""The values of a graph by NumPy alone."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ..._support.special import errors_ignored
from ..._support.types import Real
from .calls import call_of, output_of
from .expression import Expr, walk
from .faults import code_of
from .layers import Inline
from .operations import OPERATIONS, Reach
from .pairs import Pairing, shares

Values = dict[Expr, Real]  # one number, or one for each point


def _outputs(node: Expr, operands: Sequence[Real]) -> list[np.ndarray]:
    """Return all outputs of the call that `node` belongs to."""
    tables = node.data.tables if isinstance(node.data, Inline) else 0
    columns = np.broadcast_arrays(*map(np.atleast_1d, operands[tables:]))
    found = node.data(*operands[:tables], *(column.ravel() for column in columns))
    return [np.reshape(output, columns[0].shape) for output in found]


def _pair_sum(pairing: Pairing, operands: Sequence[Real], particles: int) -> Real:
    """Sum directly, whatever error is allowed. As in `pair_average`, the other particle has the first axis."""
    weight, draws, *x = (each * np.ones((1, particles)) for each in operands[: 2 + pairing.coordinates])
    inputs = zip(
        [*pairing.own, *pairing.other, *pairing.reads], [*x, *(c.T for c in x), *operands[2 + len(x) :]], strict=True
    )
    terms = evaluate([pairing.kernel], dict(inputs))[pairing.kernel] * weight.T
    counts = shares(draws[0], pairing.summing.batch or particles)
    return np.where(counts > 0, counts * terms, 0).sum(axis=0, keepdims=True)  # type: ignore[no-any-return]


def compute(node: Expr, *operands: Real, particles: int | None = None) -> Real:
    """Apply the operation of `node` to these values. See `evaluate` for `particles`."""
    if node.op == "call":
        return _outputs(node, operands)[output_of(node)]
    if node.op == "pair_sum":
        return _pair_sum(node.data, operands, particles or 1)
    operation = OPERATIONS[node.op]
    if operation.reach is Reach.PARTICLE:
        return operation.meaning(*operands)
    if particles is None:
        alone = (np.asarray(value)[..., None, None] for value in operands)
        return np.asarray(operation.meaning(*alone))[..., 0, 0]
    return operation.meaning(operands[0] * np.ones((1, particles)), *operands[1:])


def evaluate(roots: Iterable[Expr], inputs: Mapping[Expr, Real], particles: int | None = None) -> Values:
    """Return the value of every node under `roots`.

    particles: the inputs' last axis runs over one population of this size. Left out, it runs over unrelated points,
        each a population of one.
    """
    values = dict(inputs)
    calls: dict[tuple[int, ...], list[np.ndarray]] = {}  # each is made once, since it may add to the TALLY
    with np.errstate(all="ignore"), errors_ignored():
        for node in walk(roots, inputs):
            if node in values:
                continue
            if node.op == "call":
                if (key := call_of(node)) not in calls:
                    calls[key] = _outputs(node, [values[arg] for arg in node.args])
                values[node] = calls[key][output_of(node)]
            elif node.args:
                values[node] = compute(node, *(values[arg] for arg in node.args), particles=particles)
            elif node.op == "table":
                values[node] = node.data
            else:
                values[node] = np.float64(code_of(node.label) if node.op == "fault" else node.value)
    return values
