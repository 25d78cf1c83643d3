"""Learn from stored episodes, with no simulator.

A file from `learn` repeats that run, to the same parameters. With a learning option that differs from that
run's, or on any other file, the episodes feed the learner off-policy. Files hold no code, so your own model's policy
family comes from --model.

example:
  mfparticles replay data/mean_variance.h5 --algorithm least-squares
"""

import dataclasses
from dataclasses import KW_ONLY, dataclass

import mfparticles as mf
from learners.internal import Recorded, paths_until
from mfparticles.internal.episodes import (
    Json,
    Leg,
    Stored,
)
from mfparticles.internal.simulation import is_made_by
from studies._commands import shared
from studies._commands.front import study_of
from studies._commands.options import option
from studies._findings import Findings
from studies._learning.choices import CHOICES, Learning, plan_for
from studies._learning.report import carry_out, plot
from studies._subjects import ModelChoice, behind
from studies._workspace import Workspace

__all__ = ["plot", "study"]

_SEEN = 1024  # paths. If these all ran one policy, the file was not made to explore


@dataclass(frozen=True)
class _Options(shared.Saving, shared.Threaded, Learning):
    file: shared.File | mf.Episodes | None = option(
        None, "FILE", None, "an episodes.h5, or its folder", in_python="`Episodes`, an episodes.h5, or its folder"
    )
    model: ModelChoice | None = option(
        None,
        "FILE.py",
        None,
        "the model file, if the episodes are not of a built-in model",
        in_python="the `Model` or its file, if the episodes are not of a built-in model",
    )
    policy: mf.Policy | None = option(None, None, None, "the family that made them (default: that of a named model)")
    _: KW_ONLY
    usual_algorithm = "that of the stored run, or least-squares"
    leg: str | None = option(None, "NAME", None, "which leg of a study's file (default: the first)")


@study_of("replay", _Options)
def study(options: _Options, workspace: Workspace) -> Findings:
    """Learn from stored episodes, with no simulator. A file from `learn` repeats that run, unless an option differs.
    Any other episodes feed the learner off-policy.

    >>> explored = studies.simulate.study("log-utility", explore=True, mirrored=True, paths=500, particles=100)
    >>> studies.replay.study(explored.episodes()).summary["regret"] < 0.01
    True
    """
    leg: Leg
    run: Json
    if isinstance(options.file, mf.Episodes):
        leg, run, origin = options.file, {}, "this batch"
    elif options.file is None:
        raise mf.InputError("say what to learn from: Episodes, an episodes.h5, or its folder")
    else:
        stored = workspace.cleanup.enter_context(Stored(options.file))
        leg, run, origin = stored.leg(options.leg), stored.run, str(stored.path)
    if (subject := behind(leg.settings, run, options.model, options.policy)) is None:
        fix = "name its file with --model FILE.py" if workspace.of_command else "give its model and its policy"
        raise mf.InputError(f"{origin} is of your own model {leg.settings['model']!r}: {fix}")
    problem, lines = subject.problem, []
    if subject.is_own and not is_made_by(leg[0:1], problem.model, problem.policy):
        lines.append("warning: the model or the policy that was given is not the one that made these episodes")
    choices, repeats = _choices(options, run)
    if repeats and problem.policy:
        problem = dataclasses.replace(problem, policy=problem.policy.with_parameters(run["policy_parameters"]))
    subject = options.equipped(subject._replace(problem=problem))
    plan = plan_for(Recorded(leg, own=repeats), subject, choices, leg.settings["seed"])
    task, budget = plan.task, plan.task.budget
    if repeats and task.starting_weights:  # such a run does not say how many episodes it had
        episodes = (len(leg) - paths_until(task, 0)) // (budget.tests + budget.own)
        task = task._replace(budget=budget._replace(episodes=episodes))
    if not repeats and (leg[:_SEEN].policy_parameters == leg[:1].policy_parameters).all():
        note = "all these paths ran one policy, so they say little about any other: simulate with --explore"
        task = task._replace(notes=(note,))
    workspace.open()
    settings = {**leg.settings, **choices, "off_policy": not repeats}
    findings = carry_out("replay", plan._replace(task=task), problem, settings)
    return findings._replace(lines=[*lines, *findings.lines])


def _choices(options: _Options, run: Json) -> tuple[Json, bool]:
    """And whether they repeat the stored run."""
    asked = {name: value for name, value in options.choices().items() if value is not None}
    if run.get("command") != "learn":
        return {"algorithm": "least-squares", **asked}, False
    if all(run.get(name) == value for name, value in asked.items()):
        return {name: run.get(name) for name in CHOICES}, True
    return {"algorithm": "least-squares", "critic": run.get("critic"), **asked}, False


if __name__ == "__main__":
    from studies.cli import script

    script("replay")
