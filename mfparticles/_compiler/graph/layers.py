"""Operations on a table of weights, such as a spline or a network.

Their code is a loop and the weights are data, so the graph's size does not depend on the number of weights. The
gradient in the weights is too long to be held as nodes. Each particle adds its part to a second table, the *tally*.
"""

import abc
import functools
from collections.abc import Sequence

import numpy as np

from ..._support.types import Real
from ..machine.emitter import Emitter, Value
from .calls import Foreign
from .expression import Expr, leaf

# A run sets these two to the tables' addresses. In NumPy their values are the tables themselves.
WEIGHTS, TALLY = leaf("weights"), leaf("tally")


class Inline(Foreign):
    """A routine that is emitted within its caller's kernel. Its first `tables` operands are tables."""

    tables: int
    cost: int  # roughly, the operations for one output of one particle

    @abc.abstractmethod
    def lower(self, e: Emitter, args: Sequence[Value], inside: Value | None) -> list[Value]:
        """Emit the routine, and return its outputs. `inside` says which lanes hold a particle, if not all do."""


class Layer(Inline):
    """A function (WEIGHTS, *settings, *features) -> outputs. The settings are uniform, and have no derivative.

    passed_on: the share of the features' adjoints that a pullback passes on. Only at 1 is its result the derivative.
    """

    tables = 1
    settings: int
    passed_on: float = 1.0

    @abc.abstractmethod
    def unrolled(self, args: Sequence[Expr]) -> list[Expr]:
        """Return the outputs in ordinary operations. `args` has a table of constants in place of WEIGHTS."""

    @abc.abstractmethod
    def pull(
        self, weights: np.ndarray, tally: np.ndarray, operands: Sequence[np.ndarray], adjoints: np.ndarray
    ) -> Sequence[np.ndarray]:
        """Return the features' adjoints from the outputs', by (output, point). Add the weights' adjoints to `tally`."""

    @abc.abstractmethod
    def lower_pull(
        self, e: Emitter, tables: Sequence[Value], operands: Sequence[Value], adjoints: Sequence[Value]
    ) -> list[Value]:
        """Emit `pull` as vector code."""


class Pullback(Inline):
    """A layer's pullback: (WEIGHTS, TALLY, *settings, *features, *adjoints) -> (0, *the features' adjoints).

    The zero stands for the adjoint of WEIGHTS. A step adds it to a result, so the call is never dropped as unused.
    """

    tables = 2

    def __init__(self, layer: Layer, operands: int) -> None:
        self.name, self.outputs = f"pullback of {layer.name}", 1 + operands - layer.settings
        self._layer, self._operands = layer, operands
        self.cost = 3 * layer.cost * layer.outputs // self.outputs

    def __call__(self, *values: Real) -> Sequence[np.ndarray]:
        weights, tally, *rest = map(np.asarray, values)
        pulled = self._layer.pull(weights, tally, rest[: self._operands], np.array(rest[self._operands :]))
        return [np.zeros(len(rest[0])), *pulled]

    def lower(self, e: Emitter, args: Sequence[Value], inside: Value | None) -> list[Value]:
        first, zero = 2 + self._layer.settings, e.zero_like(args[-1])
        # A lane without a particle may hold a NaN, which must not reach the tally.
        args = [*args[:first], *(e.select(inside, arg, zero) if inside else arg for arg in args[first:])]
        end = 2 + self._operands
        return [zero, *self._layer.lower_pull(e, args[:2], args[2:end], args[end:])]

    def __reduce__(self) -> tuple[object, ...]:
        return pullback_of, (self._layer, self._operands)


@functools.cache
def pullback_of(layer: Layer, operands: int) -> Pullback:
    return Pullback(layer, operands)
