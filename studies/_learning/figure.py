"""The figure of a learning run: what the policy gained and does, and how its parameters moved."""

from collections.abc import Sequence

import numpy as np

from mfparticles.internal.display import literal
from mfparticles.internal.episodes import Json
from studies._figures import Axes, Panels, numbers, panels
from studies._solving.figure import draw_portraits, with_maps

SYMBOLS = {"theta": r"\theta", "psi": r"\psi", "phi": r"\phi"}
_TITLES = {"theta": "value function", "psi": "q-function", "phi": "policy"}
_MOST_NAMED = 10  # lines in a legend, which is as many as there are colours


def draw_parameters(ax: Axes, history: Json, name: str, truth: Sequence[float] | None, style: Json) -> None:
    """One line for each parameter, and a dotted one at its true value."""
    for i, values in enumerate(numbers(history[name]).T):
        ax.plot(history["episode"], values, color=f"C{i}", **{"label": f"${SYMBOLS[name]}[{i}]$", **style})
        if truth is not None:
            ax.axhline(truth[i], color=f"C{i}", linestyle=":", linewidth=0.8)
    ax.set_xlabel("episode")


def plot(summary: Json, axes: Panels | None = None) -> Panels:
    """Draw the `summary`, and return the axes of its last row. Given `axes`, only that row is drawn.

    The first row has the value by episode, the feedback and the population, as far as a simulator gave them. A
    parametric policy has a second: one panel for each of theta, psi and phi that has a history, and one for the
    scores if the truth is known.

    A new figure also gets maps of the density and the feedback below its first row. Their axes are not returned.

    >>> report = studies.learn.study("log-utility", simulator="moment", episodes=2)
    >>> len(studies.learn.plot(report.summary))
    4
    """
    history = summary["history"]
    names = [name for name in SYMBOLS if name in history and len(history[name][0])]
    scores = [name for name in ("regret", "value_error") if name in history]
    sizes = [1 + 2 * ("feedback" in summary), len(names) + bool(scores)]
    if not names:
        return _draw_policy(summary, with_maps(summary, sizes[:1])[0] if axes is None else panels(axes, 1, sizes[0]))
    if axes is not None or not ("feedback" in summary or len(summary.get("gains", {}).get("episode", ())) > 1):
        size = (3.9, 3.5) if len(names) > 1 else (5.5, 3.8)
        return _draw_history(summary, panels(axes, 1, sizes[1], size), names, scores)
    first, second = with_maps(summary, sizes, (3.9, 3.4))
    _draw_policy(summary, first)
    return _draw_history(summary, second, names, scores)


def _draw_policy(summary: Json, axes: np.ndarray) -> np.ndarray:
    gains, ax = summary["gains"], axes[0]
    errors = numbers(gains["standard_error"])
    ax.errorbar(gains["episode"], numbers(gains["estimate"]), errors, fmt="o-", markersize=4, capsize=2, linewidth=0.8)
    ax.set(xlabel="episode", ylabel="value, less the start's")
    ax.set_title(f"{literal(summary['settings']['model'])}: the gain in the acceptance tests", fontsize="medium")
    ax.xaxis.get_major_locator().set_params(integer=True, nbins=6)
    ax.grid(alpha=0.25)
    if "feedback" in summary:
        draw_portraits(summary, *axes[1:])
    return axes


def _draw_history(summary: Json, axes: np.ndarray, names: list[str], scores: list[str]) -> np.ndarray:
    history, truth = summary["history"], summary["truth"]
    for ax, name in zip(axes, names, strict=False):
        draw_parameters(ax, history, name, truth.get(name), {"marker": "." * (len(history["episode"]) < 30)})
        title = f"{literal(summary['settings']['model'])}: {_TITLES[name]}"
        ax.set_title(title + " (dotted: true)" * bool(truth), fontsize="medium")
    for name in scores:
        axes[-1].semilogy(history["episode"], numbers(history[name]), label=name.replace("_", " "))
        axes[-1].set_xlabel("episode")
    for ax in axes:
        if len(ax.get_legend_handles_labels()[0]) <= _MOST_NAMED:
            ax.legend(fontsize="small")
        ax.xaxis.get_major_locator().set_params(integer=True, nbins=6)
    return axes
