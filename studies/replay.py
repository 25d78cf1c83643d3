"""Learn from stored episodes, with no simulator.

A file from `learn` repeats that run, to the same parameters. With a learning option that differs from that
run's, or on any other file, the episodes feed the learner off-policy. Files hold no code, so your own parametric policy
comes from --model. A free policy needs none.

example:
  mfparticles replay data/mean_variance.h5 --algorithm least-squares
"""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import numpy as np

import mfparticles as mf
from learners import ParticleCritic, Settings
from learners.internal import Recorded, Storing
from mfparticles import models
from mfparticles.internal.episodes import Json, Paths, Stored
from mfparticles.internal.policies import StoredPolicy
from mfparticles.internal.simulation import is_made_by
from studies._commands import shared
from studies._commands.front import study_of
from studies._commands.options import option
from studies._findings import Findings
from studies._learning.choices import CHOICES, FREE, Learning, plan_for, with_a_policy
from studies._learning.figure import plot
from studies._learning.report import carry_out
from studies._subjects import ModelChoice, Subject, behind
from studies._workspace import Workspace

__all__ = ["plot", "study"]

_ROUNDING = 1e-4  # relative to the parameters' norm: how far another processor may move the result
_SEEN = 1024  # paths. If these all ran one policy, the file was not made to explore


@dataclass(frozen=True)
class _ReplayOptions(shared.Saving, shared.Threaded, Learning):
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
    policy: mf.Policy | None = option(None, None, None, "the policy that made them (default: that of a named model)")
    _: KW_ONLY
    usual_algorithm = "that of the stored run, or least-squares"
    leg: str | None = option(None, "NAME", None, "which leg of a study's file (default: the first)")


@study_of("replay", _ReplayOptions)
def study(options: _ReplayOptions, workspace: Workspace) -> Findings:
    """Learn from stored episodes, with no simulator. A file from `learn` repeats that run, unless an option differs.
    Any other episodes feed the learner off-policy.

    >>> explored = studies.simulate.study("log-utility", explore=True, mirrored=True, paths=500, particles=100)
    >>> studies.replay.study(explored.episodes()).summary["regret"] < 0.01
    True
    """
    leg: Paths
    run: Json
    checks = None
    earlier = None
    finished = True
    if isinstance(options.file, mf.Episodes):
        leg, run, origin = options.file, {}, "this batch"
    elif options.file is None:
        raise mf.InputError("say what to learn from: Episodes, an episodes.h5, or its folder")
    else:
        stored = workspace.cleanup.enter_context(Stored(options.file))
        leg, run, origin = stored.leg(options.leg), stored.run, str(stored.path)
        checks = stored.legs.get(Storing.CHECKS)
        earlier = _stored_result(stored.path)
        finished = stored.finished
    made = leg[0:1].settings
    if (subject := _subject(options, made, run, origin)) is None:
        fix = "name its file with --model FILE.py" if workspace.of_command else "give its model and its policy"
        raise mf.InputError(f"{origin} is of your own model {made['model']!r}: {fix}")
    choices, repeats = _choices(options, run)
    source = Recorded(
        leg, own=repeats, can_check=repeats and bool(run.get("checked")), checks=checks, finished=finished
    )
    problem = (with_a_policy(subject) if source.has_transitions else subject).problem
    lines = []
    is_given = subject.is_own and (options.model or FREE not in run)
    if is_given and not is_made_by(leg[0:1], problem.model, problem.policy):
        lines.append("warning: the model or the policy that was given is not the one that made these episodes")
    if repeats and problem.policy and FREE not in run:
        problem = dataclasses.replace(problem, policy=problem.policy.with_parameters(run["policy_parameters"]))
    subject = options.equipped(subject._replace(problem=problem))
    plan = plan_for(source, subject, choices, made["seed"], options.algorithm)
    if repeats:
        plan = plan.repeating(run, len(leg))
    elif not isinstance(plan.task.critic, ParticleCritic) and not np.ptp(leg[:_SEEN].policy_parameters, axis=0).any():
        note = "all these paths ran one policy, so they say little about any other: simulate with --explore"
        plan = plan.replace(notes=(note,))
    workspace.open()
    findings = carry_out("replay", plan, problem, {**made, **choices, "off_policy": not repeats})
    if repeats and earlier and findings.policy and not _agree(earlier.parameters, findings.policy.parameters):
        warning = f"the result differs from that of the stored run, which is in {earlier.file}"
        findings.summary["warnings"] = (*findings.summary["warnings"], warning)
        findings = findings._replace(lines=[*findings.lines, f"warning: {warning}"])
    return findings._replace(lines=[*lines, *findings.lines])


def _agree(stored: np.ndarray, phi: np.ndarray) -> bool:
    return stored.shape == phi.shape and bool(np.linalg.norm(stored - phi) <= _ROUNDING * np.linalg.norm(phi))


def _stored_result(episodes: Path) -> StoredPolicy | None:
    """The policy.json beside the episodes, if there is one that can be read."""
    try:
        return StoredPolicy.read(episodes.parent)
    except mf.InputError:
        return None


def _subject(options: _ReplayOptions, made: Json, run: Json, origin: str) -> Subject | None:
    """Return the problem behind the episodes. Those that end early under a discount have a shorter horizon than it."""
    horizon = run.get("parameters", {}).get("horizon", made["horizon"])
    subject = behind(made | {"horizon": horizon}, run, options.model, options.policy)
    if FREE not in run or options.policy:
        return subject
    policy = StoredPolicy.of(run[FREE], Path(origin)).whole
    if subject is None:
        return Subject(models.Problem(mf.Model(name=made["model"]), policy, None))
    critic = subject.critic if isinstance(subject.critic, ParticleCritic) else None
    problem = models.Problem(subject.problem.model, policy, subject.problem.initial)
    return Subject(problem, critic, subject.settings if subject.is_own else Settings())


def _choices(options: _ReplayOptions, run: Json) -> tuple[Json, bool]:
    """Return the learning options, and whether they repeat the stored run."""
    asked = {name: value for name, value in options.choices().items() if value is not None}
    if run.get("command") != "learn":
        return {"algorithm": "least-squares", **asked}, False
    if all(run.get(name) == value for name, value in asked.items()):
        return {name: run.get(name) for name in CHOICES}, True
    return {"algorithm": "least-squares", "critic": run.get("critic"), **asked}, False


if __name__ == "__main__":
    from studies.cli import script

    script("replay")
