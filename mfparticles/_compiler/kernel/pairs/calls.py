"""Emit the kernels of a group of pair sums. They call this folder's Numba routines, passing a `PairSum` word by word.

A *point table* has a column for each point. Its rows are the coordinates, then the weights, and then the sums.
"""

import struct
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from ...graph.expression import Expr, leaf, walk
from ...graph.intervals import vanish
from ...graph.pairs import Pairing
from ...machine import instructions, jit
from ...machine.emitter import Emitter, Value, constant
from ..instructions import evaluate
from ..lowering import LANES, Locator, blank_kernel, inside_of, row_start
from . import products
from .products import SAMPLE

Slots = Mapping[Expr, int]


class Group(NamedTuple):
    """The sums of one interaction at the same points: its entries, their alarms and their derivatives."""

    nodes: Sequence[Expr]

    @property
    def pairing(self) -> Pairing:
        return self.nodes[0].data  # type: ignore[no-any-return]

    @property
    def kernels(self) -> list[Expr]:
        return [node.data.kernel for node in self.nodes]

    @property
    def weights(self) -> list[Expr]:
        return list(dict.fromkeys(node.args[0] for node in self.nodes))

    @property
    def uniforms(self) -> list[Expr]:
        nodes = walk(self.kernels)
        shared = {node for node in nodes if not node.varying}
        return [node for node in walk(self.kernels, shared) if node in shared]

    @property
    def scratch(self) -> int:
        """How many scratch rows a `PairSum` needs."""
        return 2 + 2 * (self.pairing.coordinates + len(self.weights)) + len(self.nodes)


def groups(collectives: Iterable[Expr]) -> list[Group]:
    found: dict[tuple[object, ...], list[Expr]] = {}
    for node in collectives:
        if node.op == "pair_sum":
            found.setdefault((node.data.name, *node.args[1 : 2 + node.data.coordinates]), []).append(node)
    return [*map(Group, found.values())]


def _add_pairs(group: Group, slots: Slots, lanes: int) -> Emitter:
    """Emit f(registers, targets, their stride, their number, and the same three for sources). It adds each source, in
    order, to each target's sums. Both are point tables, and targets are read and written in whole vectors."""
    e = Emitter(["ptr", *["ptr", "i64", "i64"] * 2])
    registers, targets, stride, count, sources, source_stride, source_count = e.arguments
    pairing, weights = group.pairing, group.weights
    given = pairing.coordinates + len(weights)
    shared = {node: e.splat(e.load("double", 0, registers, place), lanes) for node, place in slots.items()}
    own = [row_start(e, targets, stride, row) for row in range(given + len(group.nodes))]
    other = [row_start(e, sources, source_stride, row) for row in range(given)]
    with e.loop(0, count, lanes, []) as i:
        tile = {node: e.load("double", lanes, row, i) for node, row in zip(pairing.own, own, strict=False)}
        totals, inside = [e.load("double", lanes, row, i) for row in own[given:]], inside_of(e, i, count, lanes)
        with e.loop(0, source_count, 1, totals) as j:
            column = [e.splat(e.load("double", 0, row, j), lanes) for row in other]
            values = evaluate(e, group.kernels, shared | tile | dict(zip(pairing.other, column, strict=False)), inside)
            weight = dict(zip(weights, column[pairing.coordinates :], strict=True))
            totals[:] = [
                instructions.add_term(e, total, values[node.data.kernel], weight[node.args[0]])
                for total, node in zip(totals, group.nodes, strict=True)
            ]
        for total, row in zip(totals, own[given:], strict=True):
            e.store(total, row, i)
    return e


def _are_apart(group: Group, slots: Slots) -> Emitter:
    """Emit f(registers, own box, other box, answer), which answers 1 if all kernels vanish between the boxes."""
    e = Emitter(["ptr"] * 4)
    registers, own, other, answer = e.arguments
    given, box = {node: e.load("double", 0, registers, place) for node, place in slots.items()}, {}
    for pointer, coordinates in ((own, group.pairing.own), (other, group.pairing.other)):
        for i, node in enumerate(coordinates):
            box[node] = leaf(f"least {node.label}", varying=True), leaf(f"largest {node.label}", varying=True)
            given |= {end: e.load("double", 0, pointer, 2 * i + side) for side, end in enumerate(box[node])}
    root = vanish(group.kernels, box)
    given |= {node: constant("double", 0, node.value) for node in walk([root], given) if node.op == "const"}
    e.store(evaluate(e, [root], given)[root], answer, 0)
    return e


def kernels(group: Group, slots: Slots, row_of: Locator, scratch: int, particles: int, number: int) -> list[Emitter]:
    """Return two kernels: one prepares the sums on all particles at once, and one finishes them block by block.

    scratch: the first of the group's scratch rows.
    particles: the slot that holds the population's size.
    number: identifies the group if the run reports it as costly.
    """
    from . import batches, grid, task, tree  # Numba takes a third of a second to import

    pairing = group.pairing
    error, batch = pairing.summing
    has_grid = pairing.smooth and pairing.coordinates <= 2
    sums = [_add_pairs(group, slots, lanes) for lanes in (LANES if jit.wide() else SAMPLE, SAMPLE)]
    routines = jit.addresses([*sums, _are_apart(group, slots), *products.routines()])
    points = [*group.nodes[0].args[2 : 2 + pairing.coordinates], *group.weights]
    rows = [row_of(node) if node.varying else -1 for node in (group.nodes[0].args[1], *points, *group.nodes)]
    sizes = pairing.coordinates, len(points), len(group.nodes)
    fixed = [*sizes, scratch, number, has_grid, batch, *struct.unpack("q", struct.pack("d", error)), *routines, *rows]

    def calling(*functions: task.Routine) -> Emitter:
        e = blank_kernel()
        registers, arrays, stride, first, size, _, control = e.arguments
        everyone = e.cast("fptosi", e.load("double", 0, registers, particles), "i64")
        words: list[Value] = [registers, arrays, stride, first, size, control, everyone]
        words += [constant("i64", 0, word) for word in fixed]
        buffer = e.scratch(len(words))
        for i, word in enumerate(words):
            e.store(word, buffer, i)
        for function in functions:
            e.call_address(task.address(function), buffer)
        return e

    if batch:
        return [calling(batches.shuffle), calling(batches.add_up)]
    return [calling(*[grid.interpolate] * has_grid, tree.build), calling(tree.add_up)]
