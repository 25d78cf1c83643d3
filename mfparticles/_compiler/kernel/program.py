"""Compile a step to a program: a table of compiled kernels that the driver runs in order.

Uniform values live in *registers*, and varying ones in *rows* of an array. Constants are data in the registers, like
parameters, so graphs that differ only in their numbers share their machine code.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..graph.expression import Expr, reach_of, walk
from ..graph.faults import code_of
from ..graph.layers import TALLY, WEIGHTS
from ..graph.operations import OPERATIONS, Reach
from ..graph.pairs import Pairing
from ..machine import jit, noise
from ..machine.emitter import Emitter
from ..step.step import END, PARTICLES, TIME, Backward, Phases, Stage, Step
from . import lowering
from .pairs import calls
from .passes import Pass, direct_targets, operands, plan
from .waiting import expect, seconds_to_compile

TIME_SLOT, END_SLOT, PARTICLES_SLOT, WEIGHTS_SLOT, TALLY_SLOT, COMMON_SLOT = range(6)  # the driver writes these
# How the driver calls a kernel. SCALAR: in each thread, on its own registers. BLOCKS: block by block. WHOLE_ONCE: on
# all particles, in one thread, to write a row. WHOLE_EACH: on all particles, in each thread, to write its register.
SCALAR, BLOCKS, WHOLE_ONCE, WHOLE_EACH = range(4)
# A *fill* draws one input for a block. A kernel needs Code.fills[first_fill:end_fill], and Code.sums likewise.
KERNEL = np.dtype([(name, np.int64) for name in ("call", "address", "first_fill", "end_fill", "first_sum", "end_sum")])
FILL = np.dtype([("address", np.int64), ("purpose", np.int64)])
# Rough costs, in operations for one particle. They only decide how many threads or tasks are worth starting.
_DRAW_COST, _SORT_COST, _PAIR_NODE_COST = 20, 200, 3
_PAIRS_EACH = 64  # what a pair sum costs a particle at best, in pairs
# The key of a row: the node that it holds, a number for a stage's temporary, or (size, i) for a collective's scratch.
_Row = Expr | int | tuple[int, int]


class Code(NamedTuple):
    """All that the driver reads."""

    kernels: np.ndarray
    phases: np.ndarray  # phase i has the kernels from phases[i] to phases[i + 1]. The backward ones come last
    fills: np.ndarray
    sums: np.ndarray  # this field and the next five hold the numbers of registers
    by_path: np.ndarray
    outputs: np.ndarray
    checked: np.ndarray
    results: np.ndarray
    taped: np.ndarray
    taped_rows: np.ndarray  # this field and the next two hold the numbers of rows
    sampled: np.ndarray
    recalled: np.ndarray


class Program(NamedTuple):
    step: Step  # it owns the tables, and the routines from outside, that the code points to
    code: Code
    registers: np.ndarray  # their contents when a path starts
    shared: np.ndarray  # the registers of the shared inputs
    rows: int
    common: int  # components of B
    most_fills: int  # of any one kernel
    most_sums: int
    cost: int  # operations for a particle in the dearest phase
    pair_cost: int  # operations for a pair that is sure to be summed
    unsure_pair_cost: int  # operations for a pair that a grid or a tree may skip
    pairings: Sequence[Pairing]  # one of each group of pair sums, by the number that a note of cost gives


def compile_step(step: Step, lanes: int = lowering.LANES) -> Program:
    assert not step.is_open
    expect(seconds_to_compile(step, lanes))
    return _Compiler(step, lanes).program()


class _Compiler:
    def __init__(self, step: Step, lanes: int) -> None:
        self._step, self._lanes = step, lanes
        self._common = [node for node, draw in step.draws.items() if draw.purpose == noise.Purpose.COMMON]
        self._slots = {node: i for i, node in enumerate([TIME, END, PARTICLES, WEIGHTS, TALLY, *self._common])}
        self._rows: dict[_Row, int] = {node: i for i, node in enumerate(step.inputs.by_particle)}
        self._kernels: list[Emitter] = []
        self._table: list[tuple[int, ...]] = []  # the rows of Code.kernels, with 0 for each address
        self._fills: list[tuple[int, int]] = []
        self._sums: list[int] = []
        self._cost = self._pair_cost = self._unsure_pair_cost = 0
        self._pairings: list[Pairing] = []

    def program(self) -> Program:
        step, phases, costs = self._step, [0], []
        backward, taped = step.backward or Backward(Phases(), ()), step.taped
        for phase in (*step.phases, *backward.phases):
            self._cost = self._pair_cost = 0
            for stage in phase:
                self._add_stage(stage)
            phases.append(len(self._kernels))
            costs.append((self._cost, self._pair_cost))
        table = np.array(self._table, KERNEL)
        table["address"] = jit.addresses(self._kernels)
        code = Code(
            kernels=table,
            phases=_integers(phases),
            fills=np.array(self._fills, FILL),
            sums=_integers(self._sums),
            by_path=_integers(map(self._slot, step.inputs.by_path)),
            outputs=_integers(map(self._slot, step.recorded(varying=False))),
            checked=_integers(self._slot(check.state) for check in step.checks),
            results=_integers(map(self._slot, backward.results)),
            taped=_integers(self._slot(node) for node in taped if not node.varying),
            taped_rows=_integers(self._row(node) for node in taped if node.varying),
            sampled=_integers(map(self._row, step.recorded(varying=True))),
            recalled=_integers(map(self._row, backward.recalled)),
        )
        shared = _integers(map(self._slot, step.inputs.shared))
        return Program(
            step=step,
            code=code,
            registers=np.array([register_content(node) for node in self._slots]),
            shared=shared,
            rows=len(self._rows),
            common=len(self._common),
            most_fills=int((table["end_fill"] - table["first_fill"]).max(initial=0)),
            most_sums=int((table["end_sum"] - table["first_sum"]).max(initial=0)),
            cost=max(cost for cost, _ in costs),
            pair_cost=max(cost for _, cost in costs),
            unsure_pair_cost=self._unsure_pair_cost,
            pairings=self._pairings,
        )

    def _slot(self, node: Expr) -> int:
        return self._slots.setdefault(node, len(self._slots))

    def _row(self, key: _Row) -> int:
        return self._rows.setdefault(key, len(self._rows))

    def _scratch(self, count: int) -> int:
        """Return the first of `count` adjacent rows, which a collective may use while it runs."""
        size = next((key[0] for key in self._rows if isinstance(key, tuple) and key[0] >= count), count)
        return min(self._row((size, i)) for i in range(size))

    def _add(self, call: int, source: Emitter, noises: Iterable[Expr] = (), sums: Iterable[Expr] = ()) -> None:
        first_fill, first_sum = len(self._fills), len(self._sums)
        for kind, purpose, component, _ in map(self._step.draws.__getitem__, noises):
            self._fills.append((noise.filler(kind, purpose), purpose.word(component)))
        self._sums += map(self._slot, sums)
        self._kernels.append(source)
        self._table.append((call, 0, first_fill, len(self._fills), first_sum, len(self._sums)))

    def _compute(self, stores: Sequence[tuple[Expr, Expr]], ready: set[Expr]) -> None:
        """Add a kernel that puts uniform values in their targets' registers. Nodes in `ready` are just loaded."""
        if stores:
            loads = [node for node in walk((value for _, value in stores), ready) if node in ready or not node.args]
            places = [(self._slot(target), value) for target, value in stores]
            self._add(SCALAR, lowering.scalar_kernel(loads, places, self._slot))

    def _prepare(self, uniforms: Iterable[Expr], ready: set[Expr]) -> dict[Expr, int]:
        places = {node: self._slot(node) for node in uniforms}
        self._compute([(node, node) for node in places if node.args and node not in ready], ready)
        ready.update(places)
        return places

    def _add_stage(self, stage: Stage) -> None:
        changed = {target: value for target, value in stage.assignments.items() if target is not value}
        passes = plan(changed, self._step.draws)
        direct = direct_targets(changed)
        scratch = [node for each in passes for node in each.kept]
        scratch += [node for each in passes for node in each.collectives if node.varying and node not in direct]
        keys: dict[Expr, Expr | int] = {**direct, **{node: i for i, node in enumerate(scratch)}}
        ready: set[Expr] = set()

        def row_of(node: Expr) -> int:
            return self._row(keys.get(node, node))

        for each in passes:
            self._add_pass(each, changed, row_of, ready)
            self._add_pairs([node for node in each.collectives if node.op == "pair_average"], row_of, ready)
            for group in calls.groups(each.collectives):
                self._add_pair_sums(group, row_of, ready)
            for node in each.collectives:
                if reach_of(node) is Reach.WHOLE:
                    self._add_whole(node, row_of, ready)
        self._compute([(target, value) for target, value in changed.items() if not target.varying], ready)

    def _add_pass(self, this: Pass, values: Mapping[Expr, Expr], row_of: lowering.Locator, ready: set[Expr]) -> None:
        stores = [(self._row(target), values[target]) for target in this.targets]
        stores += [(row_of(node), node) for node in this.kept]
        if stores or this.averages:
            uniforms, loads = self._prepare(this.uniforms, ready), {node: row_of(node) for node in this.loads}
            source = lowering.block_kernel(uniforms, loads, this.noises, stores, this.averages, self._lanes)
            self._add(BLOCKS, source, this.noises, this.averages)
            ready.update(this.averages)
            self._cost += this.size + _DRAW_COST * len(this.noises)

    def _add_pairs(self, averages: Sequence[Expr], row_of: lowering.Locator, ready: set[Expr]) -> None:
        if averages:
            loads = dict.fromkeys(node for average in averages for node in operands(average))
            uniforms = self._prepare((node for node in loads if not node.varying), ready)
            others = {node: row_of(node.args[0]) for node in loads if reach_of(node) is Reach.OTHER}
            own = {node: row_of(node) for node in loads if node.varying and node not in others}
            stores = [(row_of(node), node) for node in averages]
            self._add(BLOCKS, lowering.pair_kernel(uniforms, own, others, stores, PARTICLES_SLOT))
            self._pair_cost += _PAIR_NODE_COST * len(walk((node.args[0] for node in averages), loads))

    def _add_pair_sums(self, group: calls.Group, row_of: lowering.Locator, ready: set[Expr]) -> None:
        slots = self._prepare(group.uniforms, ready)
        sources = calls.kernels(group, slots, row_of, self._scratch(group.scratch), PARTICLES_SLOT, len(self._pairings))
        for call, source in zip((WHOLE_ONCE, BLOCKS), sources, strict=True):
            self._add(call, source)
        self._pairings.append(group.pairing)
        cost = _PAIR_NODE_COST * len(walk(group.kernels, set(group.uniforms)))
        self._cost += _SORT_COST + cost * (group.pairing.summing.batch or _PAIRS_EACH)
        self._unsure_pair_cost = max(self._unsure_pair_cost, 0 if group.pairing.summing.batch else cost)

    def _add_whole(self, node: Expr, row_of: lowering.Locator, ready: set[Expr]) -> None:
        self._prepare((arg for arg in node.args if not arg.varying), ready)
        scratch = self._scratch(rows) if (rows := OPERATIONS[node.op].scratch) else None
        source = lowering.whole_kernel(node, lambda each: row_of(each) if each.varying else self._slot(each), scratch)
        self._add(WHOLE_ONCE if node.varying else WHOLE_EACH, source)
        ready.add(node)
        self._cost += _SORT_COST


def register_content(node: Expr) -> float:
    """Return what a node's register holds at the start. An address is below 2^53, so a double holds it exactly."""
    if node.op == "table":
        return float(node.data.ctypes.data)
    return code_of(node.label) if node.op == "fault" else node.value if node.op == "const" else 0.0


def _integers(values: Iterable[int]) -> np.ndarray:
    return np.array(list(values), np.int64)
