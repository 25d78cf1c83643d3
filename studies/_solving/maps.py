"""Maps of one simulated population over time and state: its density, its feedback, and a scatter in the plane.

`maps_of` reduces the particles to plain numbers, which a summary holds, and `draw_maps` draws those.
"""

from collections.abc import Sequence

import numpy as np

import mfparticles as mf
from mfparticles.internal.display import literal
from mfparticles.internal.episodes import Json
from studies._figures import Axes, numbers

_CELLS, _MOST_TIMES = 48, 64  # a map's cells along the state, and the most along time
_PARTICLES_IN_CELL = 8  # the fewest in an average cell, so a small population gets fewer cells
_TAIL = 0.005  # the share of the population that may lie beyond each end of a map, at any time
_SCATTER_TIMES, _SCATTERED = 4, 400  # the scatter's panels, and the particles in each
_OPAQUE = 0.01  # the feedback is faded in a cell that holds less than this share of the population
_DIGITS = 5  # significant digits that are kept, so that a summary stays small


def state_name(names: Sequence[str] | None, index: int | None) -> str:
    """Return the label of a coordinate: the model's name for it, or else x or x[i]."""
    if names:
        return literal(names[index or 0])
    return "x" if index is None else f"x[{index}]"


def action_name(index: int | None) -> str:
    return "a" if index is None else f"a[{index}]"


def _rounded(values: np.ndarray) -> np.ndarray:
    return np.reshape([float(f"{value:.{_DIGITS}g}") for value in values.flat], values.shape)


def _spaced(count: int, most: int) -> np.ndarray:
    """Return at most `most` evenly spaced indices below `count`, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def _edges(states: np.ndarray) -> np.ndarray:
    """Return the edges of equal cells that cover all but the tails of `states`, which are by (time, particle)."""
    low, high = np.quantile(states, _TAIL, axis=1).min(), np.quantile(states, 1 - _TAIL, axis=1).max()
    if high - low <= 1e-9 * abs(high):  # the population is one point that never moves
        low, high = low - max(0.5, abs(low) / 100), high + max(0.5, abs(low) / 100)
    return np.linspace(low, high, 1 + np.clip(states.shape[1] // _PARTICLES_IN_CELL, 4, _CELLS))


def _particles(episodes: mf.Episodes, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first path's states by (time, particle, coordinate), and which particles are not absorbed."""
    states = episodes.snapshots[0, steps]
    alive = episodes.arrays["alive"][0, steps] > 0 if "alive" in episodes.arrays else np.ones(states.shape[:2], bool)
    return states.reshape(*alive.shape, -1), alive


def _sums(states: np.ndarray, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Sum the particles' `values` over each cell of their `states`, by (time, cell)."""
    return np.array([np.histogram(x, edges, weights=1.0 * each)[0] for x, each in zip(states, values, strict=True)])


def _mean_action(
    episodes: mf.Episodes, steps: np.ndarray, coordinate: int, component: int | None, edges: np.ndarray
) -> np.ndarray:
    """Return the mean action by (time, cell), with NaN in a cell that holds no particle."""
    states, alive = _particles(episodes, steps)
    actions = episodes.actions[0, steps].reshape(*alive.shape, -1)[:, :, component or 0]
    counts = _sums(states[:, :, coordinate], alive, edges)
    return _sums(states[:, :, coordinate], np.where(alive, actions, 0), edges) / np.where(counts, counts, np.nan)


def maps_of(episodes: mf.Episodes, end: int, acting: mf.Episodes | None, coordinate: int = 0) -> Json:
    """Return the maps of the first path's snapshots, up to the time of index `end`. Absorbed particles are left out.

    A state of two dimensions gets a profile for each coordinate, and a scatter. Any other gets a profile for
    `coordinate` alone. A profile has the density by (time, cell), and the action in the episodes `acting` by (interval,
    cell). That is averaged over the particles in a cell, and so over the other coordinates. It is the action's matching
    component if it has one for each coordinate, and otherwise its first.
    """
    settings, steps = episodes.settings, _spaced(end + 1, _MOST_TIMES + 1)
    dimension, components = settings["dimension"], settings["action_dimension"]
    states, alive = _particles(episodes, steps)
    maps: Json = {"names": settings.get("coordinates"), "times": episodes.times[steps], "profiles": [], "scatter": []}
    for i in range(2) if dimension == 2 else [coordinate]:
        component = (i if components == dimension else 0) if components else None
        edges = _edges(states[:, :, i])
        density = _sums(states[:, :, i], alive, edges) / alive.shape[1] / np.diff(edges)
        action = None if acting is None else _rounded(_mean_action(acting, steps[:-1], i, component, edges))
        labels = {"coordinate": i if dimension else None, "component": component}
        maps["profiles"].append(labels | {"edges": edges, "density": _rounded(density), "action": action})
    chosen = _spaced(alive.shape[1], _SCATTERED)  # from all the particles, since an initial array may be in order
    for k in _spaced(len(steps), _SCATTER_TIMES) if dimension == 2 else ():
        points = _rounded(states[k, chosen[alive[k, chosen]]])
        maps["scatter"].append({"time": maps["times"][k], "x": points[:, 0], "y": points[:, 1]})
    return maps


def map_rows(maps: Json | None) -> list[int]:
    """Return the number of panels in each row that `draw_maps` needs."""
    if not maps:
        return []
    rows = [sum(1 + (each["action"] is not None) for each in maps["profiles"]), len(maps["scatter"])]
    return [count for count in rows if count]


def draw_maps(maps: Json | None, rows: Sequence[np.ndarray]) -> None:
    """Draw the `maps`, if there are any, on `rows` of axes as `map_rows` counts them."""
    if not maps:
        return
    times, free = numbers(maps["times"]), iter(rows[0])
    for profile in maps["profiles"]:
        name = state_name(maps["names"], profile["coordinate"])
        _draw_density(next(free), times, profile, name)
        if profile["action"] is not None:
            _draw_feedback(next(free), times, profile, name)
    if maps["scatter"]:
        _draw_scatter(rows[1], maps)


def _draw_density(ax: Axes, times: np.ndarray, profile: Json, name: str) -> None:
    density = numbers(profile["density"])
    # A start from one point has a far higher peak than any later time, and would leave the rest blank.
    top = min(density.max(), 2 * np.median(density.max(axis=1))) or density.max() or 1.0
    around = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    mesh = ax.pcolormesh(around, profile["edges"], density.T, cmap="Blues", vmin=0, vmax=top, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="density", extend="max" if top < density.max() else "neither")
    ax.set(xlabel="time", ylabel=name)
    ax.set_title("the density, along one path", fontsize="medium")


def _draw_feedback(ax: Axes, times: np.ndarray, profile: Json, name: str) -> None:
    """Draw the mean action over each interval. A cell fades as it holds fewer particles, and an empty one is blank."""
    action, edges = np.ma.masked_invalid(numbers(profile["action"])), numbers(profile["edges"])
    shares = numbers(profile["density"])[:-1] * np.diff(edges)
    opacity = np.minimum(1, shares / _OPAQUE)
    # The colours span the well-populated cells, since a few outlying particles can have extreme actions.
    usual = action[shares >= min(_OPAQUE / 10, shares.max())].compressed()
    low, high = (usual.min(), usual.max()) if usual.size else (0.0, 0.0)
    if np.isclose(low, high, rtol=1e-4, atol=1e-12):
        low, high = low - max(0.1, abs(low) / 10), high + max(0.1, abs(low) / 10)
    mesh = ax.pcolormesh(times, edges, action.T, alpha=opacity.T, cmap="viridis", vmin=low, vmax=high, rasterized=True)
    beyond = bool((action < low).filled(False).any()) + 2 * bool((action > high).filled(False).any())
    label = f"mean of {action_name(profile['component'])}"
    ax.figure.colorbar(mesh, ax=ax, label=label, extend=("neither", "min", "max", "both")[beyond])
    ax.set(xlabel="time", ylabel=name)
    ax.set_title("the feedback, faded where sparse", fontsize="medium")


def _draw_scatter(axes: np.ndarray, maps: Json) -> None:
    for ax, sample in zip(axes, maps["scatter"], strict=True):
        ax.scatter(sample["x"], sample["y"], s=7, alpha=0.5, linewidths=0)
        ax.set(xlabel=state_name(maps["names"], 0), ylabel=state_name(maps["names"], 1))
        ax.set_title(f"particles at t = {sample['time']:.3g}", fontsize="medium")
        ax.grid(alpha=0.25)
    for ax in axes[1:]:
        ax.sharex(axes[0])
        ax.sharey(axes[0])
    axes[0].autoscale()
