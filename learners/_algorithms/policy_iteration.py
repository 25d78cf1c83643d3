"""Fitted policy iteration: Algorithm 2 on large batches, for a critic without a closed form.

    for each episode n:
        run many test policies, and the policy phi itself
        critic: fit J and q0 of the policy phi
        actor: take L steps in phi up q, no further than the tested policies vouch for

In the second half of the run the test policies draw closer, which lessens the critic's bias, and the actor's results
are averaged against noise. A stored batch brings no fresh noise, so neither is done there.
"""

from .._task import Budget, Learner, Proposal, State, Task
from . import actor, sampling

_EPISODES = 12  # six bounded steps to get there, and six to average over
_TESTS = 1024  # a few for each of the polynomial critic's weights
_LATE_SPREAD = 0.5  # it cuts a bias of third order eightfold, and the signal of the curvature only fourfold


def budget(task: Task) -> Budget:
    return sampling.batch_budget(task, has_actor=True, episodes=_EPISODES, tests=_TESTS)


def init(task: Task) -> State:
    return sampling.starting_at(task, task.policy.parameters)


def step(task: Task, state: State) -> State:
    late = 0 if task.budget.rereads else max(0, state.episode + 1 - (task.budget.episodes + 1) // 2)
    batch, state = sampling.next_episode(task, state, _LATE_SPREAD if late else 1.0)

    critic = task.sound(task.approximator(state, batch).fit(batch, state.phi))

    best = actor.improve(task, state, critic, batch)
    visited, neighbourhood, *_ = state.exploration
    if neighbourhood and visited:
        best = neighbourhood.tempered(visited, state.phi, best)
    move = (best - state.phi) / max(1, late)
    rise = actor.rise(task, state, critic, batch, move) if task.is_checked else 0.0
    return state._replace(phi=state.phi + move, origin=state.policy(task), critic=critic, proposal=Proposal(rise))


LEARNER = Learner(budget, init, step, checks_each=True)
