"""From graphs to a program: a table of compiled kernels that the driver runs in order.

A *routine* assigns new values to inputs, all at once. Where those depend on population averages it is cut into
stages: uniform arithmetic, then one pass over the particles that adds up what the next stage needs. Constants are
data in the registers, like parameters, so graphs that differ only in their numbers share their machine code.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._graph.expression import Expr, leaf, walk
from .._graph.faults import code_of
from . import jit, lowering, noise
from .emitter import Emitter

TIME, SIGN, PARTICLES = leaf("time"), leaf("sign"), leaf("particles")
TIME_SLOT, SIGN_SLOT, PARTICLES_SLOT, COMMON_SLOT = range(4)  # the driver writes these registers
START, FIRST, NEXT, OBSERVE = range(4)  # the routines, in the order that a program lists them
SCALAR, BLOCKS, WHOLE = range(3)  # how the driver calls a kernel


class Draw(NamedTuple):
    """What fills a noise input."""

    kind: str
    purpose: noise.Purpose
    component: int


@dataclass
class Routine:
    """Assignments; then, from the new states, pairwise averages and the rank, each put in a varying input."""

    assignments: dict[Expr, Expr] = field(default_factory=dict)
    pairwise: dict[Expr, Expr] = field(default_factory=dict)
    rank: Expr | None = None


class Program:
    """Compiled routines and the places of their values.

    `loaded` are the varying inputs that a run may supply, the state first; `others` maps the second particle of a
    pairwise average to them. Shared inputs are the same for all paths, and row inputs are given per path.
    """

    def __init__(
        self,
        routines: Sequence[Routine],
        *,
        loaded: Sequence[Expr],
        shared: Sequence[Expr],
        by_row: Sequence[Expr],
        outputs: Sequence[Expr],
        common: Sequence[Expr] = (),
        sampled: Sequence[Expr] = (),
        checked: Sequence[Expr] = (),
        draws: Mapping[Expr, Draw] | None = None,
        others: Mapping[Expr, Expr] | None = None,
        lanes: int = lowering.LANES,
    ) -> None:
        self._slots = {node: i for i, node in enumerate([TIME, SIGN, PARTICLES, *common])}
        self._rows: dict[Expr | int, int] = {node: i for i, node in enumerate(loaded)}
        self._draws, self._others, self._lanes = draws or {}, others or {}, lanes
        self._table: list[list[int]] = []
        self._kernels: dict[int, Emitter] = {}
        self._fills: list[list[int]] = []
        self._sums: list[int] = []
        self.cost = self.pair_cost = 0  # roughly, operations per particle and per pair in the dearest routine
        bounds = [0]
        for routine in routines:
            self._add(routine)
            bounds.append(len(self._table))
        for position, address in zip(self._kernels, jit.addresses(list(self._kernels.values())), strict=True):
            self._table[position][1] = address
        self._kernels.clear()
        self.operations = np.array(self._table, np.int64).reshape(-1, 6)
        self.bounds = _integers(bounds + bounds[-1:] * (OBSERVE + 2 - len(bounds)))
        self.fills, self.sum_slots = np.array(self._fills, np.int64).reshape(-1, 2), _integers(self._sums)
        self.shared, self.by_row, self.outputs, self.checked = (
            _integers(map(self._slot, nodes)) for nodes in (shared, by_row, outputs, checked)
        )
        self.sampled = _integers(map(self._row, sampled))
        self.registers = np.array([_content(node) for node in self._slots])
        self.faults = [node.label for node in self._slots if node.op == "fault"]
        self._routines = routines  # they own the tables and the routines from outside that the code points to
        self.rows, self.common = len(self._rows), len(common)
        self.most_fills = max((row[3] - row[2] for row in self._table), default=0)
        self.most_sums = max((row[5] - row[4] for row in self._table), default=0)
        self.scalar_cost = len(self._slots)

    def _slot(self, node: Expr) -> int:
        return self._slots.setdefault(node, len(self._slots))

    def _row(self, key: Expr | int) -> int:
        return self._rows.setdefault(key, len(self._rows))

    def _operation(
        self, kind: int, kernel: Emitter | int, noises: Iterable[Expr] = (), sums: Iterable[Expr] = ()
    ) -> None:
        if isinstance(kernel, Emitter):
            self._kernels[len(self._table)], kernel = kernel, 0
        fills, first_sum = len(self._fills), len(self._sums)
        for draw in map(self._draws.__getitem__, noises):
            self._fills.append([noise.filler(draw.kind, draw.purpose), draw.purpose.word(draw.component)])
        self._sums += map(self._slot, sums)
        self._table.append([kind, kernel, fills, len(self._fills), first_sum, len(self._sums)])

    def _compute(self, stores: Sequence[tuple[Expr, Expr]], ready: set[Expr]) -> None:
        """Uniform arithmetic: put each value in its target's register."""
        if stores:
            loads = [node for node in walk((value for _, value in stores), ready) if node in ready or not node.args]
            places = [(self._slot(target), value) for target, value in stores]
            self._operation(SCALAR, lowering.scalar_kernel(loads, places, self._slot))

    def _prepare(self, uniforms: Iterable[Expr], ready: set[Expr]) -> dict[Expr, int]:
        places = {node: self._slot(node) for node in uniforms}
        self._compute([(node, node) for node in places if node.args and node not in ready], ready)
        ready.update(places)
        return places

    def _add(self, routine: Routine) -> None:
        changed = {target: value for target, value in routine.assignments.items() if target is not value}
        passes = _plan(changed, self._draws)
        kept = {node: self._row(i) for i, node in enumerate(dict.fromkeys(n for p in passes for n in p.kept))}
        ready: set[Expr] = set()
        for this in passes:
            uniforms = self._prepare(this.uniforms, ready)
            loads = {node: kept[node] if node in kept else self._row(node) for node in this.loads}
            stores = [(self._row(target), changed[target]) for target in this.targets]
            stores += [(kept[node], node) for node in this.kept]
            summed = [node.args[0] for node in this.averages]
            kernel = lowering.block_kernel(uniforms, loads, this.noises, stores, summed, self._lanes)
            self._operation(BLOCKS, kernel, this.noises, this.averages)
            ready.update(this.averages)
        self.cost = max(self.cost, sum(this.size + 20 * len(this.noises) for this in passes))
        self._compute([(target, value) for target, value in changed.items() if not target.varying], ready)
        if routine.pairwise:
            self._add_pairwise(routine.pairwise)
        if routine.rank is not None:
            from .driver import rank_kernel

            self._operation(WHOLE, rank_kernel())
            self._table[-1][2:4] = [self._row(routine.rank)] * 2  # no noise: the columns carry the row to fill
            self.cost += 400

    def _add_pairwise(self, averages: Mapping[Expr, Expr]) -> None:
        everything = walk(averages.values())
        nodes = walk(averages.values(), {node for node in everything if not node.varying})
        inputs = [node for node in nodes if node.varying and not node.args]
        uniforms = self._prepare((node for node in nodes if not node.varying), set())
        own = {node: self._row(node) for node in inputs if node not in self._others}
        others = {node: self._row(self._others[node]) for node in inputs if node in self._others}
        stores = [(self._row(target), value) for target, value in averages.items()]
        self._operation(BLOCKS, lowering.pair_kernel(uniforms, own, others, stores, PARTICLES_SLOT))
        self.pair_cost = 3 * len(nodes)


def _content(node: Expr) -> float:
    """What a register holds at the start. An address is below 2^53, so a double holds it exactly."""
    if node.op == "table":
        return float(node.data.ctypes.data)
    return code_of(node.label) if node.op == "fault" else node.value if node.op == "const" else 0.0


def _integers(values: Iterable[int]) -> np.ndarray:
    return np.array(list(values), np.int64)


@dataclass
class _Pass:
    averages: list[Expr]
    targets: list[Expr]
    uniforms: list[Expr]
    loads: list[Expr]
    noises: list[Expr]
    size: int
    kept: list[Expr] = field(default_factory=list)  # values that a later pass loads


def _plan(assignments: Mapping[Expr, Expr], draws: Mapping[Expr, Draw]) -> list[_Pass]:
    order = walk(assignments.values())
    depth: dict[Expr, int] = {}  # how many passes must run before a node can be computed
    for node in order:
        depth[node] = max((depth[arg] for arg in node.args), default=0) + (node.op == "average")
    waiting = [target for target in assignments if target.varying]
    averages = [node for node in order if node.op == "average"]
    total = max([*(depth[node] for node in averages), *(depth[assignments[t]] + 1 for t in waiting)], default=0)
    uniform = {node for node in order if not node.varying}
    made: dict[Expr, _Pass] = {}
    passes = []
    for stage in range(total):
        # Rows are written in the last pass only, so that every pass reads the old ones.
        targets = waiting if stage == total - 1 else []
        here = [node for node in averages if depth[node] == stage + 1]
        nodes = walk([*(assignments[target] for target in targets), *(n.args[0] for n in here)], {*uniform, *made})
        fresh = [node for node in nodes if node.varying and node not in made and (node.args or node in draws)]
        loads = [node for node in nodes if node.varying and (node in made or not (node.args or node in draws))]
        for node in loads:
            if node in made and node not in set(made[node].kept):
                made[node].kept.append(node)
        noises = [node for node in fresh if node in draws]
        passes.append(_Pass(here, targets, [n for n in nodes if not n.varying], loads, noises, len(nodes)))
        made.update(dict.fromkeys(fresh, passes[-1]))
    return passes
