"""Learn a model's optimal policy by continuous-time q-learning, and store the episodes that were learnt from.

example:
  mfparticles learn --model log-utility --algorithm actor-critic --inner-iterations 1
"""

from collections.abc import Callable
from dataclasses import dataclass

import mfparticles as mf
from learners.internal import Live, Recorded, Request, paths_until
from mfparticles.internal.episodes import (
    MAIN,
    Appender,
    Paths,
    Store,
    refuse_fewer,
)
from mfparticles.internal.machine import Executor
from studies._commands import shared
from studies._commands.front import study_of
from studies._commands.options import option, whole
from studies._estimators.assessment import assess
from studies._findings import POLICY, Findings
from studies._learning.choices import Learning, critic_for, plan_for, usual_grid
from studies._learning.report import carry_out, plot
from studies._workspace import Workspace

__all__ = ["plot", "study"]


@dataclass(frozen=True, kw_only=True)
class _Options(shared.Resuming, Learning, shared.Simulating, shared.Modelling):
    usual_particles = 1000
    usual_algorithm = "optimal-q where it can be used, else actor-critic"
    steps: int | None = option(
        None, "K", whole(), "intervals of the action grid (default 30, and 40 without a closed form)"
    )
    substeps: int | None = option(
        None, "J", whole(), "integration steps in each (default 1, and 8 without a closed form)"
    )
    paths: int | None = option(None, "M", whole(), "the same as the test policies, since each has one path")


@study_of("learn", _Options)
def study(options: _Options, workspace: Workspace) -> Findings:
    """Learn a policy as `learners.learn` does, and assess it on fresh paths: its gain in value, the martingale
    residual, and the regret where the optimum is known. The report's `policy` is the learnt one.

    >>> report = studies.learn.study("log-utility", simulator="moment", algorithm="least-squares", paths=500)
    >>> report.summary["improved"], report.summary["regret"] < 1e-3, report.policy
    (True, True, ExponentialPolicy(parameters=[...]))
    """
    subject, choices = options.equipped(*options.subjects()), options.choices()
    closed = critic_for(subject, choices).policy_parameters and not options.inner_iterations
    choices["algorithm"] = options.algorithm or ("optimal-q" if closed else "actor-critic")
    choices["test_policies"] = options.test_policies or options.paths
    steps, substeps = usual_grid(subject, choices, options.simulator)
    simulator = options.simulator_for(subject.problem.model, options.steps or steps, options.substeps or substeps)
    executor = options.executor(workspace)
    plan = plan_for(Live(simulator), subject, choices, options.seed)
    task = plan.task
    # With a critic in closed form no episode depends on how many follow, so a resumed run may ask for more.
    choices["episodes"] = None if task.starting_weights else task.budget.episodes
    settings = subject.describe(simulator, task.policy, options.seed) | choices
    store = workspace.store(settings, POLICY)
    refuse_fewer(store, MAIN, paths_until(task, task.budget.episodes))
    source = _Storing(simulator, executor, store)
    findings = carry_out(
        "learn",
        plan._replace(task=task._replace(source=source)),
        subject.problem,
        settings,
        finish=source.appender.finish,
        assess=lambda start, state: assess(task, start, state, simulator, executor),
    )
    return findings._replace(store=store)


class _Storing(Live):
    """Gives back what an earlier run committed, and then simulates and commits. Learning from the stored episodes
    rebuilds the learner's state, so none of that has to be stored."""

    def __init__(self, simulator: mf.Simulator, executor: Executor | None, store: Store) -> None:
        super().__init__(simulator, executor)
        self.appender = Appender(store, MAIN)
        earlier = store.earlier_paths(MAIN)
        self._earlier = Recorded(earlier, own=True) if earlier else None
        self._stored = len(earlier or ())

    def fetch(self, paths: range, request: Callable[[], Request]) -> Paths:
        if self._earlier and paths.stop <= self._stored:
            return self._earlier.fetch(paths, request)
        episodes = super().fetch(paths, request)[:]
        self.appender.append(episodes)
        return episodes


if __name__ == "__main__":
    from studies.cli import script

    script("learn")
