"""All of a free policy but its weights."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._compiler.graph.arrays import Shape
from .._compiler.graph.calls import call
from .._compiler.graph.expression import Expr, lift, select
from .._compiler.graph.layers import WEIGHTS
from .._compiler.graph.tables import LONGEST_CHAIN, Entries
from .basis import Basis
from .features import Feature, Read
from .link import Link
from .network import Network
from .spline import Axis, Spline


def axes_of(features: Sequence[Feature]) -> list[Feature]:
    """Return the features on a spline's axes, the outer one first. There are none if the policy is a network."""
    axes = sorted((each for each in features if each.role != "summary"), key=lambda each: each.role != "angle")
    angles = sum(each.role == "angle" for each in axes)
    # On a torus the law has no mean. Its summaries say where it is, so they must interact with the state in a network.
    return axes if len(axes) <= 2 and angles <= (len(axes) == len(features)) else []


@dataclass(frozen=True)
class Layout:
    """The shape of a free policy: its inputs, its knots, its basis and its link.

    times: the knots in time. The feedback is linear between them, and constant after the last.
    size: the cells on each axis of a spline, or the hidden units of a network.
    passed_on: the share of the adjoint that passes through the inputs. Only the solver sets it, and no file holds it.
    correlations: those of the features, in the run that gave their centres and scales. Only the figure reads them.
    """

    state: Shape
    action: Shape
    features: tuple[Feature, ...]
    times: tuple[float, ...]
    size: int
    link: Link
    passed_on: float = 1.0
    correlations: tuple[tuple[float, ...], ...] = field(default=(), compare=False)

    @functools.cached_property
    def basis(self) -> Basis:
        axes = [Axis(self.size, each.role == "angle") for each in axes_of(self.features)]
        linear = sum(1 if each.role != "angle" else 0 if axes else 2 for each in self.features)
        if not axes:
            return _interned(Network(self.link.outputs, linear, self.size, passed_on=self.passed_on))
        outer, inner = axes if len(axes) == 2 else (axes[0], Axis()) if axes[0].closed else (Axis(), axes[0])
        return _interned(Spline(self.link.outputs, linear, outer, inner, passed_on=self.passed_on))

    @property
    def length(self) -> int:
        """The number of weights."""
        return self.basis.shared + len(self.times) * self.basis.outputs * self.basis.size

    def shape_of(self, source: str) -> Shape:
        return next((each.shape for each in self.features if each.source == source), self.state)

    def starting_weights(self) -> np.ndarray:
        shared = self.basis.starting_weights() if isinstance(self.basis, Network) else np.empty(0)
        return np.pad(shared, (0, self.length - len(shared)))

    def by_time(self, weights: np.ndarray) -> np.ndarray:
        """Return a view of the weights that the times do not share, by (time, output, entry)."""
        return weights[self.basis.shared :].reshape(len(self.times), self.basis.outputs, self.basis.size)

    def operands(self, read: Read) -> list[Expr]:
        axes = axes_of(self.features)
        linear = [node for each in self.features for node in each.linear(read, on_axis=bool(axes))]
        return [*linear, *(lift(self.size * each.position(read)) for each in axes)]

    def outputs(self, t: Expr, read: Read) -> list[Expr]:
        return call(self.basis, [WEIGHTS, *self._settings(t), *self.operands(read)])

    def _settings(self, t: Expr) -> list[Expr]:
        """Return where the weights of the knots before and after t start, and the later one's share. The rows are
        padded to the length of a table, so that the code is the same for any number of knots."""
        times, last = np.array(self.times), len(self.times) - 1
        padding = np.full(LONGEST_CHAIN + 1, np.inf)
        knot = Entries(np.r_[times[1:], padding]).count(t, equal=True)
        begin, rate = (Entries(row).at(knot) for row in (np.r_[times, padding], 1 / np.r_[np.diff(times), padding]))
        stride, after = self.basis.outputs * self.basis.size, select(knot < last, knot + 1, knot)
        return [*(lift(self.basis.shared + stride * each) for each in (knot, after)), lift((t - begin) * rate)]


@functools.cache
def _interned(basis: Basis) -> Basis:
    """Return the first basis that was made equal to this one, since a graph knows a call by the layer's identity."""
    return basis
