"""A pair of bounds, as a boundary and a truncated policy take them. Each is a number, an array, None or a function."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .._compiler.graph.arrays import Graph, Shape, entries
from .._compiler.graph.expression import Expr
from .._compiler.tracing.arguments import Arguments
from .._compiler.tracing.tracing import Tracer
from .._support.errors import InputError, ModelError
from .._support.types import UserFunction

Bound = ArrayLike | UserFunction | None
_OPEN = {"low": -math.inf, "high": math.inf}
Ends = tuple[Expr | None, Expr | None]  # one coordinate's low and high bound, with None for an open side


class Bounds(NamedTuple):
    """A low and a high bound. An open side is an infinity, and `owner` says in messages what is bounded."""

    owner: str
    low: np.ndarray | UserFunction
    high: np.ndarray | UserFunction

    @classmethod
    def checked(cls, owner: str, low: Bound, high: Bound) -> Self:
        low, high = _checked(owner, "low", low), _checked(owner, "high", high)
        if isinstance(low, np.ndarray) and isinstance(high, np.ndarray):
            if low.ndim and high.ndim and low.shape != high.shape:
                raise InputError(f"{owner}'s low has shape {low.shape}, and its high {high.shape}: give both the same")
            if (low >= high).any():
                raise InputError(f"{owner}'s bounds are crossed: low = {low} must be below high = {high}")
        return cls(owner, low, high)

    @property
    def is_open(self) -> bool:
        return all(isinstance(end, np.ndarray) and np.isinf(end).all() for end in (self.low, self.high))

    def check_shape(self, shape: Shape) -> None:
        for side in _OPEN:
            if isinstance(end := getattr(self, side), np.ndarray) and end.shape not in ((), shape):
                raise InputError(f"{self.owner}'s {side} has shape {end.shape}, but must {_allowed(shape)}")

    def traced(self, trace: Tracer, arguments: Arguments, shape: Shape) -> list[Ends]:
        """Return the nodes of the two bounds for each coordinate. A single number applies to all coordinates."""
        self.check_shape(shape)

        def one(side: str) -> list[Expr | None]:
            name, end = f"{self.owner}'s {side}", getattr(self, side)
            graph: Graph = trace(name, end, arguments) if callable(end) else end
            if graph.shape not in ((), shape):
                raise ModelError(f"{name} returns shape {graph.shape}, but must {_allowed(shape)}")
            nodes = entries(graph) * (1 if graph.shape else math.prod(shape))
            return [None if node.op == "const" and node.value == _OPEN[side] else node for node in nodes]

        return list(zip(one("low"), one("high"), strict=True))


def _allowed(shape: Shape) -> str:
    return "be one number" + f", or have shape {shape}" * bool(shape)


def _checked(owner: str, side: str, bound: Bound) -> np.ndarray | UserFunction:
    if callable(bound):
        return bound
    try:
        given = np.array(bound, object)
        numbers = np.reshape([_OPEN[side] if each is None else float(each) for each in given.flat], given.shape)
    except (TypeError, ValueError):
        numbers = np.array(math.nan)
    if np.isnan(numbers).any():
        raise InputError(f"{owner}'s {side} must be a number, an array, None or a function, not {bound!r:.60}")
    return numbers
