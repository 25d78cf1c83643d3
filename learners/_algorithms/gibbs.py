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

import numpy as np

from mfparticles import Episodes, FreePolicy, InputError, Policy
from mfparticles.internal import limits, policies
from mfparticles.internal.episodes import Paths, join, slabs

from .._critics.critic import Critic
from .._critics.particles import exploration
from .._critics.particles.critic import ParticleCritic
from .._critics.particles.fit import Fitted, Map
from .._critics.particles.gibbs import AdvantageSample, ExpectedGain, points_of
from .._critics.particles.left import Left, is_confirmed, left_to_gain
from .._critics.particles.populations import Populations, by_entry
from .._critics.particles.response import Points, PolicyInputs, Response
from .._critics.particles.step import StepGeometry, best_parameters, gradient_of
from .._critics.particles.support import Support, leaves_the_states
from .._data.sources import Source
from .._settings import Settings
from .._task import Algorithm, Budget, Runaway, State, Task
from . import sampling

_EPISODES = 12  # and up to twice as many, if there is room for them and the policy is still on the move
_WORK = 36  # a policy that settles at once takes ten episodes to reach it
_KEPT = 2 / 3  # of the episodes so far, at most. Each fit costs in proportion
_NEAR = 0.35  # of the exploration. Under a policy that is further off, the law goes where this one's does not
_COMPARED = 16  # paths, on which that is measured
_UNCHECKED = 0.5  # of a step, where no simulator can check it. A full one overshoots from a poor start
_MOST_BYTES = 2**29  # that are read of a stored batch
_NO_STEP = "held-out paths confirm no step from the starting policy, so that is the result: store more paths"
_LEAVES = (
    "the policy leaves the {} that the episodes hold, so it may be far from the best, and nothing has checked its "
    "value: explore again from it, with `simulate --explore --policy`"
)


def budget(critic: Critic, settings: Settings, source: Source) -> Budget:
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
    particles, paths, room = critic._sizes(source, _EPISODES, settings.mirrored)
    paths = settings.test_policies or paths
    episodes = settings.episodes or max(_EPISODES, min(2 * _EPISODES, room // paths))
    return Budget(episodes, paths, own=0, particles=particles, work=None if settings.episodes else _WORK)


def init(task: Task) -> State:
    """A free policy first explores by its unit of action, and a family by its own spread."""
    policy = task.policy
    if isinstance(policy, FreePolicy):
        return State(policy.parameters, widths=np.array(policies.layout_of(policy).link.unit))
    return State(policy.parameters, widths=np.zeros(math.prod(task.source.action)))


@contextlib.contextmanager
def _threads() -> Iterator[Map]:
    with ThreadPoolExecutor(limits.available_threads(), initializer=lambda: np.seterr(all="ignore")) as pool:
        yield pool.map


def _window(task: Task, state: State, policy: Policy, batch: Paths) -> tuple[tuple[Policy, Episodes], ...]:
    """The latest episodes, as far back as their policies are near this one."""
    if task.budget.rereads:
        return state.window or ((policy, batch[max(0, len(batch) - slabs(batch, _MOST_BYTES)[0].stop) :]),)
    window = [(policy, batch[:])]
    if state.episode == 2 and state.fitted and not state.fitted.explored.all():
        return tuple(window)  # The first episode had only the policy's own spread, and some component has none.
    inputs = PolicyInputs(window[0][1])
    cloud = inputs.cloud(slice(_COMPARED), slice(_COMPARED // 4))
    taken = by_entry(inputs.episodes.actions[:_COMPARED, :, : _COMPARED // 4].swapaxes(0, 1), 3)

    def means(of: Policy) -> np.ndarray:
        points = Response(of, inputs).at(cloud.times, cloud.inputs)
        return points.law(points.outputs(of.parameters)).mean.reshape(taken.shape)

    def size(moves: np.ndarray) -> np.ndarray:
        return np.asarray(np.sqrt(np.mean(moves**2, axis=(2, 3)) @ cloud.weights))

    now = means(policy)
    for earlier in state.window[::-1][: math.ceil(_KEPT * state.episode) - 1]:
        if not (size(means(earlier[0]) - now) <= _NEAR * size(taken - now)).all():
            break
        window.insert(0, earlier)
    return tuple(window)


def step(task: Task, state: State) -> State:
    policy, (batch, state) = state.policy(task), sampling.next_episode(task, state)
    before = state.window[-1][0] if state.window else policy
    state = state._replace(window=_window(task, state, policy, batch), earlier=before.parameters)
    inputs = PolicyInputs(episodes := join([each for _, each in state.window]))

    with _threads() as spread:
        critic = Fitted(Populations(episodes), response := Response(policy, inputs), spread)
    sample = AdvantageSample.of(critic, critic.found)
    if not all(np.isfinite(each).all() for each in sample.advantage):
        raise Runaway("the critic's q-function", "is not finite")
    state = state._replace(fitted=critic, work=state.work + len(state.window))

    points = points_of(response, sample)
    objective = ExpectedGain(sample, points.law(points.outputs(state.phi)), critic.scales, critic.temperature)
    if isinstance(policy, FreePolicy):
        horizon, discount = (episodes.settings[name] for name in ("horizon", "discount"))
        policy = policies.placed(policy, sample.cloud, inputs.read, horizon, discount)
        assert isinstance(before, FreePolicy)
        state = state._replace(earlier=policies.weights_like(before, policy, sample.cloud, inputs.read))
        points = points if policy is response.policy else points_of(Response(policy, inputs), sample)
    if not task.is_judged:
        return _unchecked_step(task, state, objective, points)
    geometry = StepGeometry.of(objective, points)
    best = best_parameters(objective, points, geometry)

    rise = float(gradient_of(objective, points, objective.old) @ (best - policy.parameters))
    rise = max(rise, objective(points.law(points.at(best).outputs(best)))[0])
    widths = exploration.next_widths(critic, objective, state.widths)
    return state._replace(phi=best, origin=policy, widths=widths, rise=rise, unidentified=geometry.unidentified)


def _unchecked_step(task: Task, state: State, objective: ExpectedGain, points: Points) -> State:
    """With no simulator to check it, a step stays among the stored actions. On one stored batch, the run stops at the
    first step that held-out paths do not confirm."""
    assert state.fitted
    critic, policy = state.fitted, points.response.policy
    support = Support.of(critic, objective.sample)
    bounds = points.truncation(objective.old)
    is_pressed = support.is_pressed(objective.sample, np.clip(objective.wanted(), bounds.low, bounds.high))
    with _threads() as spread:
        is_stopped = task.budget.rereads and not is_confirmed(objective, points, critic, spread)
    if not is_stopped:
        objective = objective.confined(*support.limits())
        geometry = StepGeometry.of(objective, points)
        phi = policy.parameters + _UNCHECKED * (best_parameters(objective, points, geometry) - policy.parameters)
        state = state._replace(phi=phi, origin=policy, unidentified=geometry.unidentified)
    elif state.episode == 1:
        return state._replace(is_stopped=True).noting(_NO_STEP)
    state = state._replace(is_stopped=is_stopped)
    if state.is_done(task.budget) and (is_pressed or leaves_the_states(critic)):
        return state.noting(_LEAVES.format("actions" if is_pressed else "states"))
    return state


def left(task: Task, state: State) -> Left | None:
    if not state.fitted:
        return None
    with _threads() as spread, np.errstate(all="ignore"):
        return left_to_gain(state.fitted, Response(state.policy(task), state.fitted.response.inputs), spread)


ALGORITHM = Algorithm(budget, init, step, checks_each=True, left=left)
