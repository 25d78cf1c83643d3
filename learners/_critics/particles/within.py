"""The features of the regression within populations: what a particle's own state and action do."""

import itertools

import numpy as np

from .basis import RadialBasis, RegressionBasis, bent
from .terms import Advantage, Moves, for_each_particle, ones_of
from .value import Frame, Standardised

# The most features for the slopes of all components together. A fit costs the square of the features.
_MOST_SLOPES = 220
_MOST_BENDS = 40  # the same for the curvatures
_COARSE = 6  # radial basis functions of a curvature, which only sets the length of a step and the variance
# Each ridge is a weight of evidence, in particles.
_POLYNOMIAL = 1e-4  # almost none, so that a polynomial explains what it can before any radial basis function does
_RADIAL = 0.02  # its bias adds up over the intervals, so it only holds still the functions that no particle is near
_ACTING = 0.3  # the actions' terms are fitted anew in each interval, and bear more


class Within:
    """The features, in order, of the regression within populations.

    They are B, which ends at `state`; those of the slopes, the curvatures and the cubics, which end at `own`; and the
    control variates.
    """

    def __init__(self, frame: Frame, scales: np.ndarray) -> None:
        bases, found, size = frame.bases, frame.found, len(scales)
        self._scales, self._named, self._u = scales, len(found.leads), found.size
        self._own = bases.own
        nested = (bases.own.size, bases.smooth.size, found.size)
        self._sloped = next((count for count in nested if size * count <= _MOST_SLOPES), found.size)
        self._of_leads = RegressionBasis([], [], bases.law.radial if self._sloped == bases.own.size else [])
        axes = [RadialBasis.over([i], _COARSE, 2.0) for i in range(found.size)]
        variables = range(found.size + len(bases.leads))
        choices = (RegressionBasis(variables, [], axes), RegressionBasis(variables))
        self._bend = next((each for each in choices if size * each.size <= _MOST_BENDS), RegressionBasis([]))
        self._crossed = list(itertools.combinations(range(size), 2))
        view = frame.view(found.snapshot(0, slice(1)))
        own = frame.features(view)
        self.state = len(own)
        blank, idle = np.zeros(len(own)), Moves.none(size, own.shape[1:])
        acting = [size * len(each) for each in self._factors(view, own, blank)]
        self._ends = np.cumsum([self.state, *acting, len(self._crossed)])
        self.own = int(self._ends[-1])
        self.size = len(self.table(frame, view, idle, found.noise(0, slice(1)), blank)) - 1
        self._is_radial = np.pad(bases.own.by_kind(0, 0, 1), (0, self.state - bases.own.size))

    def ridge(self, caution: float) -> np.ndarray:
        """Return each feature's ridge. `caution` is the noise's variance over the signal's, one interval later."""
        own = np.where(self._is_radial, _RADIAL * (1 + caution), _POLYNOMIAL)
        return np.concatenate([own, np.full(self.size - self.state, _ACTING)])

    def _factors(
        self, view: Standardised, own: np.ndarray, guide: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the functions of the state that multiply d, its square and its cube.

        Where all of B would be too many for the slopes, they get the gradient of the value with the weights `guide`.
        Most of a slope is that gradient, times the action's effect on the state.
        """
        rich, slopes = self._own.size, [ones_of(view), own[: self._sloped]]
        if self._sloped < rich:
            guide = guide / (np.linalg.norm(guide) or 1.0)
            slopes.append(self._own.gradient(view.variables, own[:rich], guide[:rich])[: self._u])
        slopes.append(
            for_each_particle(np.concatenate([view.law[: self._named], self._of_leads.values(view.law)]), view)
        )
        bends = np.concatenate([ones_of(view), self._bend.values(bent(view.variables))])
        return np.concatenate(slopes), bends, bends[: 1 + self._u]

    def table(self, frame: Frame, view: Standardised, moves: Moves, noise: np.ndarray, guide: np.ndarray) -> np.ndarray:
        """Return the features by (feature, path, particle), with a last row that is left for the target."""
        own, d, size = frame.features(view), moves.d.astype(np.float32), len(moves.d)
        slopes, bends, cubes = self._factors(view, own, guide)
        u, shift = view.variables[: self._u], for_each_particle(d.mean(axis=2), view)
        squares = np.array([moves.second(i, i) for i in range(size)], np.float32)
        crossed = np.array([moves.second(*pair) for pair in self._crossed], np.float32).reshape(-1, *d.shape[1:])
        plain = np.concatenate([u, u * u, d])
        loaded = np.concatenate([plain, squares, d * u[:1], u * view.variables[self._u : self._u + 1].sum(axis=0)])
        blocks = [
            (ones_of(view), own),
            (d, slopes),
            (squares, bends),
            (np.array([moves.third(i) for i in range(size)], np.float32), cubes),
            (crossed, ones_of(view)),
            (shift, plain),
            (for_each_particle(noise, view), loaded),
        ]
        table, row = np.empty((1 + sum(len(a) * len(b) for a, b in blocks), *d.shape[1:]), np.float32), 0
        for firsts, seconds in blocks:
            for first in firsts:
                np.multiply(first, seconds, out=table[row : (row := row + len(seconds))])
        return table

    def advantage(self, frame: Frame, view: Standardised, weights: np.ndarray, guide: np.ndarray) -> Advantage:
        """Return what a particle's action does to itself, given the `weights` as rates."""
        scales, size = self._scales[:, None, None], len(self._scales)
        _, *parts, crossed, _ = np.split(weights, self._ends)
        factors = self._factors(view, frame.features(view), guide)
        slope, square, cube = (np.tensordot(w.reshape(size, -1), f, 1) for w, f in zip(parts, factors, strict=True))
        curvature = np.zeros((size, *slope.shape))
        curvature[np.diag_indices(size)] = 2 * square
        for weight, (i, j) in zip(crossed, self._crossed, strict=True):
            curvature[i, j] = curvature[j, i] = weight
        curvature /= scales * scales[:, None]
        return Advantage(slope / scales, curvature, 6 * cube / scales**3, np.zeros((size, size)))
