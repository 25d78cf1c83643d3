"""The figure of a population over time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from . import _checks as checks
from ._errors import InputError
from ._types import Arrays, Json

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BANDS = ((0.05, 0.95, 1.6449), (0.25, 0.75, 0.6745))  # two levels, and a normal law's half-width in deviations


def literal(text: object) -> str:
    """A user's text for a title or a label. Matplotlib reads what lies between dollar signs as a formula, leaves a
    label that starts with _ out of a legend, and cannot draw the stray bytes of a file's name."""
    text = str(text).encode(errors="replace").decode().replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def plot_population(
    times: np.ndarray, arrays: Arrays, settings: Json, ax: Axes | None, paths: int, coordinate: int
) -> Axes:
    """Quantile bands from the snapshots; without snapshots, those of a normal law with the recorded moments."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7, 4), layout="constrained")[1]
    sampled, vector = "snapshots" in arrays, arrays["mean"].ndim > 2
    dimension = arrays["mean"].shape[2] if vector else 1
    if checks.count("coordinate", coordinate, 0) >= dimension:
        raise InputError(f"the state has {dimension} coordinates, so coordinate must be below that, not {coordinate}")

    def pick(values: np.ndarray) -> np.ndarray:
        return values[..., coordinate] if vector else values

    for path in range(min(checks.count("paths", paths), len(arrays["mean"]))):
        mean, deviation = pick(arrays["mean"][path]), np.sqrt(pick(arrays["variance"][path]))
        for low, high, width in _BANDS:
            lower, upper = mean - width * deviation, mean + width * deviation
            if sampled:
                lower, upper = np.quantile(pick(arrays["snapshots"][path]), [low, high], axis=1)
            ax.fill_between(times, lower, upper, color=f"C{path}", alpha=0.16, linewidth=0)
        ax.plot(times, mean, color=f"C{path}", label=f"path {settings['first_path'] + path}")
    source = "of the particles" if sampled else "of a normal law with these moments"
    ax.set_title(f"{literal(settings['model'])}: mean, and 25–75% and 5–95% bands {source}", fontsize="medium")
    ax.set(xlabel="time", ylabel=f"state[{coordinate}]" if vector else "state", xlim=(0, times[-1]))
    ax.legend(frameon=False)
    return ax
