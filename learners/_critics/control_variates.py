"""The observed common noise as a control variate, for episodes without antithetic transitions.

    G  -  Z . dB  -  Gamma : (dB dB' - dt)

has the mean of G against anything known at the interval's start, whatever Z and Gamma are, if they too are known
then. They are fitted by least squares on *loadings*: summaries of the law and of the acting policy, times polynomials
in time. A fit is never used on the paths that it was made from, so it adds no bias.
"""

from typing import NamedTuple

import numpy as np

from mfparticles.internal.episodes import common_noise
from mfparticles.internal.symbolic import algebra

from .states import Transitions
from .symbols import WEIGHT, Symbols

_TIME_DEGREE = 2  # it follows a discount or a Riccati curve to about a percent
_MOST_VARIATES = 240  # a fit costs the square of their number
_POINTS_FOR_A_VARIATE = 8  # with fewer, a variate adds more noise than it takes, so the last ones are left out
_RIDGE = 1e-6  # a share of each diagonal entry. Many loadings are the same on a narrow range of policies


class ControlVariates:
    def __init__(self, symbols: Symbols) -> None:
        s, self._layout = symbols, symbols.layout
        a = algebra.action_leaves(s.layout.action)
        actions, offsets = algebra.entries(a), algebra.entries(s.x - s.mu.mean)
        products = [one * other for i, one in enumerate(actions) for other in (*offsets, *actions[i:])]
        joint = (s.under(s.acting, s.policy.averaged(a, algebra.lift(each))) for each in (*actions, *products))
        outputs = [algebra.average(WEIGHT * each) if each.varying else each for each in joint]
        self._actions, self._joint = len(actions), s.compile(outputs, [], s.state_inputs)

    def __call__(self, transitions: Transitions, more: np.ndarray) -> np.ndarray:
        """Return the variates by (variate, transition), the most useful first. `more` are further loadings."""
        states, layout = transitions.states, self._layout
        joint = self._joint(np.empty(0), states.rows(), states.atoms)
        means = joint[: self._actions]
        plain = np.vstack([np.ones(len(states.times)), joint, means**2, states.laws.T])
        in_time = np.polynomial.legendre.legvander(2 * states.times / layout.horizon - 1, _TIME_DEGREE).T
        loadings = np.vstack([(in_time[:, None] * plain).reshape(-1, len(states.times)), more])
        z = transitions.noise.T / np.sqrt(layout.step)
        noise = np.array([*z, *common_noise.centred_products(z)])
        variates = loadings[: max(1, _MOST_VARIATES // len(noise)), None] * noise
        return np.asarray(variates.reshape(-1, len(states.times)))


class Regression(NamedTuple):
    """The normal equations of targets on control variates, summed over so many `transitions`."""

    gram: np.ndarray = np.zeros(())
    cross: np.ndarray = np.zeros(())
    transitions: float = 0.0

    def including(self, variates: np.ndarray, targets: np.ndarray, kept: float = 1.0) -> "Regression":
        """Add these transitions, and keep the share `kept` of the earlier sums."""
        gram, cross = kept * self.gram + variates @ variates.T, kept * self.cross + variates @ targets.T
        return Regression(gram, cross, kept * self.transitions + variates.shape[1])

    def removed(self, variates: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the `targets`, by (target, transition), less what the variates explain."""
        used = int(self.transitions / _POINTS_FOR_A_VARIATE)
        if not used or not (np.isfinite(self.gram).all() and np.isfinite(self.cross).all()):
            return targets
        gram = self.gram[:used, :used]
        weights = np.linalg.solve(gram + np.diag(_RIDGE * gram.diagonal() + 1e-300), self.cross[:used])
        return np.asarray(targets - weights.T @ variates[:used])


def cross_fitted(variates: np.ndarray, targets: np.ndarray, paths: int) -> np.ndarray:
    """Return the `targets` of each half of the paths, less what the other half's fit explains."""
    middle = paths // 2 * (targets.shape[1] // paths)
    first, second = ((variates[:, half], targets[:, half]) for half in (slice(middle), slice(middle, None)))
    return np.hstack([Regression().including(*b).removed(*a) for a, b in ((first, second), (second, first))])
