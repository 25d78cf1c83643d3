"""Laws of the state: the ones that a run starts from, and the one that the one-step environment passes along."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .._compiler.graph.arrays import Shape
from .._support import checks
from .._support.errors import InputError
from .._support.types import Coerced, Real
from .marginals import tabulated
from .scipy_laws import is_scipy_law, scipy_start
from .starts import GIVEN, NORMAL, POINTS, Start, of_marginals, of_points


@dataclass(frozen=True, eq=False)
class Normal:
    """The normal law N(m, V) as an initial law, from which each particle is drawn independently.

    mean: m. For a state of length d, it has shape (d,). One more axis in front gives each path its own mean.
    variance: V. For a state of length d, it is the (d, d) covariance matrix. It too may have an axis of paths in front.

    >>> mf.MomentSimulator(models.get("mean-variance").model, steps=2).reset(mf.Normal(mean=1, variance=4)).variance
    np.float64(4.0)
    """

    mean: Coerced
    variance: Coerced

    def __post_init__(self) -> None:
        mean, variance = checks.array("the mean", self.mean), checks.array("the variance", self.variance)
        if variance.ndim < 2 and (variance < 0).any():
            raise InputError(f"a variance cannot be negative, but is {variance.min():g}")
        vars(self)["mean"] = mean if mean.ndim else float(mean)
        vars(self)["variance"] = variance if variance.ndim else float(variance)


@dataclass(frozen=True, eq=False)
class Uniform:
    """The uniform law on an interval or a box as an initial law, from which each particle is drawn independently.

    low, high: the ends of the interval. For a state of length d, each has shape (d,).

    >>> law = mf.ParticleSimulator(mf.Model(), particles=100_000, steps=1).reset(mf.Uniform(0.0, 6.0))
    >>> round(float(law.mean), 1), round(float(law.variance), 1)
    (3.0, 3.0)
    """

    low: Coerced
    high: Coerced

    def __post_init__(self) -> None:
        low, high = checks.array("Uniform's low", self.low), checks.array("Uniform's high", self.high)
        if low.ndim and high.ndim and low.shape != high.shape:
            raise InputError(f"Uniform's low has shape {low.shape}, and its high {high.shape}: give both the state's")
        low, high = np.broadcast_arrays(low, high)
        if (low > high).any():
            raise InputError(f"Uniform's bounds are crossed: low = {low} must not be above high = {high}")
        vars(self).update(low=low if low.ndim else float(low), high=high if high.ndim else float(high))


@dataclass(frozen=True, eq=False)
class Empirical:
    """An initial law on finitely many points. Particles are drawn from it independently, so N may be any number.

    points: an array of shape (n,), or (n, d) for a state of length d.
    weights: one non-negative number for each point; they need not add up to 1. Left out, they are equal.

    >>> initial = mf.Empirical([0.0, 1.0], weights=[1, 4])
    >>> round(float(mf.ParticleSimulator(mf.Model(), particles=100_000, steps=1).reset(initial).mean), 2)
    0.8
    """

    points: Coerced
    weights: Coerced = None

    def __post_init__(self) -> None:
        points = checks.array("Empirical's points", self.points)
        if points.ndim not in (1, 2) or not points.size:
            raise InputError(f"Empirical's points have shape {points.shape}: give one or more, as (n,) or (n, d)")
        vars(self)["points"] = points
        if self.weights is None:
            return
        weights = checks.array("Empirical's weights", self.weights)
        if weights.shape != points.shape[:1]:
            raise InputError(f"Empirical's weights have shape {weights.shape}, but must have shape {points.shape[:1]}")
        if weights.min() < 0:
            raise InputError(f"Empirical's weights cannot be negative, but one is {weights.min():g}")
        if not weights.any():
            raise InputError("Empirical's weights are all zero: give some point a positive one")
        relative = weights / weights.max()  # so that the sum cannot overflow
        vars(self)["weights"] = relative / relative.sum()


@dataclass(frozen=True, eq=False)
class Law:
    """The population at one time, as a simulator's `reset` and `step` return it. It also serves as an initial law.

    mean, variance, covariance: its moments. `variance` is by coordinate; for a scalar state it equals `covariance`.
    statistics: the averages of the model's declared statistics, by name.
    particles: the particles' states, or None from a `MomentSimulator`.
    alive: for each particle, whether it is not absorbed. It is None for a model without a boundary.

    >>> law = mf.ParticleSimulator(mf.Model(), particles=2, steps=1).reset([1.0, 3.0])
    >>> float(law.mean), float(law.variance), law.particles.tolist()
    (2.0, 1.0, [1.0, 3.0])
    """

    mean: Real
    variance: Real
    covariance: Real
    statistics: Mapping[str, Real]
    particles: np.ndarray | None = field(default=None, repr=False)
    alive: np.ndarray | None = field(default=None, repr=False)
    _overshoot: np.ndarray | None = field(default=None, repr=False)  # what a boundary has cut off each state

    @property
    def absorbed(self) -> float:
        """The share of the particles that a boundary has absorbed."""
        return 0.0 if self.alive is None else float(np.mean(~self.alive))


# An array is one state, one for each particle, or points to draw from. A law of scipy.stats has no type to name.
Initial = Normal | Uniform | Empirical | Law | Start | ArrayLike


def by_path(name: str, value: ArrayLike, shape: Shape, paths: int) -> np.ndarray:
    """Return `value`, which is given once or once for each path, with an axis of paths in front."""
    value = np.asarray(value)
    if value.shape not in (shape, (paths, *shape)):
        raise InputError(f"{name} has shape {value.shape}, but must have shape {shape}, or {(paths, *shape)} by path")
    if value.ndim > len(shape):
        return value
    # A view takes no memory, however many paths there are. Broadcasting costs microseconds, which one path can save.
    return value[None] if paths == 1 else np.broadcast_to(value, (paths, *shape))


def _start_of(initial: Initial, shape: Shape, particles: int | None) -> Start:
    """Convert any initial law to a `Start`, whose moments may still lack the axis of paths."""
    if isinstance(initial, Law):
        if initial.particles is None:
            return Start(NORMAL, np.asarray(initial.mean), np.asarray(initial.covariance))
        start = _start_of(initial.particles, shape, particles)
        if start.kind != GIVEN and initial.absorbed:
            raise InputError(
                f"a Law with absorbed particles can start only a population of its own size, {len(initial.particles):,}"
            )
        if start.kind != GIVEN:
            return start
        untruncated = start.particles if initial._overshoot is None else start.particles + initial._overshoot
        return start._replace(particles=untruncated, alive=initial.alive)
    if isinstance(initial, Normal):
        return Start(NORMAL, np.asarray(initial.mean), np.asarray(initial.variance))
    if isinstance(initial, Start):
        start = initial
    elif isinstance(initial, Uniform):
        ends = np.reshape([initial.low, initial.high], (2, -1)).T
        start = of_marginals([tabulated(np.array([0.0, 1.0]), each) for each in ends], np.shape(initial.low))
    elif isinstance(initial, Empirical):
        start = of_points(POINTS, initial.points, initial.weights)
    elif is_scipy_law(initial):
        start = scipy_start(initial, shape)
    else:
        return _of_array(checks.array("initial", initial), shape, particles)
    if (found := start.mean.shape[1:]) != shape:
        raise InputError(f"the initial law is of states of shape {found}, but the model's have shape {shape}")
    return _without_path_axis(start)


def _without_path_axis(start: Start) -> Start:
    return start._replace(mean=start.mean[0], covariance=start.covariance[0])


def _of_array(points: np.ndarray, shape: Shape, particles: int | None) -> Start:
    if points.shape == shape:
        return Start(NORMAL, points, np.zeros(shape * 2))
    if not points.ndim or not points.size or points.shape[1:] != shape:
        raise InputError(
            f"initial has shape {points.shape}, but must be a law such as a Normal, one state of shape {shape}, "
            f"or points of shape {(particles or 'any', *shape)} or of any other length"
        )
    return _without_path_axis(of_points(GIVEN if len(points) == particles else POINTS, points))


def start_from(initial: Initial, shape: Shape, paths: int, particles: int | None) -> Start:
    """Convert `initial` to a `Start` for `paths` paths. An array of exactly `particles` states is the population
    itself. Any other array of states, or any at all if `particles` is None, holds points to draw from."""
    start = _start_of(initial, shape, particles)
    return start._replace(
        mean=by_path("the initial mean", start.mean, shape, paths),
        covariance=by_path("the initial variance", start.covariance, shape * 2, paths),
    )
