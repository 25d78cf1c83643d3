"""Emit the four kinds of kernel from expression graphs.

Every kernel is `void (registers, arrays, stride, first, size, noise, sums)`. Uniform values live in `registers`;
row r of `arrays` starts at r * stride and holds one varying value; a call handles `size` particles from `first`.
A kernel on all particles at once has no sums. That argument points to `driver.STOP` and `driver.COSTLY` instead.
"""

import functools
from collections.abc import Callable, Mapping, Sequence

from ..graph.expression import Expr, walk
from ..graph.operations import OPERATIONS
from ..machine import jit
from ..machine.emitter import Emitter, Value, constant, sequence
from ..machine.noise import BLOCK
from .instructions import evaluate

LANES = 32  # four AVX-512 registers, so that four chains of operations hide one another's latency
# Without AVX-512, _MANY_SUMS sums overflow the registers, and one vector of _SHORT lanes at a time is a tenth faster.
_MANY_SUMS, _SHORT = 12, 4
_ARITHMETIC = ("input", "add", "sub", "mul", "fma", "neg")  # only these allow it: other functions need eight lanes
Locator = Callable[[Expr], int]  # from a node to its register or its row


def blank_kernel() -> Emitter:
    return Emitter(["ptr", "ptr", "i64", "i64", "i64", "ptr", "ptr"])


def row_start(e: Emitter, rows: Value, stride: Value, row: int) -> Value:
    return e.offset(rows, "double", e.op("mul", stride, row))


def inside_of(e: Emitter, start: Value, stop: Value, lanes: int) -> Value:
    """Return which lanes of the vector at `start` hold a particle."""
    return e.compare("slt", sequence("i64", range(lanes)), e.splat(e.op("sub", stop, start), lanes))


def _add(e: Emitter, total: Value, average: Expr, values: Mapping[Expr, Value], given: Mapping[Expr, Value]) -> Value:
    (term,) = average.args
    factors = term.args if term.op == "mul" and term not in given else [term]
    return OPERATIONS[average.op].lower(e, total, *(values[node] for node in factors))


def scalar_kernel(loads: Sequence[Expr], stores: Sequence[tuple[int, Expr]], slot: Locator) -> Emitter:
    """Compute uniform values. Every load comes before any store."""
    e = blank_kernel()
    registers = e.arguments[0]
    values = evaluate(e, [node for _, node in stores], {n: e.load("double", 0, registers, slot(n)) for n in loads})
    for place, node in stores:
        e.store(values[node], registers, place)
    return e


def block_kernel(
    uniforms: Mapping[Expr, int],
    loads: Mapping[Expr, int],
    noises: Sequence[Expr],
    stores: Sequence[tuple[int, Expr]],
    averages: Sequence[Expr],
    lanes: int,
) -> Emitter:
    """Emit one pass over a block: `stores` go to rows of the arrays, and each average is added up lane by lane.

    The lanes are taken a few at a time if all at once would overflow the processor's registers. That changes no sum.
    """
    e = blank_kernel()
    registers, arrays, stride, first, size, noise, sums = e.arguments
    roots = [*(node for _, node in stores), *(node.args[0] for node in averages)]
    computed = [node for node in walk(roots, {*uniforms, *loads}) if node not in uniforms and node not in loads]
    is_spilling = len(averages) >= _MANY_SUMS and not jit.wide()
    width = _SHORT if is_spilling and all(node.op in _ARITHMETIC for node in computed) else lanes
    shared = {node: e.splat(e.load("double", 0, registers, place), width) for node, place in uniforms.items()}
    used = sorted({*loads.values(), *(row for row, _ in stores)})
    rows = {row: e.offset(arrays, "double", e.op("add", e.op("mul", stride, row), first)) for row in used}
    by_lane, whole = e.scratch(lanes * len(averages)), e.op("and", size, -lanes)

    def body(i: Value, totals: list[Value], last: bool) -> None:
        given = {**shared, **{node: e.load("double", width, rows[row], i) for node, row in loads.items()}}
        for j, node in enumerate(noises):
            given[node] = e.cast("fpext", e.load("float", width, noise, e.op("add", i, j * BLOCK)), "double")
        inside = inside_of(e, i, size, width) if last else None
        values = evaluate(e, roots, given, inside)
        for row, node in stores:
            # A select may keep the old value. Without `volatile` LLVM masks that store, which is slow on AMD's chips.
            e.store(values[node], rows[row], i, volatile=node.op == "select")
        for j, node in enumerate(averages):
            total = _add(e, totals[j], node, values, given)
            totals[j] = e.select(inside, total, totals[j]) if inside else total

    with e.loop(0, constant("i64", 0, lanes), width, []) as lane:
        totals = [constant("double", width, 0.0)] * len(averages)
        with e.loop(lane, whole, lanes, totals) as i:
            body(i, totals, False)
        with e.loop(e.op("add", whole, lane), size, lanes, totals) as i:
            body(i, totals, True)
        for j, total in enumerate(totals):
            e.store(total, by_lane, e.op("add", lane, j * lanes))
    for j in range(len(averages)):
        e.store(e.total(e.load("double", lanes, by_lane, j * lanes)), sums, j)
    return e


def pair_kernel(
    uniforms: Mapping[Expr, int],
    own: Mapping[Expr, int],
    others: Mapping[Expr, int],
    stores: Sequence[tuple[int, Expr]],
    particles: int,
) -> Emitter:
    """Emit, for each particle of a block, its average over all particles. A tile of particles stays in the vector
    registers while the whole population streams past it. `particles` is the slot that holds the population's size."""
    e = blank_kernel()
    registers, arrays, stride, first, size, _, _ = e.arguments
    lanes = LANES if jit.wide() else 8
    shared = {node: e.splat(e.load("double", 0, registers, place), lanes) for node, place in uniforms.items()}
    population = e.load("double", 0, registers, particles)
    everyone = e.cast("fptosi", population, "i64")
    row = functools.partial(row_start, e, arrays, stride)
    sources = {node: row(index) for node, index in others.items()}
    with e.loop(first, e.op("add", first, size), lanes, []) as i:
        tile = {node: e.load("double", lanes, row(index), i) for node, index in own.items()}
        totals, inside = [constant("double", lanes, 0.0)] * len(stores), inside_of(e, i, everyone, lanes)
        with e.loop(0, everyone, 1, totals) as j:
            other = {node: e.splat(OPERATIONS[node.op].lower(e, source, j), lanes) for node, source in sources.items()}
            given = {**shared, **tile, **other}
            values = evaluate(e, [node.args[0] for _, node in stores], given, inside)
            totals[:] = [_add(e, total, node, values, given) for total, (_, node) in zip(totals, stores, strict=True)]
        for total, (index, _) in zip(totals, stores, strict=True):
            e.store(e.op("fdiv", total, e.splat(population, lanes)), row(index), i)
    return e


def whole_kernel(node: Expr, place: Locator, scratch: int | None) -> Emitter:
    """Emit one operation on all particles at once, whose number is then `size`. `scratch` is its first spare row."""
    e = blank_kernel()
    registers, arrays, stride, _, size, _, _ = e.arguments
    pointers = [
        row_start(e, arrays, stride, place(each)) if each.varying else e.offset(registers, "double", place(each))
        for each in (node, *node.args)
    ]
    if scratch is not None:
        pointers.append(row_start(e, arrays, stride, scratch))
    OPERATIONS[node.op].lower(e, size, *pointers)
    return e
