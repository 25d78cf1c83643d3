"""The sets of paths from which the grid-error study estimates, and their names in its file.

sampled_K, relaxed                  on the fine grid, under one common noise
..._finer, ..._coarser, ..._fewer   the same on twice and on half the steps, and with fewer particles
critic                              relaxed, under other noise, to fit J on
measure_K, measure_relaxed_F        final laws, on K intervals and on F steps; measure_moments_relaxed_F likewise
..._coarser, ..._twin               the same on half the steps, and for a second population
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import mfparticles as mf
from mfparticles.internal.simulation import policy_entropy

FINE = 128  # integration steps. With extrapolation, the error of time integration is then below that of Monte Carlo
ENTROPY = "entropy"  # the recorded feature that holds the policy's entropy at each step
_QUANTILES = 128  # groups that stand for a final law. They lose 0.1% of W2 between normal laws of two scales
_FEWER = 16  # times fewer particles, whose bias of order 1/N is then large enough to measure
CRITIC_PARTICLES = 128  # so few that every moment varies by chance, and so many that J is biased by about 1%
_CRITIC_PATHS = 128, 256  # at least and at most: several for each of the critic's weights at one time
_MEASURE_SUBSTEPS = 4  # at least, in an interval. Extrapolation from 2 and 4 leaves at most 6.5% of the gap
_MOMENT_SUBSTEPS = 8  # the same for the moments, whose steps are cheap. Extrapolation then adds little noise
_SETTLED = 4  # by default the order is fitted on this many of the finest grids
_SHOCKS = mf.Record(substeps=True, shocks=True, covariance=True)
FINAL_LAW = mf.Record(quantiles=_QUANTILES, covariance=True)


class LegDesign(NamedTuple):
    """A leg is one named set of paths, and its design says how they are simulated.

    steps: the integration steps up to the horizon.
    particles: None for the moment simulator.
    common_steps: the steps of the grid on which B is drawn.
    """

    intervals: int
    steps: int
    particles: int | None
    paths: int
    common_steps: int
    record: mf.Record
    relaxed: bool = False
    population: int = 0
    for_critic: bool = False


class MeasureDesign(NamedTuple):
    """This design names the measure gap's legs. It is stored with them, so that a replay finds them again.

    on_particles, on_moments: the grids of each simulator.
    fitted_from: the coarsest grid that the order is fitted on.
    exact_motion: one step over an action interval is as good as many.
    moves_common_noise: the action enters the common volatility.
    """

    fine: int
    on_particles: list[int]
    on_moments: list[int]
    fitted_from: int
    exact_motion: bool
    moves_common_noise: bool

    @classmethod
    def on(cls, grids: list[int], fine: int, *, particles: bool, exact_motion: bool, moves_common_noise: bool) -> Self:
        chosen = (grids, []) if particles else ([], grids)
        return cls(fine, *chosen, grids[0], exact_motion, moves_common_noise)

    def for_the_order(self, *, has_moments: bool) -> Self:
        """Return a design that fits the order on grids fine enough to show it. The particles' noise grows with the
        number of intervals, so only the moment equations can go on to finer grids."""
        if not has_moments:
            return self._replace(fitted_from=self.grids[-_SETTLED:][0])
        *coarse, top = self.grids
        finer = [top * 2**k for k in range(_SETTLED)]
        on_particles, on_moments = (coarse, finer) if self.on_particles else ([], coarse + finer)
        return self._replace(on_particles=on_particles, on_moments=on_moments, fitted_from=top)

    @property
    def grids(self) -> list[int]:
        return self.on_particles + self.on_moments

    def steps(self, intervals: int) -> int:
        """Return the integration steps for a grid. The grid divides half of them too, for the coarser leg."""
        by_moments, steps = intervals in self.on_moments, self.fine
        least = _MOMENT_SUBSTEPS * self.on_moments[-1] if by_moments else _MEASURE_SUBSTEPS * intervals
        while steps < least or steps % (2 * intervals):
            steps *= 2
        return steps

    def comparison(self, intervals: int, *, coarser: bool, second: bool) -> tuple[str, str]:
        """Return the names of the sampled and the relaxed leg to compare, for the first or the `second` population."""
        by_moments = intervals in self.on_moments
        population = "_twin" * (second and not by_moments)
        return (
            f"measure_{intervals}{'_coarser' * (coarser and not (self.exact_motion or by_moments))}{population}",
            f"measure_{'moments_' * by_moments}relaxed_{self.steps(intervals) // (1 + coarser)}{population}",
        )

    def legs(self, particles: int, paths: int) -> dict[str, LegDesign]:
        legs, common_steps = {}, max(map(self.steps, self.grids))
        for grids, size in ((self.on_particles, particles), (self.on_moments, None)):
            for n, coarser, second in itertools.product(grids, (False, True), (False, True)):
                sampled, relaxed = self.comparison(n, coarser=coarser, second=second)
                steps = self.steps(n) // (1 + coarser)
                population = int(second and size is not None)
                leg = LegDesign(n, steps, size, paths, common_steps, FINAL_LAW, population=population)
                legs[sampled] = leg._replace(steps=n) if self.exact_motion or not size else leg
                legs[relaxed] = leg._replace(intervals=1, relaxed=True)
        return legs


def fine_steps(given: int | None, grids: Sequence[int]) -> int:
    fine = given or FINE * 2 ** max(0, math.ceil(math.log2(grids[-1] / FINE)))
    if misfits := [n for n in grids if fine % n]:
        common = math.lcm(*grids)
        raise mf.InputError(
            f"the grid of {misfits[0]} intervals does not divide the fine one of {fine} steps: "
            f"change --grids, or give --steps {common * math.ceil(fine / common)}"
        )
    return fine


def relaxed_leg(fine: int, particles: int | None, paths: int) -> LegDesign:
    return LegDesign(fine, fine, particles, paths, 2 * fine, _SHOCKS, relaxed=True)


def defect_legs(
    grids: Sequence[int], relaxed: LegDesign, *, integrates_exactly: bool, follows_entropy: bool
) -> dict[str, LegDesign]:
    """Design the legs for the defects and the value gap. `integrates_exactly` says that the fine grid leaves no error
    while actions are held, and `follows_entropy` that the policy's entropy is recorded at every step."""
    followed = mf.Record(substeps=True, shocks=True, features={ENTROPY: policy_entropy}, covariance=True)
    sampled = relaxed._replace(relaxed=False, record=followed if follows_entropy else _SHOCKS)
    legs = {f"sampled_{n}": sampled._replace(intervals=n) for n in grids} | {"relaxed": relaxed}
    for name, leg in list(legs.items()):
        # The relaxed leg has no substeps, and the sharp defect needs at least two.
        if leg.intervals == leg.steps or not integrates_exactly:
            legs[f"{name}_finer"] = leg._replace(steps=2 * leg.steps)
        if leg.particles and leg.particles > 1:
            fewer = max(leg.particles // _FEWER, min(leg.particles // 2, _FEWER))
            legs[f"{name}_fewer"] = leg._replace(particles=fewer)
    # Moments get no coarser legs: a longer Euler step soon makes their variance negative, and steps are cheap.
    if relaxed.particles and (halved := [n for n in grids if relaxed.steps % (2 * n) == 0]):
        half = relaxed.steps // 2
        legs["relaxed_coarser"] = relaxed._replace(intervals=half, steps=half)
        if not integrates_exactly:
            legs[f"sampled_{halved[-1]}_coarser"] = sampled._replace(intervals=halved[-1], steps=half)
    return legs


def critic_leg(relaxed: LegDesign) -> LegDesign:
    particles = relaxed.particles and min(relaxed.particles, CRITIC_PARTICLES)
    paths = min(max(relaxed.paths, _CRITIC_PATHS[0]), _CRITIC_PATHS[1])
    return relaxed._replace(steps=2 * relaxed.steps, particles=particles, paths=paths, for_critic=True)
