"""The features of the two regressions, and what their weights say about dq0/dh."""

import itertools
from typing import NamedTuple

import numpy as np

from .basis import Basis, Bumps, bent, pairs_of
from .value import Frame, View

_MOST_SLOPES = 220  # features for all components together. A fit costs the square of the features
_MOST_BENDS = 40  # likewise for the curvatures
_COARSE = 6  # bumps of a curvature. It only sets the length of a step, and the variance
# Ridges, in points. A polynomial is all but free, and so explains what it can before any bump does.
_POLYNOMIAL, _BUMP, _ACTING = 1e-4, 0.02, 0.3
_LAW_LINEAR, _LAW_PAIR, _LAW_BUMP, _LAW_ACTING = 0.01, 1.0, 0.1, 0.005
# Times the paths: the ridge on the law's shape. Without interactions, only a rank, a quantile or a step can read that.
_DECLARED, _UNDECLARED = 0.01, 0.3


class Moves(NamedTuple):
    """d by (component, path, particle), and the policy's covariance by (component, component, path, particle). Both
    are in units of the root mean square of d."""

    d: np.ndarray
    covariance: np.ndarray

    @classmethod
    def none(cls, size: int, shape: tuple[int, ...]) -> "Moves":
        return cls(np.zeros((size, *shape)), np.zeros((size, size, *shape)))

    def second(self, i: int, j: int) -> np.ndarray:
        """It has mean zero under the policy, and so has the next if the action is normal."""
        return np.asarray(self.d[i] * self.d[j] - self.covariance[i, j])

    def third(self, i: int) -> np.ndarray:
        return np.asarray(self.d[i] * (self.d[i] ** 2 - 3 * self.covariance[i, i]))


class Advantage(NamedTuple):
    """dq0/dh around the policy's mean action, as rates. Arrays end in the axes (path, particle).

    slope, curvature, cubic: its first three derivatives; the last in each component alone.
    together: the further curvature in the population's mean action, by (component, component).
    """

    slope: np.ndarray
    curvature: np.ndarray
    cubic: np.ndarray
    together: np.ndarray


def _ones(view: View) -> np.ndarray:
    return np.ones((1, *view.variables.shape[1:]), np.float32)


def _spread_out(by_path: np.ndarray, view: View) -> np.ndarray:
    return np.broadcast_to(by_path[:, :, None].astype(np.float32), (len(by_path), *view.variables.shape[1:]))


class Within:
    """The features are B; then those of the slopes, the curvatures and the cubics; and then the controls.

    state, own: where the first and the second group end.
    """

    def __init__(self, frame: Frame, scales: np.ndarray) -> None:
        bases, found, size = frame.bases, frame.found, len(scales)
        self._scales, self._named, self._u = scales, len(found.leads), found.size
        self._own = bases.own
        nested = (bases.own.size, bases.smooth.size, found.size)
        self._sloped = next((count for count in nested if size * count <= _MOST_SLOPES), found.size)
        self._of_leads = Basis([], [], bases.law.bumps if self._sloped == bases.own.size else [])
        axes = [Bumps.over([i], _COARSE, 2.0) for i in range(found.size)]
        variables = range(found.size + len(bases.leads))
        choices = (Basis(variables, [], axes), Basis(variables))
        self._bend = next((each for each in choices if size * each.size <= _MOST_BENDS), Basis([]))
        self._crossed = list(itertools.combinations(range(size), 2))
        view = frame.view(found.crowd(0, slice(1)))
        own = frame.features(view)
        self.state = len(own)
        self._ends = np.cumsum(
            [
                self.state,
                *(size * len(each) for each in self._factors(view, own, np.zeros(len(own)))),
                len(self._crossed),
            ]
        )
        self.own = int(self._ends[-1])
        self.size = (
            len(self.table(frame, view, Moves.none(size, own.shape[1:]), found.noise(0, slice(1)), np.zeros(len(own))))
            - 1
        )
        self._bumps = np.pad(bases.own.by_kind(0, 0, 1), (0, self.state - bases.own.size))

    def ridge(self, caution: float) -> np.ndarray:
        """`caution` is the variance of the noise over that of what the state explained, one interval later."""
        own = np.where(self._bumps, _BUMP * (1 + caution), _POLYNOMIAL)
        return np.concatenate([own, np.full(self.size - self.state, _ACTING)])

    def _factors(self, view: View, own: np.ndarray, guide: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those of d, of its square and of its cube. Where there is no room for all of B among the slopes, they get the
        gradient of the value with the weights `guide`: most of a slope is that, times the action's pull on the state."""
        rich, guide = self._own.size, guide / (np.linalg.norm(guide) or 1.0)
        guided = (
            self._own.gradient(view.variables, own[:rich], guide[:rich])[: self._u] if self._sloped < rich else own[:0]
        )
        of_law = _spread_out(np.concatenate([view.law[: self._named], self._of_leads.values(view.law)]), view)
        bends = np.concatenate([_ones(view), self._bend.values(bent(view.variables))])
        return (
            np.concatenate([_ones(view), own[: self._sloped], guided, of_law]),
            bends,
            bends[: 1 + self._u * (len(bends) > 1)],
        )

    def table(self, frame: Frame, view: View, moves: Moves, noise: np.ndarray, guide: np.ndarray) -> np.ndarray:
        """By (feature, path, particle), with a last row that is left for the target."""
        own, d, size = frame.features(view), moves.d.astype(np.float32), len(moves.d)
        slopes, bends, cubes = self._factors(view, own, guide)
        u, shift = view.variables[: self._u], _spread_out(d.mean(axis=2), view)
        squares = np.array([moves.second(i, i) for i in range(size)], np.float32)
        crossed = np.array([moves.second(*pair) for pair in self._crossed], np.float32).reshape(-1, *d.shape[1:])
        plain = np.concatenate([u, u * u, d])
        loaded = np.concatenate([plain, squares, d * u[:1], u * view.variables[self._u : self._u + 1].sum(axis=0)])
        blocks = [
            (_ones(view), own),
            (d, slopes),
            (squares, bends),
            (np.array([moves.third(i) for i in range(size)], np.float32), cubes),
            (crossed, _ones(view)),
            (shift, plain),
            (_spread_out(noise, view), loaded),
        ]
        table, row = np.empty((1 + sum(len(a) * len(b) for a, b in blocks), *d.shape[1:]), np.float32), 0
        for firsts, seconds in blocks:
            for first in firsts:
                np.multiply(first, seconds, out=table[row : (row := row + len(seconds))])
        return table

    def advantage(self, frame: Frame, view: View, weights: np.ndarray, guide: np.ndarray) -> Advantage:
        """A particle's own, from `weights` as rates."""
        scales, size = self._scales[:, None, None], len(self._scales)
        _, *parts, crossed, _ = np.split(weights, self._ends)
        factors = self._factors(view, frame.features(view), guide)
        slope, square, cube = (np.tensordot(w.reshape(size, -1), f, 1) for w, f in zip(parts, factors, strict=True))
        curvature = np.zeros((size, *slope.shape))
        curvature[np.diag_indices(size)] = 2 * square
        for weight, (i, j) in zip(crossed, self._crossed, strict=True):
            curvature[i, j] = curvature[j, i] = weight
        return Advantage(
            slope / scales, curvature / scales / scales[:, None], 6 * cube / scales**3, np.zeros((size, size))
        )


class Between:
    """The features are F and 1; then the population's averages of d times some factors, and of its squares; then the
    products of its mean actions; and then the controls. `state` is where the first group ends.

    Episodes hold action statistics only if the model reads the law of the control. Otherwise the one factor is 1.
    """

    def __init__(self, frame: Frame, scales: np.ndarray) -> None:
        found, self._bases, self._scales = frame.found, frame.bases, scales
        self._reads, self._u, self._named = bool(found.episodes.action_statistics), found.size, len(found.leads)
        self._pairs = list(itertools.combinations_with_replacement(range(len(scales)), 2))
        law, self._doubt = self._bases.law, (_DECLARED if found.interacts else _UNDECLARED) * found.paths
        leads, spreads = (
            self._bases.leads,
            [self._named + i for i, (j, k) in enumerate(self._bases.shape.pairs) if j == k],
        )
        self._loaded = (
            Basis([*leads, *spreads], pairs_of(leads), law.bumps[: len(leads)]) if found.common == 1 else Basis(leads)
        )
        view = frame.view(found.crowd(0, slice(1)))
        self.state = law.size + 1
        self._ends = np.cumsum(
            [self.state, len(scales) * len(self._factors(view)), len(scales) * self._reads, len(self._pairs)]
        )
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
        made_of = np.linalg.solve(known @ known.T + np.diag(self.ridge()[: len(known)] / 10), known @ statistics.T)[
            acting
        ]
        made_of /= np.linalg.norm(made_of, axis=0) + 1e-300
        result[np.ix_(acting, acting)] = np.eye(len(acting)) - made_of @ np.linalg.pinv(made_of, 1e-2)
        return result

    def _factors(self, view: View) -> np.ndarray:
        u = view.variables[: self._u]
        named = _spread_out(view.law[: self._named], view)
        return np.concatenate([_ones(view), u, bent(u) ** 2, named]) if self._reads else _ones(view)

    def table(self, view: View, moves: Moves, noise: np.ndarray) -> np.ndarray:
        """By (feature, path)."""
        shift, ones = moves.d.mean(axis=2), np.ones((1, view.law.shape[1]))
        tilts = np.einsum("ipn,kpn->ikp", moves.d, self._factors(view)).reshape(-1, ones.shape[1]) / moves.d.shape[2]
        squares = np.array([moves.second(i, i).mean(axis=1) for i in range(len(shift))])
        products = np.array([shift[i] * shift[j] for i, j in self._pairs])
        loaded = np.concatenate([ones, self._loaded.values(view.law), shift, shift**2, squares])
        controls = (noise[:, None] * loaded).reshape(-1, ones.shape[1])
        rows = [self._bases.law.values(view.law), ones, tilts, squares[: len(shift) * self._reads], products, controls]
        return np.concatenate(rows)

    def advantage(self, view: View, weights: np.ndarray) -> Advantage:
        """What a particle's action does to the others directly, from `weights` as rates."""
        scales, size = self._scales[:, None, None], len(self._scales)
        _, tilts, squares, products, _ = np.split(weights, self._ends)
        slope, together = np.tensordot(tilts.reshape(size, -1), self._factors(view), 1), np.zeros((size, size))
        for weight, (i, j) in zip(products, self._pairs, strict=True):
            together[i, j] += weight
            together[j, i] += weight
        curvature = np.diag(2 * squares / self._scales**2 if self._reads else np.zeros(size))[:, :, None, None]
        return Advantage(
            slope * self._reads / scales, curvature, np.zeros(()), together / np.outer(self._scales, self._scales)
        )
