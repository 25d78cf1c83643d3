"""The solver as `init` and `step`. Each step is a *round* on fresh paths.

It is retrospective approximation: Pasupathy, "On Choosing Parameters in Retrospective-Approximation Algorithms for
Stochastic Root Finding and Simulation Optimization". A round first tests the last round's policy against the best so
far. Then it maximises on its own paths. Once that would gain little but noise, it checks the policy instead.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._policies.parametric import Policy
from ..._storage.episodes import Estimate
from ..._support.errors import SimulationError
from ..parts.acceptance import SIGNIFICANT, Best, loses, paired_gain
from ..parts.ascent import maximise
from ..parts.direction import Curvature
from . import sizes
from .check import checked
from .local_model import LocalModel
from .samples import GradientSample
from .state import Aim, Round, SolverState
from .task import SolverTask

_STEPS_IN_A_ROUND = 8  # After so many, the population has moved and the metric is stale
# A round is worth taking if gain > this * noise: a fit gains the noise on its sample, and loses as much elsewhere.
_LEAST_GAIN_OVER_NOISE = 3.0


class _SampleObjective(NamedTuple):
    """A sample's returns, less a penalty on roughness."""

    parameters: np.ndarray
    returns: np.ndarray
    gradient: np.ndarray

    def over(self, other: "_SampleObjective") -> Estimate:
        """Return the gain by the trapezoid rule on the two gradients, unless the returns contradict it. Where a small
        change sends some paths the opposite way, the returns are rough, and a search on them would chase luck."""
        measured = paired_gain(self.returns, other.returns)
        smooth = float((self.gradient + other.gradient) @ (self.parameters - other.parameters)) / 2
        agrees = abs(smooth - measured.estimate) < SIGNIFICANT * measured.standard_error
        return Estimate(smooth, 0.0) if agrees else measured


def init(task: SolverTask, policy: Policy | None = None) -> SolverState:
    """Return the first state, at the user's start or at a `policy` that an earlier run made of it."""
    start = task.form.first_policy()
    policy, sample = policy or start, sizes.first(task, start)
    return SolverState(
        policy=policy,
        best=Best(start),
        sample=sample,
        aim="maximise",
        curvature=Curvature.unknown(len(policy.parameters)),
        spent=task.sampler.spent,
        limits=(task.effort, task.tolerance),
    )


def resumed(task: SolverTask, state: SolverState) -> SolverState:
    """Reopen a run that has ended if the tolerance is lower, or if it had given up and its limits are now easier."""
    effort, tolerance = state.limits
    is_easier = task.effort > effort or task.tolerance > tolerance
    if state.has_ended and (task.tolerance < tolerance or (state.aim == "spent" and is_easier)):
        state = state._replace(aim="check", idle_checks=0)
    return state._replace(limits=(task.effort, task.tolerance))


def step(task: SolverTask, state: SolverState) -> SolverState:
    """Take one round. The round counts its work on a sampler of its own, so `task` is left as it was."""
    sampler = replace(task.sampler, spent=state.spent, last=state.last, passed_on=sizes.passed_on(task, state.sample))
    task = replace(task, sampler=sampler)
    is_last = bool(state.history) and (state.spent > task.budget or len(state.history) >= task.most_rounds)
    try:
        state = _round(task, state, is_last)
    except SimulationError as error:
        state = sizes.retreat(task, state, error, is_last)
    return state._replace(spent=sampler.spent, last=sampler.last)


def _round(task: SolverTask, state: SolverState, is_last: bool) -> SolverState:
    state, local = _tested(task, state)
    prospect = local.prospect(state.curvature, local.gradient.groups)
    value = local.gradient.value
    begun = Round(value.estimate, value.standard_error, prospect.left.estimate, *local.sample[:3])
    state = state._replace(sample=local.sample.after(), history=(*state.history, begun))
    small = max(prospect.noise, sizes.SHARE * state.tolerance(task.tolerance))
    if is_last or state.aim == "check" or (state.aim == "test" and prospect.left.estimate <= 2 * small):
        return checked(task, state, local, prospect.noise, is_last)
    wider = state.aim == "widen"
    policy = task.form.suited(state.policy, local.visits, local.sample.steps, wider=wider, open_loop=task.is_certain)
    if policy is not state.policy:
        state, local = state.with_form(policy), LocalModel.of(task, policy, local.sample)
    return _maximised(task, state, local, small)


def _tested(task: SolverTask, state: SolverState) -> tuple[SolverState, LocalModel]:
    """Apply the acceptance test to the candidate. One that fails was overfitted, so the best is checked instead."""
    local = LocalModel.of(task, state.policy, state.sample)
    if state.policy is state.best.point:
        return state, local
    try:
        others = task.sampler.returns(state.best.point, state.sample, state.sample.common_steps)
    except SimulationError:
        return state._replace(best=Best(state.policy, state.best.gain)), local
    gain, tolerance = paired_gain(local.gradient.returns, others), state.tolerance(task.tolerance)
    state = state._replace(overfit=max(state.claimed - gain.estimate - gain.standard_error, 0) / 2)
    best = state.best.challenged(state.policy, gain, lambda gain: not loses(gain, tolerance))
    if best is not state.best:
        is_noise = state.claimed <= _LEAST_GAIN_OVER_NOISE * state.overfit
        return state._replace(best=best, aim="check" if is_noise else state.aim), local
    return state.with_form(best.point)._replace(aim="check"), LocalModel.of(task, best.point, state.sample)


def _maximised(task: SolverTask, state: SolverState, local: LocalModel, small: float) -> SolverState:
    """Improve the policy on this round's paths. A gain below `small` does not matter, or is only noise."""
    policy, start = state.policy, state.policy.parameters

    def penalised(parameters: np.ndarray, found: GradientSample) -> _SampleObjective:
        pull = local.prior * local.geometry.roughness(parameters)
        return _SampleObjective(parameters, found.returns - parameters @ pull / 2, found.mean - pull)

    def objective(parameters: np.ndarray) -> _SampleObjective | None:
        try:
            moved = policy.with_parameters(parameters)
            return penalised(parameters, task.sampler.gradient(moved, local.sample, local.sample.common_steps))
        except SimulationError:
            return None

    # One trajectory has no noise to be overfitted, and costs next to nothing.
    steps, least = (_STEPS_IN_A_ROUND**2, 0.0) if task.is_certain else (_STEPS_IN_A_ROUND, sizes.SHARE * small)
    here = penalised(start, local.gradient)
    end = maximise(objective, start, here, local.geometry.metric, state.curvature, steps=steps, least=least)
    policy = policy if end.parameters is start else policy.with_parameters(end.parameters)
    aim: Aim = "check" if end.gain <= _LEAST_GAIN_OVER_NOISE * small else "test" if end.settled else "maximise"
    return state._replace(policy=policy, curvature=end.curvature, aim=aim, claimed=end.gain, overfit=0.0)
