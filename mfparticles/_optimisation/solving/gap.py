"""Estimate the optimality gap by Pontryagin's condition on fresh paths, and confirm it by a trial step.

The best action is found from one half of the paths, and its gain is measured on all. The first half's noise then
inflates that gain by just as much as it costs. A change of the actions also moves the states, which the Hamiltonian
does not see, so a trial step measures how much of the promised gain is real.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._free_policy.units import idle_action
from ..._policies.parametric import Policy
from ..._storage.episodes import Estimate
from ..._support.errors import SimulationError
from ..parts.acceptance import SIGNIFICANT, paired_gain, wins
from ..parts.search import step_length
from .hamiltonian import Hamiltonian
from .improvement import Choices, hamiltonian_values
from .regression import multipliers
from .samples import GROUPS, Sample
from .task import SolverTask

_SEARCHED_POINTS = 2**8  # The best action is sought at so many points at each time


class TrialStep(NamedTuple):
    """The `policy` after a trial step, and its `gain` on paths that did not choose the step. The `resistance` says how
    many times more curved the value is than the Hamiltonian, along the step."""

    policy: Policy
    gain: Estimate = Estimate(0.0, 0.0)
    resistance: float = 1.0


class Gap:
    """Pontryagin's check of a policy, on a sample with a multiple of `GROUPS` paths.

    promise: what the best actions add to the Hamiltonian, over the policy's.
    worth: what the policy's actions add to it, over no control.
    spread: what the policy's randomness adds to it, around no control.
    size: the magnitude of a typical action, in the link's units.
    is_full: memory did not hold all the points, so more paths would not make the check more precise.
    """

    def __init__(self, task: SolverTask, policy: Policy, sample: Sample, common_steps: int) -> None:
        self._task, self._policy, self._sample, self._common_steps = task, policy, sample, common_steps
        self.gradient, visits = task.sampler.visits(policy, sample, sample.paths * sample.particles, common_steps)
        hamiltonian = Hamiltonian(visits.system, task.spec.temperature)
        hessians, (_, self._paths, particles) = hamiltonian.hessians(visits), visits.shape
        independent = task.independent(self._paths, particles)
        self.is_full = independent < task.independent(sample.paths, sample.particles)
        self._fits = multipliers(hamiltonian, visits, hessians, independent, _SEARCHED_POINTS)
        self._visits = visits.thinned(_SEARCHED_POINTS)
        self.duration = float(visits.weights.sum())
        self._geometry = task.form.geometry(policy, self._visits, hamiltonian, prior=0.0)
        link = self._geometry.link
        self._choices = choices = Choices(hamiltonian, self._visits, hessians, link)
        outputs = self._geometry.outputs(choices)
        self.size = float(np.median(np.abs(choices.within(outputs)).max(axis=0)))
        self._best = [choices.best(half, outputs) for half in self._fits.halves]
        gains = [self._gains(self._preferred(*each)) for each in zip(self._best, self._fits.halves, strict=True)]
        held_out = gains[0][GROUPS // 2 :], gains[1][: GROUPS // 2]
        error = math.hypot(*(Estimate.of(each).standard_error for each in held_out)) / 2
        self.promise = Estimate(float(np.mean(gains)), error)
        resting = outputs.copy()
        resting[: link.components] = choices.at_rest[: link.components, None, None, None]
        over_idle = -self._gains(choices.terms_at(idle_action(link))).mean()
        self.worth = float(-self._gains(choices.terms(resting)).mean() if link.random else over_idle)
        self.spread = float(over_idle - self.worth) if link.random else 0.0

    def _preferred(self, outputs: np.ndarray, fit: np.ndarray) -> np.ndarray:
        """Return the terms at `outputs`, or the policy's own where those are better: the link may not give its law."""
        terms, present = self._choices.terms(outputs), self._choices.present
        return np.where(hamiltonian_values(terms, fit) > hamiltonian_values(present, fit), terms, present)

    def _gains(self, terms: np.ndarray) -> np.ndarray:
        """Return what these terms add to the integrated Hamiltonian over the policy's own, by group of paths."""
        with np.errstate(invalid="ignore"):
            return self._visits.integral(hamiltonian_values(terms - self._choices.present, self._fits.groups))

    def trial(self, least: float) -> TrialStep:
        """Step towards the first half's best actions, and run the second half again under the same noise."""
        policy, step = self._policy, self._geometry.step_to(self._choices, self._best[0])

        def promised(length: float) -> tuple[float, float]:
            """Return the Hamiltonian's gain by the first half of the paths, and by the second."""
            gains = self._gains(self._geometry.terms(self._choices, policy.parameters + length * step))
            return float(gains[: GROUPS // 2].mean()), float(gains[GROUPS // 2 :].mean())

        own, held_out = promised(1.0)
        if not (own > 0 and own + held_out > least):
            return TrialStep(policy)
        half, gains = self._paths // 2, {0.0: Estimate(0.0, 0.0)}
        paths = self._sample._replace(paths=half, first_path=self._sample.first_path + half)

        def gain_at(length: float) -> Estimate:
            moved = policy.with_parameters(policy.parameters + length * step)
            try:
                returns = self._task.sampler.returns(moved, paths, self._common_steps, on_particles=True)
            except SimulationError:
                return Estimate(-math.inf, 0.0)
            return gains.setdefault(length, paired_gain(returns, self.gradient.returns[half : 2 * half]))

        length = step_length(gain_at, own + held_out, least)
        if not (tried := length or min(filter(None, gains), default=0.0)):
            return TrialStep(policy)
        shortfall = promised(tried)[1] - gains[tried].estimate - SIGNIFICANT * gains[tried].standard_error
        resistance = 1 + max(shortfall, 0) / (tried**2 * own)
        if not wins(gains[length]):
            return TrialStep(policy, resistance=resistance)
        return TrialStep(policy.with_parameters(policy.parameters + length * step), gains[length], resistance)
