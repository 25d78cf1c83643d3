"""The derivative of a routine that gives only values, by finite differences, as a routine of the same kind."""

import functools

from ..graph.calls import CompiledRoutine, Foreign


class Difference(CompiledRoutine):
    """A routine from (whether it is wanted, *the operands of `routine`) to (the derivative, whether it is accurate)."""

    outputs = 2

    def __init__(self, routine: Foreign, operand: int, output: int) -> None:
        from ..machine import differencing  # it imports Numba, which reading files does not need

        self._parts = routine, operand, output
        self.name = f"slope of {routine.name}#{output} in operand {operand}"
        self.inputs, self.gated = "d" + routine.inputs, routine.gated
        self._table = differencing.table(
            routine.address, routine.context, routine.inputs, routine.outputs, operand, output
        )
        self.address, self.context = differencing.address(), self._table.ctypes.data

    def __reduce__(self) -> tuple[object, ...]:
        return difference_of, self._parts


@functools.lru_cache(maxsize=256)
def difference_of(routine: Foreign, operand: int, output: int) -> Difference:
    return Difference(routine, operand, output)
