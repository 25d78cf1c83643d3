"""Which actions and states stored episodes say anything about. Beyond them a critic only extrapolates."""

from typing import NamedTuple

import numpy as np

from .fit import Fitted
from .gibbs import AdvantageSample
from .populations import by_entry

_DEVIATIONS = 2.0  # the support reaches so many standard deviations of the stored actions or states
_FURTHEST = 2.5  # a step may lead so many from the stored mean action. About one stored action in a hundred lies beyond
_PRESSING = 0.1  # if more than this share of the particles want an action outside the support, the policy leaves it


class Support(NamedTuple):
    """The mean and the standard deviation of the stored actions at each point of a sample, by (component, point)."""

    mean: np.ndarray
    deviation: np.ndarray

    @classmethod
    def of(cls, fitted: Fitted, sample: AdvantageSample) -> "Support":
        """Regress the stored actions at each time on the critic's smooth features of the state."""
        found, moments = fitted.found, []
        for time, interval in enumerate(fitted.intervals):
            view = interval.frame.view(found.snapshot(time, sample.paths))
            features = fitted.bases.smooth.values(view.variables).astype(float)
            features = np.concatenate([np.ones_like(features[:1]), features])
            actions = by_entry(found.episodes.actions[sample.paths, time]).astype(float)
            alive = np.ones(actions.shape[1:], bool) if view.alive is None else view.alive > 0
            design, taken = features[:, alive], actions[:, alive]
            # A ridge of one particle draws the fit to the mean action where there are no particles.
            centre = taken.sum(axis=1, keepdims=True) / max(1, alive.sum())
            weights = np.linalg.solve(design @ design.T + np.eye(len(design)), design @ (taken - centre).T).T
            spread = np.sqrt(np.sum((taken - centre - weights @ design) ** 2, axis=1) / max(1, alive.sum()))
            mean = centre[:, :, None] + np.tensordot(weights, features[:, :, : sample.weights.shape[2]], 1)
            moments.append(np.broadcast_arrays(mean, spread[:, None, None]))
        return cls(*(each.reshape(len(each), -1) for each in np.moveaxis(np.array(moments), 0, 2)))

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest action that a step may lead to."""
        return self.mean - _FURTHEST * self.deviation, self.mean + _FURTHEST * self.deviation

    def is_pressed(self, sample: AdvantageSample, wanted: np.ndarray) -> bool:
        """Say whether many of the `wanted` actions lie outside the support."""
        is_outside = np.abs(wanted - self.mean) > _DEVIATIONS * self.deviation
        return bool(sample.mean(is_outside.max(axis=0)) > _PRESSING)


def leaves_the_states(fitted: Fitted) -> bool:
    """Say whether the critic's policy would take the population's mean outside the stored states.

    Each interval's motion is fitted as linear in the state and the action, and the mean is carried through those fits.
    """
    found, everyone = fitted.found, slice(None)
    offset = np.zeros(found.size)
    for time in range(found.times - 1):
        now, later = (found.snapshot(k, everyone).position.reshape(found.size, -1) for k in (time, time + 1))
        now, later = (each - each.mean(axis=1, keepdims=True) for each in (now, later))
        deviations = fitted.moves(time, everyone)[0].d.reshape(len(fitted.scales), -1)
        shift = deviations.mean(axis=1)
        scales = np.where(now.std(axis=1) > 0, now.std(axis=1), 1.0)
        design = np.vstack([now / scales[:, None], deviations - shift[:, None]])
        weights = np.linalg.lstsq(design.T, later.T, rcond=None)[0].T
        offset = weights @ np.concatenate([offset / scales, -shift])
        if (np.abs(offset) > _DEVIATIONS * later.std(axis=1)).any():
            return True
    return False
