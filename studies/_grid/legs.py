"""Take each reading on every leg, and remove what is not the action grid's doing.

Time integration: Euler's bias is of first order, and is removed by Richardson's extrapolation from the finer legs.
    What that leaves is nearly the same on every grid, and is measured on one, with the coarser legs.
Finite N: its bias is of order 1/N, and is measured on the legs with fewer particles.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

import mfparticles as mf
from mfparticles.internal.episodes import Run, slabs

SLAB = 2**21  # bytes of episodes; what is derived from them is ten times as large
# A reader maps episodes, and the grids that they serve, to named arrays by (grid or 1, quantity, path).
Reader = Callable[[mf.Episodes, Sequence[int]], dict[str, np.ndarray]]


class Measurements(NamedTuple):
    """Measurements hold one reading on all legs. Each array is by (grid, quantity, path).

    raw: the reading on the sampled legs.
    sampled: its limit as the time step goes to 0 and N to infinity.
    gaps: that limit, less the same limit on the relaxed leg.
    bias: the part of `raw` that is due to finite N.
    remainder: the error that extrapolation in time leaves in `gaps`. It has one entry for all grids.
    """

    raw: np.ndarray
    sampled: np.ndarray
    gaps: np.ndarray
    bias: np.ndarray
    remainder: np.ndarray


def shares_corrections(stored: Run) -> bool:
    """Return whether the file is of commit 4d9f47a, where the finest grid's corrections serve all grids' gaps."""
    return "sampled_finer" in stored.legs


def read_legs(stored: Run, reader: Reader) -> dict[str, Measurements]:
    grids, found = stored.run["grids"], {}
    for name, leg in stored.legs.items():
        if name.startswith(("sampled", "relaxed")):
            served = grids if name.startswith("relaxed") else [leg.settings["steps"]]
            pieces = [reader(leg[span], served) for span in slabs(leg, SLAB)]
            found[name] = {key: np.concatenate([piece[key] for piece in pieces], axis=-1) for key in pieces[0]}
    return {key: _reading(stored, {name: leg[key] for name, leg in found.items()}) for key in found["relaxed"]}


def _reading(stored: Run, on: dict[str, np.ndarray]) -> Measurements:
    def finite_n(name: str, usual: np.ndarray) -> np.ndarray:
        if name not in on:
            return np.zeros_like(usual)
        return np.nan_to_num(on[name] - usual) / (stored.run["particles"] / stored.leg(name).settings["particles"] - 1)

    def extrapolated(name: str) -> np.ndarray:
        """Remove Euler's bias. If a leg has too few substeps for a reading (NaN), take the finer leg alone."""
        finer = on.get(f"{name}_finer", on[name])
        return np.where(np.isnan(on[name]), finer, 2 * finer - on[name])

    def remainder(name: str) -> np.ndarray:
        """Estimate -b h^2 / 2, which the extrapolation leaves of an error a h + b h^2."""
        return (3 * on[name] - 2 * on[f"{name}_finer"] - on[f"{name}_coarser"]) / 3

    names = [f"sampled_{n}" for n in stored.run["grids"]]
    raw = np.concatenate([on[name] for name in names])
    relaxed = extrapolated("relaxed") - finite_n("relaxed_fewer", on["relaxed"])
    signs = {"relaxed": -1} | dict.fromkeys(names, 1)
    left = sum((sign * remainder(name) for name, sign in signs.items() if f"{name}_coarser" in on), 0 * raw[-1:])
    if shares_corrections(stored):
        bias = finite_n("sampled_fewer", raw[-1:])
        gaps = raw - bias + 2 * (on["sampled_finer"] - raw[-1]) - relaxed
        raw[-1:] = np.where(np.isnan(raw[-1:]), on["sampled_finer"], raw[-1:])
        return Measurements(raw, raw - bias, gaps, bias, left)
    bias = np.concatenate([finite_n(f"{name}_fewer", on[name]) for name in names])
    sampled = np.concatenate([extrapolated(name) for name in names]) - bias
    return Measurements(raw, sampled, sampled - relaxed, bias, left)
