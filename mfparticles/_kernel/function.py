"""Graphs as ordinary functions of arrays, for estimators and learners. They run on the simulator's own driver."""

from collections.abc import Sequence

import numpy as np

from .._graph.arrays import entries, plain
from .._graph.calculus import substitute
from .._graph.expression import Expr, leaf
from .._limits import available_threads
from .launch import Schedule, launch
from .program import PARTICLES, TIME, Program, Routine

_LANES = 8  # a row has few atoms


class Function:
    """Uniform `outputs`, evaluated for many rows. Each row has its own *atoms*: the population of its averages."""

    def __init__(
        self, outputs: Sequence[Expr], *, shared: Sequence[Expr], by_row: Sequence[Expr], by_atom: Sequence[Expr] = ()
    ) -> None:
        driven = {node: leaf(f"given {node.label}") for node in (TIME, PARTICLES) if node in set(by_row)}
        if driven:  # the driver has its own values for these
            outputs = entries(substitute(plain(outputs), driven))
            by_row = [driven.get(node, node) for node in by_row]
        targets = [leaf(f"output[{i}]") for i in range(len(outputs))]
        routine = Routine(dict(zip(targets, outputs, strict=True)))
        self._program = Program([routine], loaded=by_atom, shared=shared, by_row=by_row, outputs=targets, lanes=_LANES)

    def __call__(self, shared: np.ndarray, rows: np.ndarray, atoms: np.ndarray | None = None) -> np.ndarray:
        """From `rows` by (row, input) and `atoms` by (row, input, atom) to an array by (output, row).
        If there are fewer sets of atoms than rows, they are taken in turn."""
        atoms = np.empty((1, 0, 1)) if atoms is None else atoms
        threads = available_threads() if len(rows) > 1000 else 1
        return launch(self._program, Schedule(atoms.shape[2]), shared, rows, atoms, threads).out[0, :, :, 0]
