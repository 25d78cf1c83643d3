"""Laws of the state: the ones that a run starts from, and the one that the one-step environment passes along."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from . import _checks as checks
from ._errors import InputError
from ._graph.arrays import Shape
from ._types import Coerced, Real


@dataclass(frozen=True, eq=False)
class Normal:
    """The normal law N(m, V), from which each particle is drawn independently.

    mean: m. For a state of length d, it has shape (d,).
    variance: V. For a state of length d, it is the (d, d) covariance matrix.

    Either may have one more axis in front, which gives each path its own law.

    >>> mf.MomentSimulator(models.get("mean-variance").model, steps=2).reset(mf.Normal(mean=1, variance=4)).variance
    np.float64(4.0)
    """

    mean: Coerced
    variance: Coerced

    def __post_init__(self) -> None:
        mean, variance = checks.array("the mean", self.mean), checks.array("the variance", self.variance)
        if variance.ndim < 2 and (variance < 0).any():
            raise InputError(f"a variance cannot be negative, but is {variance.min():g}")
        vars(self).update(
            mean=mean if mean.ndim else float(mean), variance=variance if variance.ndim else float(variance)
        )


@dataclass(frozen=True, eq=False)
class Law:
    """The population at one time, as `reset` and `step` give it.

    mean, variance, covariance: its moments. For a scalar state the last two are the same.
    statistics: the averages of the model's declared statistics, by name.
    particles: their states. It is None under the moment simulator.

    >>> law = mf.ParticleSimulator(mf.Model(), particles=2, steps=1).reset([1.0, 3.0])
    >>> float(law.mean), float(law.variance), law.particles.tolist()
    (2.0, 1.0, [1.0, 3.0])
    """

    mean: Real
    variance: Real
    covariance: Real
    statistics: Mapping[str, Real]
    particles: np.ndarray | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Empirical:
    """Equal mass on each of `points`. Every particle of every path is drawn from them anew, so any N serves."""

    points: np.ndarray


Initial = Normal | Law | Empirical | ArrayLike  # an array is one state, or one for each particle


class Start(NamedTuple):
    """An initial law in the form that a run needs."""

    mean: np.ndarray  # (path, *state)
    covariance: np.ndarray  # (path, *state, *state)
    particles: np.ndarray | None  # (particle, *state), the same for all paths
    resampled: bool = False  # the population is drawn from `particles`, and is not those themselves

    def factor(self) -> np.ndarray:
        """The symmetric square root of each covariance, flattened."""
        if self.covariance.ndim == 1:
            return np.sqrt(self.covariance)[:, None]
        root = matrix_power(self.covariance, 0.5)
        error = np.abs(root @ root - self.covariance).max(axis=(1, 2))
        if (error > 1e-10 * np.abs(self.covariance).max(axis=(1, 2))).any():
            raise InputError("the initial covariance must be symmetric, with no negative variance in any direction")
        return root.reshape(len(root), -1)


def matrix_power(covariances: np.ndarray, power: float) -> np.ndarray:
    """Of each matrix in a stack. Directions without variance stay at zero, also under a negative power."""
    values, vectors = (covariances[..., 0], None) if covariances.shape[-1] == 1 else np.linalg.eigh(covariances)
    positive = values > np.maximum(0, 1e-14 * values[..., -1:])
    powers = (np.where(positive, values, 1.0) ** power * positive)[..., None, :]
    return np.asarray(powers if vectors is None else (vectors * powers) @ vectors.swapaxes(-1, -2))


def by_path(name: str, value: ArrayLike, shape: Shape, paths: int) -> np.ndarray:
    """`value`, given once or once for each path, with an axis of paths in front."""
    value = np.asarray(value)
    if value.shape not in (shape, (paths, *shape)):
        raise InputError(f"{name} has shape {value.shape}, but must have shape {shape}, or {(paths, *shape)} by path")
    if value.ndim > len(shape):
        return value
    # A view takes no memory, however many paths there are. Broadcasting costs microseconds, which one path can save.
    return value[None] if paths == 1 else np.broadcast_to(value, (paths, *shape))


def unpacked(initial: Initial) -> Normal | Empirical | ArrayLike:
    if not isinstance(initial, Law):
        return initial
    return Normal(initial.mean, initial.covariance) if initial.particles is None else initial.particles


def start_from(initial: Initial, shape: Shape, paths: int, particles: int | None) -> Start:
    """`particles` is the size of the population, or None if only the law's moments are wanted."""
    given = None
    if isinstance(initial, Empirical):
        return _resampled(initial.points, shape, paths, particles)
    if isinstance(initial := unpacked(initial), Normal):
        mean, covariance = initial.mean, initial.variance
    elif (points := checks.array("initial", initial)).shape == shape:
        mean, covariance = points, np.zeros(shape * 2)
    elif points.ndim and points.size and points.shape == (particles or len(points), *shape):
        mean, given = points.mean(axis=0), points if particles else None
        covariance = np.cov(points.reshape(len(points), -1), rowvar=False, bias=True).reshape(shape * 2)
    else:
        raise InputError(
            f"initial has shape {points.shape}, but must be a Normal, one state of shape {shape}, "
            f"or particles of shape {(particles or 'any', *shape)}"
        )
    mean = by_path("the initial mean", mean, shape, paths)
    return Start(mean, by_path("the initial variance", covariance, shape * 2, paths), given)


def _resampled(points: np.ndarray, shape: Shape, paths: int, particles: int | None) -> Start:
    start = start_from(points, shape, paths, None)
    if not particles:
        return start
    # In stored episodes, N points are the particles themselves. Each point twice is the same law.
    return start._replace(particles=np.concatenate([points] * (1 + (len(points) == particles))), resampled=True)


def for_any_size(initial: Initial, shape: Shape) -> Initial:
    """The same law, in a form from which a population of any size can start."""
    initial = unpacked(initial)
    start_from(initial, shape, 1, None)  # refuses a wrong shape
    if isinstance(initial, Normal | Empirical) or (points := checks.array("initial", initial)).shape == shape:
        return initial
    return Empirical(points)
