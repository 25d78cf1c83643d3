"""The value of a law at one time, and its linear derivative in the law.

    J(mu)    = <B(u, leads), mu> . own  +  F(z) . shared,          z = <phi, mu>
    U(x, mu) = B(u, leads) . own  +  prices(mu) . phi(x)  +  a constant

u is the standardised state. The averages z are of the state, of the declared statistics, and of some squares and bumps;
the *leads* are those that differ most between paths. The price of an average is the derivative of J in it, which is
what one particle's position is worth to all the others.
"""

import itertools
from typing import NamedTuple

import numpy as np

from .basis import Bumps, RegressionBasis, pairs_of
from .populations import ROUNDING, Crowd, Populations

_ON_AN_AXIS = (17, 15, 11, 7)  # bumps, by the number of the state's entries. The first are 0.4 deviations apart
_ON_THE_ONLY_AXIS = 25  # likewise where the law is the same on all paths, so that there is no other variable
_ON_A_CIRCLE = 24
_JOINT, _JOINT_IN_SPACE = 64, 200  # bumps in all variables together: in up to two, and in more
_ON_A_LEAD, _ON_TWO_LEADS = 13, 20  # bumps. They have one point for each path
_MOST_LEADS = 3  # beyond which J is only quadratic in them
_PATHS_FOR_A_FEATURE = 3  # with fewer, the richer features of the law are left out
_SHAPE_REACH = 1.6  # of the bumps whose averages stand for the law's shape. Further out few particles would count


class Bases(NamedTuple):
    """own: B, in the variables (u, leads). shape: the generic part of phi, in u. law: F, in the standardised z.
    smooth: the start of `own`, which has no bumps in several variables. leads: their places in z.
    """

    own: RegressionBasis
    smooth: RegressionBasis
    shape: RegressionBasis
    law: RegressionBasis
    leads: list[int]

    @classmethod
    def of(cls, found: Populations) -> "Bases":
        u, leads = list(range(found.size)), np.flatnonzero(found.leads).tolist()
        of_leads = [len(u) + i for i in range(len(leads))]
        axes = [Bumps.over([i], _ON_AN_AXIS[len(u) - 1]) for i in u] if len(u) <= len(_ON_AN_AXIS) else []
        axes = [Bumps.round_a_circle(_ON_A_CIRCLE)] if found.is_angle else axes
        axes = [Bumps.over(u, _ON_THE_ONLY_AXIS)] if len(u) == 1 and not leads else axes
        if found.has_absolute_axis:
            axes.append(Bumps.over([len(u) + len(leads)], _ON_AN_AXIS[0]))
        smooth = RegressionBasis(u, [*pairs_of(u), *itertools.product(u, of_leads)], axes)
        together = [*u, *of_leads[:_MOST_LEADS]]
        own = (
            smooth._replace(
                bumps=[*axes, Bumps.over(together, _JOINT if len(together) <= 2 or len(u) == 1 else _JOINT_IN_SPACE)]
            )
            if len(together) > 1 + found.is_angle
            else smooth
        )
        counts = {1: 6 if found.interacts else 3, 2: 9 if found.interacts else 0}
        bumps = [Bumps.over(u, counts[len(u)], _SHAPE_REACH)] if counts.get(len(u)) else []
        bumps = [Bumps.round_a_circle(8)] if found.is_angle and found.interacts else bumps
        shape = RegressionBasis([], pairs_of(u), bumps)
        return cls(own, smooth, shape, _law_basis(len(found.leads), shape.size, leads, found.paths), leads)


def _law_basis(named: int, generic: int, leads: list[int], paths: int) -> RegressionBasis:
    """The richest that the paths allow. The first `named` averages are those of the place and the marks."""
    z = list(range(named + generic))
    bumps = [Bumps.over([i], _ON_A_LEAD) for i in leads] if len(leads) <= _MOST_LEADS else []
    joint = [Bumps.over(leads, _ON_TWO_LEADS)] if 1 < len(leads) <= _MOST_LEADS else []
    crossed = [pair for pair in pairs_of(z) if pair[1] < named or set(pair) & set(leads)]
    choices = (
        RegressionBasis(z, pairs_of(z), bumps + joint),
        RegressionBasis(z, crossed, bumps + joint),
        RegressionBasis(z, crossed, bumps),
        RegressionBasis(z, pairs_of(leads), bumps),
        RegressionBasis(z, pairs_of(leads)),
    )
    return next((each for each in choices if _PATHS_FOR_A_FEATURE * each.size <= paths), RegressionBasis(z))


class Standardised(NamedTuple):
    """A crowd in the variables of one time.

    variables: (u, leads) by (entry, path, particle), in single precision. A scalar state that u measures from the mean
        follows them once more, measured from a fixed point.
    terms: phi, likewise, in double precision. Their averages are `z`, by (entry, path), and `law` once standardised.
    """

    variables: np.ndarray
    terms: np.ndarray
    z: np.ndarray
    law: np.ndarray
    alive: np.ndarray | None


class Frame:
    """Standardises one time's variables. It moves with the population, so the bumps are where the particles are."""

    def __init__(self, found: Populations, bases: Bases, time: int) -> None:
        self.found, self.bases, crowd = found, bases, found.crowd(time, slice(None))
        living = self._unscaled(crowd)[:, crowd.alive > 0] if crowd.alive is not None and crowd.alive.any() else None
        own = self._unscaled(crowd).reshape(found.size, -1) if living is None else living
        self._centre, self._scale = own.mean(axis=1), _usable(own.std(axis=1), np.abs(crowd.place).max(axis=(1, 2)))
        if found.is_angle:  # its bumps go round the whole circle
            self._centre, self._scale = np.zeros(2), np.ones(2)
        self._fixed_centre = crowd.place.mean()
        self._fixed_scale = _usable(crowd.place.std(), np.abs(crowd.place).max())
        terms = self.terms(crowd)[1]
        z = terms.mean(axis=2)
        marks = crowd.marks.reshape(len(crowd.marks), crowd.place[0].size)
        self._mark_centre = marks.mean(axis=1)[:, None, None]
        self._mark_scale = _usable(marks.std(axis=1), np.abs(marks).max(axis=1))[:, None, None]
        warped = self._warped(z)
        chance = np.sqrt(terms.var(axis=2).mean(axis=1) / found.particles) * self._warp_slopes(z).mean(axis=1)
        self._law_centre = warped.mean(axis=1, keepdims=True)
        self._law_scale = _usable(np.maximum(warped.std(axis=1), chance / 2), np.abs(warped).max(axis=1))[:, None]

    def _unscaled(self, crowd: Crowd) -> np.ndarray:
        offsets = self.found.follows[:, None, None] * crowd.place.mean(axis=2, keepdims=True)
        return self.found.own_warp(crowd.place - offsets)

    def _warped(self, z: np.ndarray) -> np.ndarray:
        named = len(self.found.leads)
        return np.concatenate([self.found.law_warp(z[:named]), z[named:]])

    def _warp_slopes(self, z: np.ndarray) -> np.ndarray:
        named = len(self.found.leads)
        return np.concatenate([self.found.law_warp.slopes(z[:named]), np.ones_like(z[named:])])

    def terms(self, crowd: Crowd) -> tuple[np.ndarray, np.ndarray]:
        """u and phi."""
        u = (self._unscaled(crowd) - self._centre[:, None, None]) / self._scale[:, None, None]
        return u, np.concatenate([crowd.place, crowd.marks, self.bases.shape.values(u)])

    def view(self, crowd: Crowd) -> Standardised:
        u, terms = self.terms(crowd)
        z = terms.mean(axis=2)
        law = (self._warped(z) - self._law_centre) / self._law_scale
        leads = np.broadcast_to(law[self.bases.leads, :, None], (len(self.bases.leads), *u.shape[1:]))
        fixed = [(crowd.place - self._fixed_centre) / self._fixed_scale] if self.found.has_absolute_axis else []
        return Standardised(np.concatenate([u, leads, *fixed], dtype=np.float32), terms, z, law, crowd.alive)

    def at_the_mean_law(self, view: Standardised) -> Standardised:
        """The same particles, each as if its population had the average law of this time."""
        variables, size = view.variables.copy(), self.found.size
        variables[size:] -= variables[size:].mean(axis=2, keepdims=True)
        return view._replace(variables=variables, law=np.zeros_like(view.law))

    def features(self, view: Standardised) -> np.ndarray:
        """B. An absorbed particle has only its place, and each mark is a feature too."""
        values, size = self.bases.own.values(view.variables), self.found.size
        marks = (view.terms[size : len(self.found.leads)] - self._mark_centre) / self._mark_scale
        if view.alive is None:
            return np.concatenate([values, marks], dtype=np.float32) if len(marks) else values
        values *= view.alive
        return np.concatenate([values, marks, (1 - view.alive) * view.variables[:size]], dtype=np.float32)

    def prices(self, view: Standardised, features: np.ndarray, own: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """By (entry of z, path). Where u is measured from the mean, a shift of the mean moves every particle's u."""
        bases, size, named = self.bases, self.found.size, len(self.found.leads)
        by_law = bases.law.gradient(view.law, bases.law.values(view.law), shared)
        if not bases.leads:
            return np.asarray(by_law * self._warp_slopes(view.z) / self._law_scale)
        slopes = bases.own.gradient(view.variables, features[: bases.own.size], own[: bases.own.size])
        if view.alive is not None:
            slopes *= view.alive
            slopes[:size] += own[-size:, None, None] * (1 - view.alive)
        slopes = slopes.mean(axis=2, dtype=float)
        by_law[bases.leads] += slopes[size : size + len(bases.leads)]
        prices = by_law * self._warp_slopes(view.z) / self._law_scale
        if self.found.follows.any():
            u = view.variables[:size].astype(float)
            for price, unit in zip(prices[named:], np.eye(bases.shape.size), strict=True):
                slopes[:size] += price * bases.shape.gradient(u, view.terms[named:], unit).mean(axis=2)
            prices[:size] -= self.found.follows[:, None] * slopes[:size] / self._scale[:, None]
        return np.asarray(prices)


def _usable(scales: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """A quantity that differs only by rounding is a constant."""
    return np.where(scales > ROUNDING * sizes, scales, np.where(sizes > 0, sizes, 1.0))


class ValueFunction(NamedTuple):
    """`shared` are the weights of F and lastly of the constant."""

    frame: Frame
    own: np.ndarray
    shared: np.ndarray

    def of_law(self, view: Standardised, own_part: np.ndarray) -> np.ndarray:
        of_averages = self.shared[:-1] @ self.frame.bases.law.values(view.law) + self.shared[-1]
        return np.asarray(own_part.mean(axis=1, dtype=float) + of_averages)

    def on(self, crowd: Crowd, earlier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """U by (path, particle), and J by path. U is less what the same particles' `earlier` phi are worth at these
        prices. That part does not depend on their actions, and each time's prices are found anew."""
        view = self.frame.view(crowd)
        features = self.frame.features(view)
        own_part = np.tensordot(self.own.astype(np.float32), features, 1)
        prices = self.frame.prices(view, features, self.own, self.shared[:-1])
        return own_part + np.einsum("kp,kpn->pn", prices, view.terms - earlier), self.of_law(view, own_part)
