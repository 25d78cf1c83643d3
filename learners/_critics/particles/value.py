"""The value of a law at one time, and its linear derivative in the law.

    J(mu)    = <B(u, leads), mu> . own  +  F(z) . shared,          z = <phi, mu>
    U(x, mu) = B(u, leads) . own  +  multipliers(mu) . phi(x)  +  a constant

u is the standardised state. The integrands phi are the state, those of the declared statistics, and some squares and
radial basis functions. The *leads* are those of the averages z that differ most between paths. The multiplier of an
average is the derivative of J in it, which is what one particle's position is worth to all the others.
"""

import itertools
from typing import NamedTuple

import numpy as np

from .basis import RadialBasis, RegressionBasis, pairs_of
from .populations import ROUNDING, ParticleStates, Populations

# These count radial basis functions. The first are by the length of the state, and 17 are 0.4 deviations apart.
_ON_AN_AXIS = (17, 15, 11, 7)
_ON_THE_ONLY_AXIS = 25  # where the law is the same on all paths, so that there is no other variable
_ON_AN_ANGLE = 24
_JOINT, _JOINT_IN_SPACE = 64, 200  # in all variables together: in up to two, and in more
_ON_A_LEAD, _ON_TWO_LEADS = 13, 20  # few, since each path gives only one point for them
_MOST_LEADS = 3  # with more leads than this, J is only quadratic in them
_PATHS_FOR_A_FEATURE = 3  # with fewer, the richer features of the law are left out
# In deviations, for the functions whose averages stand for the law's shape. Few particles lie beyond.
_SHAPE_REACH = 1.6


class Bases(NamedTuple):
    """The features of J.

    own: B, in the variables (u, leads).
    smooth: the start of `own`, without the radial basis functions in several variables.
    shape: the generic part of phi, in u.
    law: F, in the standardised z.
    leads: the indices of the leading averages in z.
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
        axes = [RadialBasis.over([i], _ON_AN_AXIS[len(u) - 1]) for i in u] if len(u) <= len(_ON_AN_AXIS) else []
        axes = [RadialBasis.periodic(_ON_AN_ANGLE)] if found.is_angle else axes
        axes = [RadialBasis.over(u, _ON_THE_ONLY_AXIS)] if len(u) == 1 and not leads else axes
        if found.has_absolute_axis:
            axes.append(RadialBasis.over([len(u) + len(leads)], _ON_AN_AXIS[0]))
        smooth = RegressionBasis(u, [*pairs_of(u), *itertools.product(u, of_leads)], axes)
        together = [*u, *of_leads[:_MOST_LEADS]]
        own = smooth
        if len(together) > 1 + found.is_angle:
            count = _JOINT if len(together) <= 2 or len(u) == 1 else _JOINT_IN_SPACE
            own = smooth._replace(radial=[*axes, RadialBasis.over(together, count)])
        counts = {1: 6 if found.interacts else 3, 2: 9 if found.interacts else 0}
        radial = [RadialBasis.over(u, counts[len(u)], _SHAPE_REACH)] if counts.get(len(u)) else []
        radial = [RadialBasis.periodic(8)] if found.is_angle and found.interacts else radial
        shape = RegressionBasis([], pairs_of(u), radial)
        return cls(own, smooth, shape, _law_basis(len(found.leads), shape.size, leads, found.paths), leads)


def _law_basis(named: int, generic: int, leads: list[int], paths: int) -> RegressionBasis:
    """Return the richest F that the paths allow. The first `named` averages are the position and the statistics."""
    z = list(range(named + generic))
    radial = [RadialBasis.over([i], _ON_A_LEAD) for i in leads] if len(leads) <= _MOST_LEADS else []
    joint = [RadialBasis.over(leads, _ON_TWO_LEADS)] if 1 < len(leads) <= _MOST_LEADS else []
    crossed = [pair for pair in pairs_of(z) if pair[1] < named or set(pair) & set(leads)]
    choices = (
        RegressionBasis(z, pairs_of(z), radial + joint),
        RegressionBasis(z, crossed, radial + joint),
        RegressionBasis(z, crossed, radial),
        RegressionBasis(z, pairs_of(leads), radial),
        RegressionBasis(z, pairs_of(leads)),
    )
    return next((each for each in choices if _PATHS_FOR_A_FEATURE * each.size <= paths), RegressionBasis(z))


class Standardised(NamedTuple):
    """A snapshot in the variables of one time.

    variables: (u, leads) by (entry, path, particle), in single precision. A scalar state that u measures from the mean
        follows them once more, measured from a fixed point.
    terms: phi by the same axes, in double precision.
    z, law: the averages of phi by (entry, path), as they are and standardised.
    """

    variables: np.ndarray
    terms: np.ndarray
    z: np.ndarray
    law: np.ndarray
    alive: np.ndarray | None


class Frame:
    """A frame standardises one time's variables. It moves with the population, and so does the basis."""

    def __init__(self, found: Populations, bases: Bases, time: int) -> None:
        self.found, self.bases, snapshot = found, bases, found.snapshot(time, slice(None))
        living = (
            self._unscaled(snapshot)[:, snapshot.alive > 0]
            if snapshot.alive is not None and snapshot.alive.any()
            else None
        )
        own = self._unscaled(snapshot).reshape(found.size, -1) if living is None else living
        self._centre, self._scale = (
            own.mean(axis=1),
            _usable(own.std(axis=1), np.abs(snapshot.position).max(axis=(1, 2))),
        )
        if found.is_angle:  # its basis covers the whole period
            self._centre, self._scale = np.zeros(2), np.ones(2)
        self._fixed_centre = snapshot.position.mean()
        self._fixed_scale = _usable(snapshot.position.std(), np.abs(snapshot.position).max())
        terms = self.terms(snapshot)[1]
        z = terms.mean(axis=2)
        integrands = snapshot.integrands.reshape(len(snapshot.integrands), snapshot.position[0].size)
        self._integrand_centre = integrands.mean(axis=1)[:, None, None]
        self._integrand_scale = _usable(integrands.std(axis=1), np.abs(integrands).max(axis=1))[:, None, None]
        warped = self._warped(z)
        chance = np.sqrt(terms.var(axis=2).mean(axis=1) / found.particles) * self._warp_slopes(z).mean(axis=1)
        self._law_centre = warped.mean(axis=1, keepdims=True)
        self._law_scale = _usable(np.maximum(warped.std(axis=1), chance / 2), np.abs(warped).max(axis=1))[:, None]

    def _unscaled(self, snapshot: ParticleStates) -> np.ndarray:
        offsets = self.found.follows[:, None, None] * snapshot.position.mean(axis=2, keepdims=True)
        return self.found.own_warp(snapshot.position - offsets)

    def _warped(self, z: np.ndarray) -> np.ndarray:
        named = len(self.found.leads)
        return np.concatenate([self.found.law_warp(z[:named]), z[named:]])

    def _warp_slopes(self, z: np.ndarray) -> np.ndarray:
        named = len(self.found.leads)
        return np.concatenate([self.found.law_warp.slopes(z[:named]), np.ones_like(z[named:])])

    def terms(self, snapshot: ParticleStates) -> tuple[np.ndarray, np.ndarray]:
        """Return u and phi."""
        u = (self._unscaled(snapshot) - self._centre[:, None, None]) / self._scale[:, None, None]
        return u, np.concatenate([snapshot.position, snapshot.integrands, self.bases.shape.values(u)])

    def view(self, snapshot: ParticleStates) -> Standardised:
        u, terms = self.terms(snapshot)
        z = terms.mean(axis=2)
        law = (self._warped(z) - self._law_centre) / self._law_scale
        leads = np.broadcast_to(law[self.bases.leads, :, None], (len(self.bases.leads), *u.shape[1:]))
        fixed = [(snapshot.position - self._fixed_centre) / self._fixed_scale] if self.found.has_absolute_axis else []
        return Standardised(np.concatenate([u, leads, *fixed], dtype=np.float32), terms, z, law, snapshot.alive)

    def at_the_mean_law(self, view: Standardised) -> Standardised:
        """Return the same particles, each as if its population had the average law of this time."""
        variables, size = view.variables.copy(), self.found.size
        variables[size:] -= variables[size:].mean(axis=2, keepdims=True)
        return view._replace(variables=variables, law=np.zeros_like(view.law))

    def features(self, view: Standardised) -> np.ndarray:
        """Return B, which includes the statistics' integrands. An absorbed particle has only its position."""
        values, size = self.bases.own.values(view.variables), self.found.size
        integrands = (view.terms[size : len(self.found.leads)] - self._integrand_centre) / self._integrand_scale
        if view.alive is None:
            return np.concatenate([values, integrands], dtype=np.float32) if len(integrands) else values
        values *= view.alive
        return np.concatenate([values, integrands, (1 - view.alive) * view.variables[:size]], dtype=np.float32)

    def multipliers(self, view: Standardised, features: np.ndarray, own: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """Return dJ/dz by (entry, path). Where u is measured from the mean, the mean moves every particle's u."""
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
        multipliers = by_law * self._warp_slopes(view.z) / self._law_scale
        if self.found.follows.any():
            u = view.variables[:size].astype(float)
            for multiplier, unit in zip(multipliers[named:], np.eye(bases.shape.size), strict=True):
                slopes[:size] += multiplier * bases.shape.gradient(u, view.terms[named:], unit).mean(axis=2)
            multipliers[:size] -= self.found.follows[:, None] * slopes[:size] / self._scale[:, None]
        return np.asarray(multipliers)


def _usable(scales: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return `scales` to divide by. A quantity that differs only by rounding is a constant, and gets its size."""
    return np.where(scales > ROUNDING * sizes, scales, np.where(sizes > 0, sizes, 1.0))


class ValueFunction(NamedTuple):
    """J at one time. `own` are the weights of B, and `shared` those of F and lastly of the constant."""

    frame: Frame
    own: np.ndarray
    shared: np.ndarray

    def of_law(self, view: Standardised, own_part: np.ndarray) -> np.ndarray:
        of_averages = self.shared[:-1] @ self.frame.bases.law.values(view.law) + self.shared[-1]
        return np.asarray(own_part.mean(axis=1, dtype=float) + of_averages)

    def on(self, snapshot: ParticleStates, earlier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return U by (path, particle), and J by path.

        U is less the same particles' `earlier` phi times the multipliers. That part does not depend on their actions,
        and each time's multipliers are found anew.
        """
        view = self.frame.view(snapshot)
        features = self.frame.features(view)
        own_part = np.tensordot(self.own.astype(np.float32), features, 1)
        multipliers = self.frame.multipliers(view, features, self.own, self.shared[:-1])
        return own_part + np.einsum("kp,kpn->pn", multipliers, view.terms - earlier), self.of_law(view, own_part)
