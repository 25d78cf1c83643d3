"""Plan and fetch an episode's paths: the test policies' first, and then the current policy's."""

import functools

import numpy as np

from mfparticles import SimulationError
from mfparticles.internal.episodes import Paths
from mfparticles.internal.policies import Exploring

from .._critics.particles import exploration
from .._data.sources import Request, observe
from .._exploration import Neighbourhood, fixed_test_policies, initial_laws, policy_draws
from .._task import Budget, Exploration, State, Task

_ONLINE_EPISODES, _ONLINE_TESTS = 2000, 20  # as in the paper's first experiment
_MOST_OWN = 64  # paths of the current policy. On the usual grid they hold about as many laws as the actor uses
_MOST_VISITED = 256  # stored paths that stand in for the current policy's; the actor uses fewer still
_RETREATS = 4  # the most halvings of the spread. A model that still blows up does so under the policy itself


def online_budget(task: Task, *, has_actor: bool) -> Budget:
    """Return a budget of many small episodes. A stored batch is gone through once."""
    tests = task.settings.test_policies or _ONLINE_TESTS
    episodes = task.settings.episodes or _ONLINE_EPISODES
    if stored := task.source.off_policy:
        tests = min(tests, stored)
        return Budget(min(episodes, stored // tests), tests, own=0)
    return Budget(episodes, tests, own=int(has_actor or task.follows))


def batch_budget(task: Task, *, has_actor: bool, episodes: int, tests: int) -> Budget:
    """Return a budget of a few large episodes, by default of these sizes. A stored batch serves whole for each."""
    tests = task.settings.test_policies or tests
    episodes = task.settings.episodes or episodes
    if stored := task.source.off_policy:
        return Budget(episodes, stored, own=0, rereads=True)
    own = max(2, min(_MOST_OWN, tests // 8))
    return Budget(episodes, tests, own if has_actor or task.follows else 0)


def request(task: Task, state: State, paths: range, tests: int) -> Request:
    """Say how to simulate these paths. The first `tests` run test policies, and the rest the current policy."""
    visited, neighbourhood, spread, widths = state.exploration
    if widths.size:
        return exploring(task, state, paths)
    parameters = np.tile(state.phi, (len(paths), 1))
    if tests and neighbourhood and visited:
        parameters[:tests] = neighbourhood.test_policies(visited, state.phi, task.seed, paths[:tests], spread)
    elif tests:
        parameters[:tests] = fixed_test_policies(task.settings, state.phi, state.episode, task.seed, paths[:tests])
    kept = len(paths) - tests if task.critic else len(paths)  # Only a critic needs to see other initial laws.
    initial = initial_laws(task.settings, task.initial, task.source.spec, task.seed, paths, kept)
    return Request(task.policy, parameters, initial, task.seed, task.settings.mirrored, task.record)


def exploring(task: Task, state: State, paths: range, *, widely: bool = False) -> Request:
    """Say how to simulate paths on which every particle acts around the policy.

    widely: the batch must serve policies far from this one. So its shifts last as long as the horizon, and its
        initial laws are scattered.
    """
    settings, spec, policy = task.settings, task.source.spec, state.policy(task)
    widths = state.exploration.spread * state.exploration.widths
    step = spec.horizon if widely else spec.horizon / task.source.steps
    uniforms = policy_draws(task.seed, paths, len(widths) * len(exploration.RANGES)).reshape(
        len(paths), len(widths), -1
    )
    parameters = exploration.parameters(policy, widths, uniforms, step)
    is_scattered = widely or settings.initial_laws
    initial = initial_laws(settings, task.initial, spec, task.seed, paths) if is_scattered else task.initial
    wider = Exploring(policy, len(widths))
    return Request(wider, parameters, initial, task.seed, settings.mirrored, task.record, task.budget.particles)


def _fetch(task: Task, state: State, paths: range, tests: int) -> Paths:
    return observe(task.source, paths, functools.partial(request, task, state, paths, tests))


def starting_at(task: Task, phi: np.ndarray) -> State:
    """Return the first state. If test policies follow the policy, run the starting one to see where it goes."""
    if not task.follows:
        return State(phi)
    visited = _fetch(task, State(phi), range(task.budget.own), 0)[:]
    return State(phi, exploration=Exploration(visited, Neighbourhood(visited, task.policy)))


def next_episode(task: Task, state: State, spread: float = 1.0) -> tuple[Paths, State]:
    """Return the next episode's paths, and the state that has seen them. `spread` narrows the exploration."""
    tests, own = task.budget.tests, task.budget.own
    first = 0 if task.budget.rereads else task.paths_until(state.episode)
    state = state._replace(episode=state.episode + 1).exploring(spread=spread)
    while True:
        try:
            batch = _fetch(task, state.exploring(spread=spread), range(first, first + tests + own), tests)
        except SimulationError as error:
            if not task.follows or spread <= 0.5**_RETREATS:
                raise
            spread /= 2
            note = f"episode {state.episode} was run again with half the exploration, after: {error}"
            state = state.noting(note)
        else:
            return batch, state.exploring(visited=batch[tests:] if own else batch[: min(len(batch), _MOST_VISITED)])
