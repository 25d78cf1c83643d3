"""Measure how far the parameters that q-learning converges to on an action grid are from the true ones, as the grid is
refined (the paper's Proposition 4.1). They are the root of its orthogonality equations. The table shows the Euclidean
error in the q-function's psi, which determines the policy. The summary has theta's error too.

example:
  mfparticles parameter-error --model log-utility --grids 5,10,20 --paths 1000
"""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

import mfparticles as mf
from learners import Result
from learners.internal import Live, Recorded
from mfparticles.internal.episodes import Batches, Json, Paths
from mfparticles.models import Problem
from studies._commands import shared
from studies._commands.front import study_of
from studies._commands.options import one_of, option, several, whole
from studies._estimators.orders import series, table_by_model
from studies._figures import Axes, Panels, convergence, panels, slopes
from studies._findings import Findings, figure
from studies._learning.choices import plan_for
from studies._subjects import SIMULATORS, ModelChoice, Subject
from studies._workspace import Workspace

__all__ = ["plot", "study"]

_SOLVE = {"algorithm": "least-squares"}
_MEANING = """Each entry is the distance from the q-function's true parameters psi to those that learning converges to
when actions are held over that many intervals. The paper's bound has order 1/2, a factor of 0.71 for each doubling."""


@dataclass(frozen=True)
class _ParameterErrorOptions(shared.Resuming, shared.Simulating, shared.Modelling):
    usual_particles = 10_000
    model: ModelChoice | None = shared.model_option(None)
    _: KW_ONLY
    simulator: str = option("moment", "NAME", one_of(SIMULATORS), "particle, or moment for an infinite population")
    grids: Sequence[int] = option((5, 10, 20, 40), "K,K,...", several(whole(2)), "the intervals of each action grid")
    paths: int = option(20_000, "M", whole(), "antithetic paths on each grid, each with its own test policy")


class _Quiet:
    """This view of episodes makes each step's antithetic partner cancel all of the noise in the variance.

    Negating dB leaves the variance's term in dB^2. Both examples' J are affine in the variance, so the partner's
    variance may be replaced by the path's own less twice its shock.
    """

    def __init__(self, episodes: Paths) -> None:
        self._episodes = episodes

    def __len__(self) -> int:
        return len(self._episodes)

    def __getitem__(self, paths: slice) -> mf.Episodes:
        batch = self._episodes[paths]
        antithetic = batch.variance[:, 1:] - 2 * batch.arrays["shock_variance"]
        return mf.Episodes(batch.arrays | {"mirror_variance": antithetic}, batch.settings)


def _errors(problem: Problem, grids: list[int], roots: list[Result]) -> Json:
    """Return the series of |psi^D - psi*|. The grids share their test policies, initial laws and common noise, so their
    errors are correlated. Treating them as independent makes the order's interval wider than it need be."""
    assert problem.truth
    gaps, split = np.array([root.psi - problem.truth.psi for root in roots]), len(roots[0].theta)
    sizes = np.linalg.norm(gaps, axis=1)
    variances = [gap @ root.covariance[split:, split:] @ gap for gap, root in zip(gaps, roots, strict=True)]  # type: ignore[index]
    return series(problem.model.horizon / np.array(grids), sizes, np.diag(variances / sizes**2)) | {
        "theta_error": [root.theta - problem.truth.theta for root in roots],
        "psi_error": gaps,
        "parameter_standard_errors": [root.standard_errors for root in roots],
        "warnings": [root.warnings for root in roots],
    }


def plot(summary: Json, ax: Panels | None = None) -> Axes:
    """Draw the `summary` on `ax` or on new axes, and return them.

    >>> report = studies.parameter_error.study("log-utility", grids=[4, 8], paths=100)
    >>> studies.parameter_error.plot(report.summary).get_xlabel()
    'mesh $|D|$'
    """
    ax = panels(ax, 1, 1, (5.8, 4.2))[0]
    for i, (name, errors) in enumerate(summary["models"].items()):
        convergence(ax, errors, name, f"C{i}", "os"[i % 2])
    slopes(ax, errors, {"½": 0.5, "1": 1.0})
    ax.set(xlabel="mesh $|D|$", ylabel=r"$|\psi^D - \psi^*|$", title="the root of the orthogonality equations")
    ax.legend()
    return ax


@study_of("parameter-error", _ParameterErrorOptions)
def study(options: _ParameterErrorOptions, workspace: Workspace) -> Findings:
    """Measure |psi^D - psi*|, the distance from the root of the orthogonality equations on a grid D to the true
    parameters, and the order at which it vanishes with the mesh. The model's true psi must be known.

    >>> report = studies.parameter_error.study("log-utility", grids=[5, 10], paths=1000)
    >>> coarse, fine = report.summary["models"]["log-utility"]["estimate"]
    >>> fine < coarse
    True
    """
    grids, executor = sorted(set(options.grids)), options.executor(workspace)
    examples = {subject.problem.model.name: subject for subject in options.subjects()}
    if unknown := [name for name, subject in examples.items() if not (subject.problem.forms and subject.problem.truth)]:
        known = " or ".join(shared.EXAMPLES)
        raise mf.InputError(f"the true theta and psi of {unknown[0]} are not known: choose {known}")
    settings: Json = {"grids": grids, "models": {}}

    def batches(subject: Subject, steps: int) -> Batches:
        simulator = options.simulator_for(subject.problem.model, steps)
        settings["models"][simulator.model.name] = subject.describe(simulator, subject.problem.policy, options.seed)
        request = plan_for(Live(simulator), subject, _SOLVE, options.seed).explorer()

        def simulate(paths: range) -> mf.Episodes:
            how = {"record": mf.Record(shocks=True), "common_steps": math.lcm(*grids), "executor": executor}
            return request(paths).run(simulator, paths, **how)

        return Batches(options.paths, simulate, steps)

    legs = {f"{name}_{n}": batches(subject, n) for name, subject in examples.items() for n in grids}
    store, results = workspace.store(settings), {}
    store.fill(legs, options.threads, executor)
    with store.read() as stored:
        for name, subject in examples.items():
            sources = (Recorded(_Quiet(stored.leg(f"{name}_{n}"))) for n in grids)
            roots = [plan_for(source, subject, _SOLVE, options.seed).run(progress=True).result for source in sources]
            results[name] = _errors(subject.problem, grids, roots)
    lines = table_by_model("intervals", grids, results, _MEANING)
    summary = {"models": results, "paths": options.paths, "settings": settings}
    return Findings(summary, lines, {"parameter_error": figure(plot, summary)}, store)


if __name__ == "__main__":
    from studies.cli import script

    script("parameter-error")
