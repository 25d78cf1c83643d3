"""An initial law as plain numbers: the form that a run draws from, and that a file stores."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from .._compiler.graph.arrays import Shape
from .._support import fields
from .._support.errors import InputError
from .._support.types import Arrays, Json
from .covariances import is_covariance, root
from .marginals import Marginal

# The kinds of start. Files hold these names.
NORMAL, GIVEN, POINTS, MARGINALS, STUDENT, DIRICHLET = "normal", "given", "points", "marginals", "student", "dirichlet"
LOG_DIRICHLET, KERNEL_DENSITY = "log-dirichlet", "kernel-density"
_NEEDS = {
    NORMAL: (),
    GIVEN: ("particles",),
    POINTS: ("particles",),
    MARGINALS: ("levels", "values"),
    STUDENT: ("levels", "values", "scatter"),
    DIRICHLET: ("levels", "values"),
    LOG_DIRICHLET: ("levels", "values"),
    KERNEL_DENSITY: ("particles", "levels", "values", "scatter"),
}
_STORED = {
    "mean": fields.INITIAL_MEAN,
    "covariance": fields.INITIAL_VARIANCE,
    "particles": fields.INITIAL_PARTICLES,
    "weights": fields.INITIAL_WEIGHTS,
    "alive": fields.INITIAL_ALIVE,
    "levels": fields.INITIAL_LEVELS,
    "values": fields.INITIAL_VALUES,
    "scatter": fields.INITIAL_SCATTER,
}


class Start(NamedTuple):
    """All paths share everything but the moments, which are not finite if the law has none.

    particles: the population itself, if the kind is GIVEN; or the POINTS from which it is drawn, with their `weights`.
        A KERNEL_DENSITY adds a normal vector to such a point.
    alive: which given particles are not absorbed, if they come from a run with a boundary.
    levels, values: the knots of the quantile functions of independent variables. They are the coordinates, or what a
        vector of another kind is made of.
    scatter: a STUDENT law's shape matrix, or the covariance of a KERNEL_DENSITY's kernel.
    """

    kind: str
    mean: np.ndarray  # (path, *state)
    covariance: np.ndarray  # (path, *state, *state)
    particles: np.ndarray | None = None  # (particle, *state)
    weights: np.ndarray | None = None
    alive: np.ndarray | None = None
    levels: np.ndarray | None = None  # (knot, variable)
    values: np.ndarray | None = None
    scatter: np.ndarray | None = None

    @classmethod
    def stored_in(cls, arrays: Arrays, settings: Json) -> Self:
        """Format version 1 names no kind."""
        parts = {name: arrays[kind.name] for name, kind in _STORED.items() if kind.name in arrays}
        points = parts.get("particles")
        usual = NORMAL if points is None else GIVEN if len(points) == settings["particles"] else POINTS
        kind = str(settings.get("initial_law", usual))
        if kind not in _NEEDS or not parts.keys() >= set(_NEEDS[kind]):
            raise InputError(f"these episodes do not hold their whole initial law ({kind:.20}), so they were changed")
        return cls(kind, **parts)

    @property
    def absorbed(self) -> float:
        return 0.0 if self.alive is None else float(np.mean(self.alive == 0))

    def arrays(self) -> Arrays:
        found = ((kind.name, getattr(self, name)) for name, kind in _STORED.items())
        return {name: np.array(values, float) for name, values in found if values is not None}

    def inputs(self) -> np.ndarray:
        """By (path, entry): the centre, and the matrix that scales standard draws."""
        paths = len(self.mean)
        if self.kind == NORMAL:
            return np.concatenate([self.mean.reshape(paths, -1), _root(self.covariance)], axis=1)
        factor = np.zeros(self.covariance[0].size) if self.scatter is None else _root(self.scatter[None])[0]
        return np.tile([*np.nan_to_num(self.mean[0].ravel(), posinf=0, neginf=0), *factor], (paths, 1))

    def columns(self) -> np.ndarray:
        """The `particles` by (coordinate, particle)."""
        assert self.particles is not None
        return self.particles.reshape(len(self.particles), -1).T

    def rows(self) -> np.ndarray:
        """What a run is given for each particle, by (1, entry, particle): its coordinates, and whether it is alive."""
        if self.kind != GIVEN:
            return np.empty((1, 0, 0))
        return (self.columns() if self.alive is None else np.vstack([self.columns(), self.alive]))[None]


def _root(covariances: np.ndarray) -> np.ndarray:
    """The symmetric square root of each, flattened."""
    if covariances.ndim == 1:
        return np.sqrt(covariances)[:, None]
    if not is_covariance(covariances):
        raise InputError("the initial covariance must be symmetric, with no negative variance in any direction")
    return root(covariances).reshape(len(covariances), -1)


def of_points(kind: str, points: np.ndarray, weights: np.ndarray | None = None) -> Start:
    mean = np.average(points, axis=0, weights=weights)
    offsets = (points - mean).reshape(len(points), -1)
    covariance = offsets.T @ (offsets * (1 / len(points) if weights is None else weights[:, None]))
    return Start(kind, mean[None], covariance.reshape(1, *mean.shape * 2), points, weights)


def of_marginals(marginals: Sequence[Marginal], shape: Shape) -> Start:
    """Independent coordinates. A shorter table repeats its last knot."""
    levels, values, means, variances = zip(*marginals, strict=True)
    longest = max(map(len, levels))

    def side_by_side(columns: Sequence[np.ndarray]) -> np.ndarray:
        return np.transpose([np.pad(column, (0, longest - len(column)), "edge") for column in columns])

    mean, covariance = np.reshape(means, (1, *shape)), np.diag(variances).reshape(1, *shape * 2)
    return Start(MARGINALS, mean, covariance, levels=side_by_side(levels), values=side_by_side(values))
