"""The figure of a population over time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._support import checks
from .._support.errors import InputError
from .._support.types import Arrays, Json

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BANDS = ((0.05, 0.95, 1.6449), (0.25, 0.75, 0.6745))  # each band's quantile levels, and its normal z-score


def coordinate_index(coordinate: int | str, names: Sequence[str]) -> int:
    """Return the index of a coordinate that is given by its number, or by one of the `names`."""
    if isinstance(coordinate, str) and not coordinate.isdigit():
        return names.index(checks.choice("coordinate", coordinate, names))
    if (index := checks.count("coordinate", coordinate, 0)) >= (count := len(names)):
        raise InputError(f"the state has {count} coordinates, so coordinate must be below {count}, not {index}")
    return index


def literal(text: object) -> str:
    """Escape a user's text for a title or a label. Matplotlib reads what lies between dollar signs as a formula, leaves
    a label that starts with _ out of a legend, and cannot draw the stray bytes of a file's name."""
    text = str(text).encode(errors="replace").decode().replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _draw_boundaries(ax: Axes, times: np.ndarray, sides: list[np.ndarray]) -> None:
    """Draw each side, given by (path, time): in black if all paths share it, and otherwise in each path's colour."""
    for side in sides:
        is_shared = (side == side[0]).all()
        for path, bound in enumerate(side[:1] if is_shared else side):
            ax.plot(times, bound, "--", color="black" if is_shared else f"C{path}", linewidth=1)
    if sides:
        ax.plot([], [], "--", color="black", linewidth=1, label="boundary")


def _draw_absorbed(ax: Axes, times: np.ndarray, shares: np.ndarray) -> None:
    right = ax.twinx()
    for path, share in enumerate(shares):
        right.plot(times, share, ":", color=f"C{path}", linewidth=2)
    right.set(ylabel="absorbed share", ylim=(0, 1))
    ax.plot([], [], ":", color="black", linewidth=2, label="absorbed share (right axis)")


def plot_population(
    times: np.ndarray, arrays: Arrays, settings: Json, ax: Axes | None, paths: int, coordinate: int | str
) -> Axes:
    """Draw each path's mean and quantile bands, and any absorbed share on an axis of its own.
    Without snapshots, the bands are those of a normal law with the recorded moments, cut off at any boundary."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7, 4), layout="constrained")[1]
    sampled, vector = "snapshots" in arrays, arrays["mean"].ndim > 2
    dimension = arrays["mean"].shape[2] if vector else 1
    names = settings.get("coordinates") or ([f"state[{i}]" for i in range(dimension)] if vector else ["state"])
    index = coordinate_index(coordinate, names)

    def pick(values: np.ndarray) -> np.ndarray:
        return values[..., index] if vector else values

    drawn = range(min(checks.count("paths", paths), len(arrays["mean"])))
    floors, ceilings = (
        pick(arrays[name][: len(drawn)]) if name in arrays else np.full((len(drawn), 1), unbounded)
        for name, unbounded in (("lower_wall", -np.inf), ("upper_wall", np.inf))
    )
    for path in drawn:
        mean, deviation = pick(arrays["mean"][path]), np.sqrt(pick(arrays["variance"][path]))
        for low, high, width in _BANDS:
            lower, upper = (np.clip(mean + side * width * deviation, floors[path], ceilings[path]) for side in (-1, 1))
            if sampled:
                lower, upper = np.quantile(pick(arrays["snapshots"][path]), [low, high], axis=1)
            ax.fill_between(times, lower, upper, color=f"C{path}", alpha=0.16, linewidth=0)
        ax.plot(times, mean, color=f"C{path}", label=f"path {settings['first_path'] + path}")
    _draw_boundaries(ax, times, [side for side in (floors, ceilings) if np.isfinite(side).all()])
    if "absorbed" in arrays:
        _draw_absorbed(ax, times, arrays["absorbed"][: len(drawn)])
    source = "of the particles" if sampled else "of a normal law with these moments"
    title = f"{literal(settings['model'])}: mean, and 25–75% and 5–95% bands {source}"
    ax.set_title(title, fontsize="medium", wrap=True)
    ax.set(xlabel="time", ylabel=literal(names[index]), xlim=(0, times[-1]))
    ax.legend(frameon=False)
    return ax
