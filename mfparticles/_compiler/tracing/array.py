"""The arrays that a traced function sees.

An `Array` holds objects, so varying numbers can be written into it; all its arithmetic is unrolled. A `Table` holds
plain numbers, for what is too long to unroll or is not of floats. Both take indices that vary.
"""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from ..graph.arrays import Graph, elementwise, plain, shaped
from ..graph.expression import Expr, select
from . import indexing
from .attempt import NotTraceable, current, decide
from .meanings import BOOL, FLOAT, Kind, cast, dtype_of
from .number import LOST, Number, Traced, kind_of, node_of, number
from .values import Implementation, Numeric

LONGEST_ARRAY = 4096  # entries. Every run turns an `Array`'s entries into objects, and this many take 0.1 ms
_SEQUENCES = (list, tuple)
_PLAIN = frozenset((float, int, bool, np.float64, np.int64))


class Wrapper:
    """A wrapper stands for a library's object in a traced function. The library itself is given `wrapped`."""

    wrapped: Numeric


class _Indexed(np.ndarray):
    """The base of `Array` and `Table`. Methods such as `sum` are C code, so they are redirected to the tracer."""

    def __getitem__(self, index: Numeric) -> Numeric:
        if type(index) is not int and holds(index, Traced):
            index = _parts(index)
            if any(isinstance(part, indexing.Varying) for part in index):
                values, kind = unwrap(self) if self.dtype == object else (self, self.dtype)
                return _frozen(wrap(indexing.taken(np.asarray(values), index), kind))
        found = super().__getitem__(index)
        return self._read(found) if type(self) is Array and type(found) is not Array else found


def _frozen(value: Numeric) -> Numeric:
    """Make a selection read-only. NumPy would give a view, but this is a copy, and a write to it would be lost."""
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    return value


def _as_function(name: str) -> Implementation:
    return lambda self, *args, **options: Traced.on_function(getattr(np, name), (self, *args), options)


for _name in (
    *("sum", "prod", "min", "max", "any", "all", "cumsum", "cumprod", "mean", "var", "std", "trace", "dot"),
    *("clip", "round", "argmin", "argmax", "argsort", "searchsorted", "take", "nonzero"),
):
    setattr(_Indexed, _name, _as_function(_name))


class Table(_Indexed):
    def __array_wrap__(self, array: Numeric, context: object = None, return_scalar: bool = False) -> Numeric:
        return self if array is self else array[()] if return_scalar else adopt(np.asarray(array))

    def __setitem__(self, index: Numeric, value: Numeric) -> None:
        if holds((index, value), Number):
            raise NotTraceable(
                f"a varying value or index cannot be written into this array of {self.size} {self.dtype}; "
                f"that takes an array of floats with at most {LONGEST_ARRAY} entries"
            )
        super().__setitem__(real(index), real(value))


class Array(Traced, _Indexed):
    """An array of `Number`s and Python's own numbers. `kind` is the dtype that they all stand for."""

    kind: np.dtype

    def __array_finalize__(self, source: object) -> None:
        self.kind = getattr(source, "kind", FLOAT)

    def _read(self, entry: Numeric) -> Numeric:
        if type(entry) is not Number:
            return self.kind.type(entry)
        return entry if entry.kind is self.kind else entry.converted(self.kind)

    def __setitem__(self, index: Numeric, value: Numeric) -> None:
        new, kind = unwrap(value)
        new = new if kind is self.kind else elementwise(lambda node: cast(node, kind, self.kind), new)
        if type(index) is Array and index.kind == BOOL and index.shape == self.shape and not new.ndim:
            index, new = ..., elementwise(select, unwrap(index)[0], new, unwrap(self)[0])
        elif holds(index, Traced):
            index = _parts(index)
            if any(isinstance(part, indexing.Varying) for part in index):
                index, new = ..., indexing.assigned(plain(unwrap(self)[0]), index, new)
        view = np.asarray(self)
        if isinstance(new, np.ndarray) and not isinstance(view[index], np.ndarray):
            raise ValueError(f"cannot put an array of shape {new.shape} into one entry")
        view[index] = elementwise(functools.partial(_entry, kind=self.kind), new)

    def astype(self, dtype: DTypeLike | None, copy: bool = True) -> Numeric:  # type: ignore[override]
        same = np.dtype(dtype) in (self.kind, object)
        return (self.copy() if copy else self) if same else converted(self, np.dtype(dtype))

    def fill(self, value: Numeric) -> None:
        self[...] = value

    def sort(self, axis: int = -1) -> None:  # type: ignore[override]
        self[...] = np.sort(self, axis)


def _entry(node: Expr, kind: np.dtype) -> Numeric:
    return Number(node, kind) if node.op != "const" else node.value if kind is FLOAT else kind.type(node.value).item()


def _parts(index: Numeric) -> tuple[Numeric, ...]:
    """Split an index into fixed and `Varying` parts. A mask decides the result's shape, so it branches by entry."""

    def part(value: Numeric) -> Numeric:
        if not holds(value, Number):
            return real(value)
        nodes, kind = unwrap(value)
        if dtype_of(kind) == BOOL:
            return np.array(elementwise(decide, nodes), bool)
        return indexing.Varying(nodes, dtype_of(kind).kind == "f")

    return tuple(map(part, index if isinstance(index, tuple) else (index,)))


def is_plain_row(items: Sequence[Numeric]) -> bool:
    """Return whether all items are plain numbers. The loop runs in C, since the list may be a long table."""
    return _PLAIN.issuperset(map(type, items))


def holds(value: object, sort: type) -> bool:
    """Return whether `value` contains a `Number` at any depth. If `sort` is `Traced`, an `Array` counts too."""
    kind = type(value)
    if kind is Number:
        return True
    if isinstance(value, np.ndarray):
        return value.dtype.hasobject and (issubclass(kind, sort) or Number in map(type, value.flat))
    return isinstance(value, _SEQUENCES) and not is_plain_row(value) and any(holds(item, sort) for item in value)


def real(value: Numeric) -> Numeric:
    """Convert a value without any `Number` back to NumPy's own arrays and the libraries' own objects."""
    if isinstance(value, _Indexed):
        return np.asarray(value, value.kind if type(value) is Array else None)
    if isinstance(value, Wrapper):
        return value.wrapped
    if isinstance(value, _SEQUENCES) and not is_plain_row(value):
        return (list if isinstance(value, list) else tuple)(map(real, value))
    return value


def adopt(value: Numeric) -> Numeric:
    """Convert a NumPy array, or each one in a tuple or a list, to an `Array` or a `Table`."""
    if type(value) in _SEQUENCES:
        return type(value)(map(adopt, value))
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(map(adopt, value))
    if type(value) is not np.ndarray:
        return value
    if value.dtype == object:
        return _of_objects(value) if value.ndim else value.item()
    if value.dtype == FLOAT and value.ndim and value.size <= LONGEST_ARRAY:
        return value.astype(object).view(Array)
    return value.view(Table) if value.ndim and value.dtype.kind in "fiub" else value


def _of_objects(value: np.ndarray) -> Numeric:
    kinds = [kind_of(entry) for entry in value.flat]
    if any(kind is None for kind in kinds):
        return value
    result = value.view(Array)
    # Without a varying entry it is a buffer, such as np.zeros(2, x.dtype), and floats are to come.
    result.kind = np.result_type(*set(map(dtype_of, kinds))) if holds(value, Number) else FLOAT
    return result


def unwrap(value: Numeric) -> tuple[Graph, Kind]:
    """Return the nodes of a number, an array or nested lists, and their kind. `wrap` is the inverse."""
    kind = kind_of(value)
    if kind is not None:
        return node_of(value), kind
    if isinstance(value, _SEQUENCES):
        items = [unwrap(item) for item in value]
        if len({nodes.shape for nodes, _ in items}) > 1:
            raise NotTraceable("these rows have different lengths, so they make no array")
        kind = np.result_type(*{dtype_of(kind) for _, kind in items}) if items else FLOAT
        return plain([nodes for nodes, _ in items]), kind
    array = np.asarray(value)
    kind = value.kind if type(value) is Array else array.dtype
    nodes = [node_of(entry) for entry in array.flat]
    if kind.hasobject:
        kind = np.result_type(*{dtype_of(kind_of(entry)) for entry in array.flat}) if nodes else FLOAT
    return shaped(nodes, array.shape), kind


def wrap(graph: Graph, kind: Kind) -> Numeric:
    if isinstance(graph, Expr):
        return number(graph, kind)
    kind = dtype_of(kind)
    if not graph.ndim:
        return number(graph.item(), kind)
    entries = [_entry(node, kind) for node in graph.flat]
    if kind is not FLOAT and Number not in map(type, entries):
        return np.array(entries, kind).reshape(graph.shape).view(Table)
    result = plain(shaped(entries, graph.shape)).view(Array)
    result.kind = kind
    return result


def converted(value: Numeric, kind: Kind) -> Numeric:
    """Return a copy of `value` that is cast to `kind`."""
    nodes, old = unwrap(value)
    return wrap(elementwise(lambda node: cast(node, old, kind), nodes), kind)


def on_entries(function: Implementation, *operands: Numeric) -> Numeric:
    """Apply a `function` of numbers to each entry of the broadcast operands, as np.vectorize does."""
    arrays = np.broadcast_arrays(*(plain(converted(operand, unwrap(operand)[1])) for operand in operands))
    results = [function(*items) for items in zip(*(array.flat for array in arrays), strict=True)]
    nodes, kind = unwrap(results)
    return wrap(plain(nodes).reshape(arrays[0].shape), kind)


def write(target: np.ndarray, value: Numeric) -> Numeric:
    """Do `target[...] = value` for `out=` or an operator such as `+=`, and return the operation's result.

    A plain array cannot hold a varying value. `y += x` is still right if nothing else reads the old `y`, so the
    result is a new array. The old one is filled with `LOST` until the attempt ends, and reading it is refused.
    """
    if target.dtype == object:
        adopt(target)[...] = value
        return target
    if not holds(value, Number):
        target[...] = real(value)
        return target
    if target.dtype.kind == "f":
        current().spoilt.append((target, target.copy()))
        target[...] = LOST
    return converted(np.broadcast_to(value, target.shape), target.dtype)
