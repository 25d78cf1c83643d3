"""Laws on the line as tables of their quantile functions.

A table is plain numbers, so a kernel can draw from it, a worker needs no SciPy object, and a file can hold it.
"""

import warnings
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._support.errors import InputError
from .._support.special import errors_ignored

ScipyLaw: TypeAlias = Any  # SciPy exports no common base of its laws
_TAIL = 1e-12  # the mass beyond each end of a table. No run draws enough particles to miss it
_RELATIVE = 1e-5  # the error of a level, over the mass of its nearer tail. It would show from 1e10 particles on
_ABSOLUTE = 1e-10  # and beside that, since a distribution function by quadrature is no better
_HALVINGS = 60  # of a cell, by which it is down to the rounding of its ends
_MOST_KNOTS = 2**20  # 16 MB; a smooth law takes about 4,000
_AGREEMENT = 1e-3  # with SciPy: of a level, and of the mean and the standard deviation in units of the latter
_FAR = 1e-8  # the mass of each far tail, from which the check estimates what a table leaves out
_BEYOND = 1e3  # the most that lies beyond a table, over what its far tails hold. It covers a tail index down to 2.001
_SAMPLE = "give mf.Empirical of a large sample"


class Marginal(NamedTuple):
    """The quantile function is linear between the knots (level, value). Moments that do not exist are not finite."""

    levels: np.ndarray
    values: np.ndarray
    mean: float
    variance: float


def from_scipy(value: object) -> bool:
    return any(kind.__module__.startswith("scipy.stats") for kind in type(value).__mro__)


def tabulated(levels: np.ndarray, values: np.ndarray) -> Marginal:
    """With the table's own moments."""
    masses, centres = np.diff(levels), (values[1:] + values[:-1]) / 2
    mean = masses @ centres
    return Marginal(levels, values, mean, masses @ ((centres - mean) ** 2 + np.diff(values) ** 2 / 12))


def _discrete(points: np.ndarray, masses: np.ndarray) -> Marginal:
    """Each point holds over its own range of levels."""
    levels = np.cumsum([0, *masses[masses > 0]])
    return tabulated(np.repeat(levels / levels[-1], 2)[1:-1], np.repeat(points[masses > 0], 2).astype(float))


def _continuous(cdf: Callable[[np.ndarray], np.ndarray], levels: np.ndarray, values: np.ndarray) -> Marginal:
    """Halve each cell of the given knots until the level at its middle is right twice running. Once could be the
    chance of an inflection there."""
    right = np.zeros(len(values) - 1, int)
    for _ in range(_HALVINGS):
        cells = np.flatnonzero(right < 2)
        if not len(cells) or len(values) > _MOST_KNOTS:
            break
        middles, low, high = (values[cells] + values[cells + 1]) / 2, levels[cells], levels[cells + 1]
        found = np.clip(cdf(middles), low, high)
        tolerance = 4 * (_RELATIVE * np.minimum(found, 1 - found) + _ABSOLUTE)  # the halves err a quarter as much
        divisible = (values[cells] < middles) & (middles < values[cells + 1])
        right[cells] = np.where(divisible & (np.abs(found - (low + high) / 2) > tolerance), 0, right[cells] + 1)
        right = np.insert(right, cells, right[cells])
        levels, values = np.insert(levels, cells + 1, found), np.insert(values, cells + 1, middles)
    return tabulated(levels, values)


def _lattice(law: ScipyLaw) -> np.ndarray:
    """The points of a discrete law. SciPy's search for a far quantile of a heavy tail can take all memory."""
    median = law.median()
    for reach in 4 ** np.arange(2, 10):
        if law.cdf(median + reach) - law.cdf(median - reach) > 1 - _ABSOLUTE:
            return np.asarray(median + np.arange(-reach, reach + 1))
    raise InputError(f"this discrete law spreads over more than {2 * reach:,} values: give an Empirical of a sample")


def _on_lattice(law: ScipyLaw) -> Marginal:
    """The masses are those of the law without its `loc`. SciPy gives none to a point k + loc unless subtracting
    `loc` leaves exactly k, and rounding can prevent that."""
    loc = 0
    if hasattr(law, "dist"):
        shapes, keywords = law.args[: law.dist.numargs], dict(law.kwds)
        loc = keywords.pop("loc", law.args[-1] if len(law.args) > len(shapes) else 0)
        law = law.dist(*shapes, **keywords)
    points = _lattice(law)
    masses = law.pmf(points)
    if not abs(masses.sum() - 1) <= _RELATIVE:
        raise InputError(f"the masses of this discrete law add up to {masses.sum():g}, not 1: correct its pmf")
    return _discrete(points + loc, masses)


def _check_levels(law: ScipyLaw, levels: np.ndarray, values: np.ndarray) -> None:
    """The distribution function must give each quantile its level, up to the rounding of the quantile."""
    central = np.abs(values[np.abs(levels - 0.5) < 0.49]).max(initial=0)
    rounding = 8 * np.spacing(np.abs(values) + central) + 8 * np.finfo(float).tiny
    below, above = law.cdf(np.array([values - rounding, values + rounding]))
    if (error := np.maximum(below - levels, levels - above).max()) > _AGREEMENT:
        raise InputError(f"SciPy's quantiles of this law miss their levels by up to {error:.2g}: {_SAMPLE}")


def _check_moments(table: Marginal, mean: float, variance: float) -> None:
    """Against SciPy's, where those are finite. A table ends, so it may lack what a heavy tail adds to a moment."""
    is_far = (table.levels[1:] < _FAR) | (table.levels[:-1] > 1 - _FAR)
    masses = np.diff(table.levels) * is_far
    distances = np.abs(table.values - table.mean)
    distances = np.maximum(distances[1:], distances[:-1])
    deviation = np.sqrt(table.variance)
    tolerance = _AGREEMENT * deviation + 8 * np.spacing(abs(table.mean))
    widest = np.sqrt(table.variance + _BEYOND * masses @ distances**2)
    is_mean_off = abs(mean - table.mean) > tolerance + _BEYOND * masses @ distances
    is_variance_off = not deviation - tolerance <= np.sqrt(variance) <= widest + tolerance
    if (np.isfinite(mean) and is_mean_off) or (np.isfinite(variance) and is_variance_off):
        raise InputError(
            f"SciPy gives this law the mean {mean:g} and the variance {variance:g}, but its distribution function "
            f"gives {table.mean:g} and {table.variance:g}: {_SAMPLE}"
        )


def _quantiles(law: ScipyLaw, levels: np.ndarray) -> np.ndarray:
    """NaN where SciPy's search fails, as it can far in a tail. It then raises for the whole array."""
    try:
        return np.asarray((law.ppf if hasattr(law, "ppf") else law.icdf)(levels))
    except (ValueError, RuntimeError, OverflowError):
        if len(levels) == 1:
            return np.array([np.nan])
        return np.concatenate([_quantiles(law, half) for half in np.array_split(levels, 2)])


def _table_of(law: ScipyLaw) -> Marginal:
    from scipy import special  # slow to import, but whoever has made `law` has paid for that

    family: ScipyLaw = getattr(law, "dist", law)
    if hasattr(family, "xk"):
        return _discrete(family.xk + (law.support()[0] - family.xk[0]), family.pk)
    if any("discrete" in kind.__name__.lower() for kind in type(family).__mro__):
        return _on_lattice(law)
    # Seeds that are even in log odds reach both tails, and are close enough for halving to see every hump.
    levels = special.expit(np.linspace(1, -1, 112) * np.log(_TAIL))
    values = _quantiles(law, levels)
    levels, values = levels[np.isfinite(values)], np.maximum.accumulate(values[np.isfinite(values)])
    if not len(levels) or max(levels[0], 1 - levels[-1]) > _RELATIVE:
        raise InputError(f"SciPy finds no quantiles in the tails of this law: check its parameters, or {_SAMPLE}")
    _check_levels(law, levels, values)
    levels[[0, -1]] = 0, 1
    return _continuous(law.cdf, levels, values)


_known: weakref.WeakKeyDictionary[ScipyLaw, Marginal] = weakref.WeakKeyDictionary()


@errors_ignored()
def marginal(law: ScipyLaw) -> Marginal:
    """Of one scalar law of scipy.stats. It is remembered, since a user's own density can take seconds."""
    if law in _known:
        return _known[law]
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # of precision, far in the tails
        if np.isnan(law.support()).any():
            raise InputError("the initial law's parameters are outside the range that SciPy allows: correct them")
        table = _table_of(law)
        if type(getattr(law, "dist", law)).__module__.startswith("scipy"):  # a user's own would take minutes
            mean, variance = float(law.mean()), float(law.var() if hasattr(law, "var") else law.variance())
            _check_moments(table, mean, variance)
            table = table._replace(mean=mean, variance=variance)
    if not np.isfinite([table.levels, table.values]).all():
        raise InputError("SciPy gives a NaN for this law's distribution function: check its parameters")
    return _known.setdefault(law, table)
