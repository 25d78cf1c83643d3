"""Refuse an initial law that lies outside the boundary, before anything runs.

The law is checked and not the particles, so that a run does not fail by the chance of one draw in a far tail.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._compiler.graph.arrays import average, entries
from ..._compiler.graph.expression import Expr, walk
from ..._compiler.graph.interpreter import Values, evaluate
from ..._compiler.step.step import TIME, Schedule
from ..._modelling.starts import GIVEN, MARGINALS, NORMAL, Start
from ..._support.errors import InputError
from ..._support.grid import grid_times
from .drawing import sample
from .queries import STATISTIC, law_leaves
from .sides import ABSORBED, LOWER, PERIODIC, BoundarySide, by_coordinate
from .system import System
from .truncation import truncating

_TAIL = 5e-5  # So much of a law's mass may lie beyond a side. The boundary acts on those particles as on a step
_TAIL_DEVIATIONS = 3.89  # A normal law has _TAIL of its mass beyond so many deviations
_SAMPLE = 20_000  # So many draws stand for a law: 1 / _TAIL
_FIX = "give a law within the boundary, such as mf.Uniform or scipy.stats.truncnorm"


def _points(start: Start) -> np.ndarray:
    """Return points that stand for the law, by (coordinate, point). They are the same under every seed."""
    return start.columns() if start.kind == GIVEN else sample(start, _SAMPLE, 0, 0)


def _extent(start: Start) -> np.ndarray:
    """Return the law's lowest and highest states but for the tails, by (side, path or 1, coordinate)."""
    if start.kind == NORMAL:
        mean = start.mean.reshape(len(start.mean), -1)
        variance = start.covariance.reshape(*mean.shape, -1).diagonal(axis1=1, axis2=2)
        return np.array([mean + side * _TAIL_DEVIATIONS * np.sqrt(np.maximum(variance, 0)) for side in (-1, 1)])
    if start.kind == MARGINALS and start.levels is not None and start.values is not None:
        ends = [np.interp([_TAIL, 1 - _TAIL], *knots) for knots in zip(start.levels.T, start.values.T, strict=True)]
        return np.transpose(ends)[:, None]
    is_drawn = start.levels is not None
    points = _points(start) if is_drawn else start.columns()
    counted = None if is_drawn else start.alive if start.weights is None else start.weights
    points = points if counted is None else points[:, counted > 0]
    return np.array([points.min(axis=1, initial=np.inf), points.max(axis=1, initial=-np.inf)])[:, None]


def _of_the_law(system: System, start: Start, known: Values, read: set[Expr]) -> tuple[Values, int]:
    """Return what the boundary reads of the law, by (path, 1, 1), and the number of points that stood for the law."""
    law, paths = law_leaves(system.state), len(start.mean)
    values: Values = {ABSORBED: start.absorbed}
    for inputs, numbers in ((law["mean"], start.mean), (law["covariance"], start.covariance)):
        values |= dict(zip(entries(inputs), numbers.reshape(paths, -1).T[:, :, None, None], strict=True))
    if read <= {*values, *known}:
        return values, 1
    points = _points(start)
    values |= dict(zip(entries(system.x), points, strict=True))
    for _, _, targets, graph, _ in system.computed(STATISTIC):
        found = evaluate(averages := entries(average(graph)), {**known, **values}, points.shape[1])
        values |= dict(zip(entries(targets), map(found.__getitem__, averages), strict=True))
    return values, points.shape[1]


def check_start(
    system: System, parameters: Mapping[Expr, float], start: Start, schedule: Schedule, names: Sequence[str] | None
) -> None:
    """Refuse an initial law that reaches outside the boundary. `names` are those of the coordinates, if any."""
    if not (sides := system.boundary):
        return
    time = float(grid_times(schedule.horizon, schedule.fine_steps, schedule.first_step * schedule.substeps))
    known: Values = {**parameters, TIME: time}
    read = {node for node in walk(side.bound for side in sides) if node.op == "input"}
    if start.alive is not None and (not read <= known.keys() or truncating(system.equation, sides)):
        return  # The last step left the particles inside the boundary of the law before it, or with their overshoots
    law, size = _of_the_law(system, start, known, read)
    found = evaluate([side.bound for side in sides], known | law, size)
    extent = _extent(start)
    for i, own in by_coordinate(sides).items():
        bounds = [np.ravel(found[side.bound]) for side in own]
        where = f" of {names[i]}" if names else f" of coordinate {i}" * bool(system.state)
        if len(own) == 2 and (crossed := bounds[0] >= bounds[1]).any():
            low, high = (np.broadcast_to(bound, crossed.shape)[crossed][0] for bound in bounds)
            raise InputError(f"the boundary's bounds{where} are crossed at t = {time:g}: {low = :g}, {high = :g}")
        for side, bound in zip(own, bounds, strict=True):
            _check_side(side, bound, extent[int(side.inward != LOWER), :, i], where)


def _check_side(side: BoundarySide, bounds: np.ndarray, reach: np.ndarray, where: str) -> None:
    bounds, reach = np.broadcast_arrays(bounds, reach)
    if side.kind != PERIODIC and (outside := side.inward * (reach - bounds) < 0).any():
        raise InputError(
            f"the start is outside the boundary: it reaches {reach[outside][0]:g}, beyond the {side.end} "
            f"boundary{where} at {bounds[outside][0]:g}; {_FIX}"
        )
