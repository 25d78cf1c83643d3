"""Episodes: what both simulators return, what files hold, and all that a learner ever sees."""

from __future__ import annotations

import functools
import json
import math
import os
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, overload

import numpy as np

from .._support import checks, fields
from .._support.errors import InputError
from .._support.fields import Kind, field_named
from .._support.grid import grid_times
from .._support.types import Arrays, Json
from .figures import plot_population
from .hdf5.writing import save

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes


def join_arrays(pieces: Sequence[Mapping[str, np.ndarray]]) -> Arrays:
    if len(pieces) == 1:
        return dict(pieces[0])
    return {
        name: np.concatenate([piece[name] for piece in pieces]) if field_named(name).by_path else first
        for name, first in pieces[0].items()
    }


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo mean. From a single path there is no standard error, and it is NaN.

    estimate: the mean of n independent samples.
    standard_error: their standard deviation over the root of n.

    >>> mf.Estimate(estimate=0.5, standard_error=0.012)
    0.5 ± 0.012
    """

    estimate: float
    standard_error: float

    @classmethod
    def of(cls, samples: np.ndarray) -> Estimate:
        """The mean of independent `samples`.

        >>> mf.Estimate.of(np.array([1.0, 3.0]))
        2 ± 1
        """
        error = samples.std(ddof=1) / math.sqrt(len(samples)) if len(samples) > 1 else math.nan
        return cls(float(samples.mean()), float(error))

    def __repr__(self) -> str:
        if math.isnan(self.standard_error):
            return f"{self.estimate:.6g} (one path: no standard error)"
        return f"{self.estimate:.6g} ± {self.standard_error:.2g}"


class _ArrayAttribute:
    """An attribute of episodes: their array of one kind."""

    def __init__(self, kind: Kind, doc: str) -> None:
        self._kind, self.__doc__ = kind, f"{doc} By ({', '.join([*kind.axes, *map('[{}]'.format, kind.further)])})."

    @overload
    def __get__(self, episodes: None, owner: type) -> _ArrayAttribute: ...
    @overload
    def __get__(self, episodes: Episodes, owner: type) -> np.ndarray: ...
    def __get__(self, episodes: Episodes | None, owner: type) -> _ArrayAttribute | np.ndarray:
        return self if episodes is None else episodes._get(self._kind.name)

    def __set__(self, episodes: Episodes, value: object) -> None:
        raise AttributeError(f"{self._kind.name} cannot be set: change it in `arrays`")


class _Arrays(Arrays):
    """postponed: computes the covariances that a run left out, with their names. It is called when one is asked for."""

    def __init__(self, arrays: Mapping[str, np.ndarray], postponed: Callable[[], Arrays] | None) -> None:
        super().__init__(arrays)
        self.postponed = postponed

    def completed(self) -> Arrays:
        if self.postponed:
            self.update(self.postponed())
            self.postponed = None
        return self

    def __missing__(self, name: str) -> np.ndarray:
        if self.postponed and field_named(name).kind == fields.COVARIANCE:
            return self.completed()[name]
        raise KeyError(name)


def postponing(arrays: Arrays, covariances: Callable[[], Arrays]) -> Arrays:
    """`arrays`, for episodes that are to compute their covariances on demand."""
    return _Arrays(arrays, covariances)


def completed(episodes: Episodes) -> Episodes:
    """The same episodes, with any covariances that their run left out."""
    if isinstance(episodes.arrays, _Arrays):
        episodes.arrays.completed()
    return episodes


def _covariances_of(episodes: Episodes, span: range) -> Arrays:
    found = completed(episodes).arrays.items()
    return {name: v[span.start : span.stop] for name, v in found if field_named(name).kind == fields.COVARIANCE}


class Episodes:
    """Summaries of some paths. `len(episodes)` is their number, and `episodes[10:20]` is a range of them.

    arrays: everything, by name. Axes in brackets are there only for vectors.
    settings: how they were made.

    >>> model = mf.Model(drift=lambda t, x, mu, a, p: 2.0, reward=lambda t, x, mu, a, p: 3.0)
    >>> episodes = mf.ParticleSimulator(model, particles=10, steps=4).run(None, 0.0, paths=2)
    >>> episodes.mean[0].tolist()
    [0.0, 0.5, 1.0, 1.5, 2.0]
    >>> episodes.returns().tolist(), episodes.value()
    ([3.0, 3.0], 3 ± 0)
    >>> episodes.plot().get_xlabel()
    'time'
    >>> episodes[:1].save("first.h5")
    """

    def __init__(self, arrays: Mapping[str, np.ndarray], settings: Mapping[str, object]) -> None:
        self.arrays: Arrays = _Arrays(arrays, getattr(arrays, "postponed", None))
        self.settings: Json = dict(settings)

    mean = _ArrayAttribute(fields.MEAN, "The population's mean.")
    variance = _ArrayAttribute(fields.VARIANCE, "The variance of each coordinate.")
    reward = _ArrayAttribute(fields.REWARD, "The running reward's rate, without entropy.")
    entropy = _ArrayAttribute(fields.ENTROPY, "The policy's entropy, averaged over the population.")
    terminal_reward = _ArrayAttribute(fields.TERMINAL_REWARD, "Averaged over the population.")
    common_noise = _ArrayAttribute(fields.COMMON_NOISE, "The increments of B.")
    policy_parameters = _ArrayAttribute(fields.POLICY_PARAMETERS, "Those that each path ran.")
    snapshots = _ArrayAttribute(fields.SNAPSHOTS, "Particles' states, if recorded.")
    actions = _ArrayAttribute(fields.ACTIONS, "The same particles' actions, if recorded.")

    @property
    def absorbed(self) -> np.ndarray:
        """The share of the particles that an absorbing wall has stopped, by (path, time)."""
        return self.arrays.get(fields.ABSORBED.name, np.zeros(self.mean.shape[:2]))

    @property
    def statistics(self) -> Arrays:
        """The model's declared statistics, each by (path, time)."""
        return self._family(fields.STATISTIC)

    @property
    def action_statistics(self) -> Arrays:
        """The declared ones, and `mean_action` if the model reads it, each by (path, interval), at its start."""
        return self._family(fields.ACTION_STATISTIC)

    @property
    def features(self) -> Arrays:
        """Recorded averages over states and actions, each by (path, interval)."""
        return self._family(fields.FEATURE)

    @property
    def observables(self) -> Arrays:
        """Recorded averages over states, each by (path, time)."""
        return self._family(fields.OBSERVABLE)

    @property
    def mirror(self) -> Arrays:
        """Where each interval would have ended under the opposite noise, by (path, interval)."""
        found = map(field_named, completed(self).arrays)
        return {field._replace(mirror=False).name: self.arrays[field.name] for field in found if field.mirror}

    def _family(self, kind: Kind) -> Arrays:
        found = map(field_named, self.arrays)
        return {field.member: self.arrays[field.name] for field in found if field.kind == kind and not field.mirror}

    def _get(self, name: str) -> np.ndarray:
        if name not in self.arrays:
            raise InputError(f"these episodes hold no {name}: ask for it in run(), for example with record=Record(...)")
        return self.arrays[name]

    @property
    def covariance(self) -> np.ndarray:
        """By (path, time, coordinate, coordinate); for a scalar state, the variance."""
        return completed(self)._get("covariance") if self.variance.ndim > 2 else self.variance

    @property
    def times(self) -> np.ndarray:
        """The recorded times, from 0 to the horizon."""
        return grid_times(float(self.settings["horizon"]), self.arrays["mean"].shape[1] - 1)

    def returns(self) -> np.ndarray:
        """For each path: the integral of exp(-discount t) (reward + temperature * entropy) dt, plus the discounted
        terminal reward."""
        times, discount, temperature = self.times, self.settings["discount"], self.settings["temperature"]
        weights = np.exp(-discount * times[:-1]) * discounted_length(discount, times[1])
        rates = self.reward + temperature * self.entropy if temperature else self.reward
        return np.asarray((rates * weights).sum(axis=1) + math.exp(-discount * times[-1]) * self.terminal_reward)

    def value(self) -> Estimate:
        """The mean of `returns` over the paths."""
        return Estimate.of(self.returns())

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write an HDF5 file at `path`, whole or not at all. One that is there is replaced only under `overwrite`."""
        save(completed(self), path, overwrite)

    def plot(self, ax: Axes | None = None, *, paths: int = 3, coordinate: int | str = 0) -> Axes:
        """Draw one `coordinate` of the population along the first `paths` paths, on `ax` or on new Matplotlib axes,
        and return the axes."""
        return plot_population(self.times, self.arrays, self.settings, ax, paths, coordinate)

    def to_xarray(self) -> xarray.Dataset:
        """All arrays, with the named axes that a file has. The attribute `settings` is JSON. It needs xarray.

        >>> model = mf.Model(drift=lambda t, x, mu, a, p: 2.0)
        >>> data = mf.ParticleSimulator(model, particles=10, steps=4).run(None, 0.0, paths=3).to_xarray()
        >>> data["mean"].dims, float(data["mean"].sel(time=0.5, path=2))
        (('path', 'time'), 1.0)
        """
        arrays = completed(self).arrays
        variables = {name: (field_named(name).axes(v.ndim), v) for name, v in arrays.items() if v.size}
        scales = {axis: np.arange(n) for axes, v in variables.values() for axis, n in zip(axes, v.shape, strict=True)}
        scales |= {
            "path": self.settings["first_path"] + scales["path"],
            "time": self.times,
            "interval": self.times[:-1],
        }
        if names := self.settings.get("coordinates"):
            scales |= {axis: np.array(names) for axis in ("state", "state_2") if axis in scales}
        return checks.extra("xarray", "xarray").Dataset(variables, scales, {"settings": json.dumps(self.settings)})

    def __len__(self) -> int:
        return len(self.arrays["mean"])

    def __getitem__(self, paths: slice | int) -> Episodes:
        span = path_range(paths, len(self))
        arrays = {
            name: v[span.start : span.stop] if field_named(name).by_path else v for name, v in self.arrays.items()
        }
        if getattr(self.arrays, "postponed", None):
            arrays = postponing(arrays, functools.partial(_covariances_of, self, span))
        return Episodes(arrays, {**self.settings, "first_path": self.settings["first_path"] + span.start})

    def __repr__(self) -> str:
        s = defaultdict(lambda: "?", self.settings)  # a learner's episodes lack some
        size = f"{s['particles']:,} particles" if s["particles"] else "moments"
        grid = f"{s['steps']} steps × {s['substeps']} substeps"
        return f"<Episodes of {s['model']}: {len(self):,} paths, {size}, {grid}, {s['dynamics']}, seed {s['seed']}>"


class Paths(Protocol):
    """Episodes, in memory or in files."""

    def __len__(self) -> int: ...
    def __getitem__(self, paths: slice) -> Episodes: ...


def path_range(paths: slice | int, total: int) -> range:
    chosen = range(total)[paths]
    span = chosen if isinstance(chosen, range) else range(chosen, chosen + 1)
    if span.step != 1 or not span:
        raise InputError(f"choose a range of one or more neighbouring paths out of {total}, not {paths}")
    return span


def discounted_length(discount: float, length: float) -> float:
    """The integral of exp(-discount s) from 0 to `length`."""
    return -math.expm1(-discount * length) / discount if discount * length else length


def join(batches: Sequence[Episodes]) -> Episodes:
    """Neighbouring ranges of one run's paths, put together."""
    return Episodes(join_arrays([completed(batch).arrays for batch in batches]), batches[0].settings)
