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
_NEEDS = {  # the fields of `Start` that each kind must have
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
    """An initial law as arrays. Only the moments differ between paths; they are not finite if the law has none.

    particles: under GIVEN, the population itself. Under POINTS, the points from which it is drawn, with their
        `weights`. Under KERNEL_DENSITY, likewise, and a normal vector is added to each drawn point.
    alive: which given particles are not absorbed, if they come from a run with a boundary.
    levels, values: the knots of the quantile functions of independent variables. Under MARGINALS those are the
        coordinates. Other kinds build a vector from them, as a Dirichlet vector is built from gamma variables.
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
        """Read the initial law of some episodes. Format version 1 does not name the kind, so there it is inferred."""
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
        """Return a row for each path: the law's centre, and then the matrix that scales standard draws, flattened."""
        paths = len(self.mean)
        if self.kind == NORMAL:
            return np.concatenate([self.mean.reshape(paths, -1), _root(self.covariance)], axis=1)
        factor = np.zeros(self.covariance[0].size) if self.scatter is None else _root(self.scatter[None])[0]
        return np.tile([*np.nan_to_num(self.mean[0].ravel(), posinf=0, neginf=0), *factor], (paths, 1))

    def columns(self) -> np.ndarray:
        """Return the `particles` by (coordinate, particle)."""
        assert self.particles is not None
        return self.particles.reshape(len(self.particles), -1).T

    def rows(self) -> np.ndarray:
        """Return GIVEN particles as a run's inputs, by (1, entry, particle): the coordinates, then any `alive` flag."""
        if self.kind != GIVEN:
            return np.empty((1, 0, 0))
        return (self.columns() if self.alive is None else np.vstack([self.columns(), self.alive]))[None]


def _root(covariances: np.ndarray) -> np.ndarray:
    """Return the symmetric square root of each path's covariance, flattened."""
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
    """Return the law with these independent coordinates. A shorter table is padded by repeating its last knot."""
    levels, values, means, variances = zip(*marginals, strict=True)
    longest = max(map(len, levels))

    def side_by_side(columns: Sequence[np.ndarray]) -> np.ndarray:
        return np.transpose([np.pad(column, (0, longest - len(column)), "edge") for column in columns])

    mean, covariance = np.reshape(means, (1, *shape)), np.diag(variances).reshape(1, *shape * 2)
    return Start(MARGINALS, mean, covariance, levels=side_by_side(levels), values=side_by_side(values))
