"""One hidden layer of units h / sqrt(1 + h^2). They have the shape of tanh, at a fifth of its cost."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._compiler.graph.expression import Expr, Scalar, apply, lift
from .._compiler.machine.emitter import Emitter, Value, constant
from .._compiler.machine.instructions import address
from .basis import Basis
from .dense import FIXED, Blend, Column, Matrix, whole

_LINEAR_RIDGE = 1e-2  # beside 1 for the hidden units, so that the linear part is the first to explain what it can


@dataclasses.dataclass(frozen=True)
class Network(Basis):
    """A basis of hidden units. Their weights are the same at all times, by (unit, 1 and the features)."""

    units: int

    @property
    def size(self) -> int:
        return 1 + self.linear + self.units

    @property
    def shared(self) -> int:
        return self.units * (1 + self.linear)

    @property
    def cost(self) -> int:  # type: ignore[override]
        return 2 * self.size + (2 * self.shared + 20 * self.units) // self.outputs

    def starting_weights(self) -> np.ndarray:
        """Return random weights for the hidden layer, with which each unit's input has a deviation of about 1."""
        hidden = np.random.default_rng(0).normal(size=(self.units, 1 + self.linear))
        hidden[:, 1:] /= np.linalg.norm(hidden[:, 1:], axis=1, keepdims=True)
        return hidden.ravel()

    def hidden(self, weights: np.ndarray, operands: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return 1 and the features, the units' values, and the units' derivatives, each by point."""
        given = np.vstack([np.ones(operands.shape[1]), operands]).T
        inputs = given @ weights[: self.shared].reshape(self.units, 1 + self.linear).T
        factor = 1 / np.sqrt(1 + inputs**2)
        return given, inputs * factor, factor**3

    def design(self, weights: np.ndarray, operands: np.ndarray) -> np.ndarray:
        return np.hstack(self.hidden(weights, operands)[:2])

    def terms(self, weights: np.ndarray, operands: Sequence[Expr]) -> list[tuple[Scalar, Expr]]:
        rows = weights[: self.shared].reshape(self.units, 1 + self.linear).tolist()
        inputs = [lift(bias + sum(w * z for w, z in zip(row, operands, strict=True))) for bias, *row in rows]
        return list(enumerate((h / apply("sqrt", 1 + h * h) for h in inputs), 1 + self.linear))

    def roughness(self) -> np.ndarray:
        return np.diag(np.repeat([_LINEAR_RIDGE, 1.0], [1 + self.linear, self.units]))

    def pull_design(
        self, weights: np.ndarray, tally: np.ndarray, operands: np.ndarray, adjoints: np.ndarray
    ) -> np.ndarray:
        given, _, derivatives = self.hidden(weights, operands)
        flows = adjoints[:, 1 + self.linear :] * derivatives
        tally[: self.shared] += (flows.T @ given).ravel()
        hidden = weights[: self.shared].reshape(self.units, 1 + self.linear)
        return (adjoints[:, : 1 + self.linear] + flows @ hidden)[:, 1:].T

    def lower(self, e: Emitter, args: Sequence[Value], inside: Value | None) -> list[Value]:
        weights = address(e, args[0])
        basis, result = self._basis(e, weights, args[4:])[0], Column.of(e, args[-1:], self.outputs)
        self._outer(e, args[1:4]).times(e, weights, basis, result)
        return [result.get(e, k) for k in range(self.outputs)]

    def lower_pull(
        self, e: Emitter, tables: Sequence[Value], operands: Sequence[Value], adjoints: Sequence[Value]
    ) -> list[Value]:
        tables, first = [address(e, table) for table in tables], 1 + self.linear
        basis, derivatives = self._basis(e, tables[0], operands[3:])
        pulled = Column.of(e, [e.zero_like(adjoints[0])], self.size)
        self._outer(e, operands[:3]).pull(e, tables, basis, Column.of(e, adjoints), pulled)
        with e.loop(first, whole(self.size), 1, []) as i:
            pulled.put(e, i, e.op("fmul", pulled.get(e, i), derivatives.get(e, i)))
        self._inner().pull(e, tables, basis, pulled, pulled, first)
        return [pulled.get(e, i) for i in range(1, first)]

    def _inner(self) -> Matrix:
        return Matrix(FIXED, self.units, 1 + self.linear, 1 + self.linear)

    def _outer(self, e: Emitter, settings: Sequence[Value]) -> Matrix:
        return Matrix(Blend.in_time(e, settings), self.outputs, self.size, self.size)

    def _basis(self, e: Emitter, weights: Value, features: Sequence[Value]) -> tuple[Column, Column]:
        """Emit b, and a second column that holds each unit's derivative at the unit's index."""
        one = constant("double", features[0].lanes, 1.0)
        basis = Column.of(e, [one, *features], self.size)
        derivatives = basis._replace(memory=e.scratch(self.size * basis.lanes))
        self._inner().times(e, weights, basis, basis, 1 + self.linear)
        with e.loop(1 + self.linear, whole(self.size), 1, []) as i:
            h = basis.get(e, i)
            factor = e.op("fdiv", one, e.intrinsic("sqrt", e.fma(h, h, one)))
            basis.put(e, i, e.op("fmul", h, factor))
            derivatives.put(e, i, e.op("fmul", e.op("fmul", factor, factor), factor))
        return basis, derivatives
