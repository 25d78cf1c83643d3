"""Put a free policy's knots where the population goes, and carry a feedback over to them."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from .._compiler.graph.arrays import entries, leaves
from .._compiler.graph.expression import Expr
from .._compiler.graph.interpreter import Values, evaluate
from .._compiler.graph.layers import WEIGHTS
from .._compiler.step.step import TIME
from .._simulation.pilot import PilotSample
from .basis import Design
from .features import Feature, Read
from .layout import Layout, axes_of
from .link import Link

POINTS = 2048  # A refit uses so many points at each time, which gives a spline's outer cells a few each
# Each triple is for a network, for a spline on one axis, and for a spline on two.
SIZES = (32, 32, 18)  # the default number of hidden units, or of cells on each axis
_KNOTS_PER_ROOT_STEP = (1.0, 3.0, 1.5)  # Interpolation errs at second order, and the grid at first
_MOST_KNOTS, _MOST_EVEN_KNOTS = (16, 48, 24), 128
_DISCOUNT_TIMES = 7.0  # Rewards after this time over the discount count for a thousandth
_CLUSTERED = 0.7  # the share of Chebyshev's spacing in the knots'. A feedback changes fastest near the two ends
_TAIL = 0.01  # of a population, on each side, that may lie beyond two scales
_RANGE_TIMES = 16  # The population's range is taken at so many times
_MOST_DRIFT = 0.4  # Centres and scales stay until a centre is off by so many scales, or a scale's log by so much
_SMOOTHING = 1e-5  # the weight of the roughness in a refit, which decides where there are no points
_ELSEWHERE = 0.02  # the weight in a refit of where the population is at other times. It keeps the ends from flying off
_WIDEST, _BISECTIONS = 16.0, 32  # Bisection in asinh(u) then finds any output up to 4e6, to eight digits


def knots(features: Sequence[Feature], horizon: float, discount: float, steps: int) -> tuple[float, ...]:
    """Return the knots in time. They lie on the grid, so that each is used. A discount draws them to the start."""
    kind, dt = len(axes_of(features)), horizon / steps
    even = np.linspace(0, 1, max(2, min(round(_KNOTS_PER_ROOT_STEP[kind] * math.sqrt(steps)), _MOST_KNOTS[kind])))
    shares = (1 - _CLUSTERED) * even + _CLUSTERED * (1 - np.cos(np.pi * even)) / 2
    end, rate = last_felt(horizon, discount, steps), discount / 3
    times = -np.log1p(shares * math.expm1(-rate * end)) / rate if rate * end > 1e-6 else shares * end
    return tuple((np.unique(np.round(times / dt)) * dt).tolist())


def even_knots(horizon: float, discount: float, steps: int) -> tuple[float, ...]:
    """Return a knot at each step, or at every few. A function of time alone has no state to tell it when to switch."""
    dt = horizon / steps
    last = round(last_felt(horizon, discount, steps) / dt)
    return tuple((np.unique(np.linspace(0, last, _MOST_EVEN_KNOTS).round()) * dt).tolist())


def last_felt(horizon: float, discount: float, steps: int) -> float:
    """Return the time of the last action that matters under the discount."""
    return min(horizon - horizon / steps, _DISCOUNT_TIMES / discount if discount else math.inf)


def shares_of(knots: Sequence[float] | np.ndarray, times: Sequence[float] | np.ndarray) -> np.ndarray:
    """Return each knot's weight in the linear interpolation at each time, by (knot, time)."""
    return np.array([np.interp(times, knots, row) for row in np.eye(len(knots))])


def on_points(nodes: Sequence[Expr], points: Values) -> np.ndarray:
    """Evaluate the nodes, by (node, point)."""
    found = evaluate(nodes, points)
    return np.array([np.broadcast_to(found[node], np.shape(points[TIME])) for node in nodes])


def gram(design: Design, weights: np.ndarray) -> np.ndarray:
    """The sum over the points of weight * b b'."""
    product = design.T @ (design * weights[:, None])
    return product if isinstance(product, np.ndarray) else np.asarray(product.toarray())


def framed(
    layout: Layout, found: PilotSample, read: Read, *, always: bool = False, least: np.ndarray | None = None
) -> Layout:
    """Return the layout with each feature centred and scaled to its range over time. Unless `always`, the layout is
    kept while it still fits. `least` is the smallest scale of each coordinate of the state."""
    nodes = [each.raw(read) for each in layout.features]
    felt = int(np.searchsorted(found.times, layout.times[-1]))
    steps = np.unique(np.linspace(0, min(felt, len(found.times) - 1), _RANGE_TIMES).round().astype(int))
    values = np.array([on_points(nodes, found.points(np.array([step]), POINTS)) for step in steps])
    lows, highs = np.quantile(values, [_TAIL, 1 - _TAIL], axis=2)
    features = []
    for old, low, high in zip(layout.features, lows.min(axis=0), highs.max(axis=0), strict=True):
        centre, scale = float(low + high) / 2, float(high - low) / 4
        scale = scale if least is None or old.role == "summary" else max(scale, float(least[old.entry]))
        scale = scale if scale > 1e-9 * abs(centre) else abs(centre) or 1.0  # a population that is one point
        features.append(old if old.role == "angle" else old._replace(centre=centre, scale=scale))
    moved = (
        max(abs(new.centre - old.centre) / new.scale, abs(math.log(new.scale / old.scale))) > _MOST_DRIFT
        for old, new in zip(layout.features, features, strict=True)
    )
    if not always and not any(moved):
        return layout
    with np.errstate(all="ignore"):  # A constant feature has no correlation
        correlations = np.nan_to_num(np.atleast_2d(np.corrcoef(np.hstack(list(values))))).round(3)
    return dataclasses.replace(layout, features=tuple(features), correlations=tuple(map(tuple, correlations.tolist())))


def carried_over(old: Layout, weights: np.ndarray, new: Layout, found: PilotSample, read: Read) -> np.ndarray:
    """Return the weights with which `new` comes closest to the old feedback, where the population is."""
    result = np.pad(weights[: old.basis.shared], (0, new.length - old.basis.shared))
    if dataclasses.replace(old, times=new.times) == new:  # Only the knots in time differ, so interpolation will do
        new.by_time(result)[:] = np.tensordot(shares_of(old.times, new.times).T, old.by_time(weights), 1)
        return result
    edges = np.searchsorted(found.times, [0, *new.times, new.times[-1]])
    outputs, operands, roughness = old.outputs(TIME, read), new.operands(read), _SMOOTHING * new.basis.roughness()
    everywhere = found.points(slice(None), POINTS)
    for j, time in enumerate(new.times):
        near = found.points(slice(min(edges[j], len(found.times) - 1), edges[j + 2] + 1), POINTS)
        points: Values = {node: np.r_[near[node], everywhere[node]] for node in near}
        counts = [np.size(each[TIME]) for each in (near, everywhere)]
        shares = np.repeat([1 / counts[0], _ELSEWHERE / counts[1]], counts)
        wanted = on_points(outputs, {**points, TIME: np.full(len(shares), time), WEIGHTS: weights})
        if old.link != new.link:
            wanted = outputs_for(new.link, _meanings(old.link, wanted))
        design = new.basis.design(result, on_points(operands, points))
        new.by_time(result)[j] = np.linalg.solve(gram(design, shares) + roughness, design.T @ (wanted * shares).T).T
    return result


def _meanings(link: Link, outputs: np.ndarray) -> np.ndarray:
    own = entries(leaves("output", (link.outputs,), varying=True))
    nodes = link.meanings(own)
    found = evaluate(nodes, dict(zip(own, outputs, strict=True)))
    return np.array([found[node] for node in nodes])


def outputs_for(link: Link, meanings: np.ndarray) -> np.ndarray:
    """Invert `Link.meanings` by bisection in asinh(u). An action on a bound gets the output that just reaches it."""
    is_above = meanings > _meanings(link, np.zeros_like(meanings))
    way, reached = np.where(is_above, 1.0, -1.0), np.zeros_like(meanings)
    for step in _WIDEST * 0.5 ** np.arange(1, _BISECTIONS):
        trial = reached + way * step
        reached = np.where(way * (meanings - _meanings(link, np.sinh(trial))) > 0, trial, reached)
    return np.sinh(reached)
