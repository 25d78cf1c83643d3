"""Actor-critic q-learning, the paper's Algorithm 2. With L = 1 it is variant A, and otherwise variant B.

for each episode n:
    run M test policies, and the policy phi itself
    critic: move theta and psi along the mean of sum xi G
    actor: take L - 1 steps in phi up q, and one up w_o q - w_c q^2 / 2
"""

from .._critics.critic import Critic
from .._critics.updates import update
from .._data.sources import Source
from .._settings import Settings
from .._task import Algorithm, Budget, State, Task
from . import actor, sampling


def budget(critic: Critic, settings: Settings, source: Source) -> Budget:
    return sampling.online_budget(settings, source, has_actor=True)


def init(task: Task) -> State:
    return sampling.starting_at(task, task.policy.parameters)


def step(task: Task, state: State) -> State:
    batch, state = sampling.next_episode(task, state)
    tests = batch[: task.budget.tests]

    critic = state.critic or task.start_critic(batch)
    critic, memory = update(critic, state.memory, tests, state.phi, state.episode, task.settings.rates)

    phi = actor.climb(task, state, task.sound(critic), batch, rho=task.settings.rho)
    return state._replace(phi=phi, critic=critic, memory=memory)


ALGORITHM = Algorithm(budget, init, step)
