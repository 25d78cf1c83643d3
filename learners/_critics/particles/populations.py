"""Read episodes as whole populations, in coordinates that are chosen from the episodes to suit a regression."""

import copy
from typing import NamedTuple

import numpy as np

from mfparticles import Episodes, InputError
from mfparticles.internal.episodes import common_noise, fields

_WRAPPED = 0.8  # before format 4, a move of this share of the distance between two boundaries reveals an angle
_SKEWED = 1.0  # a positive quantity with more skewness than this is taken by its logarithm, if that halves it
_LEADING = 3.0  # an average leads if it varies between paths by this many times its sampling error
SINGLE_ROUNDING = 1e-6  # relative differences below this may be the rounding of single precision
ROUNDING = 1e-12  # the same for double precision, which episodes keep wherever a population's spread needs it
_FOR_LONG = 0.1  # the share of the times at which an average must vary so, in order to lead
_SEEN = 256  # the coordinates are chosen from so many of the latest paths


class ParticleStates(NamedTuple):
    """Some populations at one time. Arrays are by (entry, path, particle).

    position: the state, with a cosine and a sine in place of each angle.
    integrands: those of the declared statistics, and lastly the indicator of being absorbed, if any particle can be.
    alive: the indicator of not being absorbed, by (path, particle). It is None if nothing absorbs.
    """

    position: np.ndarray
    integrands: np.ndarray
    alive: np.ndarray | None


class Warp(NamedTuple):
    """The map asinh(x / knee) for each entry: a logarithm above the knee, which is defined below it too.

    An infinite knee leaves x alone.
    """

    knees: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Warp":
        """Choose the knees from samples by (entry, time, sample). Only positive, skewed entries get a finite one."""
        knees = np.full(len(values), np.inf)
        for i, each in enumerate(values):
            if (knee := np.quantile(each, 0.005)) > 0:
                before, after = (np.median(np.abs(_skewness(v))) for v in (each, np.arcsinh(each / knee)))
                knees[i] = knee if before > max(_SKEWED, 2 * after) else np.inf
        return cls(knees)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        pairs = zip(values, self.knees, strict=True)
        return np.array([v if knee == np.inf else np.arcsinh(v / knee) for v, knee in pairs]).reshape(values.shape)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Return the map's derivative at `values` by (entry, path)."""
        return np.where(self.knees[:, None] == np.inf, 1.0, 1 / np.hypot(values, self.knees[:, None]))


def _skewness(values: np.ndarray) -> np.ndarray:
    offsets = values - values.mean(axis=-1, keepdims=True)
    return np.asarray(np.mean(offsets**3, axis=-1) / (np.mean(offsets**2, axis=-1) ** 1.5 + 1e-300))


def _beyond_chance(values: np.ndarray) -> np.ndarray:
    """Say by (entry, time) whether the populations' averages differ by far more than their sampling error.

    values: an array by (entry, time, path, particle).
    """
    averages = values.mean(axis=3)
    chance = np.sqrt(values.var(axis=3).mean(axis=2) / values.shape[3]) + ROUNDING * np.abs(averages).max(axis=2)
    return np.asarray(averages.std(axis=2) > _LEADING * chance)


def by_entry(values: np.ndarray, leading: int = 2) -> np.ndarray:
    """Flatten all axes after the `leading` ones, and put that axis of entries first."""
    return np.moveaxis(values.reshape(*values.shape[:leading], -1), -1, 0)


class Populations:
    """Episodes of whole populations, with the coordinates in which the critic sees them.

    size: the number of entries of a particle's position.
    periods: the period of each coordinate of the state, which is infinite unless it is an angle.
    is_angle: whether the whole state is one angle.
    leads: which averages of the position and of the integrands differ between paths by far more than chance, as common
        noise or a random initial law makes them. These *leading averages* get the richest features.
    follows: which entries of the position are measured from their mean, since that moves the whole population.
    has_absolute_axis: whether the state is a scalar that is measured so. The model may still depend on the state's own
        value, so the critic sees both.
    common: the number of components of the common noise, or 0 if it moves nothing.
    branches: 2 if each interval also has an antithetic end, and otherwise 1.
    own_warp, law_warp: the maps that are applied to a particle's position, and to the averages.
    """

    def __init__(self, episodes: Episodes) -> None:
        self._adopt(episodes)
        seen = slice(-_SEEN, None)
        self.times, self.particles = episodes.snapshots.shape[1:3]
        self.branches = 2 if fields.Field(fields.SNAPSHOTS, mirror=True).name in episodes.arrays else 1
        declared = (fields.Field(fields.OWN_STATISTIC, name) for name in sorted(episodes.statistics))
        self.integrand_fields = [field for field in declared if field.name in episodes.arrays]
        self.absorbs = fields.ALIVE.name in episodes.arrays
        self.interacts = any(name.startswith(fields.OWN_INTERACTION.name) for name in episodes.arrays)
        self.common = self._increments.shape[2] if self._feels_common_noise(seen) else 0

        states = by_entry(episodes.snapshots[seen], 3).astype(float)
        _refuse_samples(states, by_entry(episodes.mean[seen]), by_entry(episodes.variance[seen]))
        low = self._boundary(fields.LOWER_WALL, -1, seen)
        high = self._boundary(fields.UPPER_WALL, 1, seen)
        lengths = (high - low).max(axis=(1, 2))
        self.periods = np.where(self._is_periodic(states, lengths), lengths, np.inf)
        is_unbounded = np.isinf(low).all(axis=(1, 2)) & np.isinf(high).all(axis=(1, 2))

        snapshots = [self.snapshot(k, seen) for k in np.unique(np.linspace(1, self.times - 1, 12).astype(int))]
        values = np.array([np.concatenate(each[:2]) for each in snapshots]).swapaxes(0, 1)
        self.size = len(snapshots[0].position)
        self.is_angle = self.size == 2 and len(self.periods) == 1
        # Unless the law is random, only the exploration moves it, and too little to show more than a quadratic effect.
        is_random = self.common > 0 or _beyond_chance(np.concatenate(self.snapshot(0, seen)[:2])[:, None]).any()
        self.leads = (np.mean(_beyond_chance(values), axis=1) > _FOR_LONG) & is_random
        self.follows = self.leads[: self.size] & np.repeat(is_unbounded, 1 + (self.periods < np.inf))
        self.has_absolute_axis = self.size == 1 and bool(self.follows[0])
        knees = Warp.of(values[: self.size].reshape(self.size, len(snapshots), -1)).knees
        self.own_warp = Warp(np.where(self.follows, np.inf, knees))
        self.law_warp = Warp(np.where(self.leads, Warp.of(values.mean(axis=3)).knees, np.inf))

    def _adopt(self, episodes: Episodes) -> None:
        self.episodes, self.paths = episodes, len(episodes)
        self._increments = common_noise.increments(episodes)

    def like(self, episodes: Episodes) -> "Populations":
        """Return other episodes in the same coordinates."""
        other = copy.copy(self)
        other._adopt(episodes)
        return other

    def _is_periodic(self, states: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Say which coordinates are angles. Files before format 4 do not tell, so there it is inferred."""
        if "periodic" in self.episodes.settings:
            return np.array(self.episodes.settings["periodic"])
        longest = np.abs(np.diff(states, axis=2)).max(axis=(1, 2, 3))
        return np.asarray((longest > _WRAPPED * lengths) & (not self.absorbs))

    def _boundary(self, kind: fields.Kind, side: int, seen: slice) -> np.ndarray:
        return by_entry(self.episodes.arrays.get(kind.name, np.full(self.episodes.mean.shape, side * np.inf))[seen])

    def _feels_common_noise(self, seen: slice) -> bool:
        """Test whether large changes of the mean or the variance coincide with large increments of B.

        A component that was never observed cannot be ruled out, and counts as felt.
        """
        episodes = self.episodes
        if not common_noise.is_observed(self._increments[seen]).any(axis=(0, 1)).all():
            return True
        shocks = np.abs(by_entry(self._increments[seen])).reshape(-1, episodes.reward[seen].size)
        moments = np.concatenate([by_entry(each[seen]) for each in (episodes.mean, episodes.variance)])
        changes = np.abs(np.diff(moments, axis=2)).reshape(len(moments), -1)
        large = [(v > np.median(v, axis=1, keepdims=True)) * 2.0 - 1 for v in (shocks, changes)]
        return bool((large[0] @ large[1].T > 4 * np.sqrt(shocks.shape[1])).any())

    def snapshot(self, time: int, paths: slice, *, mirror: bool = False) -> ParticleStates:
        """Return these paths at a `time`. With `mirror`, return the antithetic end of the interval before it."""

        def read(field: fields.Field) -> np.ndarray:
            return by_entry(self.episodes.arrays[field._replace(mirror=mirror).name][paths, time - mirror]).astype(
                float
            )

        alive = read(fields.Field(fields.ALIVE))[0] if self.absorbs else None
        integrands = [row for field in self.integrand_fields for row in read(field)]
        return self.snapshot_of(read(fields.Field(fields.SNAPSHOTS)), integrands, alive)

    def snapshot_of(self, states: np.ndarray, integrands: list[np.ndarray], alive: np.ndarray | None) -> ParticleStates:
        """Put `states` by (coordinate, path, particle) into these coordinates."""
        position = []
        for x, period in zip(states, self.periods, strict=True):
            position += [x] if period == np.inf else [np.cos(2 * np.pi / period * x), np.sin(2 * np.pi / period * x)]
        rows = integrands if alive is None else [*integrands, 1 - alive]
        return ParticleStates(np.array(position), np.array(rows).reshape(len(rows), *position[0].shape), alive)

    def noise(self, time: int, paths: slice) -> np.ndarray:
        """Return functions of dB with mean zero, by (entry, path). Antithetic episodes need no odd ones."""
        z = by_entry(self._increments[paths, time], 1)[: self.common] / np.sqrt(self.episodes.times[1])
        squares = common_noise.centred_products(z)
        return np.array([*(z if self.branches == 1 else ()), *squares]).reshape(-1, z.shape[1])


def _refuse_samples(states: np.ndarray, means: np.ndarray, variances: np.ndarray) -> None:
    """Refuse snapshots of only some particles, which would understate what each does to the others."""
    if (np.abs(states.mean(axis=3) - means) > SINGLE_ROUNDING * (np.abs(means) + np.sqrt(variances))).any():
        raise InputError(
            "a critic on particles needs whole populations, and these snapshots hold a part of each: "
            "simulate about 64 particles, with Record(snapshots=True, transitions=True)"
        )
