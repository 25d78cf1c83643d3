"""Pilot runs, which find the default grids for a model, and say whether given grids suit it."""

import math

import numpy as np

import mfparticles as mf
from studies._grid.design import FINE, LegDesign, relaxed_leg
from studies._grid.runner import Runner

_SEED = 0  # of the pilot runs. It is fixed, so that studies with different seeds have the same grids
_PARTICLES = 128  # their sampling noise is about a fifth of the distance that counts as near
_PATHS = 16  # enough to see a blow-up
_NEAR = 1 / 4  # two flows are near if their squared distance is at most this times the relaxed flow's squared extent
_LEAST_GRIDS = 4  # for an order to be fitted
_MOST_FOR_HORIZON = 32  # the most intervals to start from. A far longer horizon is probably in small units
_MOST = 1024  # intervals of the coarsest grid. Beyond this a study would store gigabytes
_STEEPEST = 8  # the largest factor by which halving the mesh may lower a squared distance. Order 1 gives 4
_CHANCE = 2  # the largest factor by which halving the mesh may raise a squared distance


def _grids_from(coarsest: int) -> list[int]:
    """Return grids that double from `coarsest` up to half the usual fine grid, and enough of them to fit an order."""
    count = max(_LEAST_GRIDS, int(math.log2(FINE // coarsest or 1)))
    return [coarsest * 2**k for k in range(count)]


def _flow(episodes: mf.Episodes, steps: int) -> np.ndarray:
    """Return the means and standard deviations at the times of a grid of `steps`, by (path, time, entry)."""
    moments = np.stack([episodes.mean, np.sqrt(episodes.variance)], axis=-1)
    return moments.reshape(*moments.shape[:2], -1)[:, :: (moments.shape[1] - 1) // steps]


def _compare_flows(grids: list[int], fine: int, runner: Runner) -> bool:
    relaxed = relaxed_leg(fine, runner.like.particles and _PARTICLES, _PATHS)
    finer = runner.run(relaxed._replace(steps=2 * fine))
    fewest = fine if fine % 2 or not relaxed.particles else fine // 2  # the fewest steps that any leg takes
    reference = _flow(finer, fewest)
    extent = ((finer.mean - finer.mean[:, :1]) ** 2 + finer.variance).reshape(_PATHS, 2 * fine + 1, -1)
    near = _NEAR * extent.sum(axis=2).mean(axis=0).max()

    def distance(leg: LegDesign) -> float:
        return float(((_flow(runner.run(leg), fewest) - reference) ** 2).sum(axis=2).mean(axis=0).max())

    if not distance(relaxed._replace(intervals=fewest, steps=fewest)) <= near < math.inf:
        return False
    gaps = np.array([distance(relaxed._replace(intervals=n, relaxed=False)) for n in grids])
    coarser, refined = gaps[:-1], gaps[1:]
    like_a_power = (coarser <= _STEEPEST ** np.diff(np.log2(grids)) * refined) & (refined <= _CHANCE * coarser)
    return bool(np.isfinite(gaps).all() and (like_a_power | (np.maximum(coarser, refined) <= near)).all())


def is_stable(grids: list[int], fine: int, runner: Runner) -> bool:
    """Return whether the relaxed flow has converged on the fine grid, and each sampled flow is either near it or
    approaches it as a power of the mesh."""
    try:
        with np.errstate(all="ignore"):
            return _compare_flows(grids, fine, runner._replace(seed=_SEED))
    except mf.SimulationError:
        return False


def _stable_grids(runner: Runner) -> list[int]:
    """Return the coarsest stable grids, starting from a mesh of about 1 and halving it. If none are stable, return the
    first that were tried, since a study on them shows the fault soonest."""
    coarsest = first = min(_MOST_FOR_HORIZON, 2 ** max(1, math.ceil(math.log2(runner.like.model.horizon))))
    while coarsest <= _MOST:
        if is_stable(grids := _grids_from(coarsest), 2 * grids[-1], runner):
            return grids
        coarsest *= 2
    return _grids_from(first)


def default_grids(runner: Runner, fine: int | None) -> list[int]:
    """Return the stable grids that divide the user's `fine` steps. If under two do, return those for horizon 1."""
    fitting = [n for n in _stable_grids(runner) if not fine or fine % n == 0]
    return fitting if len(fitting) > 1 else _grids_from(2)
