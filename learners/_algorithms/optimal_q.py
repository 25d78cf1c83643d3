"""Optimal q-learning, the paper's Algorithm 1. The policy has no parameters of its own: it is the one that psi makes
optimal.

    for each episode n:
        run M test policies
        move theta and psi along the mean of sum xi G
"""

from .._critics.updates import update
from .._task import Budget, Learner, State, Task
from . import sampling


def budget(task: Task) -> Budget:
    return sampling.online_budget(task, has_actor=False)


def init(task: Task) -> State:
    return sampling.starting_at(task, task.optimal_policy(task.starting_weights["psi"]))


def step(task: Task, state: State) -> State:
    batch, state = sampling.next_episode(task, state)
    tests = batch[: task.budget.tests]

    critic = task.approximator(state, batch)
    critic, memory = update(critic, state.memory, tests, state.phi, state.episode, task.settings.rates)

    return state._replace(phi=task.optimal_policy(task.sound(critic).psi), critic=critic, memory=memory)


LEARNER = Learner(budget, init, step)
