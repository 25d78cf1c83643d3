"""The learning algorithms. Each file has one, as a `Learner`: a budget, and `init` and `step` on a `State`."""

from mfparticles import InputError
from mfparticles.internal import checks

from .._critics.critic import Critic
from .._critics.parametric import ParametricCritic
from .._critics.particles.critic import ParticleCritic
from .._settings import Settings
from .._task import Learner
from . import actor_critic, gibbs, least_squares, optimal_q, own, policy_iteration

ALGORITHMS = {
    "optimal-q": optimal_q.LEARNER,
    "actor-critic": actor_critic.LEARNER,
    "least-squares": least_squares.LEARNER,
}


def learner_for(algorithm: str | own.Algorithm, critic: Critic | None, settings: Settings) -> Learner:
    """Return the learner that runs an algorithm. A built-in critic without a closed form has a learner of its own."""
    if isinstance(algorithm, own.Algorithm):
        if isinstance(critic, ParticleCritic):
            raise InputError("the critic on particles takes its own steps: give your algorithm another critic, or none")
        learner = own.learner_of(algorithm)
    else:
        learner = ALGORITHMS[checks.choice("algorithm", algorithm, ALGORITHMS)]
        if learner is optimal_q.LEARNER and not (critic and critic.policy_parameters):
            raise InputError("optimal-q needs a critic that gives the optimal policy in closed form: use actor-critic")
        if not isinstance(critic, ParametricCritic):
            learner = gibbs.LEARNER if isinstance(critic, ParticleCritic) else policy_iteration.LEARNER
    rates = settings.rates
    if rates and not (learner is optimal_q.LEARNER or (learner is actor_critic.LEARNER and rates.phi)):
        raise InputError("rates are for a parametric critic under optimal-q, or actor-critic with a rate for phi")
    return learner
