"""How the slope of dq0/dh in continuous time differs from that on a grid.

An action that is held over an interval has the slope of the interval's middle. So to first order in the step, the slope
at its start is less by half of the slope's expected change over the interval, at a fixed action.
"""

import numpy as np

from mfparticles.internal.policies import responses

from .fit import Fitted
from .gibbs import AdvantageSample

_POOLED = 8  # intervals that share a regression. One has too few particles to show a drift beside the noise


def slopes_lost_to_the_grid(fitted: Fitted, samples: list[AdvantageSample], law: responses.ActionLaw) -> np.ndarray:
    """Return what to add to each group's slopes, by (group, component, point).

    Each group regresses the change on the critic's smooth features. It has paths of its own for that, so that the
    groups' errors are independent. `law` is that of the policy's action.
    """
    first = samples[0]
    shape = times, paths, particles = first.weights.shape
    features = []
    for time, interval in enumerate(fitted.intervals):
        view = interval.frame.view(fitted.found.snapshot(time, first.paths))
        values = fitted.bases.smooth.values(view.variables[:, :, :particles])
        features.append(np.concatenate([np.ones_like(values[:1]), values]))
    design = np.stack(features, axis=1).astype(float)  # by (feature, time, path, particle)
    means = law.mean.reshape(-1, *shape)
    lost = np.zeros((len(samples), *means.shape))
    for group, sample in enumerate(samples):
        slope, curvature = (each.reshape(*each.shape[:-1], *shape) for each in sample.advantage[:2])
        changes = np.diff(slope, axis=1) - np.einsum("ijtpn,jtpn->itpn", curvature[:, :, 1:], np.diff(means, axis=1))
        is_used = (first.weights[1:] > 0) & (np.arange(paths) % len(samples) == group)[:, None]
        for start in range(0, times - 1, _POOLED):
            span = slice(start, min(start + _POOLED, times - 1))
            rows, targets = design[:, span][:, is_used[span]], changes[:, span][:, is_used[span]]
            weights = np.linalg.solve(rows @ rows.T + np.eye(len(rows)), rows @ targets.T)  # a ridge of one particle
            lost[group, :, span] = -np.tensordot(weights.T, design[:, span], 1) / 2
    return lost.reshape(len(samples), len(means), -1)
