"""Graphs as a compiled function of unrelated points. It has no driver and no threads, so a call costs microseconds."""

import ctypes
from collections.abc import Sequence

import numpy as np

from ..graph.calls import call_of, output_of
from ..graph.expression import Expr, walk
from ..graph.layers import Inline
from ..machine import jit
from ..machine.emitter import Emitter, Value
from .instructions import evaluate
from .program import register_content

_Kernel = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64)


class PointwiseFunction:
    """Constants and tables are data, so graphs that differ only in their numbers share their machine code."""

    def __init__(self, outputs: Sequence[Expr], inputs: Sequence[Expr]) -> None:
        self._outputs = outputs  # they own the tables that the registers point to
        given = set(inputs)
        nodes = [node for node in walk(outputs, given) if node not in given]
        constants = [node for node in nodes if not node.args]
        self._registers = np.array([register_content(node) for node in constants])
        self._address = self._registers.ctypes.data
        e = Emitter(["ptr", "ptr", "ptr", "i64"])
        registers, rows, results, count = e.arguments
        with e.loop(0, count, 1, []) as i:
            row = e.offset(rows, "double", e.op("mul", i, len(inputs)))
            values = {node: e.load("double", 0, registers, j) for j, node in enumerate(constants)}
            values |= {node: e.load("double", 0, row, j) for j, node in enumerate(inputs)}
            values = evaluate(e, outputs, _with_inline_calls(e, nodes, values))
            result = e.offset(results, "double", e.op("mul", i, len(outputs)))
            for j, node in enumerate(outputs):
                e.store(values[node], result, j)
        self._kernel = _Kernel(jit.addresses([e])[0])

    def __call__(self, table: np.ndarray) -> np.ndarray:
        """From doubles by (..., input) to doubles by (..., output)."""
        table = np.ascontiguousarray(table)
        results = np.empty((*table.shape[:-1], len(self._outputs)))
        self._kernel(self._address, table.ctypes.data, results.ctypes.data, results.size // len(self._outputs))
        return results


def _with_inline_calls(e: Emitter, nodes: Sequence[Expr], values: dict[Expr, Value]) -> dict[Expr, Value]:
    """Adds the outputs of splines and networks. Their code is for vectors, so it is given vectors of one lane."""
    made: dict[tuple[int, ...], list[Value]] = {}
    for node in nodes:
        if isinstance(node.data, Inline):
            if call_of(node) not in made:
                values = evaluate(e, node.args, values)
                made[call_of(node)] = node.data.lower(e, [e.splat(values[arg], 1) for arg in node.args], None)
            values[node] = e.lane(made[call_of(node)][output_of(node)], 0)
    return values
