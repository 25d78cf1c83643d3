"""Make the episodes of a critic on particles small, before it sees them, so that a file holds all that it saw."""

import math

import numpy as np

from mfparticles import Episodes
from mfparticles.internal.episodes import fields

_FELT = 7.0  # paths are cut at the time _FELT / discount. Later rewards count for a thousandth
_ROUNDING = 1e-4  # single precision is used if its error is below this share of a population's spread


def kept_steps(steps: int, horizon: float, discount: float) -> int:
    return min(steps, max(2, math.ceil(steps * _FELT / (discount * horizon)))) if discount > 0 else steps


def _shortened(values: np.ndarray) -> np.ndarray:
    """Round each path of an array by (path, time, particle, ...) to single precision, unless that blurs it.

    Each path is decided alone, so its values do not depend on the batch that it is in.
    """

    def spread(of: np.ndarray) -> np.ndarray:
        return np.asarray(np.abs(of - of[:, :, :1]).sum(axis=(1, 2)).reshape(len(of), -1))

    with np.errstate(all="ignore"):
        single = values.astype(np.float32)
        is_harmless = (spread(single - values) <= _ROUNDING * spread(values)).all(axis=1)
    if is_harmless.all():
        return single
    return np.where(is_harmless.reshape(-1, *[1] * (values.ndim - 1)), single, values)


def compacted(episodes: Episodes, *, is_angle: bool) -> Episodes:
    """Return the episodes with the particles' own arrays in single precision, where that loses nothing.

    Under a discount the paths end where it has all but vanished. The terminal reward is then the last reward rate,
    held for ever.

    is_angle: whether the state is an angle. The critic then has its harmonics, and needs no statistic's integrand.
    """
    settings, arrays = episodes.settings, {}
    steps = kept_steps(settings["steps"], settings["horizon"], settings["discount"])
    for name, values in episodes.arrays.items():
        if is_angle and fields.field_named(name).kind == fields.OWN_STATISTIC:
            continue
        axes = fields.field_named(name).leading
        if {"time", "interval"} & set(axes):
            values = values[:, : steps + ("time" in axes)]
            values = _shortened(values) if "particle" in axes else values
        arrays[name] = np.ascontiguousarray(values)
    if steps < settings["steps"]:
        for final, rate in ((fields.TERMINAL_REWARD, fields.REWARD), (fields.OWN_TERMINAL_REWARD, fields.OWN_REWARD)):
            arrays[final.name] = arrays[rate.name][:, -1].astype(float) / settings["discount"]
        arrays.pop(fields.Field(fields.TERMINAL_REWARD, mirror=True).name, None)
        settings = settings | {"steps": steps, "horizon": float(episodes.times[steps])}
    return Episodes(arrays, settings)
