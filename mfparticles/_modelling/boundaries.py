"""What happens to a particle at the edge of its domain."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._compiler.graph.arrays import Shape
from .._support.errors import InputError
from .bounds import Bound, Bounds


class Boundary:
    def __init__(self, low: Bound = None, high: Bound = None) -> None:
        self._bounds = Bounds.checked(type(self).__name__, low, high)

    def __repr__(self) -> str:
        shown = (end.tolist() if isinstance(end, np.ndarray) else "<function>" for end in self._bounds[1:])
        return "{}({}, {})".format(type(self).__name__, *shown)


class Reflect(Boundary):
    """A reflecting boundary. A step that would end at a distance r beyond it ends at r inside. The weak order is 1.

    low, high: each is a number, an array with one entry for each coordinate, or a function `f(t, mu, p)`.
        None leaves that side unbounded, in an array too.

    >>> model = mf.Model(drift=lambda t, x, mu, a, p: -3.0, boundary=mf.Reflect(0.0, None))
    >>> mf.ParticleSimulator(model, particles=1, steps=1).run(None, 1.0).mean.tolist()
    [[1.0, 2.0]]
    """


class Absorb(Boundary):
    """An absorbing boundary. A particle that meets it stays there, takes no action and earns no running reward.
    Crossings between time steps are accounted for, so the weak order is 1. `mu.absorbed` is the absorbed share.

    low, high: each is a number, an array with one entry for each coordinate, or a function `f(t, mu, p)`.
        None leaves that side unbounded, in an array too.

    >>> model = mf.Model(drift=lambda t, x, mu, a, p: -1.0, boundary=mf.Absorb(0.0, None))
    >>> mf.ParticleSimulator(model, particles=2, steps=2).run(None, [0.75, 3.0]).absorbed.tolist()
    [[0.0, 0.0, 0.5]]
    """


class Periodic(Boundary):
    """A periodic boundary, which puts the state on a torus: it is wrapped into [low, high), at time 0 too.

    low, high: each is a number, an array with one entry for each coordinate, or a function `f(t, mu, p)`.
        A coordinate whose entries are both None is not wrapped.

    >>> model = mf.Model(drift=lambda t, x, mu, a, p: 3.0, boundary=mf.Periodic(0.0, 2.0))
    >>> mf.ParticleSimulator(model, particles=1, steps=1).run(None, 0.5).mean.tolist()
    [[0.5, 1.5]]
    """

    def __init__(self, low: Bound = None, high: Bound = None) -> None:
        super().__init__(low, high)
        low_open, high_open = (isinstance(end, np.ndarray) and np.isinf(end) for end in self._bounds[1:])
        if np.any(low_open != high_open):
            raise InputError("Periodic has no open side: give a coordinate both low and high, or neither")


Boundaries = Boundary | Sequence["Boundaries"] | None


class Placed(NamedTuple):
    """A boundary, the coordinates that it bounds, and the shape of its bounds."""

    boundary: Boundary
    coordinates: range
    shape: Shape


def placed(boundary: Boundaries, state: Shape) -> list[Placed]:
    """Return each boundary with the coordinates that it applies to, or refuse a wrong shape.
    A list for a vector state has one entry for each coordinate. A list for one coordinate applies all its entries."""
    if boundary is None:
        return []
    if isinstance(boundary, Boundary):
        boundary._bounds.check_shape(state)
        return [Placed(boundary, range(math.prod(state)), state)]
    if not isinstance(boundary, list | tuple):
        raise InputError(f"boundary must be a Reflect, an Absorb, a Periodic or a list of them, not {boundary!r:.40}")
    if not state:
        return [each for entry in boundary for each in placed(entry, ())]
    if len(boundary) != state[0]:
        raise InputError(
            f"boundary lists {len(boundary)} entries, but the state has shape {state}: "
            "give one for each coordinate, with None for a free one"
        )
    return [
        each._replace(coordinates=range(i, i + 1)) for i, entry in enumerate(boundary) for each in placed(entry, ())
    ]


def has(kind: type[Boundary], boundary: Boundaries, state: Shape) -> bool:
    return any(isinstance(each, kind) and not each._bounds.is_open for each, *_ in placed(boundary, state))


def periodic_coordinates(boundary: Boundaries, state: Shape) -> list[bool]:
    """Return, for each coordinate of the state, whether it is periodic."""
    wrapped = np.zeros(math.prod(state), bool)
    for each, coordinates, _ in placed(boundary, state):
        if isinstance(each, Periodic):
            low = each._bounds[1]
            wrapped[list(coordinates)] |= np.isfinite(low) if isinstance(low, np.ndarray) else True
    return [bool(each) for each in wrapped]
