"""The function `learn`, and the plan of a run: its checked choices, before anything is simulated."""

from collections.abc import Callable
from typing import NamedTuple

from mfparticles import Episodes, InputError, Policy, Record, Simulator
from mfparticles.internal import checks
from mfparticles.internal.episodes import Json
from mfparticles.internal.policies import responses
from mfparticles.internal.simulation import Initial, Inspector

from ._algorithms import learner_for, sampling
from ._algorithms.own import Algorithm
from ._critics.critic import Critic, CriticOfLaws
from ._critics.parametric import stated_by
from ._critics.particles.critic import ParticleCritic
from ._critics.particles.fit import LATEST
from ._critics.polynomial import PolynomialCritic
from ._data.sources import Live, Recorded, Request, Source, observe
from ._loop import Finished, run
from ._result import Result
from ._settings import Settings
from ._task import Budget, Learner, Task

_FEWEST_PARTICLES = 8  # for the critic on particles to be the default. With fewer, a population shows too few contrasts


class Plan(NamedTuple):
    """A run that has been checked, and has simulated nothing yet."""

    learner: Learner
    task: Task

    @classmethod
    def of(
        cls,
        source: Source,
        policy: Policy,
        initial: Initial | None,
        critic: Critic | None,
        algorithm: str | Algorithm,
        settings: Settings,
        seed: int,
    ) -> "Plan":
        if not isinstance(policy, Policy) or not len(policy.parameters):
            raise InputError("there is nothing to learn: give a policy with at least one parameter")
        if not isinstance(critic, Critic | None):
            raise InputError(
                f"critic must be an instance of a subclass of learners.Critic, such as ParticleCritic(), "
                f"not {critic!r:.60}"
            )
        if not isinstance(algorithm, str | Algorithm):
            raise InputError(f"algorithm must be a name or an instance of learners.Algorithm, not {algorithm!r:.60}")
        has_test_policies = len(responses.response_type(policy).named(policy.parameters)) > 0
        if critic and not isinstance(critic, CriticOfLaws | ParticleCritic):
            critic = stated_by(critic)
        elif not critic and isinstance(algorithm, str):
            is_on_particles = _suits_particles(source, settings) or not has_test_policies
            critic = ParticleCritic() if is_on_particles else PolynomialCritic()
        if not (has_test_policies or isinstance(critic, ParticleCritic)):
            raise InputError("only the critic on particles improves a free policy: use that, or a parametric policy")
        learner = learner_for(algorithm, critic, settings)
        record = getattr(algorithm, "record", None)
        if record is not None and (critic or not isinstance(record, Record)):
            raise InputError("an algorithm's record must be a Record, and cannot go with a critic, which has its own")
        record = critic._record(source.spec, bool(source.particles)) if critic else record or Record()
        task = Task(source, policy, initial, critic, settings, checks.count("seed", seed, 0), record)
        return cls(learner, task._replace(budget=learner.budget(task)))

    def run(self, progress: bool = False) -> Finished:
        return run(self.learner, self.task, progress)

    def replace(self, **changes: object) -> "Plan":
        """Return the plan with these fields of its task changed."""
        return Plan(self.learner, self.task._replace(**changes))  # type: ignore[arg-type]

    def repeating(self, stored: Json, paths: int) -> "Plan":
        """Return the plan at the size of a run that has these `stored` settings, and consumed so many `paths`."""
        task, budget = self.task, self.task.budget
        if isinstance(task.critic, ParticleCritic) and "budget" in stored:
            budget = Budget(**stored["budget"])
        elif task.starting_weights:  # such a run does not say how many episodes it had
            budget = budget._replace(episodes=(paths - task.paths_until(0)) // (budget.tests + budget.own))
        # Releases without acceptance tests had no control variates either.
        return self.replace(budget=budget, control_variates=bool(stored.get("checked")))

    def explorer(self) -> Callable[[range], Request]:
        """Return a function that says how the first episode would simulate any paths, each with its own exploration."""
        task = self.task
        state = self.learner.init(task)._replace(episode=1)
        widths = state.exploration.widths
        if not widths.size:
            return lambda paths: sampling.request(task, state, paths, len(paths))
        if not widths.any():
            pilot = observe(task.source, range(1), lambda: sampling.request(task, state, range(1), 0))[:]
            widths = responses.PolicyInputs(pilot).response(task.policy).units(LATEST)
        return lambda paths: sampling.exploring(task, state.exploring(widths=widths), paths, widely=True)


def _suits_particles(source: Source, settings: Settings) -> bool:
    chooses_tests = settings.box is not None or settings.scaling
    return source.has_transitions and not chooses_tests and (source.particles or 0) >= _FEWEST_PARTICLES


def learn(
    source: Simulator | Episodes,
    policy: Policy,
    initial: Initial | None = None,
    *,
    critic: Critic | None = None,
    algorithm: str | Algorithm = "actor-critic",
    settings: Settings | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Result:
    """Learn a policy's best parameters by continuous-time q-learning. The critic's J and q0 are moved until

        G = J(t', mu') - J(t, mu) + (r - discount J(t, mu) - q0(t, mu, h)) dt

    is orthogonal to all that is known at time t, under every test policy h. The policy maximises
    q0 + temperature * entropy. With a simulator its value is checked as it goes, and the result is never a policy that
    was seen to lose to the start.

    source: either simulator, or stored episodes to learn from off-policy.
    policy: a parametric policy at the parameters to start from, or a `FreePolicy`.
    initial: the initial law, for a simulator.
    critic: the default is a `ParticleCritic`; but a `PolynomialCritic` on moments, on episodes without transitions,
        and with test policies of your own. For a critic of your own, see `Critic`.
    algorithm: "optimal-q", "actor-critic", "least-squares", or an `Algorithm` of your own, which has no default critic.
    settings: how to explore and step. The defaults need no tuning.
    seed: it fixes the simulations and the test policies.
    progress: show a bar, on a terminal or in a notebook.

    With dX = a dt, the reward -a^2 / 2 and the terminal reward X, the best mean action is 1:

    >>> model = mf.Model(
    ...     drift=lambda t, x, mu, a, p: a, reward=lambda t, x, mu, a, p: -a * a / 2, terminal_reward=lambda x, mu, p: x
    ... )
    >>> policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: phi[0], variance=lambda t, x, mu, phi: 1, parameters=[0])
    >>> settings = learners.Settings(episodes=4, test_policies=64)
    >>> result = learners.learn(mf.ParticleSimulator(model, 500, 5), policy, mf.Normal(0, 1), settings=settings)
    >>> result.policy.parameters.round(1).tolist()
    [1.0]
    """
    if not isinstance(source, Simulator | Episodes):
        raise InputError(f"source must be a simulator or Episodes, not {source!r:.40}")
    episodes = Live(source) if isinstance(source, Simulator) else Recorded(source)
    plan = Plan.of(episodes, policy, initial, critic, algorithm, settings or Settings(), seed)
    if isinstance(source, Simulator):
        Inspector(source).foresee_learning(policy)
    return plan.run(progress).result
