"""Graphs as a compiled function of unrelated points. It has no driver and no threads, so a call costs microseconds."""

import ctypes
from collections.abc import Sequence

import numpy as np

from ..graph.expression import Expr, walk
from ..machine import jit
from ..machine.emitter import Emitter
from .instructions import evaluate
from .program import register_content

_Kernel = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64)


class PointwiseFunction:
    """A compiled function from `inputs` to `outputs`. Graphs that differ only in constants share their code."""

    def __init__(self, outputs: Sequence[Expr], inputs: Sequence[Expr]) -> None:
        self._outputs = outputs  # they own the tables that the registers point to
        given = set(inputs)
        constants = [node for node in walk(outputs, given) if node not in given and not node.args]
        self._registers = np.array([register_content(node) for node in constants])
        self._address = self._registers.ctypes.data
        e = Emitter(["ptr", "ptr", "ptr", "i64"])
        registers, rows, results, count = e.arguments
        with e.loop(0, count, 1, []) as i:
            row = e.offset(rows, "double", e.op("mul", i, len(inputs)))
            values = {node: e.load("double", 0, registers, j) for j, node in enumerate(constants)}
            values |= {node: e.load("double", 0, row, j) for j, node in enumerate(inputs)}
            values = evaluate(e, outputs, values)
            result = e.offset(results, "double", e.op("mul", i, len(outputs)))
            for j, node in enumerate(outputs):
                e.store(values[node], result, j)
        self._kernel = _Kernel(jit.addresses([e])[0])

    def __call__(self, table: np.ndarray) -> np.ndarray:
        """Map doubles by (..., input) to doubles by (..., output)."""
        table = np.ascontiguousarray(table)
        results = np.empty((*table.shape[:-1], len(self._outputs)))
        self._kernel(self._address, table.ctypes.data, results.ctypes.data, results.size // len(self._outputs))
        return results
