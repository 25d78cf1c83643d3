"""Check compiled code against the user's own, untouched function, before a new graph is first used."""

import functools
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from ..._support.errors import ModelError
from ..graph.arrays import average, entries
from ..graph.expression import Expr, walk
from ..graph.faults import alarm
from ..graph.interpreter import evaluate
from ..kernel.function import CompiledFunction
from ..machine import jit
from . import probes, rounding
from .arguments import given, is_data, named_nodes
from .attempt import quoted
from .probes import Points, TestPoints
from .tracing import Call, Tracer, first_line
from .values import Numeric

_AGREEMENT = 1e-10  # a relative difference above this must be within what rounding can explain
# Which scalars are Python's floats and not NumPy's: the usual ones, none, or all. The two differ in what `+` and `~`
# do to truth values, and a function is right if it agrees under either.
_READINGS: tuple[Callable[[bool], bool], ...] = (lambda usual: usual, lambda usual: False, lambda usual: True)


def verify(tracer: Tracer, test_points: Callable[[], TestPoints]) -> None:
    """Raise a `ModelError` for the first new function whose compiled value differs from its value in Python."""
    calls = tracer.calls
    if all(call.outcome.checked for call in calls):
        return
    written = [node for call in calls for node in entries(call.outcome.written)]
    passed = dict.fromkeys(node for call in calls for _, nodes in named_nodes(call.arguments) for node in nodes)
    nodes = walk([*passed, *written])
    inputs = [node for node in nodes if node.op == "input"]
    points, always = probes.candidates(inputs, nodes, test_points(), tracer.known)
    wanted = [{*range(always), *probes.sides(entries(call.outcome.written), points)} for call in calls]
    chosen = sorted(set().union(*wanted))
    points = {node: values[chosen] for node, values in points.items()}
    values = {node: np.broadcast_to(value, len(chosen)) for node, value in evaluate(passed, points).items()}
    for call, own, found in zip(calls, wanted, _compiled(calls, points, len(chosen)), strict=True):
        if call.outcome.checked:  # it was compiled anyway, so that a new constant in one function reuses the kernel
            continue
        quiet = [i for i, index in enumerate(chosen) if index in own and found[-1, i] == 0]  # points without an alarm
        _compare(call, quiet, values, found[:-1])
        call.outcome.checked = True


def _compiled(calls: Sequence[Call], points: Points, count: int) -> list[np.ndarray]:
    """Evaluate each call by the simulator's kernels. A result is by (entry, point), with the alarm as last entry."""
    graphs = [[*entries(call.outcome.graph), alarm(entries(call.outcome.graph))] for call in calls]
    outputs = [average(node) for graph in graphs for node in graph]
    used = [node for node in walk(outputs) if node.op == "input"]
    by_row, by_atom = ([node for node in used if node.varying == varying] for varying in (False, True))
    rows, atoms = (np.reshape([points[node] for node in group], (len(group), count)).T for group in (by_row, by_atom))
    found = CompiledFunction(outputs, shared=[], by_row=by_row, by_atom=by_atom)(np.empty(0), rows, atoms[:, :, None])
    return np.split(found, np.cumsum([len(graph) for graph in graphs])[:-1])


class _Plain:
    """A callable that runs the user's own function on plain numbers."""

    def __init__(self, call: Call, values: Points) -> None:
        self._call, self._values = call, values
        self._arrays: dict[int, np.ndarray] = {}

    def _array(self, graph: np.ndarray, point: int) -> np.ndarray:
        if id(graph) not in self._arrays:
            by_point = graph.copy() if is_data(graph) else np.transpose([self._values[node] for node in graph.flat])
            self._arrays[id(graph)] = by_point
        array = self._arrays[id(graph)]
        return array if is_data(graph) else array[point].reshape(graph.shape).copy() if graph.size else array

    def __call__(self, point: int, reading: Callable[[bool], bool]) -> np.ndarray | None:
        """Return the function's flattened value at one test point, or None if it raises or is not real there."""

        def convert(graph: Numeric, python: bool) -> Numeric:
            if type(graph) is not Expr:
                return self._array(graph, point)
            return float(self._values[graph][point]) if reading(python) else self._values[graph][point]

        try:
            result = np.array(self._call.function(*given(self._call.arguments, convert, traced=False)))
            return result.astype(float, casting="unsafe" if result.dtype == object else "same_kind").ravel()
        except Exception:
            return None


def _compare(call: Call, points: Sequence[int], values: Points, found: np.ndarray) -> None:
    @functools.cache
    def explained() -> np.ndarray:
        roots, inputs = entries(call.outcome.written), {node: v for node, v in values.items() if node.op == "input"}
        return np.array([np.broadcast_to(b, found.shape[1]) for b in rounding.bounds(roots, evaluate(roots, inputs))])

    def agrees(own: np.ndarray, point: int) -> bool:
        ours = found[:, point]
        if own.shape != ours.shape:
            return False
        gap = np.nan_to_num(np.abs(own - ours), nan=np.inf, posinf=np.inf)
        gap[~np.isfinite(own) & ~np.isfinite(ours)] = 0  # a NaN and an infinity both stop a run, so they agree
        usual = _AGREEMENT * np.nan_to_num(np.abs(own), posinf=0.0)
        return bool((gap <= usual).all() or (gap <= usual + explained()[:, point]).all())

    plain = _Plain(call, values)
    # The lock is held because the warning filters are global.
    with jit.lock, np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        for point in points:
            differing = None
            for reading in _READINGS:
                if (own := plain(point, reading)) is None:
                    continue
                if agrees(own, point):
                    break
                differing = own if differing is None else differing
            else:
                if differing is not None:
                    raise ModelError(_difference(call, values, point, differing, found[:, point]))


def _shown(numbers: Sequence[float]) -> str:
    texts = [repr(float(number)) for number in numbers[:9]] + ["..."] * (len(numbers) > 9)
    return texts[0] if len(texts) == 1 else f"[{', '.join(texts)}]"


def _difference(call: Call, values: Points, point: int, own: np.ndarray, ours: np.ndarray) -> str:
    read = set(walk(entries(call.outcome.written)))
    unread = {"mu.quantile"} - {f"mu.{node.op}" for node in read}  # its nodes are those of x, so test for its use
    place = ", ".join(
        f"{name} = {_shown([values[node][point] for node in nodes])}"
        for name, nodes in named_nodes(call.arguments)
        if nodes and name not in unread and ("." not in name or not read.isdisjoint(nodes))
    )
    return (
        f"cannot compile {call.name}{quoted(first_line(call.function))}: at {place} it gives {_shown(own.tolist())} "
        f"in Python, but {_shown(ours.tolist())} compiled. It may keep state between calls, or do something that "
        "tracing cannot see, such as a test of a value's type or identity; write that part as plain arithmetic"
    )
