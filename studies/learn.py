"""Learn a model's optimal policy by continuous-time q-learning, and store the episodes that were learnt from. A
model file with no policy gets a free one.

example:
  mfparticles learn --model log-utility --algorithm actor-critic --inner-iterations 1
"""

from dataclasses import dataclass

from learners import ParticleCritic
from learners.internal import Finished, Live, Storing
from mfparticles.internal.episodes import Json
from mfparticles.internal.simulation import Inspector
from studies._commands import shared
from studies._commands.front import study_of
from studies._commands.options import flag, option, whole
from studies._estimators.assessment import assess, left_by_solving
from studies._findings import POLICY, Findings
from studies._learning.choices import Learning, critic_for, described, plan_for, simulator_for, with_a_policy
from studies._learning.figure import plot
from studies._learning.report import carry_out
from studies._solving.portraits import portraits
from studies._workspace import Workspace

__all__ = ["plot", "study"]


@dataclass(frozen=True, kw_only=True)
class _LearnOptions(shared.Resuming, Learning, shared.Simulating, shared.Modelling):
    needs_policy = False
    usual_particles = 1000
    usual_algorithm = "optimal-q where it can be used, else actor-critic"
    steps: int | None = option(
        None,
        "K",
        whole(),
        "intervals of the action grid (default: 30, or 40 without a closed form; more for a long horizon)",
    )
    substeps: int | None = option(
        None, "J", whole(), "integration steps in each (default: 1, or up to 8 of Euler's where no better step serves)"
    )
    paths: int | None = option(None, "M", whole(), "the same as the test policies, since each has one path")
    free: bool = flag("learn a free policy, even if the model comes with a parametric one")
    solve: bool = flag("estimate the optimality gap by `solve` from the learnt policy, which does see the model")


@study_of("learn", _LearnOptions)
def study(options: _LearnOptions, workspace: Workspace) -> Findings:
    """Learn a policy as `learners.learn` does, and assess it on fresh paths: its gain in value, the martingale
    residual, the optimality gap, and the regret where the optimum is known. The report's `policy` is the learnt one.

    >>> report = studies.learn.study("log-utility", simulator="moment", algorithm="least-squares", paths=500)
    >>> report.summary["improved"], report.summary["regret"] < 1e-3, report.policy
    (True, True, ExponentialPolicy(parameters=[...]))
    """
    subject, choices = options.equipped(with_a_policy(*options.subjects(), free=options.free)), options.choices()
    critic = critic_for(subject, choices)
    closed = critic and critic.policy_parameters and not options.inner_iterations
    choices["algorithm"] = choices["algorithm"] or ("optimal-q" if closed else "actor-critic")
    choices["test_policies"] = options.test_policies or options.paths
    simulator = simulator_for(options, subject, choices, options.steps, options.substeps)
    executor = options.executor(workspace)
    plan = plan_for(Live(simulator), subject, choices, options.seed, options.algorithm)
    task = plan.task
    Inspector(simulator).foresee_learning(task.policy)
    # With a critic in closed form no episode depends on how many follow, so a resumed run may ask for more.
    choices["episodes"] = None if task.starting_weights else task.budget.episodes
    settings = described(subject, simulator, task.policy, options.seed) | choices | {"checked": True}
    if isinstance(task.critic, ParticleCritic):  # its sizes follow from the simulator, which a replay does not have
        settings["budget"] = task.budget._asdict()
    store = workspace.store(settings, POLICY)
    store.refuse_fewer(store.MAIN, task.paths_until(task.budget.episodes))
    source = Storing(simulator, executor, store)

    def measured(finished: Finished) -> tuple[Json, list[str]]:
        result = finished.result
        start = task.policy.with_parameters(first) if len(first := result.history["phi"][0]) else task.policy
        summary, lines = assess(finished, start, simulator, executor)
        if options.solve:
            left, said = left_by_solving(task, result.policy, simulator, executor)
            summary, lines = summary | left, [*lines, *said]
        if simulator.particles:
            initial = subject.initial_for_any_size()
            policies = start, result.policy
            summary |= portraits(simulator, policies, simulator.steps, initial, options.seed, options.particles)
        return summary, lines

    stored = plan.replace(source=source)
    findings = carry_out("learn", stored, subject.problem, settings, finish=source.finish, assess=measured)
    return findings._replace(store=store)


if __name__ == "__main__":
    from studies.cli import script

    script("learn")
