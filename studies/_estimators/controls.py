"""Control variates: sums of shocks with weights that are known beforehand, so that their expectation is zero."""

from collections.abc import Iterable

import numpy as np

import mfparticles as mf


def _weighted(shocks: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """By (control, path)."""
    stacked = np.concatenate(shocks, axis=2)
    return np.asarray(np.einsum("ptc,tk->ckp", stacked, weights).reshape(-1, len(stacked)))


def _by_step(episodes: mf.Episodes, *names: str) -> list[np.ndarray]:
    steps = len(episodes.times) - 1
    return [episodes.arrays[name][:, :steps].reshape(len(episodes), steps, -1) for name in names]


def smooth_controls(episodes: mf.Episodes) -> np.ndarray:
    """For the noise in any smooth function of the mean and the variance."""
    mean, shift, spread = _by_step(episodes, "mean", "shock_mean", "shock_variance")
    return _weighted([shift, mean * shift, spread], np.vander(episodes.times[:-1] / episodes.times[-1], 3))


def holding_controls(episodes: mf.Episodes) -> np.ndarray:
    """For the noise that held actions add: a shock goes on acting until they are drawn again."""
    variance, dB, spread = _by_step(episodes, "variance", "common_noise", "shock_variance")
    paths, steps, substeps = *dB.shape[:2], episodes.settings["substeps"]
    since = dB.reshape(paths, -1, substeps, dB.shape[2]).cumsum(axis=2).reshape(dB.shape) - dB
    opened = np.arange(steps) // substeps * substeps  # the step at which the actions in hand were drawn
    left, clock = (opened + substeps - 1 - np.arange(steps))[:, None] / steps, np.vander(opened / steps, 3)
    size = variance[:, opened].sum(axis=2, keepdims=True)
    within = _weighted([dB, size * dB, since * dB, size * since * dB, spread], left * clock)
    return np.vstack([within, _weighted([spread], clock), _weighted([dB, size * dB], left**2)])


def _regressed(samples: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Each path's coefficients come from the other paths, so the mean is not biased."""
    sizes = np.abs(controls).max(axis=1)
    kept = sizes > 1e-12 * sizes.max()
    design = np.vstack([np.ones(len(samples)), controls[kept] / sizes[kept, None]])
    if len(samples) < 4 * len(design):
        return samples
    solver = np.linalg.pinv(design.T, 1e-8)
    fitted, leverage = solver @ samples, (solver * design).sum(axis=0)
    others = fitted[:, None] - solver * (samples - fitted @ design) / np.maximum(1 - leverage, 1e-12)
    return np.asarray(samples - (others[1:] * design[1:]).sum(axis=0))


def reduced(samples: np.ndarray, groups: Iterable[np.ndarray]) -> np.ndarray:
    """`samples` by path, less a regression on as many of the groups of controls, in order, as lessens their spread."""
    best, taken = samples, []
    for group in groups:
        taken.append(group)
        best = min(best, _regressed(samples, np.vstack(taken)), key=np.var)
    return best
