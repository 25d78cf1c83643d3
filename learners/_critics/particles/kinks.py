"""A cost that is proportional to the size of an action, such as a fee on trades or the fuel of an engine.

Such a reward has a kink at zero. A polynomial in the action would round it off over the width of the exploration, and
so miss the states in which it is best not to act. So its coefficient is fitted to the rewards, and it is kept apart.
"""

from collections.abc import Iterable

import numpy as np

from mfparticles import Estimate
from mfparticles.internal.episodes import fields
from mfparticles.internal.optimisation import acceptance

from .populations import by_entry
from .value import Frame

_DEGREE = 4  # a kink must show beside a polynomial of this degree in the action


def kinks_of(frames: Iterable[tuple[int, Frame]], paths: slice) -> np.ndarray:
    """Return the coefficient of -|a| in the reward rate, by component. It is 0 unless significantly positive.

    frames: some times, each with its frame. They share the coefficient, and no other weight of the regression.
    """
    residuals = np.concatenate([_residuals(time, frame, paths) for time, frame in frames], axis=1)
    rewards, sizes = residuals[0], residuals[1:]
    kinks = np.zeros(len(sizes))
    for i in np.flatnonzero(sizes.any(axis=1)):
        evidence = sizes[i] @ sizes[i]
        kink = -rewards @ sizes[i] / evidence
        error = np.linalg.norm((rewards + kink * sizes[i]) * sizes[i]) / evidence
        kinks[i] = kink if acceptance.wins(Estimate(kink, error)) else 0.0
    return kinks


def _residuals(time: int, frame: Frame, paths: slice) -> np.ndarray:
    """Return the reward and each |a|, less what smooth functions of the state and the action explain.

    The result is by (row, particle). The row of a component is zero if all its actions have one sign.
    """
    episodes = frame.found.episodes
    view = frame.view(frame.found.snapshot(time, paths))
    actions = by_entry(episodes.actions[paths, time]).astype(float)
    rewards = episodes.arrays[fields.OWN_REWARD.name][paths, time].astype(float)
    has_both_signs = (actions.min(axis=(1, 2)) < 0) & (actions.max(axis=(1, 2)) > 0)
    if not has_both_signs.any():
        return np.zeros((1 + len(actions), 0))
    standard = actions / np.maximum(np.sqrt(np.mean(actions**2, axis=(1, 2), keepdims=True)), np.finfo(float).tiny)
    powers = [standard**power for power in range(1, _DEGREE + 1)]
    products = [each * np.concatenate([view.variables, standard[:i]]) for i, each in enumerate(standard)]
    alive = np.ones(rewards.shape) if view.alive is None else view.alive

    def contrasts(rows: np.ndarray) -> np.ndarray:
        """Return the living particles' differences from their population's mean."""
        means = np.sum(rows * alive, axis=2, keepdims=True) / np.maximum(alive.sum(axis=1, keepdims=True), 1)
        return np.asarray(rows - means)[:, alive > 0]

    design = contrasts(np.concatenate([frame.bases.smooth.values(view.variables), *powers, *products]))
    targets = contrasts(np.concatenate([rewards[None], np.abs(actions) * has_both_signs[:, None, None]]))
    weights = np.linalg.lstsq(design @ design.T, design @ targets.T, rcond=None)[0]
    return np.asarray(targets - weights.T @ design)
