"""Draw each particle's first state from the addressed noise."""

import functools
from typing import NamedTuple

import numpy as np

from ..._compiler.graph.arrays import Graph, Shape, entries, leaves, plain, shaped
from ..._compiler.graph.expression import Expr, apply, select
from ..._compiler.graph.interpreter import Values, evaluate
from ..._compiler.graph.tables import Entries
from ..._compiler.machine import noise
from ..._modelling.starts import DIRICHLET, KERNEL_DENSITY, LOG_DIRICHLET, NORMAL, STUDENT, Start

_CELL = 2.0**-23  # between the values of one uniform draw. A second spreads over it, or particles would coincide


class Drawing(NamedTuple):
    """A first `state`, as a graph of the inputs `noise`, which are standard draws of the kind `noise_kind`."""

    state: Graph
    noise: Graph
    noise_kind: str


def initial_leaves(state: Shape) -> tuple[Graph, Graph]:
    """The inputs that `Start.inputs` fills."""
    return leaves("initial mean", state), leaves("initial factor", state * 2)


def _scaled(z: Graph) -> Graph:
    centre, factor = initial_leaves(z.shape)
    return centre + np.dot(plain(factor), plain(z))  # type: ignore[no-any-return]


def normal_drawing(state: Shape) -> Drawing:
    z = leaves("initial noise", state, varying=True)
    return Drawing(_scaled(z), z, "normal")


def table_drawing(start: Start) -> Drawing:
    """Return the drawing of an initial law that is given by points, or by a table of quantiles."""
    state = start.mean.shape[1:]
    variables = (start.particles is not None) + (0 if start.levels is None else start.levels.shape[1])
    picks = leaves("initial pick", (variables, 2), varying=True)
    uniforms = [first + _CELL * (second - 0.5) for first, second in plain(picks)]
    point = [] if start.particles is None else _point(start.columns(), start.weights, uniforms.pop())
    if start.levels is None or start.values is None:
        return Drawing(shaped(point, state), picks, "uniform")
    drawn = [_quantile(*each) for each in zip(start.levels.T, start.values.T, uniforms, strict=True)]
    if start.kind == STUDENT:
        return Drawing(_scaled(plain(drawn[:-1]) * np.sqrt(drawn[-1])), picks, "uniform")
    if start.kind == KERNEL_DENSITY:
        offset = np.dot(plain(initial_leaves(state)[1]), plain(shaped(drawn, state)))
        return Drawing(shaped(point, state) + offset, picks, "uniform")
    if start.kind == LOG_DIRICHLET:
        largest = functools.reduce(lambda a, b: select(a < b, b, a), drawn)
        drawn = [apply("exp", each - largest) for each in drawn]
    total = sum(drawn) if start.kind in (DIRICHLET, LOG_DIRICHLET) else 1
    return Drawing(shaped([each / total for each in drawn], state), picks, "uniform")


def sample(start: Start, size: int, seed: int, path: int) -> np.ndarray:
    """Return the first particles that a run draws on this `path`, by (coordinate, particle), computed by NumPy."""
    state = start.mean.shape[1:]
    drawing = normal_drawing(state) if start.kind == NORMAL else table_drawing(start)
    inputs = [node for graph in initial_leaves(state) for node in entries(graph)]
    first = start._replace(mean=start.mean[:1], covariance=start.covariance[:1])
    values: Values = dict(zip(inputs, first.inputs()[0], strict=True))
    for i, node in enumerate(entries(drawing.noise)):
        values[node] = noise.draw(drawing.noise_kind, seed, noise.Purpose.INITIAL, size, component=i, path=path)
    return on_points(drawing.state, values, size)


def on_points(graph: Graph, values: Values, count: int) -> np.ndarray:
    """Evaluate a graph at so many points, by (entry, point)."""
    found = evaluate(entries(graph), values)
    return np.array([np.broadcast_to(found[node], count) for node in entries(graph)])


def _point(columns: np.ndarray, weights: np.ndarray | None, uniform: Expr) -> list[Expr]:
    if weights is None:
        index = apply("floor", columns.shape[1] * uniform)
    else:
        levels = np.cumsum(weights)
        index = Entries(levels[:-1] / levels[-1]).count(uniform, equal=True)
    return [Entries(column).at(index) for column in columns]


def _quantile(levels: np.ndarray, values: np.ndarray, uniform: Expr) -> Expr:
    """Return the piecewise linear quantile function at `uniform`. A cell without mass is never chosen."""
    cell = Entries(levels[1:-1]).count(uniform, equal=True)
    slopes = np.diff(values) / np.where(np.diff(levels) > 0, np.diff(levels), 1)
    level, value, slope = (Entries(row).at(cell) for row in (levels[:-1], values[:-1], slopes))
    return entries(value + slope * (uniform - level))[0]
