"""What splines and networks share: u_k = (1 - s) W[j, k] . b(z) + s W[j + 1, k] . b(z), between the times j and j + 1.

The *basis* b begins with 1 and the linear features. In the table, the weights that all times share come first, and then
W by (time, output, entry). A call's settings are where the two times' weights start, and s.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from .._compiler.graph.expression import ONE, Expr, Scalar, lift
from .._compiler.graph.layers import Layer
from .._compiler.graph.tables import Entries
from .._support.types import Real

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Design: TypeAlias = "np.ndarray | csr_array"  # by (point, entry)


@dataclasses.dataclass(frozen=True)
class Basis(Layer):
    """A layer whose outputs are linear in b. The first `linear` operands enter b as they are."""

    outputs: int
    linear: int
    passed_on: float = dataclasses.field(default=1.0, kw_only=True)
    settings = 3

    @property
    def name(self) -> str:  # type: ignore[override]
        return repr(self)

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of entries of b."""

    @property
    def shared(self) -> int:
        """The number of weights that all times share."""
        return 0

    @abc.abstractmethod
    def design(self, weights: np.ndarray, operands: np.ndarray) -> Design:
        """Return b by (point, entry), from operands by (operand, point)."""

    @abc.abstractmethod
    def terms(self, weights: np.ndarray, operands: Sequence[Expr]) -> list[tuple[Scalar, Expr]]:
        """Return the index and the value of each nonlinear entry of b that can be nonzero at a point, as graphs."""

    @abc.abstractmethod
    def roughness(self) -> np.ndarray:
        """Return the positive definite matrix of the penalty on W[j, k], which decides where there are no data."""

    @abc.abstractmethod
    def pull_design(
        self, weights: np.ndarray, tally: np.ndarray, operands: np.ndarray, adjoints: np.ndarray
    ) -> np.ndarray:
        """Return the operands' adjoints from those of b, by (point, entry). Add the shared weights' to `tally`."""

    def __call__(self, *values: Real) -> Sequence[np.ndarray]:
        weights, operands = np.asarray(values[0]), np.array(values[1:])
        result = np.zeros((self.outputs, operands.shape[1]))
        for points, span, share in self._parts(operands):
            design = self.design(weights, operands[self.settings :, points])
            result[:, points] += share * (design @ weights[span].reshape(self.outputs, -1).T).T
        return list(result)

    def unrolled(self, args: Sequence[Expr]) -> list[Expr]:
        table, before, after, share, *operands = args
        weights = Entries(table.data)
        terms = [*enumerate([ONE, *operands[: self.linear]]), *self.terms(table.data, operands)]

        def weight(index: Scalar) -> Expr:
            return lift((1 - share) * weights.at(before + index) + share * weights.at(after + index))

        return [lift(sum(weight(k * self.size + i) * value for i, value in terms)) for k in range(self.outputs)]

    def pull(
        self, weights: np.ndarray, tally: np.ndarray, operands: Sequence[np.ndarray], adjoints: np.ndarray
    ) -> Sequence[np.ndarray]:
        given = np.array(operands)
        pulled = np.zeros_like(given[self.settings :])
        for points, span, share in self._parts(given):
            own, flows = given[self.settings :, points], share * adjoints[:, points]
            tally[span] += (flows @ self.design(weights, own)).ravel()
            pulled[:, points] += self.pull_design(weights, tally, own, flows.T @ weights[span].reshape(len(flows), -1))
        return list(pulled)

    def _parts(self, operands: np.ndarray) -> list[tuple[np.ndarray, slice, np.ndarray]]:
        """Return, for each knot in time that is used, its points, the slice of its weights and its share at each."""
        parts = []
        for starts, shares in ((operands[0], 1 - operands[2]), (operands[1], operands[2])):
            for start in np.unique(starts).astype(int):
                points = np.flatnonzero(starts == start)
                parts.append((points, slice(start, start + self.outputs * self.size), shares[points]))
        return parts
