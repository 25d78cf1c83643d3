"""Uniform cubic B-splines on one axis or two: de Boor, "A Practical Guide to Splines".

A point touches four coefficients on each axis, however many there are. Those of the *inner* axis are neighbours in the
table, and are loaded as one vector. Only the *outer* axis can be periodic.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._compiler.graph.expression import ONE, ZERO, Expr, Scalar, apply, lift, select
from .._compiler.machine.emitter import Emitter, Value, constant
from .._compiler.machine.instructions import address, integer
from .basis import Basis, Design
from .dense import Blend, Column, Matrix, whole

# The four splines that cover a cell, by (spline, power of the position within it).
_PIECES = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
_DERIVATIVES = _PIECES[:, 1:] * [1, 2, 3]
_RIDGE = 0.03  # beside the squared differences of neighbours: a change fades over six cells where there are no data
_LINEAR_RIDGE = 0.1  # One weight serves the whole line, so the linear part still explains what it can first


class Axis(NamedTuple):
    """An axis on which a position runs from 0 to `cells`. With no cells there is no axis, and no operand for it."""

    cells: int = 0
    closed: bool = False

    @property
    def size(self) -> int:
        return self.cells if self.closed else self.cells + 3 if self.cells else 1

    def covering(self, position: np.ndarray, pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the splines that cover each point, and their `pieces` there, by (point, spline)."""
        if not self.cells:
            return np.zeros((len(position), 1), int), np.ones((len(position), 1))
        cell = np.clip(np.floor(np.nan_to_num(position)), 0, self.cells - 1)
        powers = np.vander(position - cell, pieces.shape[1], increasing=True)
        return (cell.astype(int)[:, None] + np.arange(4)) % self.size, powers @ pieces.T

    def terms(self, position: Expr) -> list[tuple[Expr, Expr]]:
        """The index and the value of each spline that covers a position, as graphs."""
        if not self.cells:
            return [(ZERO, ONE)]
        cell = apply("floor", position)
        cell = select(cell < 0, 0, select(cell > self.cells - 1, self.cells - 1, cell))
        values = [lift(sum(c * (position - cell) ** power for power, c in enumerate(row))) for row in _PIECES.tolist()]
        return [(apply("fmod", cell + i, self.size) if self.closed else cell + i, values[i]) for i in range(4)]

    def differences(self) -> np.ndarray:
        """Return the matrix of the sum of squared differences between neighbouring coefficients."""
        steps = np.eye(self.size) - np.roll(np.eye(self.size), 1, axis=1)
        return np.asarray(steps.T @ steps if self.closed else steps[:-1].T @ steps[:-1])


class _Located(NamedTuple):
    """Where each lane's point lies in the spline.
    rows: the offsets of the rows of coefficients that the point touches, as integers.
    outer, outer_derivatives: each row's spline on the outer axis, and its derivative.
    within: the position in the inner cell.
    """

    rows: Column
    outer: Column
    outer_derivatives: Column
    within: Column


@dataclasses.dataclass(frozen=True)
class Spline(Basis):
    """A tensor product of splines. Its operands are the linear ones, and then the outer and the inner position."""

    outer: Axis
    inner: Axis

    @property
    def size(self) -> int:
        return 1 + self.linear + self.outer.size * self.inner.size

    @property
    def cost(self) -> int:  # type: ignore[override]
        return 2 * self.linear + (120 if self.outer.cells else 40)

    def design(self, weights: np.ndarray, operands: np.ndarray) -> Design:
        from scipy.sparse import csr_array

        indices, values = self._covering(operands, _PIECES, _PIECES)
        points, first = len(values), 1 + self.linear
        values = np.hstack([np.ones((points, 1)), operands[: self.linear].T, values])
        indices = np.hstack([np.broadcast_to(np.arange(first), (points, first)), indices])
        starts = np.arange(points + 1) * values.shape[1]
        return csr_array((values.ravel(), indices.ravel(), starts), shape=(points, self.size))

    def terms(self, weights: np.ndarray, operands: Sequence[Expr]) -> list[tuple[Scalar, Expr]]:
        pairs = itertools.product(self.outer.terms(operands[self.linear]), self.inner.terms(operands[-1]))
        return [(1 + self.linear + row * self.inner.size + column, a * b) for (row, a), (column, b) in pairs]

    def roughness(self) -> np.ndarray:
        from scipy.linalg import block_diag

        outer, inner = self.outer.differences(), self.inner.differences()
        differences = np.kron(outer, np.eye(len(inner))) + np.kron(np.eye(len(outer)), inner)
        linear = _LINEAR_RIDGE * np.eye(1 + self.linear)
        return np.asarray(block_diag(linear, differences + _RIDGE * np.eye(len(differences))))

    def pull_design(
        self, weights: np.ndarray, tally: np.ndarray, operands: np.ndarray, adjoints: np.ndarray
    ) -> np.ndarray:
        pulled = list(adjoints[:, 1 : 1 + self.linear].T)
        for axis, pieces in ((self.outer, (_DERIVATIVES, _PIECES)), (self.inner, (_PIECES, _DERIVATIVES))):
            if axis.cells:
                indices, derivatives = self._covering(operands, *pieces)
                pulled.append((np.take_along_axis(adjoints, indices, axis=1) * derivatives).sum(axis=1))
        return np.array(pulled)

    def _covering(self, operands: np.ndarray, *pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, outer = self.outer.covering(operands[self.linear], pieces[0])
        columns, inner = self.inner.covering(operands[-1], pieces[1])
        indices = 1 + self.linear + rows[:, :, None] * self.inner.size + columns[:, None]
        shape = len(rows), rows.shape[1] * columns.shape[1]
        return indices.reshape(shape), (outer[:, :, None] * inner[:, None]).reshape(shape)

    def lower(self, e: Emitter, args: Sequence[Value], inside: Value | None) -> list[Value]:
        weights, blend, operands = address(e, args[0]), Blend.in_time(e, args[1:4]), args[4:]
        result, located = Column.of(e, args[-1:], self.outputs), self._locate(e, operands)
        self._linear(blend).times(e, weights, self._given(e, operands), result)
        with e.loop(0, whole(self.outputs), 1, []) as k:
            own, target = blend.moved(e, e.op("mul", k, self.size)), result.start(e, k)
            with e.loop(0, whole(result.lanes), 1, []) as lane:
                rows = [own.read(e, weights, row, self._width) for row in _of_lane(e, located.rows, lane, "i64")]
                across = self._across(e, rows, located.outer, lane)
                value = e.total(e.op("fmul", across, self._inner_pieces(e, located, lane, _PIECES)))
                e.store(e.op("fadd", e.load("double", 0, target, lane), value), target, lane)
        return [result.get(e, k) for k in range(self.outputs)]

    def lower_pull(
        self, e: Emitter, tables: Sequence[Value], operands: Sequence[Value], adjoints: Sequence[Value]
    ) -> list[Value]:
        weights, tally = tables = [address(e, table) for table in tables]
        blend, operands, flows = Blend.in_time(e, operands[:3]), operands[3:], Column.of(e, adjoints)
        pulled, located = Column.of(e, [e.zero_like(adjoints[0])], 1 + len(operands)), self._locate(e, operands)
        self._linear(blend).pull(e, tables, self._given(e, operands), flows, pulled)
        targets = [pulled.start(e, i) for i in range(1 + self.linear, pulled.length)]
        with e.loop(0, whole(self.outputs), 1, []) as k:
            own, source = blend.moved(e, e.op("mul", k, self.size)), flows.start(e, k)
            with e.loop(0, whole(flows.lanes), 1, []) as lane:
                flow, places = e.load("double", 0, source, lane), _of_lane(e, located.rows, lane, "i64")
                rows = [own.read(e, weights, row, self._width) for row in places]
                inner = self._inner_pieces(e, located, lane, _PIECES)
                by_axis = [(self._across(e, rows, located.outer_derivatives, lane), inner)] if self.outer.cells else []
                if self.inner.cells:
                    across = self._across(e, rows, located.outer, lane)
                    by_axis.append((across, self._inner_pieces(e, located, lane, _DERIVATIVES)))
                for target, factors in zip(targets, by_axis, strict=True):
                    derivative = e.total(e.op("fmul", *factors))
                    e.store(e.fma(derivative, flow, e.load("double", 0, target, lane)), target, lane)
                for place, outer in zip(places, _of_lane(e, located.outer, lane), strict=True):
                    own.add(e, tally, place, e.op("fmul", inner, e.splat(e.op("fmul", flow, outer), self._width)))
        return [pulled.get(e, i) for i in range(1, pulled.length)]

    @property
    def _width(self) -> int:
        return 4 if self.inner.cells else 1

    def _linear(self, blend: Blend) -> Matrix:
        return Matrix(blend, self.outputs, 1 + self.linear, self.size)

    def _given(self, e: Emitter, operands: Sequence[Value]) -> Column:
        return Column.of(e, [constant("double", operands[0].lanes, 1.0), *operands[: self.linear]])

    def _locate(self, e: Emitter, operands: Sequence[Value]) -> _Located:
        zero, one = (constant("double", operands[0].lanes, number) for number in (0.0, 1.0))
        column, within = _cell(e, operands[-1], self.inner) if self.inner.cells else (zero, zero)
        rows, outer, derivatives = [zero], [one], [zero]
        if self.outer.cells:
            cell, position = _cell(e, operands[self.linear], self.outer)
            rows = [e.op("fadd", cell, i) for i in range(4)]
            if self.outer.closed:
                size = self.outer.size
                rows = [e.select(e.compare("oge", row, size), e.op("fsub", row, size), row) for row in rows]
            outer = [e.polynomial(position, piece) for piece in _PIECES.tolist()]
            derivatives = [e.polynomial(position, piece) for piece in _DERIVATIVES.tolist()]
        first = e.op("fadd", column, 1 + self.linear)
        places = [e.cast("sext", integer(e, e.fma(row, self.inner.size, first), "i32"), "i64") for row in rows]
        return _Located(*(Column.of(e, values) for values in (places, outer, derivatives, [within])))

    def _across(self, e: Emitter, rows: Sequence[Value], factors: Column, lane: Value) -> Value:
        """The rows of coefficients, weighted along the outer axis."""
        if not self.outer.cells:
            return rows[0]
        first, *rest = (e.splat(factor, self._width) for factor in _of_lane(e, factors, lane))
        total = e.op("fmul", rows[0], first)
        for row, factor in zip(rows[1:], rest, strict=True):
            total = e.fma(row, factor, total)
        return total

    def _inner_pieces(self, e: Emitter, located: _Located, lane: Value, pieces: np.ndarray) -> Value:
        """Emit the values of the four inner splines that cover one lane's point, as a vector."""
        if not self.inner.cells:
            return constant("double", 1, 1.0)
        position = e.splat(_of_lane(e, located.within, lane)[0], 4)
        *lower, total = (e.gather([constant("double", 0, entry) for entry in power]) for power in pieces.T.tolist())
        for coefficients in reversed(lower):
            total = e.fma(total, position, coefficients)
        return total


def _of_lane(e: Emitter, column: Column, lane: Value, element: str = "double") -> list[Value]:
    return [e.load(element, 0, column.start(e, i), lane) for i in range(column.length)]


def _cell(e: Emitter, position: Value, axis: Axis) -> tuple[Value, Value]:
    """Emit a position's cell and its offset in that. The cell is within the table for any position, even a NaN."""
    cell = e.intrinsic("floor", position)
    cell = e.select(e.compare("ult", cell, 0.0), 0.0, cell)
    cell = e.select(e.compare("ogt", cell, axis.cells - 1), axis.cells - 1, cell)
    return cell, e.op("fsub", position, cell)
