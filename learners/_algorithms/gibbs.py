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
from mfparticles.internal import policies
from mfparticles.internal.episodes import Paths, join, slabs
from mfparticles.internal.machine import available_threads

from .. import _sampling as sampling
from .._critic import Critic
from .._particles import exploration
from .._particles.critic import ParticleCritic
from .._particles.fit import Fitted, Map
from .._particles.gibbs import Objective, Sample, points_of
from .._particles.left import Left, left_to_gain
from .._particles.metric import best_parameters, metric_of
from .._particles.populations import Populations, by_entry
from .._particles.response import Inputs, Response
from .._settings import Settings
from .._sources import Source
from .._task import Algorithm, Budget, Runaway, State, Task

_EPISODES = 12  # and up to twice as many, if there is room for them and the policy is still on the move
_WORK = 36  # a policy that settles at once takes ten episodes to reach it
_KEPT = 2 / 3  # of the episodes so far, at most. Each fit costs in proportion
_NEAR = 0.35  # of the exploration. Under a policy that is further off, the law goes where this one's does not
_COMPARED = 16  # paths, on which that is measured
_UNCHECKED = 0.5  # of a step, where no simulator can check it. A full one overshoots from a poor start
_MOST_BYTES = 2**29  # that are read of a stored batch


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
    """A family first explores by its own spread. A free policy may have none, and gives no units but 1."""
    return State(
        task.policy.parameters, widths=np.full(math.prod(task.source.action), isinstance(task.policy, FreePolicy) * 1.0)
    )


@contextlib.contextmanager
def _threads() -> Iterator[Map]:
    with ThreadPoolExecutor(available_threads(), initializer=lambda: np.seterr(all="ignore")) as pool:
        yield pool.map


def _window(task: Task, state: State, policy: Policy, batch: Paths) -> tuple[tuple[Policy, Episodes], ...]:
    """The latest episodes, as far back as their policies are near this one."""
    if task.budget.rereads:
        return state.window or ((policy, batch[max(0, len(batch) - slabs(batch, _MOST_BYTES)[0].stop) :]),)
    window = [(policy, batch[:])]
    inputs = Inputs(window[0][1])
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
    state, earlier = state._replace(window=_window(task, state, policy, batch)), before.parameters
    inputs = Inputs(episodes := join([each for _, each in state.window]))

    with _threads() as spread:
        critic = Fitted(Populations(episodes), response := Response(policy, inputs), spread, myopic=state.myopic)
    sample = Sample.of(critic, critic.found)
    if not all(np.isfinite(each).all() for each in sample.advantage):
        raise Runaway("the critic's q-function", "is not finite")

    points = points_of(response, sample)
    objective = Objective(sample, points.law(points.outputs(state.phi)), critic.scales, critic.temperature)
    if isinstance(policy, FreePolicy):
        horizon, discount = (episodes.settings[name] for name in ("horizon", "discount"))
        policy = policies.placed(policy, sample.cloud, inputs.read, horizon, discount)
        assert isinstance(before, FreePolicy)
        earlier = policies.weights_like(before, policy, sample.cloud, inputs.read)
        points = points if policy is response.policy else points_of(Response(policy, inputs), sample)
    metric = metric_of(objective, points, critic.scales)
    best = best_parameters(objective, points, metric)

    law = points.law(points.at(best).outputs(best))
    widths = exploration.next_widths(critic, objective, law.mean, state.widths)
    phi = policy.parameters + (best - policy.parameters) * (_UNCHECKED if task.budget.rereads else 1.0)
    state = state._replace(
        fitted=critic, widths=widths, expected=objective(law)[0], work=state.work + len(state.window)
    )
    return state._replace(phi=phi, origin=policy, earlier=earlier, unidentified=metric.unidentified)


def left(task: Task, state: State) -> Left | None:
    if not state.fitted:
        return None
    with _threads() as spread, np.errstate(all="ignore"):
        return left_to_gain(state.fitted.found, Response(state.policy(task), state.fitted.response.inputs), spread)


ALGORITHM = Algorithm(budget, init, step, checks_each=True, left=left)
