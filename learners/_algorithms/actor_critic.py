"""Actor-critic q-learning, the paper's Algorithm 2. With L = 1 it is variant A, and otherwise variant B.

for each episode n:
    run M test policies, and the policy phi itself
    critic: move theta and psi along the mean of sum xi G
    actor: take L - 1 steps in phi up q, and one up w_o q - w_c q^2 / 2
"""

from .._critics.updates import update
from .._task import Budget, Learner, State, Task
from . import actor, sampling


def budget(task: Task) -> Budget:
    return sampling.online_budget(task, has_actor=True)


def init(task: Task) -> State:
    return sampling.starting_at(task, task.policy.parameters)


def step(task: Task, state: State) -> State:
    batch, state = sampling.next_episode(task, state)
    tests = batch[: task.budget.tests]

    critic = task.approximator(state, batch)
    critic, memory = update(critic, state.memory, tests, state.phi, state.episode, task.settings.rates)

    phi = actor.improve(task, state, task.sound(critic), batch, rho=task.settings.rho)
    return state._replace(phi=phi, critic=critic, memory=memory)


LEARNER = Learner(budget, init, step)
