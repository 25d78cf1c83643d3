"""Episodes as whole populations, in coordinates that suit a regression. The episodes decide on them."""

import copy
from typing import NamedTuple

import numpy as np

from mfparticles import Episodes, InputError
from mfparticles.internal.episodes import common_noise, fields

_WRAPPED = 0.8  # of the distance between two boundaries. In a file before format 4, so long a move marks an angle
_SKEWED = 1.0  # a positive quantity with more skewness than this is taken by its logarithm, if that halves it
_LEADING = 3.0  # times what chance gives a population's average: beyond this, the common noise or the start moves it
SINGLE_ROUNDING = 1e-6  # relative: differences below it may be those of single precision
ROUNDING = 1e-12  # likewise in double precision. Episodes keep that wherever the spread of a population needs it
_FOR_LONG = 0.1  # of the times, at which it must do so
_SEEN = 256  # paths, from which all that is decided


class Crowd(NamedTuple):
    """Some populations at one time. Arrays are by (entry, path, particle).

    place: the state, with the cosine and the sine in place of an angle.
    marks: the terms of the declared statistics, and lastly whether the particle is absorbed, if any can be.
    alive: by (path, particle); None if all must be.
    """

    place: np.ndarray
    marks: np.ndarray
    alive: np.ndarray | None


class Warp(NamedTuple):
    """asinh(x / knee), a logarithm above the knee that is defined below it too. An infinite knee leaves x alone."""

    knees: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Warp":
        """From samples by (entry, time, sample)."""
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
        """Of values by (entry, path)."""
        return np.where(self.knees[:, None] == np.inf, 1.0, 1 / np.hypot(values, self.knees[:, None]))


def _skewness(values: np.ndarray) -> np.ndarray:
    offsets = values - values.mean(axis=-1, keepdims=True)
    return np.asarray(np.mean(offsets**3, axis=-1) / (np.mean(offsets**2, axis=-1) ** 1.5 + 1e-300))


def _beyond_chance(values: np.ndarray) -> np.ndarray:
    """By (entry, time): whether the averages of `values` by (entry, time, path, particle) differ between the paths."""
    averages = values.mean(axis=3)
    chance = np.sqrt(values.var(axis=3).mean(axis=2) / values.shape[3]) + ROUNDING * np.abs(averages).max(axis=2)
    return np.asarray(averages.std(axis=2) > _LEADING * chance)


def by_entry(values: np.ndarray, leading: int = 2) -> np.ndarray:
    """From (path, particle, *shape), or other `leading` axes, to (entry, path, particle)."""
    return np.moveaxis(values.reshape(*values.shape[:leading], -1), -1, 0)


class Populations:
    """periods: of each coordinate of the state; infinite unless it is an angle.
    leads: which of the averages of a crowd's place and marks differ between paths by far more than chance.
    follows: which entries of the place are measured from their mean, since that moves the whole population.
    has_absolute_axis: the state is such a scalar. The model may still depend on its own value, so the critic sees both.
    is_angle: the whole state is one.
    common: the components of the common noise, if it moves anything.
    """

    def __init__(self, episodes: Episodes) -> None:
        self.episodes, self._arrays, seen = episodes, episodes.arrays, slice(-_SEEN, None)
        self.paths, self.times, self.particles = episodes.snapshots.shape[:3]
        self.images = 2 if fields.Field(fields.SNAPSHOTS, mirror=True).name in episodes.arrays else 1
        declared = (fields.Field(fields.OWN_STATISTIC, name) for name in sorted(episodes.statistics))
        self._marked = [field for field in declared if field.name in episodes.arrays]
        self.absorbs = fields.ALIVE.name in episodes.arrays
        self.interacts = any(name.startswith(fields.OWN_INTERACTION.name) for name in episodes.arrays)
        states = by_entry(episodes.snapshots[seen], 3).astype(float)
        _refuse_samples(states, by_entry(episodes.mean[seen]), by_entry(episodes.variance[seen]))
        low, high = (self._wall(kind, side, seen) for kind, side in ((fields.LOWER_WALL, -1), (fields.UPPER_WALL, 1)))
        lengths = (high - low).max(axis=(1, 2))
        self.periods = np.where(self._is_periodic(states, lengths), lengths, np.inf)
        crowds = [self.crowd(k, seen) for k in np.unique(np.linspace(1, self.times - 1, 12).astype(int))]
        values = np.array([np.concatenate(crowd[:2]) for crowd in crowds]).swapaxes(0, 1)
        self.size, averages = len(crowds[0].place), values.mean(axis=3)
        self._increments = common_noise.increments(episodes)
        self.common = self._increments.shape[2] if self._feels_common_noise(seen) else 0
        # Otherwise only the exploration moves a law, and too little to show more than a quadratic effect.
        is_random = self.common > 0 or _beyond_chance(np.concatenate(self.crowd(0, seen)[:2])[:, None]).any()
        self.leads = (np.mean(_beyond_chance(values), axis=1) > _FOR_LONG) & is_random
        is_open = np.repeat(
            np.isinf(low).all(axis=(1, 2)) & np.isinf(high).all(axis=(1, 2)), 1 + (self.periods < np.inf)
        )
        self.is_angle = self.size == 2 and len(self.periods) == 1
        self.follows = self.leads[: self.size] & is_open
        self.has_absolute_axis = self.size == 1 and bool(self.follows[0])
        knees = Warp.of(values[: self.size].reshape(self.size, len(crowds), -1)).knees
        self.own_warp = Warp(np.where(self.follows, np.inf, knees))
        self.law_warp = Warp(np.where(self.leads, Warp.of(averages).knees, np.inf))

    def like(self, episodes: Episodes) -> "Populations":
        """Other episodes, in the same coordinates."""
        other = copy.copy(self)
        other.episodes = episodes
        other._increments = common_noise.increments(episodes)
        other._arrays, other.paths = other.episodes.arrays, len(other.episodes)
        return other

    def _is_periodic(self, states: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """By coordinate. The episodes' settings say so, unless they were stored before format 4."""
        if "periodic" in self.episodes.settings:
            return np.array(self.episodes.settings["periodic"])
        longest = np.abs(np.diff(states, axis=2)).max(axis=(1, 2, 3))
        return np.asarray((longest > _WRAPPED * lengths) & (not self.absorbs))

    def _wall(self, kind: fields.Kind, side: int, seen: slice) -> np.ndarray:
        return by_entry(self._arrays.get(kind.name, np.full(self.episodes.mean.shape, side * np.inf))[seen])

    def _feels_common_noise(self, seen: slice) -> bool:
        """Whether the size of a change in the mean or the variance goes with the size of dB. A component that was
        never observed cannot be ruled out, and counts as felt."""
        episodes = self.episodes
        if not common_noise.is_observed(self._increments[seen]).any(axis=(0, 1)).all():
            return True
        shocks = np.abs(by_entry(self._increments[seen])).reshape(-1, episodes.reward[seen].size)
        moments = np.concatenate([by_entry(each[seen]) for each in (episodes.mean, episodes.variance)])
        changes = np.abs(np.diff(moments, axis=2)).reshape(len(moments), -1)
        large = [(v > np.median(v, axis=1, keepdims=True)) * 2.0 - 1 for v in (shocks, changes)]
        return bool((large[0] @ large[1].T > 4 * np.sqrt(shocks.shape[1])).any())

    def crowd(self, time: int, paths: slice, *, mirror: bool = False) -> Crowd:
        """A mirror image is of the interval that ends at this `time`."""

        def read(field: fields.Field) -> np.ndarray:
            return by_entry(self._arrays[field._replace(mirror=mirror).name][paths, time - mirror]).astype(float)

        place = []
        for x, period in zip(read(fields.Field(fields.SNAPSHOTS)), self.periods, strict=True):
            place += [x] if period == np.inf else [np.cos(2 * np.pi / period * x), np.sin(2 * np.pi / period * x)]
        alive = read(fields.Field(fields.ALIVE))[0] if self.absorbs else None
        marks = [*(row for field in self._marked for row in read(field)), *([] if alive is None else [1 - alive])]
        return Crowd(np.array(place), np.array(marks).reshape(len(marks), *place[0].shape), alive)

    def noise(self, time: int, paths: slice) -> np.ndarray:
        """Functions of dB with mean zero, by (entry, path). Mirroring has removed the odd ones."""
        z = by_entry(self._increments[paths, time], 1)[: self.common] / np.sqrt(self.episodes.times[1])
        squares = common_noise.centred_products(z)
        return np.array([*(z if self.images == 1 else ()), *squares]).reshape(-1, z.shape[1])


def _refuse_samples(states: np.ndarray, means: np.ndarray, variances: np.ndarray) -> None:
    """A sample would hide a part of what moves the others, and so understate every externality."""
    if (np.abs(states.mean(axis=3) - means) > SINGLE_ROUNDING * (np.abs(means) + np.sqrt(variances))).any():
        raise InputError(
            "a critic on particles needs whole populations, and these snapshots hold a part of each: "
            "simulate about 64 particles, with Record(snapshots=True, transitions=True)"
        )
