"""The order at which an error vanishes: the slope of log |error| against the log of a mesh or a size."""

import numpy as np
from numpy.typing import ArrayLike

from mfparticles.internal.episodes import Json
from studies._findings import with_error

_NOISE, _FLOOR = 3.0, 2.0  # a point is fitted if it is this many standard errors, and floors, from zero
_ROUNDING = 1e-13  # an error below this is that of the arithmetic
_LEAST_ERROR = 0.03  # relative. It bounds a point's weight, since no error is a pure power
MARKS = {"fitted": "", "noise": " (noise)", "floor": " (floor)", "coarse": " (coarse)"}


def mean_and_covariance(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the means of `samples` by (point, path). Points that share their paths are correlated."""
    points, paths = samples.shape
    covariance = np.atleast_2d(np.cov(samples)) / paths if paths > 1 else np.full((points, points), np.nan)
    return samples.mean(axis=1), covariance


def root_mean(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Root mean squares and, by the delta method, their covariance. Estimates of a square can be negative, and the
    root has no slope at zero, so the slope is taken no nearer to zero than one standard error."""
    mean, covariance = mean_and_covariance(squares)
    level = np.fmax(mean, np.sqrt(covariance.diagonal()))
    slope = np.divide(0.5, np.sqrt(np.abs(level)), out=np.zeros_like(mean), where=level > 0)
    return np.sqrt(np.maximum(mean, 0)), covariance * slope * slope[:, None]


def series(
    x: ArrayLike,
    estimate: np.ndarray,
    covariance: np.ndarray,
    floor: float = 0.0,
    against: str = "mesh",
    *,
    noise: float = _NOISE,
    coarse: np.ndarray | bool = False,
) -> Json:
    """The 95% interval of the order covers the Monte Carlo error, not the curve's departure from a power.

    noise: a point within this many standard errors of zero is not fitted.
    coarse: by point, whether it is too far from the limit to be fitted.
    """
    x, size, error = np.asarray(x, float), np.abs(estimate), np.sqrt(covariance.diagonal())
    clear = size > np.maximum(noise * error, _ROUNDING)
    status = np.select([~clear, size <= _FLOOR * floor, coarse], ["noise", "floor", "coarse"], "fitted")
    used, order, margin = status == "fitted", None, np.nan
    if used.sum() > 1:
        weights, logs = 1 / ((error[used] / size[used]) ** 2 + _LEAST_ERROR**2), np.log(x[used])
        lever = weights * (logs - np.average(logs, weights=weights))
        lever /= lever @ logs
        order, influence = float(lever @ np.log(size[used])), lever / estimate[used]
        margin = 1.96 * np.sqrt(abs(influence @ covariance[np.ix_(used, used)] @ influence))
    local = np.diff(np.log(np.where(used | (status == "coarse"), size, np.nan))) / np.diff(np.log(x))
    return {
        against: x, "estimate": estimate, "standard_error": error, "status": status.tolist(), "order": order,
        "order_interval": None if order is None else [order - margin, order + margin], "local_slopes": local,
        "floor": floor,
    }  # fmt: skip


def cells(result: Json) -> list[str]:
    """A table's column: the points, and then the order."""
    points = zip(result["estimate"], result["standard_error"], result["status"], strict=True)
    order = "none: under 2 points"
    if result["order"] is not None:
        order = "{:.2f} [{:.2f}, {:.2f}]".format(result["order"], *result["order_interval"])
    return [*(with_error(estimate, error) + MARKS[status] for estimate, error, status in points), order]
