"""Emit the operations of a graph, on vectors or on scalars.

Each node is rounded as it stands, by the same formula in every kernel. So equal expressions give equal bits, whether
they are of one particle, of a pair or of the population's mean.
"""

from collections.abc import Mapping, Sequence

from .._graph.calls import Foreign, output_of
from .._graph.expression import Expr, walk
from .emitter import Emitter, Value, constant
from .vector_math import VECTORISED

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_INTRINSICS = {
    "abs": "fabs",
    "fma": "fmuladd",
    **{name: name for name in ("sqrt", "floor", "ceil", "trunc", "rint", "copysign")},
}
_PREDICATES = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTEGERS = {"q": "i64", "i": "i32"}


def evaluate(
    e: Emitter, roots: Sequence[Expr], given: Mapping[Expr, Value], inside: Value | None = None
) -> dict[Expr, Value]:
    """The value of each node under `roots`. `inside` says which lanes hold a particle, if not all do."""
    values = dict(given)
    calls: dict[tuple[int, ...], list[Value]] = {}  # the outputs of one call are computed together
    for node in walk(roots, given):
        if node in values:
            continue
        if node.op == "call":
            key = (id(node.data), *map(id, node.args))
            if key not in calls:
                calls[key] = _call(e, node.data, [values[arg] for arg in node.args], inside)
            values[node] = calls[key][output_of(node)]
        else:
            values[node] = _operation(e, node, values)
    return values


def _condition(e: Emitter, node: Expr, values: Mapping[Expr, Value]) -> Value:
    if node.op in _PREDICATES and all(arg in values for arg in node.args):
        return e.compare(_PREDICATES[node.op], *(values[arg] for arg in node.args))
    return e.compare("une", values[node], 0.0)


def _operation(e: Emitter, node: Expr, values: Mapping[Expr, Value]) -> Value:
    op, args = node.op, [values[arg] for arg in node.args]
    lanes = args[0].lanes
    if op in _ARITHMETIC:
        return e.op(_ARITHMETIC[op], *args)
    if op in _INTRINSICS:
        return e.intrinsic(_INTRINSICS[op], *args)
    if op in _PREDICATES:
        return e.select(_condition(e, node, values), 1.0, constant("double", lanes, 0.0))
    if op in VECTORISED:
        return VECTORISED[op](e, *args)
    if op == "select":
        return e.select(_condition(e, node.args[0], values), args[1], args[2])
    if op == "neg":
        return e.negative(args[0])
    if op == "single":
        return e.cast("fpext", e.cast("fptrunc", args[0], "float"), "double")
    if op in ("and", "or", "xor"):
        return e.cast("sitofp", e.op(op, *(_integer(e, arg, "i64") for arg in args)), "double")
    if op == "lookup":
        return _look_up(e, *args)
    if op in ("count_below", "count_at_most"):
        return _count(e, "olt" if op == "count_below" else "ole", *args)
    if not lanes:
        return e.call(op, *args)
    return e.gather([e.call(op, *(e.lane(arg, i) for arg in args)) for i in range(lanes)])


def _integer(e: Emitter, x: Value, element: str) -> Value:
    """Some integer, whatever `x` is: without `freeze`, LLVM may assume that it is in range."""
    return e.let(element, x.lanes, f"freeze {e.cast('fptosi', x, element)}")


def _scalar(e: Emitter, uniform: Value) -> Value:
    return e.lane(uniform, 0) if uniform.lanes else uniform


def _look_up(e: Emitter, table: Value, last: Value, index: Value) -> Value:
    """Lanes in a branch that is not taken may hold any index, so every one is brought within the table."""
    index = e.select(e.compare("ult", index, 0.0), 0.0, index)
    index = e.select(e.compare("ogt", index, last), last, index)
    address = e.cast("inttoptr", e.cast("fptosi", _scalar(e, table), "i64"), "ptr")
    return e.load_each(address, e.cast("fptosi", index, "i32"))


def _count(e: Emitter, predicate: str, table: Value, last: Value, x: Value) -> Value:
    """Binary search, with one step for each bit of the table's length, so that all lanes keep together."""
    length = e.op("fadd", _scalar(e, last), 1.0)
    bits = e.op("sub", e.op("lshr", e.cast("bitcast", length, "i64"), 52), 1022)
    top = e.cast("bitcast", e.op("shl", e.op("add", bits, 1022), 52), "double")
    state = [constant("double", x.lanes, 0.0), top]
    with e.loop(0, bits, 1, state):
        count, step = state
        index = e.op("fadd", count, e.splat(e.op("fsub", step, 1.0), x.lanes))
        passes = e.op("and", e.compare("ole", index, last), e.compare(predicate, _look_up(e, table, last, index), x))
        state[:] = e.select(passes, e.op("fadd", index, 1.0), count), e.op("fmul", step, 0.5)
    return state[0]


def _call(e: Emitter, routine: Foreign, args: list[Value], inside: Value | None) -> list[Value]:
    lanes = args[0].lanes
    if routine.gated and inside:
        args[0] = e.select(inside, args[0], constant("double", lanes, 0.0))
    count, columns = max(lanes, 1), len(args) + routine.outputs
    room, pointers, sizes = e.scratch(count * columns), e.scratch(columns), e.scratch(columns + 1)
    e.store(constant("i64", 0, count), sizes, columns)
    for j, kind in enumerate(routine.inputs + "d" * routine.outputs):
        column = e.offset(room, "i64", j * count)
        e.store(column, pointers, j)
        e.store(constant("i64", 0, 4 if kind == "i" else 8), sizes, j)
        if j < len(args):
            e.store(args[j] if kind == "d" else _integer(e, args[j], _INTEGERS[kind]), column, 0)
    e.call_address(
        routine.address, pointers, e.offset(sizes, "i64", columns), sizes, constant("i64", 0, routine.context)
    )
    return [e.load("double", lanes, room, j * count) for j in range(len(args), columns)]
