"""The door through which `studies` use what is not public. It is outside the promise to users.

Its services: plan a run on any source and carry it out; ask which paths a learner would want; question a critic.
"""

from collections.abc import Callable

import numpy as np

from mfparticles import Episodes, Policy

from . import _paper as paper
from ._algorithms import ALGORITHMS
from ._algorithms.sampling import exploring, paths_until, request
from ._critics.critic import Critic
from ._critics.graph_critic import CriticValues
from ._critics.neural import NeuralCritic
from ._critics.parametric import ParametricCritic
from ._critics.particles.critic import ParticleCritic
from ._critics.particles.exploration import unit_of
from ._critics.particles.response import PolicyInputs, Response
from ._critics.polynomial import PolynomialCritic
from ._critics.states import RowLayout
from ._data.digest import digest_of, matches
from ._data.sources import Evaluation, Live, Recorded, Request, Source, StoredReturn, Unchecked, observe, stored_returns
from ._loop import Plan, plan, run
from ._task import Budget, State, Task

__all__ = [
    "ALGORITHMS", "CRITICS", "Live", "Plan", "Recorded", "Request", "Source", "State", "Task", "CriticValues",
    "explorer", "initial_value", "paper", "paths_until", "plan", "residuals", "run", "values_along",
    "Budget", "Evaluation", "StoredReturn", "Unchecked", "digest_of", "matches", "stored_returns",
]  # fmt: skip

CRITICS: dict[str, Callable[[], Critic]] = {
    "particle": ParticleCritic,
    "polynomial": PolynomialCritic,
    "neural": NeuralCritic,
}


def explorer(planned: Plan) -> Callable[[range], Request]:
    """From any paths to how the run's first episode would simulate them, each under its own test policy."""
    algorithm, task = planned
    state = algorithm.init(task)._replace(episode=1)
    if state.widths.size:
        if not state.widths.any():
            pilot = observe(task.source, range(1), lambda: request(task, state, range(1), 0))[:]
            state = state._replace(widths=unit_of(Response(task.policy, PolicyInputs(pilot))))
        return lambda paths: exploring(task, state, paths, widely=True)
    return lambda paths: request(task, state, paths, len(paths))


def initial_value(task: Task, state: State) -> float | None:
    """The critic's J at the initial law, if the run has paths of its own that start there."""
    if state.fitted and not task.budget.rereads:
        return state.fitted.initial_value()
    if not (state.critic and state.visited and task.budget.own):
        return None
    states = state.critic.layout.states(state.visited)
    return float(state.critic.value(states.take(states.times == 0)).mean())


def residuals(task: Task, state: State, source: Source, paths: range) -> np.ndarray:
    """The sum of exp(-discount t) G along each of some further paths, under test policies like the last ones."""
    batch, critic = observe(source, paths, lambda: request(task, state, paths, len(paths)))[:], state.critic
    if state.fitted:
        return state.fitted.residuals(state.fitted.found.like(batch))
    assert critic
    transitions = critic.layout.transitions(batch)
    differences = critic.discounts(transitions.states) * critic.differences(transitions)
    return np.asarray(differences.reshape(len(paths), -1).sum(axis=1))


def values_along(critic: ParametricCritic, policy: Policy, sample: Episodes) -> Callable[[Episodes], CriticValues]:
    """From episodes like `sample`, on any grid, to the critic's values by (entry, path, time), at its own weights."""
    approximator = critic._start(sample, policy)

    def along(episodes: Episodes) -> CriticValues:
        layout = RowLayout(episodes, policy, use_samples=False)
        found = approximator.values(layout.states(episodes, with_end=True))
        return CriticValues(*(values.reshape(-1, len(episodes), len(layout.times)) for values in found))

    return along
