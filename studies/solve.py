"""Find a model's best policy by gradient ascent through the particle simulation. A model file with no policy gets a
free one, whose feedback can take any form.

example:
  mfparticles solve --model examples/sznajd.py --free
"""

from dataclasses import KW_ONLY, dataclass

import mfparticles as mf
from mfparticles.internal.episodes import Json
from mfparticles.internal.policies import TOLERANCE, stored_form
from studies._commands import shared
from studies._commands.front import study_of
from studies._commands.options import flag, number, option, whole
from studies._findings import POLICY, Findings, explanation, figure
from studies._solving.figure import plot
from studies._solving.portraits import portraits
from studies._subjects import Subject, bounds_line, is_parametric
from studies._workspace import Workspace

__all__ = ["plot", "study"]

_CHECKPOINT = "checkpoint.npz"


@dataclass(frozen=True)
class _Starting(shared.Acting):
    needs_policy = False
    policy: mf.Policy | shared.File | None = option(
        None,
        "FILE",
        None,
        "start from the policy.json that `solve` or `learn` wrote",
        in_python="the policy to start from, or a policy.json (default: the model's own, or else a free one)",
    )
    _: KW_ONLY
    policy_parameters: shared.Numbers | None = shared.parameters_option("start from these parameters of the policy")


@dataclass(frozen=True, kw_only=True)
class _SolveOptions(shared.Resuming, shared.Simulating, _Starting):
    usual_particles = 1
    particles: int | None = option(None, "N", whole(), "fix the population at this size (default: automatic)")
    steps: int | None = option(None, "K", whole(), "fix the action grid at this many intervals (default: automatic)")
    substeps: int = option(1, "J", whole(), "integration steps in each interval")
    paths: int | None = option(None, "M", whole(2), "fresh paths on which the result is valued (default: automatic)")
    free: bool = flag("use a free policy, even if the model comes with a parametric one")
    tolerance: float = option(TOLERANCE, "SHARE", number, "the optimality gap to reach, over the gain from control")
    effort: float = option(1.0, "X", number, "the budget of work, in units of about half a minute on two cores")

    def start_for(self, subject: Subject) -> mf.Policy:
        if self.free and (self.policy or self.policy_parameters):
            raise mf.InputError("--free starts from a = 0: leave it out, or leave out the policy and its parameters")
        given = self.policy_for(subject.problem) if self.policy or self.policy_parameters else subject.problem.policy
        return subject.free_policy() if given is None or self.free else given


@study_of("solve", _SolveOptions)
def study(options: _SolveOptions, workspace: Workspace) -> Findings:
    """Find the best policy as `mfparticles.solve` does. The report has its value on fresh paths, the time-step and
    finite-population errors of that value, and the optimality gap. The report's `policy` is the result.

    >>> model = mf.Model(drift=lambda t, x, mu, a, p: a, reward=lambda t, x, mu, a, p: -(a**2) - x**2)
    >>> report = studies.solve.study(model, None, mf.Normal(0, 1), tolerance=0.01)
    >>> report.summary["converged"], report.policy
    (True, <FreePolicy: a spline in x, ...>)
    """
    (subject,) = options.subjects()
    model, initial = subject.problem.model, subject.initial_for_any_size()
    simulator = options.simulator_for(model, 1, options.substeps)
    start = options.start_for(subject)
    executor = options.executor(workspace)
    chosen = {name: getattr(options, name) for name in ("seed", "steps", "particles", "paths", "tolerance", "effort")}
    checkpoint = workspace.checkpoint(_CHECKPOINT, POLICY)
    found = mf.solve(simulator, start, initial, checkpoint=checkpoint, executor=executor, **chosen)
    simulator.scheme = found.scheme
    settings = subject.describe(simulator, None, options.seed) | chosen | {"policy": repr(found.policy)}
    summary: Json = {"value": found.value.estimate, "standard_error": found.value.standard_error}
    for name in ("gain", "grid_error", "particle_error", "left"):
        summary[name] = vars(estimate) if (estimate := getattr(found, name)) else None
    summary |= {name: getattr(found, name) for name in ("converged", "advice", "steps", "particles", "history")}
    summary |= portraits(simulator, (start, found.policy), found.steps, initial, options.seed, options.particles)
    summary["settings"] = settings
    lines = [f"{model.name}: {found.policy!r}", bounds_line(found.policy), "", *repr(found).splitlines()]
    corrected = found.value.estimate + found.grid_error.estimate + found.particle_error.estimate
    lines += explanation(
        f"With the estimated errors above added, this policy's value is about {corrected:.4g}.",
        "The optimality gap is what a better policy nearby could add to that. Each ± is one standard error.",
    )
    if not found.converged and workspace.on_disk:
        lines.append(f"To go on from here: --resume --effort {2 * options.effort:g}")
    if is_parametric(start):
        lines.append("Only this policy's parameters were optimised. With --free, the feedback can take any form.")
    files = {POLICY: stored_form(found.policy, model.name)}
    return Findings(summary, lines, {"solve": figure(plot, summary)}, policy=found.policy, files=files)


if __name__ == "__main__":
    from studies.cli import script

    script("solve")
