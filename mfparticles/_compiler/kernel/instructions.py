"""Emit the nodes of a graph, on vectors or on scalars.

Each node is rounded by itself, by the same formula in every kernel. So equal expressions give equal bits, whether they
are computed for one particle, for a pair or for the whole population.
"""

from collections.abc import Mapping, Sequence

from ..graph.calls import Foreign, call_of, output_of
from ..graph.expression import Expr, walk
from ..graph.layers import Inline
from ..graph.operations import OPERATIONS, PREDICATES
from ..machine.emitter import Emitter, Value, constant
from ..machine.instructions import integer

_INTEGERS = {"q": "i64", "i": "i32"}


def evaluate(
    e: Emitter, roots: Sequence[Expr], given: Mapping[Expr, Value], inside: Value | None = None
) -> dict[Expr, Value]:
    """Emit the nodes under `roots`, and return their values. `inside` says which lanes hold a particle, or is None."""
    values = dict(given)
    calls: dict[tuple[int, ...], list[Value]] = {}  # the outputs of one call are computed together
    for node in walk(roots, given):
        if node in values:
            continue
        if node.op == "call":
            key = call_of(node)
            if key not in calls:
                calls[key] = _call(e, node.data, [values[arg] for arg in node.args], inside)
            values[node] = calls[key][output_of(node)]
        else:
            values[node] = _operation(e, node, values)
    return values


def _condition(e: Emitter, node: Expr, values: Mapping[Expr, Value]) -> Value:
    """Return a select's condition as a mask. A comparison in this kernel is used directly, not through 0.0 and 1.0."""
    if node.op in PREDICATES and all(arg in values for arg in node.args):
        return e.compare(PREDICATES[node.op], *(values[arg] for arg in node.args))
    return e.compare("une", values[node], 0.0)


def _operation(e: Emitter, node: Expr, values: Mapping[Expr, Value]) -> Value:
    args = [values[arg] for arg in node.args]
    if node.op == "select":
        args[0] = _condition(e, node.args[0], values)
    return OPERATIONS[node.op].lower(e, *args)


def _call(e: Emitter, routine: Foreign, args: list[Value], inside: Value | None) -> list[Value]:
    lanes = args[0].lanes
    if isinstance(routine, Inline):
        if lanes:
            return routine.lower(e, args, inside)
        # The code of a spline or a network is for vectors, so scalars become vectors of one lane.
        return [e.lane(output, 0) for output in routine.lower(e, [e.splat(arg, 1) for arg in args], None)]
    if routine.gated and inside:
        args[0] = e.select(inside, args[0], constant("double", lanes, 0.0))
    count, columns = max(lanes, 1), len(args) + routine.outputs
    buffer, pointers, sizes = e.scratch(count * columns), e.scratch(columns), e.scratch(columns + 1)
    e.store(constant("i64", 0, count), sizes, columns)
    for j, kind in enumerate(routine.inputs + "d" * routine.outputs):
        column = e.offset(buffer, "i64", j * count)
        e.store(column, pointers, j)
        e.store(constant("i64", 0, 4 if kind == "i" else 8), sizes, j)
        if j < len(args):
            e.store(args[j] if kind == "d" else integer(e, args[j], _INTEGERS[kind]), column, 0)
    e.call_address(
        routine.address, pointers, e.offset(sizes, "i64", columns), sizes, constant("i64", 0, routine.context)
    )
    return [e.load("double", lanes, buffer, j * count) for j in range(len(args), columns)]
