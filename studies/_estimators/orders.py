"""Estimates over paths, and the order at which an error vanishes: the slope of log |error| against log mesh or N."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from mfparticles import Episodes
from mfparticles.internal.episodes import Json, Paths, slabs
from studies._findings import explanation, table, with_error

_NOISE, _FLOOR = 3.0, 2.0  # a point is fitted if |error| > _NOISE standard errors, and > _FLOOR times the floor
_ROUNDING = 1e-13  # an error below this is due to rounding
_LEAST_ERROR = 0.03  # relative. It bounds a point's weight, since no error is a pure power


def by_path(leg: Paths, function: Callable[[Episodes], np.ndarray], most: int | None = None) -> np.ndarray:
    """Apply `function` to at most `most` bytes of episodes at a time, and join the results along their last axis."""
    return np.concatenate([function(leg[span]) for span in slabs(leg, most)], axis=-1)


def mean_and_covariance(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the means of `samples` by (point, path), and their covariance: points that share paths are correlated."""
    points, paths = samples.shape
    covariance = np.atleast_2d(np.cov(samples)) / paths if paths > 1 else np.full((points, points), np.nan)
    return samples.mean(axis=1), covariance


def root_mean(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return root mean squares, and their covariance by the delta method. An estimated square can be negative, and the
    root has no derivative at zero, so the derivative is taken at least one standard error from zero."""
    mean, covariance = mean_and_covariance(squares)
    level = np.fmax(mean, np.sqrt(covariance.diagonal()))
    derivative = np.divide(0.5, np.sqrt(np.abs(level)), out=np.zeros_like(mean), where=level > 0)
    return np.sqrt(np.maximum(mean, 0)), covariance * derivative * derivative[:, None]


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
    """Fit the order p of |estimate| ~ x^p by weighted least squares, and return it with the points, for a summary.

    The order's 95% interval covers the Monte Carlo error, and not the curve's departure from a power.
    floor: the bias that finite N causes. A point near it is not fitted.
    noise: a point within this many standard errors of zero is not fitted.
    coarse: by point, whether it is too far from the limit to be fitted.
    """
    x = np.asarray(x, float)
    size, error = np.abs(estimate), np.sqrt(covariance.diagonal())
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
    """Return a series as a table's column: the points, and then the order."""
    points = zip(result["estimate"], result["standard_error"], result["status"], strict=True)
    order = "none: under 2 points"
    if result["order"] is not None:
        order = "{:.2f} [{:.2f}, {:.2f}]".format(result["order"], *result["order_interval"])
    return [*(with_error(size, error) + f" ({status})" * (status != "fitted") for size, error, status in points), order]


def effect_of_doubling(what: str, results: Json) -> str:
    """Return a sentence on how doubling `what` changes each of the named series, by its fitted order."""
    fitted = {name: each["order"] * (-1 if "mesh" in each else 1) for name, each in results.items() if each["order"]}
    if not fitted:
        return "Too few points stand out of the noise to fit an order: add --paths, or give more sizes."
    factors = " and ".join(f"{name} by {2**order:.2f}" for name, order in fitted.items())
    return f"By the fitted orders, doubling the {what} multiplies {factors}."


def table_by_model(what: str, sizes: Sequence[int], results: Json, meaning: str) -> list[str]:
    """Return a table with a column of errors for each model, followed by their `meaning` and what the orders imply."""
    rows = zip([*sizes, "order [95%]"], *map(cells, results.values()), strict=True)
    effect = effect_of_doubling(what, {f"the error of {name}": each for name, each in results.items()})
    return [*table([what, *results], rows), *explanation(meaning, effect)]
