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
_TAIL_MASS = 1e-12  # the mass beyond each end of a table. No run draws enough particles to miss it
_RELATIVE_ERROR = 1e-5  # allowed in a level, over the mass of its nearer tail. It shows from 1e10 particles on
_ABSOLUTE_ERROR = 1e-10  # allowed in a level on top of that, since a distribution function by quadrature is no better
_MOST_HALVINGS = 60  # after so many halvings a cell is as narrow as the rounding of its ends
_MOST_KNOTS = 2**20  # 16 MB; a smooth law takes about 4,000
_AGREEMENT = 1e-3  # the gap allowed from SciPy's levels, and from its mean and deviation in units of the deviation
_FAR_MASS = 1e-8  # the mass of each far tail, from which the check estimates what a table leaves out
_BEYOND_RATIO = 1e3  # moment beyond the table <= this * moment in its far tails, for a tail index >= 2.001
_ADVICE = "give mf.Empirical of a large sample"


class Marginal(NamedTuple):
    """The quantile function is linear between the knots (level, value). Moments that do not exist are not finite."""

    levels: np.ndarray
    values: np.ndarray
    mean: float
    variance: float


def from_scipy(value: object) -> bool:
    return any(kind.__module__.startswith("scipy.stats") for kind in type(value).__mro__)


def tabulated(levels: np.ndarray, values: np.ndarray) -> Marginal:
    """Return the law whose quantile function is linear between these knots, with its exact mean and variance."""
    masses, centres = np.diff(levels), (values[1:] + values[:-1]) / 2
    mean = masses @ centres
    return Marginal(levels, values, mean, masses @ ((centres - mean) ** 2 + np.diff(values) ** 2 / 12))


def _discrete(points: np.ndarray, masses: np.ndarray) -> Marginal:
    """Return the table of a discrete law: its quantile function is flat over each point's range of levels."""
    levels = np.cumsum([0, *masses[masses > 0]])
    return tabulated(np.repeat(levels / levels[-1], 2)[1:-1], np.repeat(points[masses > 0], 2).astype(float))


def _continuous(cdf: Callable[[np.ndarray], np.ndarray], levels: np.ndarray, values: np.ndarray) -> Marginal:
    """Refine the knots, halving each cell until the level at its middle is accurate twice in a row.
    One accurate level could be the chance of an inflection there."""
    right = np.zeros(len(values) - 1, int)  # for each cell, how many halvings in a row found it accurate
    for _ in range(_MOST_HALVINGS):
        cells = np.flatnonzero(right < 2)
        if not len(cells) or len(values) > _MOST_KNOTS:
            break
        middles, low, high = (values[cells] + values[cells + 1]) / 2, levels[cells], levels[cells + 1]
        found = np.clip(cdf(middles), low, high)
        tolerance = 4 * (_RELATIVE_ERROR * np.minimum(found, 1 - found) + _ABSOLUTE_ERROR)  # halving quarters the error
        divisible = (values[cells] < middles) & (middles < values[cells + 1])
        right[cells] = np.where(divisible & (np.abs(found - (low + high) / 2) > tolerance), 0, right[cells] + 1)
        right = np.insert(right, cells, right[cells])
        levels, values = np.insert(levels, cells + 1, found), np.insert(values, cells + 1, middles)
    return tabulated(levels, values)


def _lattice(law: ScipyLaw) -> np.ndarray:
    """Return the support of a discrete law. SciPy's own search for a far quantile can exhaust the memory."""
    median = law.median()
    for reach in 4 ** np.arange(2, 10):
        if law.cdf(median + reach) - law.cdf(median - reach) > 1 - _ABSOLUTE_ERROR:
            return np.asarray(median + np.arange(-reach, reach + 1))
    raise InputError(f"this discrete law spreads over more than {2 * reach:,} values: give an Empirical of a sample")


def _on_lattice(law: ScipyLaw) -> Marginal:
    """Tabulate a discrete law on the integers plus `loc`. The masses are read with `loc` removed, because SciPy gives
    none to a point k + loc unless subtracting `loc` leaves exactly k, and rounding can prevent that."""
    loc = 0
    if hasattr(law, "dist"):
        shapes, keywords = law.args[: law.dist.numargs], dict(law.kwds)
        loc = keywords.pop("loc", law.args[-1] if len(law.args) > len(shapes) else 0)
        law = law.dist(*shapes, **keywords)
    points = _lattice(law)
    masses = law.pmf(points)
    if not abs(masses.sum() - 1) <= _RELATIVE_ERROR:
        raise InputError(f"the masses of this discrete law add up to {masses.sum():g}, not 1: correct its pmf")
    return _discrete(points + loc, masses)


def _check_levels(law: ScipyLaw, levels: np.ndarray, values: np.ndarray) -> None:
    """Refuse a law whose distribution function does not give each quantile its level, up to the quantile's rounding."""
    central = np.abs(values[np.abs(levels - 0.5) < 0.49]).max(initial=0)
    rounding = 8 * np.spacing(np.abs(values) + central) + 8 * np.finfo(float).tiny
    below, above = law.cdf(np.array([values - rounding, values + rounding]))
    if (error := np.maximum(below - levels, levels - above).max()) > _AGREEMENT:
        raise InputError(f"SciPy's quantiles of this law miss their levels by up to {error:.2g}: {_ADVICE}")


def _check_moments(table: Marginal, mean: float, variance: float) -> None:
    """Refuse a table whose moments differ from SciPy's finite ones by more than its missing tails can explain."""
    is_far = (table.levels[1:] < _FAR_MASS) | (table.levels[:-1] > 1 - _FAR_MASS)
    masses = np.diff(table.levels) * is_far
    distances = np.abs(table.values - table.mean)
    distances = np.maximum(distances[1:], distances[:-1])
    deviation = np.sqrt(table.variance)
    tolerance = _AGREEMENT * deviation + 8 * np.spacing(abs(table.mean))
    widest = np.sqrt(table.variance + _BEYOND_RATIO * masses @ distances**2)
    is_mean_off = abs(mean - table.mean) > tolerance + _BEYOND_RATIO * masses @ distances
    is_variance_off = not deviation - tolerance <= np.sqrt(variance) <= widest + tolerance
    if (np.isfinite(mean) and is_mean_off) or (np.isfinite(variance) and is_variance_off):
        raise InputError(
            f"SciPy gives this law the mean {mean:g} and the variance {variance:g}, but its distribution function "
            f"gives {table.mean:g} and {table.variance:g}: {_ADVICE}"
        )


def _quantiles(law: ScipyLaw, levels: np.ndarray) -> np.ndarray:
    """Return the quantiles, with NaN where SciPy's search fails. SciPy raises for a whole array, so that is split."""
    try:
        return np.asarray((law.ppf if hasattr(law, "ppf") else law.icdf)(levels))
    except (ValueError, RuntimeError, OverflowError):
        if len(levels) == 1:
            return np.array([np.nan])
        return np.concatenate([_quantiles(law, half) for half in np.array_split(levels, 2)])


def _table_of(law: ScipyLaw) -> Marginal:
    from scipy import special  # slow to import, but already loaded by whoever made `law`

    generator: ScipyLaw = getattr(law, "dist", law)
    if hasattr(generator, "xk"):
        return _discrete(generator.xk + (law.support()[0] - generator.xk[0]), generator.pk)
    if any("discrete" in kind.__name__.lower() for kind in type(generator).__mro__):
        return _on_lattice(law)
    # First knots that are even in log odds reach both tails, and are close enough for halving to find every mode.
    levels = special.expit(np.linspace(1, -1, 112) * np.log(_TAIL_MASS))
    values = _quantiles(law, levels)
    levels, values = levels[np.isfinite(values)], np.maximum.accumulate(values[np.isfinite(values)])
    if not len(levels) or max(levels[0], 1 - levels[-1]) > _RELATIVE_ERROR:
        raise InputError(f"SciPy finds no quantiles in the tails of this law: check its parameters, or {_ADVICE}")
    _check_levels(law, levels, values)
    levels[[0, -1]] = 0, 1
    return _continuous(law.cdf, levels, values)


_known: weakref.WeakKeyDictionary[ScipyLaw, Marginal] = weakref.WeakKeyDictionary()


@errors_ignored()
def marginal(law: ScipyLaw) -> Marginal:
    """Tabulate a scalar law of scipy.stats. The result is cached, since a user's own density can take seconds."""
    if law in _known:
        return _known[law]
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # SciPy warns far in the tails
        if np.isnan(law.support()).any():
            raise InputError("the initial law's parameters are outside the range that SciPy allows: correct them")
        table = _table_of(law)
        if type(getattr(law, "dist", law)).__module__.startswith("scipy"):  # moments of a user's law take minutes
            mean, variance = float(law.mean()), float(law.var() if hasattr(law, "var") else law.variance())
            _check_moments(table, mean, variance)
            table = table._replace(mean=mean, variance=variance)
    if not np.isfinite([table.levels, table.values]).all():
        raise InputError("SciPy gives a NaN for this law's distribution function: check its parameters")
    return _known.setdefault(law, table)
