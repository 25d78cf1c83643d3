"""A policy's functions as JSON, by their graphs. See docs/reference/files.md. Nothing in it is run as code."""

import inspect
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..._compiler.graph.arrays import Graph, Shape, entries, plain, shaped
from ..._compiler.graph.calculus import replaced
from ..._compiler.graph.calls import call, output_of
from ..._compiler.graph.expression import Expr, apply, leaf, lift, walk
from ..._compiler.graph.faults import fault
from ..._compiler.graph.interpreter import evaluate
from ..._compiler.graph.operations import OPERATIONS, Reach
from ..._compiler.graph.tables import table_node
from ..._compiler.tracing import attempt
from ..._compiler.tracing.array import unwrap, wrap
from ..._compiler.tracing.meanings import FLOAT
from ..._compiler.tracing.values import Numeric
from ..._support import checks
from ..._support.errors import InputError
from ..._support.types import Json
from .routines import routine_named, ufunc_of

PARAMETRIC, VERSION = "parametric_policy", 1
_ON_TABLES = ("lookup", "count_below", "count_at_most")
_LONGEST_AXIS, _MOST_ENTRIES = 4096, 2**16  # limits on a file's arrays, whose entries become nodes


def described(graph: Graph, inputs: Mapping[str, Graph]) -> Json:
    """Return `graph` as JSON. `inputs` are the arguments of the function that gave it, by name."""
    places = {node: [name, i] for name, each in inputs.items() for i, node in enumerate(entries(each))}
    numbers = {node: i for i, node in enumerate(walk(entries(graph)))}

    def row(node: Expr) -> list[object]:
        operands = [numbers[arg] for arg in node.args]
        if node.op == "call":
            return [node.op, ufunc_of(node)[1], node.data.inputs, output_of(node), *operands]
        if node.op == "table":
            return [node.op, list(map(_written, node.data.tolist()))]
        if node.op in ("const", "fault"):
            return [node.op, _written(node.value) if node.op == "const" else node.label]
        return [node.op, *(places[node] if node.op == "input" else operands)]

    outputs = [numbers[node] for node in entries(graph)]
    return {"shape": list(graph.shape), "nodes": list(map(row, numbers)), "outputs": outputs}


def _written(value: float) -> float | str:
    return value if math.isfinite(value) else repr(value)


def _read(value: object) -> float:
    return float(value) if value in ("inf", "-inf", "nan") else stored_number("a constant", value)  # type: ignore[arg-type]


def stored_number(name: str, value: object) -> float:
    if isinstance(value, bool):
        raise InputError(f"{name} must be a number, not {value}")
    return checks.number(name, value)


def stored_list(name: str, value: object) -> list:
    if not isinstance(value, list):
        raise InputError(f"{name} must be a list, not {value!r:.40}")
    return value


def stored_shape(name: str, lengths: object, most_axes: int = 8) -> Shape:
    shape = tuple(checks.count(name, length) for length in stored_list(name, lengths))
    if len(shape) > most_axes or max(shape, default=0) > _LONGEST_AXIS or math.prod(shape) > _MOST_ENTRIES:
        raise InputError(f"{name} has too many axes, or too long a one: {lengths!r:.40}")
    return shape


class StoredFunction:
    """A function of a policy that was read from a file. It is traced, or called on numbers, like the original.

    shapes: the shapes of what it may read, by the names "t", "x", "phi", "z" and "mu.NAME".
    takes_longer: a state may have more coordinates than `shapes` says.
    content: the function's JSON. If it is damaged, a KeyError, IndexError, TypeError or ValueError is raised.
    """

    def __init__(self, content: Json, shapes: Mapping[str, Shape], takes_longer: bool) -> None:
        self._shapes, self._takes_longer = shapes, takes_longer
        self._reads: dict[str, dict[Expr, tuple[int, ...]]] = {"x": {}}  # the index of each input within its argument
        self.shape = stored_shape("a function's shape", content["shape"], 2)
        nodes: list[Expr] = []
        for row in stored_list("nodes", content["nodes"]):
            nodes.append(self._node(*stored_list("a node", row), nodes=nodes))
        self._outputs = _operands(stored_list("outputs", content["outputs"]), nodes)
        if len(self._outputs) != math.prod(self.shape):
            raise InputError(f"a function of shape {self.shape} has {len(self._outputs)} outputs")

    def _node(self, op: str, *parts: Numeric, nodes: Sequence[Expr]) -> Expr:
        if op == "input":
            name, entry = parts
            index = np.unravel_index(_index(entry, math.prod(self._shapes[name])), self._shapes[name])
            node = leaf(f"stored {name} {entry}", varying=True, finite=False)
            self._reads.setdefault(name, {})[node] = index  # type: ignore[assignment]
            return node
        if op in ("const", "fault", "table"):
            (value,) = parts
            if op == "table":
                return table_node(np.array([_read(each) for each in stored_list("a table", value)]))
            return lift(_read(value)) if op == "const" else fault(str(value))
        if op == "call":
            name, types, output, *numbers = parts
            routine = routine_named(name, types)
            return call(routine, _operands(numbers, nodes, len(types)))[_index(output, routine.outputs)]
        if op in _ON_TABLES:
            table, (last, value) = nodes[_index(parts[0], len(nodes))], _operands(parts[1:], nodes, 2)
            if table.op != "table" or last is not lift(len(table.data) - 1):
                raise InputError(f"{op} needs a table and its last index")
            return apply(op, table, last, value)
        if op not in OPERATIONS or (OPERATIONS[op].reach is not Reach.PARTICLE and op != "quantile"):
            raise InputError(f"{op!r:.40} is no operation of a policy")
        operands = _operands(parts, nodes, operand_count(op))
        if op == "quantile" and (self._shapes["x"] or operands[0] not in self._reads["x"]):
            raise InputError("a quantile must be of a scalar state")
        return apply(op, *operands)

    def __call__(self, t: Numeric, x: Numeric, mu: Numeric, phi: Numeric, z: Numeric = None) -> Numeric:
        given = {"t": t, "x": x, "phi": phi, "z": z}
        values: dict[Expr, Expr] = {}
        for name, indices in self._reads.items():
            nodes = plain(unwrap(given[name] if name in given else getattr(mu, name.removeprefix("mu.")))[0])
            self._check_shape(name, nodes.shape)
            values |= {node: nodes[index] for node, index in indices.items()}
        outputs = replaced(self._outputs, values)
        if attempt.under_way():
            return wrap(shaped(outputs, self.shape), FLOAT)
        found = evaluate(outputs, {})
        return np.reshape([np.ravel(found[node])[0] for node in outputs], self.shape)

    def _check_shape(self, name: str, found: Shape) -> None:
        stored = self._shapes[name]
        is_longer = len(found) == len(stored) and all(map(int.__ge__, found, stored))
        if found != stored and not (self._takes_longer and is_longer):
            raise attempt.NotTraceable(
                f"it was saved for {name} of shape {stored}, not {found}; run the original in this model, "
                "and save it again"
            )


def operand_count(op: str) -> int:
    meaning = OPERATIONS[op].meaning
    return getattr(meaning, "nin", 0) or len(inspect.signature(getattr(meaning, "pyfunc", meaning)).parameters)


def _index(value: object, length: int) -> int:
    if (index := checks.count("an index", value, 0)) >= length:
        raise InputError(f"the index {value!r:.20} must be below {length}")
    return index


def _operands(numbers: Sequence[object], nodes: Sequence[Expr], count: int | None = None) -> list[Expr]:
    """Return the earlier nodes with these numbers. Refuse a wrong `count`, or a table in place of a number."""
    found = [nodes[_index(number, len(nodes))] for number in numbers]
    if count not in (None, len(found)) or any(node.op == "table" for node in found):
        raise InputError(f"a node has the wrong operands, {list(numbers)!r:.40}")
    return found
