"""The figure of a population over time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._support import checks
from .._support.errors import InputError
from .._support.types import Arrays, Json

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BANDS = ((0.05, 0.95, 1.6449), (0.25, 0.75, 0.6745))  # two levels, and a normal law's half-width in deviations


def literal(text: object) -> str:
    """A user's text for a title or a label. Matplotlib reads what lies between dollar signs as a formula, leaves a
    label that starts with _ out of a legend, and cannot draw the stray bytes of a file's name."""
    text = str(text).encode(errors="replace").decode().replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _draw_walls(ax: Axes, times: np.ndarray, walls: list[np.ndarray]) -> None:
    """Each is by (path, time). One that follows the law has its path's colour."""
    for wall in walls:
        is_shared = (wall == wall[0]).all()
        for path, bound in enumerate(wall[:1] if is_shared else wall):
            ax.plot(times, bound, "--", color="black" if is_shared else f"C{path}", linewidth=1)
    if walls:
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
    """Quantile bands from the snapshots; without snapshots, those of a normal law with the recorded moments,
    cut off at any walls. An absorbed share gets an axis of its own."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7, 4), layout="constrained")[1]
    sampled, vector = "snapshots" in arrays, arrays["mean"].ndim > 2
    dimension = arrays["mean"].shape[2] if vector else 1
    names = settings.get("coordinates") or ([f"state[{i}]" for i in range(dimension)] if vector else ["state"])
    is_named = isinstance(coordinate, str) and not coordinate.isdigit()
    index = names.index(checks.choice("coordinate", coordinate, names)) if is_named else coordinate
    if (index := checks.count("coordinate", index, 0)) >= dimension:
        raise InputError(f"the state has {dimension} coordinates, so coordinate must be below that, not {coordinate}")

    def pick(values: np.ndarray) -> np.ndarray:
        return values[..., index] if vector else values

    drawn = range(min(checks.count("paths", paths), len(arrays["mean"])))
    walls = [pick(arrays[name][: len(drawn)]) if name in arrays else None for name in ("lower_wall", "upper_wall")]
    for path in drawn:
        mean, deviation = pick(arrays["mean"][path]), np.sqrt(pick(arrays["variance"][path]))
        floor, ceiling = [
            end if wall is None else wall[path] for wall, end in zip(walls, (-np.inf, np.inf), strict=True)
        ]
        for low, high, width in _BANDS:
            lower, upper = (np.clip(mean + side * width * deviation, floor, ceiling) for side in (-1, 1))
            if sampled:
                lower, upper = np.quantile(pick(arrays["snapshots"][path]), [low, high], axis=1)
            ax.fill_between(times, lower, upper, color=f"C{path}", alpha=0.16, linewidth=0)
        ax.plot(times, mean, color=f"C{path}", label=f"path {settings['first_path'] + path}")
    _draw_walls(ax, times, [wall for wall in walls if wall is not None and np.isfinite(wall).all()])
    if "absorbed" in arrays:
        _draw_absorbed(ax, times, arrays["absorbed"][: len(drawn)])
    source = "of the particles" if sampled else "of a normal law with these moments"
    title = f"{literal(settings['model'])}: mean, and 25–75% and 5–95% bands {source}"
    ax.set_title(title, fontsize="medium", wrap=True)
    ax.set(xlabel="time", ylabel=literal(names[index]), xlim=(0, times[-1]))
    ax.legend(frameon=False)
    return ax
