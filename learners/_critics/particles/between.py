"""The features of the regression between populations: what the laws of the states and of the actions do to everyone."""

import itertools

import numpy as np

from .basis import RegressionBasis, bent, pairs_of
from .terms import Advantage, Moves, ones_of, spread_out
from .value import Frame, Standardised

# Ridges, in paths.
_LAW_LINEAR = 0.01  # also of the leads' products, so that a quadratic value is not fitted by bumps
_LAW_BUMP = 0.1
_LAW_PAIR = 1.0  # the other averages vary by chance alone, and too little for their products to matter
_LAW_ACTING = 0.005  # a mean of N actions is small, and this is in proportion
# Times the paths: the ridge on the law's shape. Without interactions, only a rank, a quantile or a step can read that.
_DECLARED, _UNDECLARED = 0.01, 0.3
_SAME = 1e-2  # two action statistics that are this close to parallel are one


class Between:
    """The features are F and 1; then the population's averages of d times some factors, and of its squares; then the
    products of its mean actions; and then the controls. `state` is where the first group ends.

    Episodes hold action statistics only if the model reads the law of the control. Otherwise the one factor is 1, and
    its term is only a control.
    """

    def __init__(self, frame: Frame, scales: np.ndarray) -> None:
        found, self._bases, self._scales = frame.found, frame.bases, scales
        self._reads, self._u, self._named = bool(found.episodes.action_statistics), found.size, len(found.leads)
        self._pairs = list(itertools.combinations_with_replacement(range(len(scales)), 2))
        law, self._doubt = self._bases.law, (_DECLARED if found.interacts else _UNDECLARED) * found.paths
        leads = self._bases.leads
        spreads = [self._named + i for i, (j, k) in enumerate(self._bases.shape.pairs) if j == k]
        rich = RegressionBasis([*leads, *spreads], pairs_of(leads), law.bumps[: len(leads)])
        self._loaded = rich if found.common == 1 else RegressionBasis(leads)  # each is taken times every function of dB
        view, size = frame.view(found.crowd(0, slice(1))), len(scales)
        self.state = law.size + 1
        self._ends = np.cumsum([self.state, size * len(self._factors(view)), size * self._reads, len(self._pairs)])
        self.size = len(self.table(view, Moves.none(len(scales), view.variables.shape[1:]), found.noise(0, slice(1))))

    def ridge(self) -> np.ndarray:
        of_law = self._bases.law.by_kind(_LAW_LINEAR, _LAW_PAIR, _LAW_BUMP)
        leads = set(self._bases.leads)
        for i, pair in enumerate(self._bases.law.pairs, len(self._bases.law.linear)):
            of_law[i] = _LAW_LINEAR if leads.issuperset(pair) else _LAW_PAIR
        linear, bumps = len(self._bases.law.linear), self._bases.shape.size - len(self._bases.shape.pairs)
        of_law[linear - bumps : linear] += self._doubt
        return np.concatenate([of_law, [1e-9], np.full(self.size - self.state, _LAW_ACTING)])

    def unread(self, design: np.ndarray, statistics: np.ndarray) -> np.ndarray:
        """The projection on those combinations of the actions' averages that no action statistic is made of. The model
        cannot feel them, and a fit would only find noise there. `statistics` are by (entry, path)."""
        size, result = len(self._scales), np.zeros((self.size, self.size))
        tilts = np.arange(*self._ends[:2]).reshape(size, -1)[:, : 1 + 2 * self._u]
        acting = np.concatenate([tilts.ravel(), np.arange(*self._ends[1:3])])
        known = design[: self._ends[2]]
        normal = known @ known.T + np.diag(self.ridge()[: len(known)] / 10)  # this fit has almost no noise
        made_of = np.linalg.solve(normal, known @ statistics.T)[acting]
        made_of /= np.linalg.norm(made_of, axis=0) + 1e-300
        result[np.ix_(acting, acting)] = np.eye(len(acting)) - made_of @ np.linalg.pinv(made_of, _SAME)
        return result

    def _factors(self, view: Standardised) -> np.ndarray:
        u = view.variables[: self._u]
        named = spread_out(view.law[: self._named], view)
        return np.concatenate([ones_of(view), u, bent(u) ** 2, named]) if self._reads else ones_of(view)

    def table(self, view: Standardised, moves: Moves, noise: np.ndarray) -> np.ndarray:
        """By (feature, path)."""
        shift, ones = moves.d.mean(axis=2), np.ones((1, view.law.shape[1]))
        tilts = np.einsum("ipn,kpn->ikp", moves.d, self._factors(view)).reshape(-1, ones.shape[1]) / moves.d.shape[2]
        squares = np.array([moves.second(i, i).mean(axis=1) for i in range(len(shift))])
        products = np.array([shift[i] * shift[j] for i, j in self._pairs])
        loaded = np.concatenate([ones, self._loaded.values(view.law), shift, shift**2, squares])
        controls = (noise[:, None] * loaded).reshape(-1, ones.shape[1])
        rows = [self._bases.law.values(view.law), ones, tilts, squares[: len(shift) * self._reads], products, controls]
        return np.concatenate(rows)

    def advantage(self, view: Standardised, weights: np.ndarray) -> Advantage:
        """What a particle's action does to the others directly, from `weights` as rates."""
        scales, size = self._scales[:, None, None], len(self._scales)
        _, tilts, squares, products, _ = np.split(weights, self._ends)
        slope, together = np.tensordot(tilts.reshape(size, -1), self._factors(view), 1), np.zeros((size, size))
        for weight, (i, j) in zip(products, self._pairs, strict=True):
            together[i, j] += weight
            together[j, i] += weight
        curvature = np.diag(2 * squares / self._scales**2 if self._reads else np.zeros(size))[:, :, None, None]
        together /= np.outer(self._scales, self._scales)
        return Advantage(slope * self._reads / scales, curvature, np.zeros(()), together)
