"""Call a user's function on traced values and keep the graph that it builds.

A branch on a traced value is followed both ways, and the two results are joined by a `select`. A way that ends in the
user's own `raise` or `assert` gives a fault.
"""

import types
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..._support.errors import ModelError
from ..._support.recent import Recent
from ..._support.types import UserFunction
from ..graph.arrays import Graph, Shape, average, elementwise, entries, like
from ..graph.calculus import replaced, substitute
from ..graph.expression import Expr, apply, select
from ..graph.tables import megabytes
from . import attempt as attempts
from .arguments import Arguments, Namespace, Service, given, is_data
from .array import Table, unwrap, wrap
from .attempt import Attempt, Line, NotTraceable, quoted, users_line
from .helpers import Untraceable
from .meanings import FLOAT
from .number import Number
from .rebinding import Copies
from .values import Numeric

MOST_BRANCHES = 512  # ways through one function; each is a call of it
_MOST_HELPERS = 16  # untraceable helpers remembered for one function; a sweep may make a new one each time


class Outcome:
    """The result of tracing some code. It is cached, so a repeated run does not simplify or check it again.
    `written` is the graph as the function wrote it. `graph` is the same without its zero terms, and gets compiled."""

    def __init__(self, written: Graph) -> None:
        self.written, self.graph = written, substitute(written, {})
        self.checked = False


class Call(NamedTuple):
    name: str
    function: UserFunction
    arguments: Arguments
    outcome: Outcome


_outcomes: Recent[Outcome] = Recent(256)  # an entry weighs 1, plus its tables' megabytes. A model has about ten
_untraceable: Recent[list[Numeric]] = Recent(64)  # by a function's code, the helpers that it has to call


def first_line(function: UserFunction) -> Line | None:
    code = getattr(getattr(function, "func", function), "__code__", None)
    return code and (code.co_filename, code.co_firstlineno)


def _traced_value(graph: Numeric, python: bool) -> Numeric:
    if type(graph) is Expr:
        return Number(graph, float if python else FLOAT)
    return graph.view(Table) if is_data(graph) else wrap(graph, FLOAT)


class _Raised(NamedTuple):
    """A way that ends in an exception."""

    fault: Expr
    error: Exception


class _Branches:
    """A search that runs a function once for each way through its branches."""

    def __init__(
        self, name: str, function: UserFunction, arguments: Arguments, known: Mapping[Expr, float], copies: Copies
    ) -> None:
        self._name, self._arguments, self._known = name, arguments, known
        self._function, self._copies = copies.of(function), copies
        self._runs = 0

    def explore(self, settled: dict[Expr, bool]) -> Graph | _Raised:
        """Return the result under the `settled` conditions, with each further branch joined by a `select`."""
        attempt = Attempt(self._name, settled, self._known)
        result = self._run(attempt)
        fresh = list(attempt.taken)[len(settled) :]
        while fresh:
            condition = fresh.pop()
            otherwise = self.explore({**settled, **dict.fromkeys(fresh, True), condition: False})
            result = _joined(condition, result, otherwise)
        return result

    def _run(self, attempt: Attempt) -> Graph | _Raised:
        self._runs += 1
        attempt.catches, attempt.last = self._copies.catches, self._runs > MOST_BRANCHES
        outer = attempts.switch_to(attempt)
        try:
            result = self._function(*given(self._arguments, _traced_value, traced=True))
            if result is None:
                raise NotTraceable("it returns None; add a return statement")
            result = unwrap(result)[0]
        except Exception as error:
            if not attempt.refusals and not attempts.is_meant(error):
                raise
            result = _Raised(attempts.fault_for(error, users_line(error)), error)
        finally:
            attempts.switch_to(outer)
            for array, contents in reversed(attempt.spoilt):
                array[...] = contents
        if attempt.refusals:  # whether or not an `except` has caught it
            raise attempt.refusals[0]
        return result


def _joined(condition: Expr, first: Graph | _Raised, second: Graph | _Raised) -> Graph | _Raised:
    if isinstance(first, _Raised) and isinstance(second, _Raised):
        return _Raised(select(condition, first.fault, second.fault), first.error)
    if not isinstance(first, _Raised) and not isinstance(second, _Raised) and first.shape != second.shape:
        raise NotTraceable(f"its branches return different shapes, {first.shape} and {second.shape}")
    return elementwise(select, condition, *(way.fault if isinstance(way, _Raised) else way for way in (first, second)))


class Tracer:
    """A tracer turns functions into graphs, and keeps its `calls` for `verification.verify`.

    known: the values of the inputs that stand for parameters.
    tables: whether a graph may hold those values as a table, in place of the inputs.
    replacements: nodes to substitute in the graphs that it returns.
    """

    def __init__(
        self,
        known: Mapping[Expr, float] | None = None,
        tables: bool = True,
        replacements: Mapping[Expr, Expr] | None = None,
    ) -> None:
        self.known, self._replacements = known or {}, replacements
        self._tabled = self.known if tables else {}
        self.calls: list[Call] = []

    def __call__(self, name: str, function: UserFunction, arguments: Arguments, shape: Shape | None = None) -> Graph:
        """Return the graph of `function(*arguments)`, which must have any given `shape`; -1 stands for any length."""
        written, codes = _explore(name, function, arguments, self._tabled)
        if shape is not None and written.shape != shape and not _matches(written.shape, shape):
            expected, place = str(shape).replace("-1", "any"), quoted(first_line(function))
            raise ModelError(f"{name}{place} returns shape {written.shape}, but must return shape {expected}")
        # Another function with the same graph is checked again: a fault of the tracer could be why they are the same.
        key = (written.shape, *map(id, codes), *map(id, entries(written)))
        outcome = _outcomes.get(key) or _outcomes.put(key, Outcome(written), codes, 1 + megabytes(entries(written)))
        self.calls.append(Call(name, function, arguments, outcome))
        if self._replacements:
            return like(outcome.graph, replaced(entries(outcome.graph), self._replacements))
        return outcome.graph if isinstance(outcome.graph, Expr) else outcome.graph.copy()


def _explore(
    name: str, function: UserFunction, arguments: Arguments, known: Mapping[Expr, float]
) -> tuple[Graph, list[types.CodeType]]:
    code: Numeric = getattr(function, "__code__", type(function))
    called = _untraceable.get(code) or []
    while True:
        try:
            copies = Copies(called)
            result = _Branches(name, function, arguments, known, copies).explore({})
            if isinstance(result, _Raised):
                raise result.error
            return result, copies.codes
        except Untraceable as found:
            if found.function in called:  # an enclosing trace rebound this helper, so that one must start again
                raise
            called = [*called, found.function]
            _untraceable.put(code, called[-_MOST_HELPERS:])
        except Exception as error:
            refusal = error if isinstance(error, ModelError) else _refusal(name, function, arguments, error)
            if outer := attempts.under_way():
                outer.refusals.append(refusal)
            raise refusal from None


def _refusal(name: str, function: UserFunction, arguments: Arguments, error: Exception) -> ModelError:
    reason = str(error) if isinstance(error, NotTraceable | AttributeError) else f"{type(error).__name__}: {error}"
    if isinstance(error, TypeError) and "positional argument" in reason:
        reason += f"; {name} is called as {name.split()[-1]}({', '.join(arguments)})"
    if isinstance(error, ValueError) and "read-only" in reason:
        reason = "a write into this array would be lost: it is a long parameter, or a row chosen by a varying index"
    line = error.line if isinstance(error, NotTraceable) else users_line(error)
    return ModelError(f"cannot compile {name}{quoted(line or first_line(function))}: {reason.splitlines()[0]}")


def _matches(found: Shape, expected: Shape) -> bool:
    return len(found) == len(expected) and all(b in (a, -1) for a, b in zip(found, expected, strict=True))


def _population_average(value: Numeric) -> Numeric:
    if any(condition.varying for condition in attempts.current().taken):
        raise NotTraceable("an average cannot follow an `if` on one particle's value; use np.where there")
    return wrap(average(unwrap(value)[0]), FLOAT)


# The `s.average` of a model's own step.
AVERAGE = Service(_population_average, lambda value: np.asarray(value, float)[()])


def _quantile(x: Expr, level: Expr) -> Expr:
    if level.varying:
        raise NotTraceable("the level of mu.quantile must be the same for all particles, but this one depends on each")
    if level.op == "const" and not 0 < level.value < 1:
        raise NotTraceable(f"the level of mu.quantile must be inside (0, 1), not {level.value:g}")
    outside = select(level > 0, level >= 1, 1)
    return apply("quantile", x, attempts.unless(outside, ValueError("mu.quantile's level is outside (0, 1)"), level))


def quantile_of(x: Graph) -> Service:
    """Return the service `mu.quantile` for the scalar state `x`."""

    def traced(level: Numeric) -> Numeric:
        return wrap(elementwise(_quantile, x, unwrap(level)[0]), FLOAT)

    return Service(traced, lambda x, level: x + np.zeros(np.shape(level)), (x,))


def joint_law(x: Graph, a: Graph, mean_of: Callable[[Graph], Graph] = average, **more: Graph) -> Namespace:
    """Return `h`, the joint law of `x` and `a` in a moment step or a q-function. `mean_of` averages over it."""

    def traced(function: UserFunction) -> Numeric:
        inner = _explore("the function averaged", function, {"x": x, "a": a}, attempts.current().known)[0]
        return wrap(mean_of(inner), FLOAT)

    averaging = Service(traced, lambda x, a, function: AVERAGE.plain(function(x, a)), (x, a))
    return Namespace("h", {"average": averaging, "mean": mean_of(a), **more})
