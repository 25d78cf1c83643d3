"""The measure gap: the root mean square, over the common noise, of W2 between the sampled and the relaxed final law.

W2 is the length of a difference between two laws, such as that of their quantile functions. With N particles its
square is too large by the square of a floor, of order 1/sqrt(N). The inner product of two such differences, from
independent populations under one common noise, has no such term.
"""

import functools

import numpy as np

import mfparticles as mf
from mfparticles.internal.episodes import Json, Run
from mfparticles.internal.simulation import covariance_root
from studies._estimators.control_variates import reduced, variation_variates
from studies._estimators.orders import by_path, root_mean, series
from studies._grid.design import MeasureDesign
from studies._grid.legs import SLAB

_NOISE = 4.0  # a gap is fitted if it exceeds this many standard errors. Its square then exceeds two of its own


def final_laws(episodes: mf.Episodes, *, weighted: bool = True) -> np.ndarray:
    """Return each final law by (entry, path): its mean, covariance, and quantiles times the roots of their masses.
    Without `weighted` the quantile groups count as equal, though they differ where they do not divide the particles."""
    parts = [episodes.mean[:, -1], episodes.covariance[:, -1]]
    if (quantiles := episodes.arrays.get("quantiles")) is not None:
        groups = quantiles.shape[1]
        particles = episodes.settings["particles"] if weighted else groups
        masses = np.diff(np.arange(groups + 1) * particles // groups) / particles
        parts.append(quantiles.reshape(len(episodes), groups, -1) * np.sqrt(masses)[:, None])
    return np.hstack([part.reshape(len(episodes), -1) for part in parts]).T


def differences(first: np.ndarray, second: np.ndarray, d: int) -> list[np.ndarray]:
    """Return differences of two `final_laws`, by (path, entry), whose lengths are lower bounds on W2. The first is
    Gelbrich's, from the means and covariances. The second, from each coordinate's quantiles, is W2 itself if d = 1."""
    root_a, root_b = (covariance_root(laws[d : d + d * d].T.reshape(-1, d, d)) for laws in (first, second))
    left, _, right = np.linalg.svd(root_a @ root_b)  # the rotation that brings one root closest to the other
    gaps = (first - second).T
    moments = np.hstack([gaps[:, :d], (root_a @ left @ right - root_b).reshape(len(gaps), -1)])
    quantiles = gaps[:, d + d * d :]
    return [moments, quantiles] if quantiles.size else [moments]


def _squares(laws: dict[str, np.ndarray], design: MeasureDesign, intervals: int, d: int) -> np.ndarray:
    """Estimate W2^2 on each path, with the error of time integration extrapolated away."""

    def between(*, coarser: bool, second: bool) -> list[np.ndarray]:
        sampled, relaxed = design.comparison(intervals, coarser=coarser, second=second)
        return differences(laws[sampled], laws[relaxed], d)

    bounds = []
    found = [between(coarser=coarser, second=second) for coarser in (False, True) for second in (False, True)]
    for one, two, coarse_one, coarse_two in zip(*found, strict=True):
        if design.moves_common_noise:  # Euler's error is then a martingale, whose square is of first order
            products = 2 * one * two - coarse_one * coarse_two
        else:  # the error itself is of first order
            products = (2 * one - coarse_one) * (2 * two - coarse_two)
        bounds.append(products.sum(axis=1))
    # Take the larger bound on average. Taking it path by path would add a bias of order 1/N.
    return bounds[-1] if d == 1 else max(bounds, key=np.mean)


def measure_gap(stored: Run) -> Json:
    settings = stored.leg("relaxed").settings
    d, horizon = settings["dimension"] or 1, settings["horizon"]
    has_floor = "measure_floor" in stored.legs
    read = functools.partial(final_laws, weighted=not has_floor)
    laws = {name: by_path(leg, read, SLAB) for name, leg in stored.legs.items() if name.startswith("measure")}
    if has_floor:
        return _over_a_floor(laws, stored.run["grids"], horizon, d)
    design = MeasureDesign(**stored.run["measure"])
    squares = [
        reduced(_squares(laws, design, n, d), [by_path(stored.leg(f"measure_{n}"), variation_variates, SLAB)])
        for n in design.grids
    ]
    grids = np.array(design.grids)
    result = series(horizon / grids, *root_mean(np.array(squares)), noise=_NOISE, coarse=grids < design.fitted_from)
    sources = ["moment" if n in design.on_moments else "particle" for n in design.grids]
    return result | {"floor_standard_error": 0.0, "intervals": design.grids, "simulator": sources}


def _over_a_floor(laws: dict[str, np.ndarray], grids: list[int], horizon: float, d: int) -> Json:
    """Read the measure gap from a file of commit 4d9f47a, where a second relaxed population shows the floor."""
    bounds = (differences(laws[f"measure_{n}"], laws["measure_relaxed"], d) for n in (*grids, "floor"))
    squares = [np.max([(each**2).sum(axis=1) for each in found], axis=0) for found in bounds]
    estimate, covariance = root_mean(np.array(squares))
    result = series(horizon / np.array(grids), estimate[:-1], covariance[:-1, :-1], estimate[-1])
    return result | {"floor_standard_error": covariance[-1, -1] ** 0.5, "intervals": grids}
