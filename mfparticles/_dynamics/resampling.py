"""Draw each particle's start from a table of points, with the addressed noise."""

import numpy as np

from .._graph.arrays import Graph, entries, leaves, shaped
from .._graph.expression import apply
from .._graph.tables import Entries

PICKS = leaves("initial pick", (2,), varying=True)  # uniform draws
_CELL = 2.0**-23  # between the values of one draw. The second spreads over it, or a long table would be hit unevenly


def drawn_from(points: np.ndarray) -> Graph:
    """`points` is by (point, *state)."""
    first, second = entries(PICKS)
    index = apply("floor", len(points) * (first + _CELL * (second - 0.5)))
    return shaped([Entries(column).at(index) for column in points.reshape(len(points), -1).T], points.shape[1:])
