"""The features of the regression between populations: what the laws of the states and the actions do to everyone."""

import itertools

import numpy as np

from .basis import RegressionBasis, bent, pairs_of
from .terms import Advantage, Moves, for_each_particle, ones_of
from .value import Frame, Standardised

# Each ridge is a weight of evidence, in paths.
_LAW_LINEAR = 0.01  # also that of the leads' products, so that these fit a quadratic value
_LAW_RADIAL = 0.1  # that of a radial basis function
_LAW_PAIR = 1.0  # that of any other product. Such averages vary by chance alone, and too little to matter
_LAW_ACTING = 0.005  # that of the actions' terms. A mean of N actions is small, and so is this
# A further ridge on the law's shape, as a share of the paths, with and without interactions. Without them only a rank,
# a quantile or a discontinuous function can read the shape.
_DECLARED, _UNDECLARED = 0.01, 0.3
_SAME = 1e-2  # two action statistics that are this close to parallel are one


class Between:
    """The features, in order, of the regression between populations.

    They are F and 1, which end at `state`; the population's averages of d times some factors, and of the squares of d;
    the products of its mean actions; and the control variates.

    Episodes hold action statistics only if the model reads the law of the control. Otherwise the one factor is 1, and
    its term is only a control variate.
    """

    def __init__(self, frame: Frame, scales: np.ndarray) -> None:
        found, self._bases, self._scales = frame.found, frame.bases, scales
        self._reads, self._u, self._named = bool(found.episodes.action_statistics), found.size, len(found.leads)
        self._pairs = list(itertools.combinations_with_replacement(range(len(scales)), 2))
        law, self._shape_ridge = self._bases.law, (_DECLARED if found.interacts else _UNDECLARED) * found.paths
        leads = self._bases.leads
        spreads = [self._named + i for i, (j, k) in enumerate(self._bases.shape.pairs) if j == k]
        rich = RegressionBasis([*leads, *spreads], pairs_of(leads), law.radial[: len(leads)])
        self._loaded = rich if found.common == 1 else RegressionBasis(leads)  # each is taken times every function of dB
        view, size = frame.view(found.snapshot(0, slice(1))), len(scales)
        self.state = law.size + 1
        self._ends = np.cumsum([self.state, size * len(self._factors(view)), size * self._reads, len(self._pairs)])
        self.size = len(self.table(view, Moves.none(len(scales), view.variables.shape[1:]), found.noise(0, slice(1))))

    def ridge(self) -> np.ndarray:
        of_law = self._bases.law.by_kind(_LAW_LINEAR, _LAW_PAIR, _LAW_RADIAL)
        leads = set(self._bases.leads)
        for i, pair in enumerate(self._bases.law.pairs, len(self._bases.law.linear)):
            of_law[i] = _LAW_LINEAR if leads.issuperset(pair) else _LAW_PAIR
        linear, radial = len(self._bases.law.linear), self._bases.shape.size - len(self._bases.shape.pairs)
        of_law[linear - radial : linear] += self._shape_ridge
        return np.concatenate([of_law, [1e-9], np.full(self.size - self.state, _LAW_ACTING)])

    def unread(self, design: np.ndarray, statistics: np.ndarray) -> np.ndarray:
        """Return the projection on the combinations of the actions' averages that enter no action statistic.

        The model cannot feel those, so a fit would find only noise there. `statistics` are by (entry, path).
        """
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
        named = for_each_particle(view.law[: self._named], view)
        return np.concatenate([ones_of(view), u, bent(u) ** 2, named]) if self._reads else ones_of(view)

    def table(self, view: Standardised, moves: Moves, noise: np.ndarray) -> np.ndarray:
        """Return the features by (feature, path)."""
        shift, ones = moves.d.mean(axis=2), np.ones((1, view.law.shape[1]))
        tilts = np.einsum("ipn,kpn->ikp", moves.d, self._factors(view)).reshape(-1, ones.shape[1]) / moves.d.shape[2]
        squares = np.array([moves.second(i, i).mean(axis=1) for i in range(len(shift))])
        products = np.array([shift[i] * shift[j] for i, j in self._pairs])
        loaded = np.concatenate([ones, self._loaded.values(view.law), shift, shift**2, squares])
        variates = (noise[:, None] * loaded).reshape(-1, ones.shape[1])
        rows = [self._bases.law.values(view.law), ones, tilts, squares[: len(shift) * self._reads], products, variates]
        return np.concatenate(rows)

    def advantage(self, view: Standardised, weights: np.ndarray) -> Advantage:
        """Return what a particle's action does to the others directly, given the `weights` as rates."""
        scales, size = self._scales[:, None, None], len(self._scales)
        _, tilts, squares, products, _ = np.split(weights, self._ends)
        slope, together = np.tensordot(tilts.reshape(size, -1), self._factors(view), 1), np.zeros((size, size))
        for weight, (i, j) in zip(products, self._pairs, strict=True):
            together[i, j] += weight
            together[j, i] += weight
        curvature = np.diag(2 * squares / self._scales**2 if self._reads else np.zeros(size))[:, :, None, None]
        together /= np.outer(self._scales, self._scales)
        return Advantage(slope * self._reads / scales, curvature, np.zeros(()), together)
