"""How many intervals keep the value gap below a tolerance, from a fit of the gap as a |D| + b |D|^2 + c |D|^3."""

import math
from typing import NamedTuple

import numpy as np

from mfparticles.internal.episodes import Json

_TERMS = 3  # enough for meshes that are not small; each further one doubles the noise of the first
_MISFIT = 3.0  # standard errors by which a point may miss the curve
_EXACT = 1e-6  # relative: the least error that a point is given, so that one without noise can be weighted
_TRIALS = 20_000  # meshes among which the crossing is sought. Over six decades, neighbours differ by 0.07%
_NORMAL_95 = 1.96
_ORDERS = 0.3, 3.0  # bounds on the order between two grids. Outside them the expansion does not hold yet


class Curve(NamedTuple):
    """A curve is a fitted polynomial in the mesh. It holds from the first of `meshes` down to the last."""

    coefficients: np.ndarray
    covariance: np.ndarray
    meshes: np.ndarray

    def at(self, mesh: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the curve's values at these meshes, and their standard errors."""
        powers = _powers(mesh / self.meshes[0], len(self.coefficients))
        return powers @ self.coefficients, np.sqrt(np.abs((powers @ self.covariance * powers).sum(axis=1)))


def _powers(x: np.ndarray, terms: int) -> np.ndarray:
    return x[:, None] ** np.arange(1, terms + 1)


def _fit(mesh: np.ndarray, estimate: np.ndarray, covariance: np.ndarray) -> tuple[Curve, bool]:
    """Fit a curve by weighted least squares, and say whether the points lie on it."""
    least = _EXACT * (np.abs(estimate).max() or 1.0)
    powers, errors = _powers(mesh / mesh[0], min(_TERMS, len(mesh))), np.sqrt(covariance.diagonal()) + least
    solver = np.linalg.pinv(powers / errors[:, None]) / errors
    missing = np.eye(len(mesh)) - powers @ solver
    allowed = _MISFIT * np.sqrt(np.abs((missing @ covariance @ missing.T).diagonal())) + least
    return Curve(solver @ estimate, solver @ covariance @ solver.T, mesh), (np.abs(missing @ estimate) <= allowed).all()


def _curve_near(point: int, mesh: np.ndarray, estimate: np.ndarray, covariance: np.ndarray) -> Curve:
    """Return the curve through the longest run of grids that fits one, among them `point` and the next finer grid."""
    count = len(mesh)
    for size in range(count, 0, -1):
        for start in range(max(0, min(point + 2, count) - size), min(point, count - size) + 1):
            window = slice(start, start + size)
            curve, fits = _fit(mesh[window], estimate[window], covariance[window, window])
            if fits or size <= _TERMS:
                return curve
    raise AssertionError("every point lies in some window")


def _settles(mesh: np.ndarray, gap: np.ndarray, errors: np.ndarray) -> bool:
    """Return whether the gap may fall like a power of the mesh from the first of two grids to the second."""
    low, high = np.abs(gap) - _MISFIT * errors, np.abs(gap) + _MISFIT * errors
    slowest, fastest = (mesh[0] / mesh[1]) ** np.array(_ORDERS)
    return bool(low[1] * slowest <= high[0] and low[0] <= high[1] * fastest)


def _obstacle(tolerance: float, mesh: np.ndarray, gap: np.ndarray, errors: np.ndarray) -> str | None:
    if not np.isfinite(errors).all():
        return "the value gap has no standard error; give more --paths, or finer --grids if it is huge"
    if abs(gap[-1]) > tolerance and (len(mesh) < 2 or not _settles(mesh[-2:], gap[-2:], errors[-2:])):
        return "the two finest grids do not show the value gap falling like a power; give finer --grids"
    return None


def intervals_for(tolerance: float, grids: list[int], horizon: float, gap: np.ndarray, covariance: np.ndarray) -> Json:
    """Return the fewest intervals beyond which |gap| stays below the tolerance, with a 95% interval. Nothing is known
    of grids coarser than the first, so the answer is never below that one."""
    mesh, errors = horizon / np.array(grids), np.sqrt(covariance.diagonal())
    if obstacle := _obstacle(tolerance, mesh, gap, errors):
        return {"tolerance": tolerance, "intervals": None, "interval": None, "unknown_because": obstacle}

    def fewest(margin: float) -> int:
        beyond = np.flatnonzero(np.abs(gap) + margin * errors > tolerance)
        last = int(max(beyond, default=0))
        pair = slice(last, last + 2)
        if beyond.size and last + 1 < len(grids) and not _settles(mesh[pair], gap[pair], errors[pair]):
            return grids[last] + 1 if margin < 0 else grids[last + 1]  # all that is known is which grid passes
        curve = _curve_near(last, mesh, gap, covariance)
        finest = curve.meshes[-1]
        if finest == mesh[-1]:  # extrapolate until even the widest margin is far below the tolerance
            finest *= 1e-3 * min(1, tolerance / (np.abs(gap) + errors + tolerance).max())
        trials = np.geomspace(curve.meshes[0], finest, _TRIALS)
        values, spread = curve.at(trials)
        above = np.flatnonzero(np.abs(values) + margin * spread > tolerance)
        return math.ceil(horizon / trials[above[-1]]) if above.size else round(horizon / trials[0])

    best = fewest(0)
    interval = [min(best, fewest(-_NORMAL_95)), max(best, fewest(_NORMAL_95))]
    return {"tolerance": tolerance, "intervals": best, "interval": interval, "unknown_because": None}
