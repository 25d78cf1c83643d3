"""Read a policy's arguments t, x and mu into one table. An exported policy holds a copy of this file."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np


class PolicyArgument(NamedTuple):
    """A value that a policy reads: "t", "x" or "mu.NAME", with its shape at one state and any quantile's `level`."""

    name: str
    shape: tuple[int, ...]
    level: float | None = None


def summary(mu: Any, name: str) -> Any:
    """Return `mu`'s entry `name`, from a dictionary or from an object such as a Law, or None if it has none."""
    if isinstance(mu, Mapping):
        return mu.get(name)
    statistics = getattr(mu, "statistics", None)
    return statistics[name] if isinstance(statistics, Mapping) and name in statistics else getattr(mu, name, None)


def _of_the_law(source: PolicyArgument, x: Any, mu: Any) -> Any:
    name = source.name.removeprefix("mu.")
    if (value := summary(mu, name)) is not None:
        return value if source.level is None or not callable(value) else value(source.level)
    particles = summary(mu, "particles")
    if particles is not None and source.level is not None:
        return np.quantile(particles, source.level, method="inverted_cdf")
    if particles is not None and name == "rank":
        return np.searchsorted(np.sort(particles), x, "right") / len(particles)
    raise ValueError(f"this policy reads mu.{name}: give mu={{{name!r}: ...}}, or a Law that has it")


def real_array(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
        if value is None or array.dtype.kind == "c":
            raise TypeError
        return array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be a real number or an array of them, not {value!r:.60}") from None


def table_of(
    sources: Sequence[PolicyArgument],
    given: tuple[Any, Any, Any],
    takes_longer: bool = False,
    as_array: Callable[[str, Any], np.ndarray] = real_array,
) -> np.ndarray:
    """Return the entries of the sources side by side on the last axis. The other axes are those of the states.

    given: t, x and mu. They broadcast against each other, apart from the last axes that hold a source's own entries.
    takes_longer: a vector may be longer than its source, and the rest is not read.
    """
    t, x, mu = given
    parts, leading, width = [], set(), 0
    for source in sources:
        name, shape, _ = source
        value = as_array(name, t if name == "t" else x if name == "x" else _of_the_law(source, x, mu))
        if takes_longer and value.ndim >= len(shape):
            first_entries: Any = (..., *map(slice, shape))
            value = value[first_entries]
        axes, size = value.shape[: max(0, value.ndim - len(shape))], math.prod(shape)
        if value.shape != axes + shape:
            raise ValueError(f"{name} has shape {value.shape}, but its last axes must have the shape {shape}")
        parts.append((slice(width, width + size), value.reshape(*axes, size)))
        leading.add(axes)
        width += size
    leading.discard(())
    try:
        axes = leading.pop() if len(leading) == 1 else np.broadcast_shapes(*leading) if leading else ()
    except ValueError:
        raise ValueError("the shapes of t, x and the entries of mu do not broadcast: give them equal ones") from None
    table = np.empty((*axes, width), parts[0][1].dtype)
    for columns, values in parts:
        table[..., columns] = values
    return table


def check_values(table: np.ndarray, sources: Sequence[PolicyArgument]) -> None:
    """Refuse a value that is not finite, and a negative time. The time is the table's first column."""
    if np.count_nonzero(np.isfinite(table)) < table.size:
        names = [source.name for source in sources for _ in range(math.prod(source.shape))]
        column = np.argwhere(~np.isfinite(table))[0, -1]
        raise ValueError(f"{names[column]} must be finite, but holds a NaN or an infinity")
    if np.count_nonzero(table[..., 0] < 0):
        raise ValueError("t cannot be negative: a policy starts at time 0")


def with_noise(table: np.ndarray, kind: str, count: int, rng: Any) -> np.ndarray:
    """Return the table with `count` more columns of standard noise. `rng` is a NumPy generator, a seed or None."""
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ValueError(f"rng must be a numpy.random.Generator, a seed or None, not {rng!r:.40}") from None
    draw = getattr(generator, "random" if kind == "uniform" else f"standard_{kind}")
    return np.concatenate([table, draw((*table.shape[:-1], count))], axis=-1)
