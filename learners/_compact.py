"""Make the episodes of a critic on particles small, before it sees them, so that a file holds all that it saw."""

import math

import numpy as np

from mfparticles import Episodes
from mfparticles.internal.episodes import fields

_FELT = 7.0  # over the discount. Later rewards count for a thousandth


def kept_steps(steps: int, horizon: float, discount: float) -> int:
    return min(steps, max(2, math.ceil(steps * _FELT / (discount * horizon)))) if discount > 0 else steps


def compacted(episodes: Episodes, *, is_angle: bool) -> Episodes:
    """The particles' own arrays are in single precision, whose rounding is far below their noise. Under a discount the
    paths end where it has all but vanished, and the terminal reward is then the last reward rate, held for ever.

    is_angle: the state is one. The critic has its harmonics, so a particle's terms of the statistics are left out.
    """
    settings, arrays = episodes.settings, {}
    steps = kept_steps(settings["steps"], settings["horizon"], settings["discount"])
    for name, values in episodes.arrays.items():
        if is_angle and fields.field_named(name).kind == fields.OWN_STATISTIC:
            continue
        axes = fields.field_named(name).leading
        values = values[:, : steps + ("time" in axes)] if {"time", "interval"} & set(axes) else values
        arrays[name] = np.ascontiguousarray(values, np.float32 if "particle" in axes else float)
    if steps < settings["steps"]:
        for final, rate in ((fields.TERMINAL_REWARD, fields.REWARD), (fields.OWN_TERMINAL_REWARD, fields.OWN_REWARD)):
            arrays[final.name] = arrays[rate.name][:, -1] / settings["discount"]
        arrays.pop(fields.Field(fields.TERMINAL_REWARD, mirror=True).name, None)
        settings = settings | {"steps": steps, "horizon": float(episodes.times[steps])}
    return Episodes(arrays, settings)
