"""Control variates: sums of a path's noise terms with predictable weights, so that their expectation is zero.

A shock is the noise in one step of the population's mean or variance. Variates are by (variate, path).
"""

from collections.abc import Iterable

import numpy as np

import mfparticles as mf
from mfparticles.internal.episodes import common_noise


def _weighted(shocks: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """Sum each component of the `shocks` over the steps, against each column of the `weights`."""
    stacked = np.concatenate(shocks, axis=2)
    return np.asarray(np.einsum("ptc,tk->ckp", stacked, weights).reshape(-1, len(stacked)))


def _by_step(episodes: mf.Episodes, *names: str) -> list[np.ndarray]:
    steps = len(episodes.times) - 1
    return [episodes.arrays[name][:, :steps].reshape(len(episodes), steps, -1) for name in names]


def smooth_variates(episodes: mf.Episodes) -> np.ndarray:
    """Return variates for the noise in any smooth function of the mean and the variance."""
    mean, shift, spread = _by_step(episodes, "mean", "shock_mean", "shock_variance")
    return _weighted([shift, mean * shift, spread], np.vander(episodes.times[:-1] / episodes.times[-1], 3))


def since_last_draw(episodes: mf.Episodes, substeps: int) -> np.ndarray:
    """Return B at the start of each step less B at the start of its interval, by (path, step, component)."""
    return _earlier_in_interval(common_noise.increments(episodes), substeps)


def _earlier_in_interval(values: np.ndarray, substeps: int) -> np.ndarray:
    """Sum `values` over the earlier steps of each step's interval, by (path, step, component)."""
    by_interval = values.reshape(len(values), -1, substeps, values.shape[2])
    return np.asarray(by_interval.cumsum(axis=2).reshape(values.shape) - values)


def holding_variates(episodes: mf.Episodes) -> np.ndarray:
    """Return variates for the noise that held actions add: a shock goes on acting until they are drawn again."""
    variance, spread = _by_step(episodes, "variance", "shock_variance")
    dB = common_noise.increments(episodes)
    steps, substeps = dB.shape[1], episodes.settings["substeps"]
    since = since_last_draw(episodes, substeps)
    opened = np.arange(steps) // substeps * substeps  # the step at which the held actions were drawn
    left = (opened + substeps - 1 - np.arange(steps))[:, None] / steps  # the time until the next draw
    clock = np.vander(opened / steps, 3)
    size = variance[:, opened].sum(axis=2, keepdims=True)
    within = _weighted([dB, size * dB, since * dB, size * since * dB, spread], left * clock)
    return np.vstack([within, _weighted([spread], clock), _weighted([dB, size * dB], left**2)])


def sharp_variates(episodes: mf.Episodes) -> np.ndarray:
    """Return variates for the sharp defect, an integral against B's increment since the last draw whose integrand moves
    with that same increment. They come in groups of equal size, one for each component of B."""
    (variance,) = _by_step(episodes, "variance")
    steps, substeps = variance.shape[1], episodes.settings["substeps"]
    since, passed = since_last_draw(episodes, substeps), np.arange(steps) % substeps
    opened = np.arange(steps) - passed
    size, clock = variance[:, opened].sum(axis=2, keepdims=True), np.vander(opened / steps, 2)
    observed = _earlier_in_interval(common_noise.is_observed(common_noise.increments(episodes)), substeps)
    square = since**2 - observed * episodes.times[1]
    groups = zip(np.dsplit(since, since.shape[2]), np.dsplit(square, since.shape[2]), strict=True)
    return np.vstack([_weighted([first, size * first, second, size * second], clock) for first, second in groups])


def variation_variates(episodes: mf.Episodes) -> np.ndarray:
    """Return variates for a squared distance between laws. Held actions make that distance follow the error of B's
    quadratic variation on their grid, and B's final value often sets its scale."""
    dB = common_noise.increments(episodes)
    z, root = dB.transpose(2, 0, 1) / np.sqrt(episodes.times[1]), np.sqrt(dB.shape[1])
    observed = common_noise.is_observed(z)
    end, error, share = z.sum(axis=2) / root, (z**2 - observed).sum(axis=2) / root, observed.mean(axis=2)
    return np.vstack([error**2 - 2 * share, error**2 * end, end, end**2 - share])


def _regressed(samples: np.ndarray, variates: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the samples less their regression on the variates, and the number of coefficients. Each path's
    coefficients are fitted on the other paths, so the mean is not biased."""
    sizes = np.abs(variates).max(axis=1)
    kept = sizes > 1e-12 * sizes.max()
    design = np.vstack([np.ones(len(samples)), variates[kept] / sizes[kept, None]])
    if len(samples) < 4 * len(design):
        return samples, 0
    solver = np.linalg.pinv(design.T, 1e-8)
    fitted, leverage = solver @ samples, (solver * design).sum(axis=0)
    others = fitted[:, None] - solver * (samples - fitted @ design) / np.maximum(1 - leverage, 1e-12)
    return np.asarray(samples - (others[1:] * design[1:]).sum(axis=0)), int(kept.sum())


def reduced(samples: np.ndarray, groups: Iterable[np.ndarray], *, widened: bool = True) -> np.ndarray:
    """Return `samples` less their regression on the first k `groups` of variates, for the k with the least variance.

    widened: stretch the result about its mean, so that 1.96 standard errors make a 95% interval on few paths too.
    """
    from scipy.special import ndtri, stdtrit  # slow to import, and --help and bad input do not need it

    best, taken = (samples, 0), []
    for group in groups:
        taken.append(group)
        best = min(best, _regressed(samples, np.vstack(taken)), key=lambda found: found[0].var())
    residuals, coefficients = best
    if not widened or (freedom := len(samples) - 1 - coefficients) < 1:
        return residuals
    student = stdtrit(freedom, 0.975) / ndtri(0.975)
    stretch = student * np.sqrt((len(samples) - 1) / freedom)
    return np.asarray(residuals.mean() + stretch * (residuals - residuals.mean()))
