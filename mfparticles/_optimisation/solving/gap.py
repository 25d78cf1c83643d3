"""What any change of the feedback could gain, by Pontryagin's condition on fresh paths, and a trial step to confirm it.

The best action is found from one half of the paths, and its gain is judged by all. The noise of the first half then
flatters that gain by just as much as it costs. A change of the actions also moves the states, which the Hamiltonian
does not see: the trial step shows how much of its promise holds.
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
from .improvement import Choices, heights
from .regression import multipliers
from .samples import GROUPS, Sample
from .task import SolverTask

_SEARCHED = 2**8  # at a time, at which the best action is sought


class TrialStep(NamedTuple):
    """policy: after the step. gain: its own, on paths that had no say in it.
    resistance: how many times more curved the value is than the Hamiltonian, along the step.
    """

    policy: Policy
    gain: Estimate = Estimate(0.0, 0.0)
    resistance: float = 1.0


class Gap:
    """Of a policy, on a sample with a multiple of `GROUPS` paths.

    promise: what the Hamiltonian says that the best actions gain.
    worth: what it says that the policy's actions gain over rest.
    spread: what it says that the policy's randomness gains, at rest.
    size: of a typical action, in the link's units.
    is_full: it could not keep all the points, so more paths would not make it more precise.
    """

    def __init__(self, task: SolverTask, policy: Policy, sample: Sample, common_steps: int) -> None:
        self._task, self._policy, self._sample, self._common_steps = task, policy, sample, common_steps
        self.gradient, visits = task.sampler.visits(policy, sample, sample.paths * sample.particles, common_steps)
        hamiltonian = Hamiltonian(visits.system, task.spec.temperature)
        hessians, (_, self._paths, particles) = hamiltonian.hessians(visits), visits.shape
        independent = task.independent(self._paths, particles)
        self.is_full = independent < task.independent(sample.paths, sample.particles)
        self._fits = multipliers(hamiltonian, visits, hessians, independent, _SEARCHED)
        self._visits = visits.thinned(_SEARCHED)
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
        """Their terms, or the policy's own where those are better. A family's law need not be one of the link's."""
        terms, present = self._choices.terms(outputs), self._choices.present
        return np.where(heights(terms, fit) > heights(present, fit), terms, present)

    def _gains(self, terms: np.ndarray) -> np.ndarray:
        """Over the policy, by each group of paths."""
        with np.errstate(invalid="ignore"):
            return self._visits.integral(heights(terms - self._choices.present, self._fits.groups))

    def trial(self, least: float) -> TrialStep:
        """Step towards the first half's best actions, and run the second half again under the same noise."""
        policy, step = self._policy, self._geometry.step_to(self._choices, self._best[0])

        def promised(length: float) -> tuple[float, float]:
            """By the first half, and by the second."""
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
