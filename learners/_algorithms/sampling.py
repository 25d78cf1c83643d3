"""Plan and fetch an episode's paths: the test policies' first, and then the current policy's."""

import functools

import numpy as np

from mfparticles import SimulationError
from mfparticles.internal.episodes import Paths
from mfparticles.internal.policies import Exploring

from .._critics.particles import exploration
from .._data.sources import Request, Source, observe
from .._exploration import Neighbourhood, dial_draws, fixed_test_policies, initial_laws
from .._settings import Settings
from .._task import Budget, State, Task, follows

_ONLINE_EPISODES, _ONLINE_TESTS = 2000, 20  # as in the paper's first experiment
_MOST_OWN = 64  # paths. On the usual grid their laws are about as many as the actor climbs on
_MOST_VISITED = 256  # stored paths that stand in for the current policy's; the actor uses fewer still
_RETREATS = 4  # halvings of the spread. A model that still blows up does so under the policy itself


def online_budget(settings: Settings, source: Source, *, has_actor: bool) -> Budget:
    """Many small episodes. A stored batch is gone through once."""
    tests, episodes = settings.test_policies or _ONLINE_TESTS, settings.episodes or _ONLINE_EPISODES
    if stored := source.off_policy:
        tests = min(tests, stored)
        return Budget(min(episodes, stored // tests), tests, own=0)
    return Budget(episodes, tests, own=int(has_actor or follows(settings, source)))


def batch_budget(settings: Settings, source: Source, *, has_actor: bool, episodes: int, tests: int) -> Budget:
    """A few large episodes, by default of these sizes. A stored batch serves whole for each."""
    tests, episodes = settings.test_policies or tests, settings.episodes or episodes
    if source.off_policy:
        return Budget(episodes, source.off_policy, own=0, rereads=True)
    own = max(2, min(_MOST_OWN, tests // 8))
    return Budget(episodes, tests, own if has_actor or follows(settings, source) else 0)


def paths_until(task: Task, episode: int) -> int:
    """How many paths a run has consumed when this episode is done."""
    return task.budget.own * task.follows + episode * (task.budget.tests + task.budget.own)


def request(task: Task, state: State, paths: range, tests: int) -> Request:
    """The first `tests` paths run test policies, and the rest the current policy."""
    if state.widths.size:
        return exploring(task, state, paths)
    settings, parameters = task.settings, np.tile(state.phi, (len(paths), 1))
    if tests and state.neighbourhood and state.visited:
        around = state.neighbourhood
        parameters[:tests] = around.test_policies(state.visited, state.phi, task.seed, paths[:tests], state.spread)
    elif tests:
        parameters[:tests] = fixed_test_policies(settings, state.phi, state.episode, task.seed, paths[:tests])
    initial = initial_laws(settings, task.initial, task.source, task.seed, paths, len(paths) - tests)
    return Request(task.policy, parameters, initial, task.seed, settings.mirrored, task.record)


def exploring(task: Task, state: State, paths: range, *, widely: bool = False) -> Request:
    """Every particle acts around the policy. `widely` is for a batch that must serve policies far from this one: its
    shifts last as long as the horizon, and its initial laws are scattered."""
    settings, source, policy, components = task.settings, task.source, state.policy(task), len(state.widths)
    step = source.horizon if widely else source.horizon / source.steps
    parameters = exploration.parameters(
        policy, state.spread * state.widths, dial_draws(task.seed, paths, components), step
    )
    scattered = widely or settings.initial_laws
    initial = initial_laws(settings, task.initial, source, task.seed, paths) if scattered else task.initial
    how = task.seed, settings.mirrored, task.record, task.budget.particles
    return Request(Exploring(policy, components), parameters, initial, *how)


def _fetch(task: Task, state: State, paths: range, tests: int) -> Paths:
    return observe(task.source, paths, functools.partial(request, task, state, paths, tests))


def starting_at(task: Task, phi: np.ndarray) -> State:
    """Where test policies follow the policy, see first where the starting one goes."""
    if not task.follows:
        return State(phi)
    visited = _fetch(task, State(phi), range(task.budget.own), 0)[:]
    return State(phi, visited=visited, neighbourhood=Neighbourhood(visited, task.policy))


def next_episode(task: Task, state: State, spread: float = 1.0) -> tuple[Paths, State]:
    """Its paths, and the state that has seen them. `spread` narrows test policies that follow the policy."""
    _, tests, own, rereads, *_ = task.budget
    first = 0 if rereads else paths_until(task, state.episode)
    state, tried = state._replace(episode=state.episode + 1, spread=spread), spread
    while True:
        try:
            batch = _fetch(task, state._replace(spread=tried), range(first, first + tests + own), tests)
        except SimulationError as error:
            if not task.follows or tried <= 0.5**_RETREATS:
                raise
            tried /= 2
            note = f"episode {state.episode} was run again with half the exploration, after: {error}"
            state = state.noting(note)
        else:
            return batch, state._replace(visited=batch[tests:] if own else batch[: min(len(batch), _MOST_VISITED)])
