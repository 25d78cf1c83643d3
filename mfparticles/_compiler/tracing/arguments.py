"""What a user's function is called with. The same description gives traced values, and plain ones for the check."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..._support.checks import as_python_reads, suggestion
from ..graph.arrays import Graph, entries
from ..graph.expression import Expr
from .values import Implementation, Numeric

# Maps a graph, and whether a scalar is to be Python's own float, to the value that a function is given.
Convert = Callable[[Graph, bool], Numeric]
_OF_PYTHON = ("t", "dt", "p")  # a model holds these as Python's floats; all else comes out of NumPy's arrays


class Service(NamedTuple):
    """An argument that is a function, such as `s.average`. `traced` is what a traced function calls.
    The check calls `plain`, its meaning for a population of one particle, with the values of `inputs` first."""

    traced: Implementation
    plain: Implementation
    inputs: tuple[Graph, ...] = ()


class Withheld(NamedTuple):
    """A name that other functions can read, with the reason why this one cannot."""

    reason: str


class Namespace:
    """Named values, such as `p` or `mu`: graphs, services, or arrays of numbers that are too long to be inputs."""

    def __init__(self, title: str, values: "Arguments") -> None:
        self._title, self._values = title, values

    def __getattr__(self, name: str) -> Numeric:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._values[self._declared(name)]

    def __getitem__(self, name: str) -> Numeric:
        return getattr(self, str(name))

    def _declared(self, name: str) -> str:
        alike = (declared for declared in self._values if as_python_reads(declared) == as_python_reads(name))
        declared = name if name in self._values else next(alike, None)
        if declared is None:
            offered = [each for each, value in self._values.items() if type(value) is not Withheld]
            raise AttributeError(f"{self._title} has no {name!r}: {suggestion(name, offered)}")
        if type(value := self._values[declared]) is Withheld:
            raise AttributeError(f"it cannot read {self._title}.{name}: {value.reason}")
        return declared


Arguments = Mapping[str, Graph | Namespace | Service | Withheld]  # keyed by the names that error messages show


class _CallNamespace:
    """A namespace as one call sees it. Each value is made once, so a write into it lasts for that call."""

    def __init__(self, *source: Numeric) -> None:
        self._source = source

    def __getattr__(self, name: str) -> Numeric:
        if name[0] == "_":
            raise AttributeError(name)
        namespace, *how = self._source
        declared, made = namespace._declared(name), vars(self)
        if declared not in made:
            made[declared] = _give(namespace._values[declared], *how)
        return made[declared]

    def __getitem__(self, name: str) -> Numeric:
        return getattr(self, str(name))


def namespace_behind(value: object) -> Namespace | None:
    """Return the `Namespace` that `value` is, or that it stands for in a call. Otherwise return None."""
    return value._source[0] if type(value) is _CallNamespace else value if type(value) is Namespace else None


def _give(value: Numeric, python: bool, convert: Convert, traced: bool) -> Numeric:
    if type(value) is Namespace:
        return _CallNamespace(value, python, convert, traced)
    if type(value) is not Service:
        return convert(value, python)
    if traced:
        return value.traced
    return lambda *args, **named: value.plain(*(convert(graph, False) for graph in value.inputs), *args, **named)


def given(arguments: Arguments, convert: Convert, *, traced: bool) -> list[Numeric]:
    return [_give(value, name in _OF_PYTHON, convert, traced) for name, value in arguments.items()]


def is_data(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype != object


def named_nodes(arguments: Arguments, prefix: str = "") -> Iterator[tuple[str, list[Expr]]]:
    """Yield the nodes of each graph among the arguments, with the name under which a function reads it."""
    for name, value in arguments.items():
        if type(value) is Namespace:
            yield from named_nodes(value._values, f"{name}.")
        elif type(value) is Service:
            yield from ((f"{prefix}{name}", entries(graph)) for graph in value.inputs)
        elif type(value) is not Withheld and not is_data(value):
            yield prefix + name, entries(value)
