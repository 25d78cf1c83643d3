"""The root of the orthogonality equations, for a critic in closed form.

run many test policies
solve sum xi G = 0 for theta and psi, with standard errors
take the policy that psi makes optimal; if that is not in closed form, let the actor find it
"""

import math

from .._critics.critic import Critic
from .._data.sources import Source
from .._settings import Settings
from .._task import Algorithm, Budget, State, Task
from . import actor, sampling

_TESTS = 10_000  # on the paper's examples the Monte Carlo error is then below the grid's


def budget(critic: Critic, settings: Settings, source: Source) -> Budget:
    return sampling.batch_budget(settings, source, has_actor=not critic.policy_parameters, episodes=1, tests=_TESTS)


def init(task: Task) -> State:
    closed = task.critic.policy_parameters
    phi = task.optimal_policy(task.starting_weights["psi"]) if closed else task.policy.parameters
    return sampling.starting_at(task, phi)


def step(task: Task, state: State) -> State:
    batch, state = sampling.next_episode(task, state)

    critic = task.sound((state.critic or task.start_critic(batch)).fit(batch, state.phi))

    if task.critic.policy_parameters:
        phi = task.optimal_policy(critic.psi)
    else:  # a closed form holds far from the tested policies too, and there may be no further episode
        phi = actor.climb(task, state, critic, batch, rho=task.settings.rho, reach=math.inf)
    return state._replace(phi=phi, critic=critic)


ALGORITHM = Algorithm(budget, init, step)
