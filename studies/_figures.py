"""What the studies' figures share."""

import contextlib
import contextvars
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mfparticles.internal.episodes import Json

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    Axes = object  # Matplotlib takes a third of a second to import, and only a figure needs it

Panels: TypeAlias = Axes | np.ndarray  # one set of axes, or an array of them
Draw: TypeAlias = Callable[[Panels | None], Panels]  # draws a figure, on these axes or on new ones

_PANEL = (4.2, 3.7)  # inches
_off_screen = contextvars.ContextVar("off_screen", default=False)


@contextlib.contextmanager
def off_screen() -> Iterator[None]:
    """Make new figures without pyplot inside this block, so that they need no display."""
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it complains at length when there is no home folder
    token = _off_screen.set(True)
    try:
        yield
    finally:
        _off_screen.reset(token)


def stacked(counts: Sequence[int], size: tuple[float, float] = _PANEL) -> list[np.ndarray]:
    """Return the rows of axes of a new figure, with `counts` panels in them. The longest row's have this `size`."""
    figure = _new_figure(size[0] * max(counts), size[1] * len(counts))
    rows = figure.add_gridspec(len(counts), 1)
    return [np.ravel(rows[i].subgridspec(1, n, wspace=0.06).subplots(squeeze=False)) for i, n in enumerate(counts)]


def panels(axes: Panels | None, rows: int, columns: int, size: tuple[float, float] = _PANEL) -> np.ndarray:
    """Return the given axes as a flat array, or else new ones, each of this `size` in inches."""
    if axes is not None:
        return np.ravel(np.asarray(axes))
    return np.ravel(_new_figure(size[0] * columns, size[1] * rows).subplots(rows, columns))


def _new_figure(width: float, height: float) -> "Figure":
    from studies._layout import WrappingLayout

    if _off_screen.get():
        from matplotlib.figure import Figure as new
    else:
        from matplotlib.pyplot import figure as new  # type: ignore[assignment]
    return new(figsize=(width, height), layout=WrappingLayout())


def numbers(values: ArrayLike) -> np.ndarray:
    """Return a summary's list as an array, with NaN for null."""
    return np.array(values, float)


def convergence(ax: Axes, series: Json, label: str, colour: str, marker: str = "o", against: str = "mesh") -> None:
    """Draw the size of an error on log-log axes. Points that were left out of the fit are hollow."""
    x, y, error = numbers(series[against]), np.abs(numbers(series["estimate"])), numbers(series["standard_error"])
    used = np.array([status == "fitted" for status in series["status"]])
    if series["order"] is not None:
        low, high = numbers(series["order_interval"])
        label += f": order {series['order']:.2f}" + (f" ± {(high - low) / 2:.2f}" if np.isfinite(high - low) else "")
    style: Json = {"fmt": marker, "color": colour, "markersize": 5, "capsize": 2, "linewidth": 1}
    ax.errorbar(x[used], y[used], np.nan_to_num(error[used]), label=label, **style)
    if (left_out := ~used & (y > 0)).any():
        ax.errorbar(x[left_out], y[left_out], np.nan_to_num(error[left_out]), markerfacecolor="white", **style)
    if "exact" in series:
        ax.plot(x, np.abs(numbers(series["exact"])), color="black", linewidth=0.8, label="exact", zorder=1)
    if series.get("floor"):
        ax.axhline(series["floor"], color=colour, linewidth=0.8, linestyle="-.", alpha=0.6, label="floor")
    ax.set_xscale("log", base=2 if against == "mesh" else 10)
    if (y > 0).any():
        ax.set_yscale("log")
    ax.grid(alpha=0.25)


def slopes(ax: Axes, series: Json, orders: Mapping[str, float], against: str = "mesh") -> None:
    """Draw reference lines of the given slopes, from a little above the series' first point."""
    x, y = numbers(series[against]), np.abs(numbers(series["estimate"]))
    for name, order in orders.items():
        if y[0] > 0:
            style = "--" if abs(order) < 1 else ":"
            ax.plot(x, 1.6 * y[0] * (x / x[0]) ** order, style, color="grey", linewidth=1, label=f"slope {name}")
