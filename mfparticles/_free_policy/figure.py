"""The figure of a free policy's feedback."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._policies.feedback.arguments import summary
from .._policies.feedback.interface import Feedback
from .._storage.figures import coordinate_index, literal
from .._support import checks
from .._support.errors import InputError
from .features import Feature
from .layout import Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIMES, _POINTS = 4, 200
_TIED = 0.9  # the correlation above which two inputs are taken to move together
_COMMON = 0.1  # A coordinate counts as common if its spread in a population < _COMMON * the range of its mean


def _middle(layout: Layout) -> dict[str, np.ndarray]:
    """Return the middle of the range of each summary of the law."""
    law: dict[str, np.ndarray] = {}
    for each in layout.features:
        if each.source != "x":
            law.setdefault(each.source[3:], np.zeros(layout.shape_of(each.source))).flat[each.entry] = each.centre
    return law


def _given(layout: Layout, mu: object) -> dict[str, np.ndarray]:
    """The summaries that the policy reads, from the caller's `mu`."""
    law = _middle(layout)
    for name, middle in law.items():
        if (value := summary(mu, name)) is None:
            raise InputError(f"this policy reads mu.{name}: give mu={{{name!r}: ...}}, or a Law that has it")
        law[name] = checks.array(f"mu.{name}", value)
        if law[name].shape != middle.shape:
            raise InputError(f"mu.{name} has shape {law[name].shape}, but must have shape {middle.shape}")
    return law


def _is_common(own: Feature, mean: Feature) -> bool:
    """Return whether a coordinate is nearly the same for all particles of a population."""
    if own.role == "offset":
        has_no_spread = (own.centre, own.scale) == (0, 1)  # the frame of an input that was always zero
        return has_no_spread or own.scale < _COMMON * mean.scale
    return own.scale - mean.scale < _COMMON * mean.scale


def _rates(layout: Layout, driver: Feature) -> np.ndarray:
    """How many of its own scales each feature moves when `driver` moves by one: 1 or -1 if the two are tied, else 0."""
    count, index = len(layout.features), layout.features.index(driver)
    is_known = np.shape(layout.correlations) == (count, count)
    correlations = np.array(layout.correlations[index]) if is_known else np.zeros(count)
    rates = np.sign(correlations) * (np.abs(correlations) > _TIED)
    rates[index] = 1
    return np.asarray(rates)


def _along(layout: Layout, coordinate: int, law: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """States by (point, coordinate) that run through the range of one coordinate, and the law that goes with each.

    A coordinate that all particles share equals its mean, so the two move together. Any other moves within the law.
    """
    own = [each for each in layout.features if each.source == "x"]
    means = {each.entry: each for each in layout.features if each.role == "mean"}
    common = [i for i in means if _is_common(own[i], means[i])]
    driver = means[coordinate] if coordinate in common else own[coordinate]
    line = np.linspace(-1, 1, _POINTS) * (0.5 if driver.role == "angle" else 2)
    states = np.tile([each.centre + each.scale / 2 * (each.role == "angle") for each in own], (_POINTS, 1))
    laws = {name: np.tile(value.ravel(), (_POINTS, 1)) for name, value in law.items()}
    for each, rate in zip(layout.features, _rates(layout, driver), strict=True):
        if each.source == "x":
            states[:, each.entry] += rate * each.scale * line
        elif rate:
            laws[each.source[3:]][:, each.entry] = each.centre + rate * each.scale * line
    for i in means:
        mean = laws["mean"][:, i]
        states[:, i] = mean if i in common else states[:, i] + mean * (own[i].role == "offset")
    return states, {name: values.reshape(_POINTS, *law[name].shape) for name, values in laws.items()}


def plot_feedback(
    policy: Feedback,
    layout: Layout,
    ax: Axes | None,
    times: ArrayLike | None,
    mu: object,
    chosen: int | str,
    component: int,
    names: Sequence[str] | None,
) -> Axes:
    own = [each for each in layout.features if each.source == "x"]
    names = names or ([f"x[{i}]" for i in range(len(own))] if layout.state else ["x"])
    coordinate = coordinate_index(chosen, names)
    if checks.count("component", component, 0) >= layout.link.components:
        raise InputError(f"component must be below {layout.link.components}, not {component}")
    states, law = _along(layout, coordinate, _middle(layout) if mu is None else _given(layout, mu))
    if times is None:
        times = np.array(layout.times)[np.unique(np.linspace(0, len(layout.times) - 1, _TIMES).round().astype(int))]
    times = np.ravel(checks.array("times", times))
    curves = policy(times[:, None], states.reshape(_POINTS, *layout.state), law)
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6, 4), layout="constrained")[1]
    for time, curve in zip(times, curves.reshape(len(times), _POINTS, -1), strict=True):
        ax.plot(states[:, coordinate], curve[:, component], label=f"t = {time:.3g}")
    ax.set_xlabel(literal(names[coordinate]))
    ax.set_ylabel("mean action" + f"[{component}]" * bool(layout.action))
    ax.legend(frameon=False)
    return ax
