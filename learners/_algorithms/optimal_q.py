"""Optimal q-learning, the paper's Algorithm 1. The policy has no parameters of its own: it is the one that psi makes
optimal.

    for each episode n:
        run M test policies
        move theta and psi along the mean of sum xi G
"""

from .. import _sampling as sampling
from .._critic import Critic
from .._settings import Settings
from .._sources import Source
from .._task import Algorithm, Budget, State, Task
from .._updates import update


def budget(critic: Critic, settings: Settings, source: Source) -> Budget:
    return sampling.online_budget(settings, source, has_actor=False)


def init(task: Task) -> State:
    return sampling.starting_at(task, task.optimal_policy(task.starting_weights["psi"]))


def step(task: Task, state: State) -> State:
    batch, state = sampling.next_episode(task, state)
    tests = batch[: task.budget.tests]

    critic = state.critic or task.start_critic(batch)
    critic, memory = update(critic, state.memory, tests, state.phi, state.episode, task.settings.rates)

    return state._replace(phi=task.optimal_policy(task.sound(critic).psi), critic=critic, memory=memory)


ALGORITHM = Algorithm(budget, init, step)
