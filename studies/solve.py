"""Find a model's best policy by gradients through the particles. A model file with no policy gets a free one.

example:
  mfparticles solve --model examples/sznajd.py --free
"""

from dataclasses import KW_ONLY, dataclass

import numpy as np

import mfparticles as mf
from mfparticles.internal.episodes import Json
from mfparticles.internal.policies import TOLERANCE, stored_form
from studies._commands import shared
from studies._commands.front import study_of
from studies._commands.options import flag, number, option, whole
from studies._figures import Panels
from studies._findings import POLICY, Findings, figure
from studies._solving.figure import draw
from studies._solving.portraits import portraits
from studies._subjects import Subject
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
    policy_parameters: shared.Numbers | None = shared.parameters_option(
        "the parameters to start from (default: its own)"
    )


@dataclass(frozen=True, kw_only=True)
class _SolveOptions(shared.Resuming, shared.Simulating, _Starting):
    usual_particles = 1
    particles: int | None = option(None, "N", whole(), "hold the population at this size (default: it is chosen)")
    steps: int | None = option(
        None, "K", whole(), "hold the action grid at this many intervals (default: it is chosen)"
    )
    substeps: int = option(1, "J", whole(), "integration steps in each interval")
    paths: int | None = option(
        None, "M", whole(2), "fresh paths on which the result is judged (default: they are chosen)"
    )
    free: bool = flag("use a free policy, even if the model comes with a family")
    tolerance: float = option(TOLERANCE, "SHARE", number, "what may be left, as a share of the gain over no control")
    effort: float = option(1.0, "X", number, "the most work, in units of about half a minute on two cores")

    def start_for(self, subject: Subject) -> mf.Policy:
        if self.free and (self.policy or self.policy_parameters):
            raise mf.InputError("--free starts from a = 0: leave it out, or leave out the policy and its parameters")
        given = self.policy_for(subject.problem) if self.policy or self.policy_parameters else subject.problem.policy
        return subject.free_policy() if given is None or self.free else given


@study_of("solve", _SolveOptions)
def study(options: _SolveOptions, workspace: Workspace) -> Findings:
    """Find the best policy as `mfparticles.solve` does. It reports the value on fresh paths, the shares of the
    grid and of the particles in its error, and what is left to gain. The report's `policy` is the result.

    >>> model = mf.Model(drift=lambda t, x, mu, a, p: a, reward=lambda t, x, mu, a, p: -(a**2) - x**2)
    >>> report = studies.solve.study(model, None, mf.Normal(0, 1), tolerance=0.01)
    >>> report.summary["converged"], report.policy
    (True, <FreePolicy: a spline in x, ...>)
    """
    (subject,) = options.subjects()
    model, initial = subject.problem.model, subject.initial_for_any_size()
    simulator, start = options.simulator_for(model, 1, options.substeps), options.start_for(subject)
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
    lines = [f"{model.name}: {found.policy!r}", "", *repr(found).splitlines()]
    if not found.converged and workspace.on_disk:
        lines.append(f"To go on from here: --resume --effort {2 * options.effort:g}")
    if not isinstance(start, mf.FreePolicy):
        lines.append("It is the best within the model's own family. With --free, the feedback can take any form.")
    files = {POLICY: stored_form(found.policy, model.name)}
    return Findings(summary, lines, {"solve": figure(plot, summary)}, policy=found.policy, files=files)


def plot(summary: Json, axes: Panels | None = None) -> np.ndarray:
    """Draw the `summary` on three `axes`, or on new ones, and return them.

    >>> report = studies.solve.study("mean-variance", simulator="moment", effort=0.01)
    >>> [ax.get_xlabel() for ax in studies.solve.plot(report.summary)]
    ['round', 'x', 'time']
    """
    return draw(summary, axes)


if __name__ == "__main__":
    from studies.cli import script

    script("solve")
