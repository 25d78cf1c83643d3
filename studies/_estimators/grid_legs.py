"""The sets of paths from which the grid-error study estimates. All share one common noise."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import mfparticles as mf

FINE = 128  # steps. With extrapolation, the error of time integration is then below that of Monte Carlo
FINEST = 4  # times the fine grid: the finest that any leg has, and so the one on which B is drawn
_QUANTILES = 512  # groups that stand for a final law. What W2 loses by them is below the finite-N floor
_FEWER = 16  # times fewer particles, whose bias of order 1/N is then large enough to measure


class Design(NamedTuple):
    """Of one leg.

    intervals: of the action grid.
    finer: it is integrated on a grid this many times the fine one.
    particles: left out, the usual number.
    """

    intervals: int
    finer: int = 1
    relaxed: bool = False
    particles: int = 0
    of_measure: bool = False
    population: int = 0

    @property
    def record(self) -> mf.Record:
        return mf.Record(quantiles=_QUANTILES) if self.of_measure else mf.Record(substeps=True, shocks=True)


def fine_steps(given: int | None, grids: Sequence[int]) -> int:
    fine = given or FINE * 2 ** max(0, math.ceil(math.log2(grids[-1] / FINE)))
    if misfits := [n for n in grids if fine % n]:
        common = math.lcm(*grids)
        raise mf.InputError(
            f"the grid of {misfits[0]} intervals does not divide the fine one of {fine} steps: "
            f"change --grids, or give --steps {common * math.ceil(fine / common)}"
        )
    return fine


def legs_for(grids: Sequence[int], fine: int, particles: int | None, measure_particles: int) -> dict[str, Design]:
    """`particles` is None for the moment simulator."""
    legs = {f"sampled_{n}": Design(n) for n in grids}
    legs["sampled_finer"] = Design(grids[-1], finer=2)
    legs["relaxed"] = Design(fine, relaxed=True)
    legs["relaxed_finer"] = Design(fine, finer=2, relaxed=True)
    measure = Design(1, particles=measure_particles, of_measure=True)
    legs |= {f"measure_{n}": measure._replace(intervals=n) for n in grids}
    legs["measure_relaxed"] = measure._replace(finer=FINEST, relaxed=True)
    legs["measure_floor"] = measure._replace(finer=2, relaxed=True, population=1)
    if particles and particles > 1:
        fewer = max(particles // _FEWER, min(particles // 2, _FEWER))
        legs["sampled_fewer"] = Design(grids[-1], particles=fewer)
        legs["relaxed_fewer"] = Design(fine, relaxed=True, particles=fewer)
    return legs
