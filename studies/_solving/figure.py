"""Draw the figure of `solve`: the value by round, the feedback, the population before and after, and the maps."""

import numpy as np

from mfparticles.internal.display import literal
from mfparticles.internal.episodes import Json
from studies._figures import Axes, Panels, numbers, panels, stacked
from studies._solving.maps import action_name, draw_maps, map_rows, state_name


def plot(summary: Json, axes: Panels | None = None) -> np.ndarray:
    """Draw the `summary` on three `axes`, or on new ones, and return them. A new figure also gets maps of the density
    and the feedback over time and state, and a scatter if the state has two dimensions.

    >>> report = studies.solve.study("mean-variance", simulator="moment", effort=0.01)
    >>> [ax.get_xlabel() for ax in studies.solve.plot(report.summary)]
    ['round', 'x', 'time']
    """
    axes = panels(axes, 1, 3) if axes is not None else with_maps(summary, [3])[0]
    _value(axes[0], summary)
    _titled(axes[0], f"{literal(summary['settings']['model'])}: the value on fresh paths")
    draw_portraits(summary, *axes[1:])
    return axes


def with_maps(summary: Json, counts: list[int], size: tuple[float, float] = (4.2, 3.7)) -> list[np.ndarray]:
    """Return rows of new axes with `counts` panels. Any maps of the `summary` are drawn below the first row."""
    maps = summary.get("maps")  # an old summary has none
    extra = map_rows(maps)
    first, *rest = stacked([counts[0], *extra, *counts[1:]], size)
    draw_maps(maps, rest[: len(extra)])
    return [first, *rest[len(extra) :]]


def draw_portraits(summary: Json, feedback: Axes, population: Axes) -> None:
    state, action = state_name(summary.get("coordinates"), summary["coordinate"]), action_name(summary["component"])
    for curve in summary["feedback"]:
        is_point = np.ptp(curve["states"]) == 0
        feedback.plot(curve["states"], curve["actions"], "o" if is_point else "-", label=f"t = {curve['time']:.3g}")
    feedback.set(xlabel=state, ylabel=f"mean of {action}")
    for name, found in summary["population"].items():
        _bands(population, found, name, "grey" if name == "before" else "C0")
    population.set(xlabel="time", ylabel=state)
    _titled(feedback, "the feedback, along one path")
    _titled(population, "median, 25–75% and 5–95%")


def _titled(ax: Axes, title: str) -> None:
    ax.set_title(title, fontsize="medium")
    ax.grid(alpha=0.25)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")


def _value(ax: Axes, summary: Json) -> None:
    """Draw the value by round. Markers are coloured by the number of steps, which changes the value too."""
    values, errors, steps = (numbers(summary["history"][key]) for key in ("value", "standard_error", "steps"))
    ax.plot(rounds := np.arange(len(values)), values, color="grey", linewidth=0.8)
    for size in np.unique(steps):
        own = steps == size
        ax.errorbar(rounds[own], values[own], errors[own], fmt="o", markersize=4, capsize=2, label=f"{size:.0f} steps")
    ax.axhline(summary["value"], color="black", linewidth=0.8, linestyle="--", label="result")
    ax.set(xlabel="round", ylabel="value")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]


def _bands(ax: Axes, population: Json, name: str, colour: str) -> None:
    times, quantiles = numbers(population["times"]), numbers(population["quantiles"])
    for i in range(2):
        ax.fill_between(times, quantiles[i], quantiles[-1 - i], color=colour, alpha=0.2, linewidth=0)
    ax.plot(times, quantiles[2], color=colour, label=name)
