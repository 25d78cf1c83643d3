"""The figure of a free policy's feedback."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as checks
from .._errors import InputError
from .evaluation import feedback, given
from .layout import Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIMES, _POINTS = 4, 200


def _middle(layout: Layout) -> dict[str, np.ndarray]:
    """Of the range of each summary of the law."""
    law: dict[str, np.ndarray] = {}
    for each in layout.features:
        if each.source != "x":
            law.setdefault(each.source[3:], np.zeros(layout.shape_of(each.source))).flat[each.entry] = each.centre
    return law


def plot_feedback(
    layout: Layout,
    weights: np.ndarray,
    ax: Axes | None,
    times: ArrayLike | None,
    mu: object,
    coordinate: int,
    component: int,
) -> Axes:
    own = [each for each in layout.features if each.source == "x"]
    for name, index, count in (("coordinate", coordinate, len(own)), ("component", component, layout.link.components)):
        if checks.count(name, index, 0) >= count:
            raise InputError(f"{name} must be below {count}, not {index}")
    mu = _middle(layout) if mu is None else mu
    states = np.tile([each.centre + each.scale / 2 * (each.role == "angle") for each in own], (_POINTS, 1))
    drawn = own[coordinate]
    states[:, coordinate] += drawn.scale * np.linspace(-1, 1, _POINTS) * (0.5 if drawn.role == "angle" else 2)
    if offsets := [each.entry for each in own if each.role == "offset"]:
        states[:, offsets] += np.ravel(checks.array("mu.mean", given("mu.mean", mu)))[offsets]
    if times is None:
        times = np.array(layout.times)[np.unique(np.linspace(0, len(layout.times) - 1, _TIMES).round().astype(int))]
    times = np.ravel(checks.array("times", times))
    curves = feedback(layout, weights, times[:, None], states.reshape(_POINTS, *layout.state), mu)
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6, 4), layout="constrained")[1]
    for time, curve in zip(times, curves.reshape(len(times), _POINTS, -1), strict=True):
        ax.plot(states[:, coordinate], curve[:, component], label=f"t = {time:.3g}")
    ax.set_xlabel(f"x[{coordinate}]" if layout.state else "x")
    ax.set_ylabel("mean action" + f"[{component}]" * bool(layout.action))
    ax.legend(frameon=False)
    return ax
