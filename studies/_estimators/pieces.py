"""Estimates from more episodes than memory holds."""

from collections.abc import Callable

import numpy as np

from mfparticles import Episodes
from mfparticles.internal.episodes import Paths, slabs


def by_path(leg: Paths, function: Callable[[Episodes], np.ndarray], most: int | None = None) -> np.ndarray:
    """A function of each path, along its last axis. It is given at most `most` bytes at a time."""
    return np.concatenate([function(leg[span]) for span in slabs(leg, most)], axis=-1)
