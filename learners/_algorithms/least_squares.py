"""The root of the orthogonality equations, for a critic in closed form.

run many test policies
solve sum xi G = 0 for theta and psi, with standard errors
take the policy that psi makes optimal; if that is not in closed form, let the actor find it
"""

import math

from .._task import Budget, Learner, State, Task
from . import actor, sampling

_TESTS = 10_000  # on the paper's examples the Monte Carlo error is then below the grid's


def _is_closed(task: Task) -> bool:
    return bool(task.critic and task.critic.policy_parameters)


def budget(task: Task) -> Budget:
    return sampling.batch_budget(task, has_actor=not _is_closed(task), episodes=1, tests=_TESTS)


def init(task: Task) -> State:
    phi = task.optimal_policy(task.starting_weights["psi"]) if _is_closed(task) else task.policy.parameters
    return sampling.starting_at(task, phi)


def step(task: Task, state: State) -> State:
    batch, state = sampling.next_episode(task, state)

    critic = task.sound(task.approximator(state, batch).fit(batch, state.phi))

    if _is_closed(task):
        phi = task.optimal_policy(critic.psi)
    else:  # a closed form holds far from the tested policies too, and there may be no further episode
        phi = actor.improve(task, state, critic, batch, rho=task.settings.rho, reach=math.inf)
    return state._replace(phi=phi, critic=critic)


LEARNER = Learner(budget, init, step)
