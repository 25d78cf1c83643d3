"""Call a user's function on traced values and keep the graph that it builds.

A branch on a traced value is followed both ways, and the two results are joined by a `select`.
"""

import linecache
import os
import traceback
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._checks import suggestion
from .._errors import ModelError
from .arrays import Tensor, average, elementwise, plain
from .expression import Expr, NotTraceable, branching, lift, select
from .rebinding import is_library, rebind

MOST_BRANCHES = 512
Shape = tuple[int, ...]


class Namespace:
    """Named values, such as `p` or `mu`. A misspelt name gets a suggestion, and names that were read are noted."""

    def __init__(self, title: str, values: Mapping[str, Any]) -> None:
        self._title, self._values = title, values
        self._read: set[str] = set()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._values:
            raise AttributeError(f"{self._title} has no {name!r}: {suggestion(name, self._values)}")
        self._read.add(name)
        return _own(self._values[name])

    def __getitem__(self, name: str) -> Any:
        return self.__getattr__(str(name))


def _own(value: Any) -> Any:
    """A function may change its arguments in place, so each call gets its own."""
    return value.copy() if type(value) is Tensor else value


def _as_graph(result: Any) -> Any:
    if type(result) is Expr:
        return result
    if result is None:
        raise NotTraceable("it returns None; add a return statement")
    if isinstance(result, list | tuple) and len({plain(row).shape for row in result}) > 1:
        raise NotTraceable("it returns rows of different lengths")
    return elementwise(lift, result)


class _Branches:
    """Runs a function once for each way through its branches."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.function, self.args, self.runs = function, args, 0

    def explore(self, given: dict[Expr, bool]) -> Any:
        taken = dict(given)
        self.runs += 1

        def decide(condition: Expr) -> bool:
            if len(taken) > 64 or self.runs > MOST_BRANCHES:
                raise NotTraceable("too many branches depend on varying values; use np.where, or a fixed loop count")
            return taken.setdefault(condition, True)

        branching.decide, branching.taken = decide, taken
        result = _as_graph(self.function(*map(_own, self.args)))
        fresh = list(taken)[len(given) :]
        while fresh:
            condition = fresh.pop()
            other = self.explore({**given, **dict.fromkeys(fresh, True), condition: False})
            if other.shape != result.shape:
                raise NotTraceable(f"its branches return different shapes, {result.shape} and {other.shape}")
            result = elementwise(select, condition, result, other)
        return result


def population_average(value: Any) -> Any:
    """The average of a value that a traced function has computed for one particle."""
    if any(condition.varying for condition in branching.taken):
        raise NotTraceable("an average cannot follow an `if` on one particle's value; use np.where there")
    return average(value)


def _place(function: Any, error: BaseException | None = None) -> str:
    """The last line of the user's own code that `error` passed through, or else the function's first."""
    code = getattr(function, "__code__", None)
    places = [(code.co_filename, code.co_firstlineno)] if code else []
    for frame, line in traceback.walk_tb(error.__traceback__ if error else None):
        if not is_library(frame.f_globals.get("__name__")):
            places.append((frame.f_code.co_filename, line))
    if not places:
        return ""
    file, line = places[-1]
    source = linecache.getline(file, line).strip()
    return f" ({os.path.basename(file)}, line {line}{f': {source:.100}' if source else ''})"


def trace(name: str, function: Callable[..., Any], arguments: Mapping[str, Any], shape: Shape | None = None) -> Any:
    """The graph of `function(*arguments)`. In `shape`, -1 stands for any length."""
    outer = dict(vars(branching))
    try:
        result = _Branches(rebind(function), tuple(arguments.values())).explore({})
    except ModelError:
        raise
    except Exception as error:
        cause = error.__cause__ if isinstance(error.__cause__, NotTraceable) else error
        reason = str(cause) if isinstance(cause, NotTraceable | AttributeError) else f"{type(cause).__name__}: {cause}"
        if isinstance(error, TypeError) and "positional argument" in reason:
            reason += f"; {name} is called as {name.split()[-1]}({', '.join(arguments)})"
        raise ModelError(f"cannot compile {name}{_place(function, error)}: {reason.splitlines()[0]}") from None
    finally:
        vars(branching).update(outer)
    if shape is not None and result.shape != shape and not _matches(result.shape, shape):
        expected = str(shape).replace("-1", "any")
        raise ModelError(f"{name}{_place(function)} returns shape {result.shape}, but must return shape {expected}")
    return result


def _matches(found: Shape, expected: Shape) -> bool:
    return len(found) == len(expected) and bool(np.all([b in (a, -1) for a, b in zip(found, expected, strict=True)]))
