"""Episodes: what both simulators return, what files hold, and all that a learner ever sees."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._errors import InputError
from ._grid import grid_times

SHARED = ("initial_particles",)  # the one array without an axis of paths


def spans_interval(name: str) -> bool:
    """Whether an array has one entry for each interval, rather than for each time."""
    return name in ("reward", "entropy", "common_noise", "actions") or name.startswith(
        ("feature_", "shock_", "mirror_")
    )


def join_arrays(pieces: Sequence[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    if len(pieces) == 1:
        return dict(pieces[0])
    return {name: v if name in SHARED else np.concatenate([p[name] for p in pieces]) for name, v in pieces[0].items()}


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo mean. From a single path there is no standard error, and it is NaN."""

    estimate: float
    standard_error: float

    @classmethod
    def of(cls, samples: np.ndarray) -> Estimate:
        error = samples.std(ddof=1) / math.sqrt(len(samples)) if len(samples) > 1 else math.nan
        return cls(float(samples.mean()), float(error))

    def __repr__(self) -> str:
        if math.isnan(self.standard_error):
            return f"{self.estimate:.6g} (one path: no standard error)"
        return f"{self.estimate:.6g} ± {self.standard_error:.2g}"


def _field(name: str, doc: str) -> Any:
    return property(lambda self: self._get(name), doc=doc)


def _family(prefix: str, doc: str) -> Any:
    def members(self: Episodes) -> dict[str, np.ndarray]:
        return {name.removeprefix(prefix): value for name, value in self.arrays.items() if name.startswith(prefix)}

    return property(members, doc=doc)


class Episodes:
    """Summaries of some paths. `arrays` holds everything by name, and `settings` says how it was made.

    `len(episodes)` is the number of paths, and `episodes[10:20]` is a range of them.
    """

    def __init__(self, arrays: Mapping[str, np.ndarray], settings: Mapping[str, Any]) -> None:
        self.arrays, self.settings = dict(arrays), dict(settings)

    mean = _field("mean", "By (path, time), and then coordinate for a vector state.")
    variance = _field("variance", "The variance of each coordinate, shaped like `mean`.")
    reward = _field("reward", "The running reward's rate by (path, interval), without entropy.")
    entropy = _field("entropy", "The policy's entropy, averaged over the population, by (path, interval).")
    terminal_reward = _field("terminal_reward", "By path.")
    common_noise = _field("common_noise", "The increments of B by (path, interval).")
    policy_parameters = _field("policy_parameters", "By (path, parameter).")
    snapshots = _field("snapshots", "States by (path, time, particle), if recorded.")
    actions = _field("actions", "The same particles' actions by (path, interval, particle), if recorded.")
    statistics = _family("statistic_", "The model's declared statistics, each by (path, time).")
    features = _family("feature_", "Recorded averages over states and actions, each by (path, interval).")
    observables = _family("observable_", "Recorded averages over states, each by (path, time).")
    mirror = _family("mirror_", "Where each interval would have ended under the opposite noise, by (path, interval).")

    def _get(self, name: str) -> np.ndarray:
        if name not in self.arrays:
            raise InputError(f"these episodes hold no {name}: ask for it in run(), for example with record=Record(...)")
        return self.arrays[name]

    @property
    def covariance(self) -> np.ndarray:
        """By (path, time, coordinate, coordinate); for a scalar state, the variance."""
        return self.arrays.get("covariance", self.arrays["variance"])

    @property
    def times(self) -> np.ndarray:
        return grid_times(float(self.settings["horizon"]), self.arrays["mean"].shape[1] - 1)

    def returns(self) -> np.ndarray:
        """Each path's discounted reward, entropy bonus and terminal reward."""
        times, discount, temperature = self.times, self.settings["discount"], self.settings["temperature"]
        weights = np.exp(-discount * times[:-1]) * discounted_length(discount, times[1])
        rates = self.reward + temperature * self.entropy if temperature else self.reward
        return np.asarray((rates * weights).sum(axis=1) + math.exp(-discount * times[-1]) * self.terminal_reward)

    def value(self) -> Estimate:
        return Estimate.of(self.returns())

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write an HDF5 file, whole or not at all."""
        from ._storage.writing import save

        save(self, path, overwrite)

    def plot(self, ax: Any = None, *, paths: int = 3, coordinate: int = 0) -> Any:
        """Draw the population along the first few paths, and return the Matplotlib axes."""
        from ._figures import plot_population

        return plot_population(self, ax, paths, coordinate)

    def __len__(self) -> int:
        return len(self.arrays["mean"])

    def __getitem__(self, paths: slice | int) -> Episodes:
        span = path_range(paths, len(self))
        arrays = {name: v if name in SHARED else v[span.start : span.stop] for name, v in self.arrays.items()}
        return Episodes(arrays, {**self.settings, "first_path": self.settings["first_path"] + span.start})

    def __repr__(self) -> str:
        s = self.settings
        size = f"{s['particles']:,} particles" if s["particles"] else "moments"
        grid = f"{s['steps']} steps × {s['substeps']} substeps"
        return f"<Episodes of {s['model']}: {len(self):,} paths, {size}, {grid}, {s['dynamics']}, seed {s['seed']}>"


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
    return Episodes(join_arrays([batch.arrays for batch in batches]), batches[0].settings)
