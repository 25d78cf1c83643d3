"""Machine code for a matrix of weights times one vector for each particle. Splines and networks both begin with that.

Every size is the bound of a loop, so the length of the code does not depend on the sizes.
"""

from collections.abc import Sequence
from typing import NamedTuple

from .._compiler.machine.emitter import Emitter, Value, constant
from .._compiler.machine.instructions import integer, scalar


class Column(NamedTuple):
    """Vectors of doubles on the stack, which a loop can index."""

    memory: Value
    length: int
    lanes: int

    @classmethod
    def of(cls, e: Emitter, values: Sequence[Value], length: int = 0) -> "Column":
        """Return a column that holds the values, and then zeros up to `length`."""
        length, lanes = max(length, len(values)), values[0].lanes
        column = cls(e.scratch(length * lanes), length, lanes)
        for place, value in enumerate(values):
            column.put(e, place, value)
        if len(values) < length:
            with e.loop(len(values), whole(length), 1, []) as i:
                column.put(e, i, e.zero_like(values[0]))
        return column

    def get(self, e: Emitter, i: Value | int) -> Value:
        return e.load("double", self.lanes, self.memory, self._place(e, i))

    def put(self, e: Emitter, i: Value | int, value: Value) -> None:
        e.store(value, self.memory, self._place(e, i))

    def start(self, e: Emitter, i: Value | int) -> Value:
        """The address of a vector's first lane."""
        return e.offset(self.memory, "double", self._place(e, i))

    def _place(self, e: Emitter, i: Value | int) -> Value | int:
        return i * self.lanes if isinstance(i, int) else e.op("mul", i, self.lanes)


def whole(number: int) -> Value:
    return constant("i64", 0, number)


class Blend(NamedTuple):
    """A weighted sum of slices of a table, given by where each starts and by its share."""

    starts: Sequence[Value]
    shares: Sequence[Value]

    @classmethod
    def in_time(cls, e: Emitter, settings: Sequence[Value]) -> "Blend":
        """Interpolate between two knots. The settings are where their weights start, and the later one's share."""
        *starts, share = (scalar(e, setting) for setting in settings)
        rest = e.op("fsub", constant("double", 0, 1.0), share)
        return cls([integer(e, start, "i64") for start in starts], [rest, share])

    def moved(self, e: Emitter, offset: Value | int) -> "Blend":
        return self._replace(starts=[e.op("add", start, offset) for start in self.starts])

    def read(self, e: Emitter, table: Value, index: Value, lanes: int = 0) -> Value:
        total = None
        for start, share in zip(self.starts, self.shares, strict=True):
            part, share = e.load("double", lanes, table, e.op("add", start, index)), e.splat(share, lanes)
            total = e.fma(part, share, total) if total else e.op("fmul", part, share)
        assert total
        return total

    def add(self, e: Emitter, table: Value, index: Value, amount: Value) -> None:
        for start, share in zip(self.starts, self.shares, strict=True):
            place = e.op("add", start, index)
            old = e.load("double", amount.lanes, table, place)
            e.store(e.fma(amount, e.splat(share, amount.lanes), old), table, place)


FIXED = Blend([whole(0)], [constant("double", 0, 1.0)])  # the start of the table, at all times


class Matrix(NamedTuple):
    """A matrix whose entries are read through a `blend`, with `stride` entries from one row to the next."""

    blend: Blend
    rows: int
    columns: int
    stride: int

    def times(self, e: Emitter, weights: Value, given: Column, result: Column, first: int = 0) -> None:
        """The product goes into `result`, from its entry `first` on."""
        with e.loop(0, whole(self.rows), 1, []) as i:
            row, total = self.blend.moved(e, e.op("mul", i, self.stride)), [constant("double", given.lanes, 0.0)]
            with e.loop(0, whole(self.columns), 1, total) as j:
                total[0] = e.fma(e.splat(row.read(e, weights, j), given.lanes), given.get(e, j), total[0])
            result.put(e, e.op("add", i, first), total[0])

    def pull(
        self, e: Emitter, tables: Sequence[Value], given: Column, adjoints: Column, pulled: Column, first: int = 0
    ) -> None:
        """The adjoints of `given` are added to `pulled`, and those of the matrix to the tally."""
        weights, tally = tables
        with e.loop(0, whole(self.rows), 1, []) as i:
            row, adjoint = self.blend.moved(e, e.op("mul", i, self.stride)), adjoints.get(e, e.op("add", i, first))
            with e.loop(0, whole(self.columns), 1, []) as j:
                pulled.put(e, j, e.fma(e.splat(row.read(e, weights, j), given.lanes), adjoint, pulled.get(e, j)))
                row.add(e, tally, j, e.total(e.op("fmul", adjoint, given.get(e, j))))
