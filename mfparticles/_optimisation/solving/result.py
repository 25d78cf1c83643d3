"""What `solve` returns."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..._policies.parametric import Policy
from ..._simulation.dynamics.schemes import SECOND_ORDER
from ..._storage.episodes import Estimate

_CONVERGED = "Converged: the gap is within the tolerance. The optimum is local: another start may reach a better one."
_NOT_CONVERGED = "NOT converged: the gap could not be shown to be within the tolerance."


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A local optimum, and how far it can be trusted. It prints as its report. Only `solve` makes one.

    policy: the best that was found.
    value: its `Estimate` on fresh paths, with `steps` action intervals and `particles` particles.
    gain: over the starting policy, on the same paths. It is None if that one blows up there.
    grid_error: how much the value would rise on an infinitely fine grid, from one twice as fine.
    particle_error: how much it would rise in an infinite population, from a smaller one. It is 0 where the
        model does not read the law, or `particles` was held.
    left: the optimality gap: what any change of the feedback could gain, in continuous time and an infinite population.
        A size that was held stays as it is. It does not see other local optima.
    converged: whether `left` is within the tolerance.
    advice: if it is not, why, and what would help. Otherwise it is empty.
    steps, particles, scheme: those behind `value`. The moment simulator has no particles.
    history: arrays by round, from fresh paths as each began: "value", "standard_error", "left", "steps", "particles"
        and "paths". Its "left" is only what the round's own grid, population and form of policy show.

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
        sizes = f"{self.steps} {'second-order ' * (self.scheme == SECOND_ORDER)}steps"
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
