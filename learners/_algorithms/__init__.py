"""The learning algorithms. Each file has one, as `init` and `step` on a `State`."""

from mfparticles import InputError
from mfparticles.internal import checks

from .._critics.critic import Critic
from .._critics.parametric import ParametricCritic
from .._critics.particles.critic import ParticleCritic
from .._settings import Settings
from .._task import Algorithm
from . import actor_critic, gibbs, least_squares, optimal_q, policy_iteration

ALGORITHMS = {
    "optimal-q": optimal_q.ALGORITHM,
    "actor-critic": actor_critic.ALGORITHM,
    "least-squares": least_squares.ALGORITHM,
}


def algorithm_for(name: str, critic: Critic, settings: Settings) -> Algorithm:
    algorithm = ALGORITHMS[checks.choice("algorithm", name, ALGORITHMS)]
    if algorithm is optimal_q.ALGORITHM and not critic.policy_parameters:
        raise InputError("optimal-q needs a critic that gives the optimal policy in closed form: use actor-critic")
    if isinstance(critic, ParticleCritic):
        algorithm = gibbs.ALGORITHM
    elif not isinstance(critic, ParametricCritic):
        algorithm = policy_iteration.ALGORITHM
    rates = settings.rates
    if rates and not (algorithm is optimal_q.ALGORITHM or (algorithm is actor_critic.ALGORITHM and rates.phi)):
        raise InputError("rates are for a parametric critic under optimal-q, or actor-critic with a rate for phi")
    return algorithm
