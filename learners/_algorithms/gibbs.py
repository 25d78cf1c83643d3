"""Policy iteration with a critic on particles.

    for each episode n:
        run small populations whose particles act around the policy
        critic: fit dJ/dmu and dq0/dh of the policy, on the latest episodes
        actor: take the Gibbs step, or the nearest one that the policy can

The fit is off-policy, so earlier episodes serve too, and the noise falls as the run goes on.
"""

import contextlib
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from mfparticles import Episodes, InputError, Policy
from mfparticles.internal import limits
from mfparticles.internal.episodes import Paths, join, slabs
from mfparticles.internal.policies import responses

from .._critics.particles import exploration
from .._critics.particles.critic import ParticleCritic
from .._critics.particles.fit import Fitted, Map
from .._critics.particles.gap import OptimalityGap, is_confirmed, optimality_gap
from .._critics.particles.gibbs import AdvantageSample, ExpectedGain, points_of
from .._critics.particles.populations import Populations, by_entry
from .._critics.particles.step import best_parameters, geometry_of, gradient_of
from .._critics.particles.support import Support, leaves_the_states
from .._task import Budget, Learner, Proposal, Runaway, State, Task
from . import sampling

_EPISODES = 12  # a run takes up to twice as many, if they fit into the memory and the policy still moves
_WORK = 36  # the default of `Budget.work`. A policy that settles at once takes ten episodes to reach it
_KEPT = 2 / 3  # the window holds at most this share of the episodes so far. Each fit costs in proportion
# An earlier episode is kept if its policy's actions are within this share of the exploration. Under a policy that is
# further off, the law goes where this one's does not.
_NEAR = 0.35
_COMPARED = 16  # that distance is measured on so many paths
# The share of a step that is taken if no simulator can check it. A whole one overshoots from a poor start.
_UNCHECKED = 0.5
_MOST_BYTES = 2**29  # no more of a stored batch is read
_NO_STEP = "held-out paths confirm no step from the starting policy, so that is the result: store more paths"
_LEAVES = (
    "the policy leaves the {} that the episodes hold, so it may be far from the best, and nothing has checked its "
    "value: explore again from it, with `simulate --explore --policy`"
)


Window = tuple[tuple[Policy, Episodes], ...]


class _GibbsMemory(NamedTuple):
    window: Window = ()  # the episodes that the critic is fitted to, each with the policy around which it explored
    work: int = 0  # the sum of the windows' lengths so far


def budget(task: Task) -> Budget:
    critic, settings, source = task.critic, task.settings, task.source
    assert isinstance(critic, ParticleCritic)
    if not source.particles:
        raise InputError("a critic on particles needs the particle simulator: use that, or the polynomial critic")
    if not source.has_transitions:
        raise InputError(
            "a critic on particles needs episodes with Record(snapshots=True, transitions=True): "
            "make them by `simulate --explore --critic particle`, or choose another critic"
        )
    if settings.box is not None or settings.scaling:
        raise InputError("a critic on particles explores actions, not parameters: leave out the box and the scaling")
    if source.off_policy:
        return Budget(settings.episodes or _EPISODES, source.off_policy, own=0, rereads=True)
    particles, paths, capacity = critic._sizes(source, _EPISODES, settings.mirrored)
    paths = settings.test_policies or paths
    episodes = settings.episodes or max(_EPISODES, min(2 * _EPISODES, capacity // paths))
    return Budget(episodes, paths, own=0, particles=particles, work=None if settings.episodes else _WORK)


def init(task: Task) -> State:
    """Start exploring by the policy's units of action. If those are not known, only its variance explores."""
    widths = responses.response_type(task.policy).known_units(task.policy, math.prod(task.source.spec.action))
    return State(task.policy.parameters, memory=_GibbsMemory()).exploring(widths=widths)


@contextlib.contextmanager
def _threads() -> Iterator[Map]:
    with ThreadPoolExecutor(limits.available_threads(), initializer=lambda: np.seterr(all="ignore")) as pool:
        yield pool.map


def _window(task: Task, state: State, policy: Policy, batch: Paths) -> Window:
    """Return the latest episodes, as far back as their policies are near this one."""
    if task.budget.rereads:
        return state.memory.window or ((policy, batch[max(0, len(batch) - slabs(batch, _MOST_BYTES)[0].stop) :]),)
    window = [(policy, batch[:])]
    if state.episode == 2 and isinstance(state.critic, Fitted) and not state.critic.explored.all():
        return tuple(window)  # The first episode had only the policy's own spread, and some component has none.
    inputs = responses.PolicyInputs(window[0][1])
    visited = inputs.sample(slice(_COMPARED), slice(_COMPARED // 4))
    taken = by_entry(inputs.episodes.actions[:_COMPARED, :, : _COMPARED // 4].swapaxes(0, 1), 3)

    def means(of: Policy) -> np.ndarray:
        points = inputs.response(of).at(visited.times, visited.inputs)
        return points.own_law().mean.reshape(taken.shape)

    def size(moves: np.ndarray) -> np.ndarray:
        return np.asarray(np.sqrt(np.mean(moves**2, axis=(2, 3)) @ visited.weights))

    now = means(policy)
    for earlier in state.memory.window[::-1][: math.ceil(_KEPT * state.episode) - 1]:
        if not (size(means(earlier[0]) - now) <= _NEAR * size(taken - now)).all():
            break
        window.insert(0, earlier)
    return tuple(window)


def step(task: Task, state: State) -> State:
    policy = state.policy(task)
    batch, state = sampling.next_episode(task, state)
    before = state.memory.window[-1][0] if state.memory.window else policy
    window = _window(task, state, policy, batch)
    inputs = responses.PolicyInputs(join([episodes for _, episodes in window]))

    with _threads() as mapper:
        critic = Fitted(Populations(inputs.episodes), inputs.response(policy), mapper)
    sample = AdvantageSample.of(critic, critic.found)
    if not all(np.isfinite(each).all() for each in sample.advantage):
        raise Runaway("the critic's q-function", "is not finite")
    work = state.memory.work + len(window)
    is_spent = task.budget.work is not None and work >= task.budget.work
    state = state._replace(critic=critic, memory=_GibbsMemory(window, work), is_stopped=is_spent)

    points = points_of(critic.response, sample)
    objective = ExpectedGain(sample, points.own_law(), critic.scales, critic.temperature)
    policy, earlier = critic.response.adapted(sample.visited, before)
    if policy is not critic.response.policy:
        points = points_of(inputs.response(policy), sample)
    if not task.is_checked:
        return _unchecked_step(task, state, critic, objective, points)
    geometry = geometry_of(objective, points)
    best = best_parameters(objective, points, geometry)

    rise = float(gradient_of(objective, points, objective.old) @ (best - policy.parameters))
    rise = max(rise, objective(points.law(points.at(best).outputs(best)))[0])
    state = state.exploring(widths=exploration.next_widths(critic, objective, state.exploration.widths))
    return state._replace(phi=best, origin=policy, proposal=Proposal(rise, earlier, geometry.unidentified))


def _unchecked_step(
    task: Task, state: State, critic: Fitted, objective: ExpectedGain, points: responses.Points
) -> State:
    """Take a step that no simulator can check, and so stays among the stored actions.

    On one stored batch, the run stops at the first step that held-out paths do not confirm.
    """
    policy = points.response.policy
    support = Support.of(critic, objective.sample)
    bounds = points.truncation(objective.old)
    is_pressed = support.is_pressed(objective.sample, np.clip(objective.wanted(), bounds.low, bounds.high))
    with _threads() as mapper:
        is_stopped = task.budget.rereads and not is_confirmed(objective, points, critic, mapper)
    if not is_stopped:
        objective = objective.confined(*support.limits())
        geometry = geometry_of(objective, points)
        phi = policy.parameters + _UNCHECKED * (best_parameters(objective, points, geometry) - policy.parameters)
        state = state._replace(phi=phi, origin=policy, proposal=Proposal(unidentified=geometry.unidentified))
    elif state.episode == 1:
        return state._replace(is_stopped=True).noting(_NO_STEP)
    state = state._replace(is_stopped=is_stopped or state.is_stopped)
    if state.is_done(task.budget) and (is_pressed or leaves_the_states(critic)):
        return state.noting(_LEAVES.format("actions" if is_pressed else "states"))
    return state


def gap(task: Task, state: State) -> OptimalityGap | None:
    if not isinstance(state.critic, Fitted):
        return None
    with _threads() as mapper, np.errstate(all="ignore"):
        return optimality_gap(state.critic, state.critic.response.inputs.response(state.policy(task)), mapper)


LEARNER = Learner(budget, init, step, checks_each=True, gap=gap)
