"""Compare q-learning with a direct search over the policy's parameters, which needs no critic and no theory.

The search is Nelder and Mead's. It maximises the value over fixed paths, which is a smooth function. Both results are
then valued on the same fresh paths, and the paths that each method simulated are counted.

example:
  mfparticles direct-search --model examples/double_well.py
"""

from dataclasses import KW_ONLY, dataclass

import numpy as np

import mfparticles as mf
from learners.internal import Live, Task
from mfparticles.internal import workers
from mfparticles.internal.display import literal, progress_bar
from mfparticles.internal.episodes import Json
from studies._commands import shared
from studies._commands.front import study_of
from studies._commands.options import option, whole
from studies._estimators.assessment import fresh_paths, fresh_returns
from studies._figures import Axes, Panels, numbers, panels
from studies._findings import Findings, explanation, figure, table
from studies._learning.choices import plan_for, simulator_for
from studies._subjects import ModelChoice
from studies._workspace import Workspace

__all__ = ["plot", "study"]

_POINTS = 12  # on each curve of the figure; each point costs a run on fresh paths


@dataclass(frozen=True)
class _DirectSearchOptions(shared.Saving, shared.Simulating, shared.Modelling):
    usual_particles = 1000
    model: ModelChoice | None = shared.model_option("systemic-risk")
    _: KW_ONLY
    steps: int | None = option(None, "K", whole(), "intervals of the action grid (default: as for `learn`)")
    substeps: int | None = option(None, "J", whole(), "integration steps in each (default: as for `learn`)")
    paths: int = option(256, "M", whole(), "paths for each evaluation of the search")
    evaluations: int = option(1000, "N", whole(), "the most evaluations that the search may make")
    episodes: int | None = option(None, "N", whole(), "the learner's episodes (default: as for `learn`)")


def _search(
    simulator: mf.Simulator, task: Task, options: _DirectSearchOptions, executor: workers.Executor | None
) -> list[np.ndarray]:
    """Return the best parameters so far, after each evaluation. A policy that blows up counts as the worst."""
    from scipy.optimize import minimize

    tried: list[tuple[float, np.ndarray]] = []

    def cost(phi: np.ndarray) -> float:
        try:
            policy = task.policy.with_parameters(phi)
            episodes = simulator.run(policy, task.initial, options.paths, options.seed, executor=executor)
            found = -episodes.value().estimate
        except mf.SimulationError:
            found = np.inf
        tried.append(tried[-1] if tried and tried[-1][0] <= found else (found, phi.copy()))
        advance(1)
        return found

    start = task.policy.parameters
    simplex = np.vstack([start, start + 0.5 * np.diag(np.maximum(1, np.abs(start)))])
    limits = {"maxfev": options.evaluations, "xatol": 1e-2, "fatol": 1e-5, "initial_simplex": simplex, "adaptive": True}
    with progress_bar(options.evaluations, "searching") as advance:
        minimize(cost, start, method="Nelder-Mead", options=limits)
    return [phi for _, phi in tried]


def plot(summary: Json, ax: Panels | None = None) -> Axes:
    """Draw the `summary` on `ax` or on new axes, and return them.

    >>> report = studies.direct_search.study("log-utility", simulator="moment", evaluations=5, episodes=2)
    >>> studies.direct_search.plot(report.summary).get_title()
    'log-utility'
    """
    ax = panels(ax, 1, 1, (6.0, 4.2))[0]
    for name in ("q_learning", "direct_search"):
        curve = summary[name]["curve"]
        below, errors = -numbers(curve["difference"]), numbers(curve["standard_error"])
        ax.errorbar(curve["paths"], below, errors, fmt="o-", markersize=4, label=name.replace("_", " "))
    ax.set_yscale("symlog", linthresh=1e-3)
    ax.set(xscale="log", xlabel="paths simulated (antithetic ones twice)", ylabel="value below the search's final one")
    ax.set_title(literal(summary["settings"]["model"]))
    ax.grid(alpha=0.25)
    ax.legend()
    return ax


@study_of("direct-search", _DirectSearchOptions)
def study(options: _DirectSearchOptions, workspace: Workspace) -> Findings:
    """Compare q-learning with Nelder and Mead's search over the same parameters. Report the value that each reaches on
    the same fresh paths, and how many paths each simulated.

    >>> sizes = {"particles": 50, "steps": 8, "substeps": 1, "paths": 4, "evaluations": 10, "episodes": 1}
    >>> studies.direct_search.study("systemic-risk", **sizes).summary["direct_search"]["paths"]
    40
    """
    (subject,) = options.subjects()
    choices = {"algorithm": "actor-critic", "episodes": options.episodes}
    simulator = simulator_for(options, subject, choices, options.steps, options.substeps)
    executor = options.executor(workspace)
    plan = plan_for(counted := Live(simulator, executor), subject, choices, options.seed)
    task = plan.task
    summary: Json = {"settings": subject.describe(simulator, task.policy, options.seed)}
    workspace.open()
    learnt = list(plan.run(progress=True).result.history["phi"][1:])
    searched = _search(simulator, task, options, executor)
    at = task.policy.with_parameters
    reference = fresh_returns(task, at(searched[-1]), simulator, executor)
    rows: list[list] = []
    spent = {"q_learning": round(counted.simulated), "direct_search": len(searched) * options.paths}
    for (name, paths), history in zip(spent.items(), (learnt, searched), strict=True):
        points = np.unique(np.geomspace(1, len(history), _POINTS).round().astype(int))
        samples = [fresh_returns(task, at(history[point - 1]), simulator, executor) for point in points]
        value, gaps = mf.Estimate.of(samples[-1]), [mf.Estimate.of(each - reference) for each in samples]
        curve = {"paths": points * paths / len(history), "difference": [gap.estimate for gap in gaps]}
        summary[name] = {
            "policy_parameters": history[-1], "value": value.estimate, "standard_error": value.standard_error,
            "paths": paths, "curve": {**curve, "standard_error": [gap.standard_error for gap in gaps]},
        }  # fmt: skip
        rows.append([name.replace("_", " "), value, gaps[-1] if name == "q_learning" else None, f"{paths:,}"])
    values = f"value on {fresh_paths(simulator):,} fresh paths"
    lead = rows[0][2]
    verdict = "a better policy than" if lead.estimate > 0 else "a worse policy than"
    lines = table(["method", values, "less the search's", "paths simulated"], rows) + explanation(
        "Both policies are valued under the same noise, so their difference has the smaller standard error. Here",
        f"q-learning found {verdict if abs(lead.estimate) > 2 * lead.standard_error else 'about as good a policy as'}",
        f"the search, from {spent['q_learning'] / spent['direct_search']:.2g} times as many paths.",
    )
    return Findings(summary, lines, {"direct_search": figure(plot, summary)})


if __name__ == "__main__":
    from studies.cli import script

    script("direct-search")
