"""What `solve` returns."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..._policies.parametric import Policy
from ..._simulation.dynamics.schemes import SCHEMES
from ..._storage.episodes import Estimate

_CONVERGED = "Converged: the gap is within the tolerance. The optimum is local: another start may reach a better one."
_NOT_CONVERGED = "NOT converged: the gap could not be shown to be within the tolerance."


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A locally optimal policy, with estimates of its value and of its errors. Only `solve` makes one.

    Printing it gives a report. *Fresh paths* are paths that chose neither the policy nor when to stop. The value in
    continuous time and an infinite population is the sum of `value`, `grid_error` and `particle_error`.

    policy: the best policy that was found.
    value: an `Estimate` of its value on fresh paths, with `steps` action intervals and `particles` particles.
    gain: that value minus the starting policy's, on the same paths. It is None if the starting policy blows up there.
    grid_error: the time-step error: what an infinitely fine grid would add to the value, found from one twice as fine.
    particle_error: the finite-population error: what infinitely many particles would add to the value. It is 0 if the
        model does not read the law, or if `particles` was given.
    left: the optimality gap: what any change of the feedback could gain, in continuous time and an infinite population,
        or at the `steps` and `particles` that were given. It does not see other local optima.
    converged: whether `left` plus its standard error is within the tolerance.
    advice: why the run has not converged, and what would help. It is empty if the run has converged.
    steps, particles, scheme: the settings behind `value`. Under the moment simulator `particles` is None.
    history: arrays by round, from fresh paths as each began: "value", "standard_error", "left", "steps", "particles"
        and "paths". Its "left" is only the gap within that round's grid, population and form of policy.

    >>> model = mf.Model(reward=lambda t, x, mu, a, p: a - a**2 / 2)
    >>> found = mf.solve(model, mf.FreePolicy(model, 0.0), 0.0)
    >>> found.converged, round(found.value.estimate, 6), round(found.history["value"][0], 6)
    (True, 0.5, np.float64(0.0))
    """

    policy: Policy
    value: Estimate
    gain: Estimate | None
    grid_error: Estimate
    left: Estimate
    converged: bool
    steps: int
    particles: int | None
    history: Mapping[str, np.ndarray]
    scheme: str
    particle_error: Estimate
    advice: str

    def __repr__(self) -> str:
        is_second_order = self.scheme in SCHEMES and SCHEMES[self.scheme].weak_order == 2
        sizes = f"{self.steps} {'second-order ' * is_second_order}steps"
        sizes += f" and {self.particles:,} particles" if self.particles else ""
        particle_error = self.particle_error if any(vars(self.particle_error).values()) else None
        rows = [
            ("value", self.value, f"measured on fresh paths, with {sizes}"),
            ("gain", self.gain, "the value minus that of the starting policy"),
            ("time-step error", self.grid_error, "add this to the value for continuous time"),
            ("finite-population error", particle_error, "add this to the value for infinitely many particles"),
            ("optimality gap", self.left, "about how much more the best feedback of any form would earn"),
        ]
        rows = [row for row in rows if row[1]]
        names, numbers = max(len(row[0]) for row in rows), max(len(repr(row[1])) for row in rows)
        lines = [f"{name:{names}}   {estimate!r:{numbers}}   {meaning}" for name, estimate, meaning in rows]
        return "\n".join([*lines, _CONVERGED if self.converged else f"{_NOT_CONVERGED} {self.advice}"])
