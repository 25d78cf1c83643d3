"""Graphs as ordinary functions of arrays, for estimators and learners. They run on the simulator's own driver."""

from collections.abc import Sequence

import numpy as np

from ..._support.fields import Field, Kind
from ..._support.limits import available_threads
from ..graph.arrays import entries, leaves, plain
from ..graph.calculus import pair_up, substitute
from ..graph.expression import Expr, leaf
from ..step.step import PARTICLES, TIME, Inputs, Phases, Schedule, Stage, Step
from .launch import launch
from .program import compile_step

_LANES = 8  # a short vector, since a row has few atoms
_ROWS_FOR_THREADS = 1000  # fewer rows are done before a thread has started
_OUTPUT = Field(Kind("output", ("path",)))


class CompiledFunction:
    """Uniform `outputs`, evaluated for many rows. Each row has its own *atoms*: the population of its averages."""

    def __init__(
        self, outputs: Sequence[Expr], *, shared: Sequence[Expr], by_row: Sequence[Expr], by_atom: Sequence[Expr] = ()
    ) -> None:
        driven = {node: leaf(f"given {node.label}") for node in (TIME, PARTICLES) if node in set(by_row)}
        if driven:  # the driver has its own values for these
            outputs = entries(substitute(plain(outputs), driven))
            by_row = [driven.get(node, node) for node in by_row]
        targets = leaves("output", (len(outputs),))
        step = Step(Inputs(shared, by_row, by_atom), Phases([Stage(pair_up(targets, outputs))]), {_OUTPUT: targets})
        self._program = compile_step(step, _LANES)

    def __call__(self, shared: np.ndarray, rows: np.ndarray, atoms: np.ndarray | None = None) -> np.ndarray:
        """Map `rows` by (row, input) and `atoms` by (row, input, atom) to an array by (output, row).
        If there are fewer sets of atoms than rows, they are cycled through."""
        atoms = np.empty((1, 0, 1)) if atoms is None else atoms
        threads = available_threads() if len(rows) > _ROWS_FOR_THREADS else 1
        return launch(self._program, Schedule(atoms.shape[2]), Inputs(shared, rows, atoms), threads).summaries[:, :, 0]
