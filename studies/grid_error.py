"""How the error of sampling actions on a grid D vanishes as its mesh |D| goes to 0 (the paper's Theorem 3.3).

It measures the martingale defect, the coupled difference M - M^D, the value gap and the measure gap, each with
standard errors and a fitted order. All of them are computed from the stored episodes.

example:
  mfparticles grid-error --grids 2,4,8,16 --set b=0.4 --policy-parameters 1.5,-1,1.5,-1
"""

from collections.abc import Sequence
from dataclasses import dataclass

import mfparticles as mf
from mfparticles.internal.display import literal
from mfparticles.internal.episodes import (
    Batches,
    Json,
    Run,
    Store,
    Stored,
    fill,
)
from mfparticles.internal.machine import fits_in_memory
from studies._commands import shared
from studies._commands.front import study_of
from studies._commands.options import option, path, several, whole
from studies._estimators.grid import estimate
from studies._estimators.grid_legs import FINE, FINEST, Design, fine_steps, legs_for
from studies._estimators.orders import cells
from studies._figures import Panels, convergence, panels, slopes
from studies._findings import Findings, figure, table
from studies._subjects import behind
from studies._workspace import Workspace

__all__ = ["plot", "study"]

_TITLES = {
    "martingale_defect": "martingale defect",
    "coupled_difference": "M - M^D",
    "value_gap": "value gap",
    "measure_gap": "measure gap",
}


@dataclass(frozen=True, kw_only=True)
class _Options(shared.Resuming, shared.Simulating, shared.Acting):
    usual_particles = 16_384
    grids: Sequence[int] = option(
        (2, 4, 8, 16, 32, 64), "K,K,...", several(whole()), "the action grids' numbers of intervals"
    )
    steps: int | None = option(None, "F", whole(), f"steps of the fine grid, which each grid divides (default {FINE})")
    paths: int = option(512, "M", whole(), "paths of the common noise")
    measure_particles: int | None = option(
        None, "N", whole(), "particles for the measure gap (default: 16 times as many)"
    )
    measure_paths: int | None = option(None, "M", whole(), "paths for the measure gap (default: a quarter as many)")
    replay: shared.File | None = option(
        None, "FILE", path, "compute everything from this stored study, and simulate nothing"
    )


@study_of("grid-error", _Options)
def study(options: _Options, workspace: Workspace) -> Findings:
    """How the error of holding actions on a grid D vanishes with its mesh |D|: the value gap J^D - J, the measure gap
    W2(mu^D_T, mu_T) and, where the true J and q0 are known, the martingale defect E[M^D_T - M^D_0]. Each comes with
    standard errors and a fitted order.

    >>> problem = models.get("mean-variance")
    >>> report = studies.grid_error.study(
    ...     problem.model, problem.best_policy, problem.initial, particles=256, paths=128, grids=[2, 4, 8], steps=16
    ... )
    >>> round(report.summary["martingale_defect"]["order"])
    1
    """
    if options.replay and (options.set or options.policy or options.policy_parameters or options.resume):
        raise mf.InputError("--replay takes every setting from the file: leave out the options that would change them")
    store = None if options.replay else _simulate(options, workspace)
    run = workspace.cleanup.enter_context(store.read()) if store else _replayed(options, workspace)
    subject = behind(next(iter(run.legs.values())).settings, run.run)
    summary = estimate(run, subject.problem if subject else None)
    return Findings(summary, _lines(summary), {"grid_error": figure(plot, summary)}, store)


def _simulate(options: _Options, workspace: Workspace) -> Store:
    (subject,), grids = options.subjects(), sorted(set(options.grids))
    model, fine = subject.problem.model, fine_steps(options.steps, grids)
    if (policy := options.policy_for(subject.problem)) is None:
        raise mf.InputError(f"{model.name} has no policy, so it has no action grid to study: use `simulate`")
    particles, has_particles = options.particles_for(model), options.simulator == "particle"
    many = options.measure_particles or particles * (4 if model.interactions else 16)
    few = options.measure_paths or min(options.paths, max(16, options.paths // 4))
    fits_in_memory({"particles": 24 * max(many, particles) * (model.dimension or 1) * has_particles})
    settings = subject.describe(options.simulator_for(model, fine), policy, options.seed)
    executor = options.executor(workspace)

    def batches(leg: Design) -> Batches:
        simulator = options.simulator_for(model, leg.intervals, leg.finer * fine // leg.intervals, leg.particles)

        def simulate(paths: range) -> mf.Episodes:
            return simulator.run(
                policy,
                subject.problem.initial,
                len(paths),
                options.seed,
                relaxed=leg.relaxed,
                record=leg.record,
                first_path=paths.start,
                common_steps=FINEST * fine,
                population=leg.population,
                executor=executor,
            )

        return Batches(few if leg.of_measure else options.paths, simulate, (leg.particles or particles) * leg.finer)

    legs = legs_for(grids, fine, particles if has_particles else None, many)
    store = workspace.store(settings | {"grids": grids, "measure_particles": many})
    fill(store, {name: batches(leg) for name, leg in legs.items()}, options.threads, executor)
    return store


def _replayed(options: _Options, workspace: Workspace) -> Run:
    assert options.replay
    stored = workspace.cleanup.enter_context(Stored(options.replay))
    if stored.run.get("command") != "grid-error":
        raise mf.InputError(f"{stored.path} was not written by grid-error: to learn from it, use `mfparticles replay`")
    if not stored.finished:
        raise mf.InputError(f"the study in {stored.path.parent} is unfinished: complete it with --resume")
    workspace.open()
    return stored


def _vanishes(series: Json) -> bool:
    return all(abs(value) < 1e-12 for value in series["estimate"])


def _lines(summary: Json) -> list[str]:
    settings, rows = summary["settings"], [*map(str, summary["intervals"]), "order [95%]"]
    size = f"{settings['particles']:,} particles" if settings["particles"] else "moments"
    lines = [f"{settings['model']}: {summary['paths']:,} paths, {size}, {settings['steps']} fine steps", ""]
    shown = {title: cells(summary[key]) for key, title in _TITLES.items() if summary.get(key)}
    if "exact" in (defect := summary["martingale_defect"] or {}):
        shown = {"exact defect": [*defect["exact"], ""], **shown}
    lines += table(["intervals", *shown], zip(rows, *shown.values(), strict=True))
    gap = summary["measure_gap"]
    local = ", ".join(f"{slope:.2f}" for slope in gap["local_slopes"])
    lines += ["", f"measure gap: floor {gap['floor']:.2g}; local slopes {local}"]
    for name, result in summary.get("test_functions", {}).items():
        outcome = "vanishes under this policy" if _vanishes(result) else f"order {cells(result)[-1]}"
        lines.append(f"defect with eta = {name:13} {outcome}")
    if summary["no_defect_because"]:
        lines.append(f"no martingale defect: {summary['no_defect_because']}")
    lines.append("(noise): within 3 standard errors of 0. (floor): within twice the finite-N floor. Neither is fitted.")
    if summary["paths"] == 1:
        lines.append("One path gives no standard error, so nothing is fitted.")
    return lines


def plot(summary: Json, axes: Panels | None = None) -> Panels:
    """Draw the `summary` on four `axes`, or on two where there is no defect, or on new ones, and return them.

    >>> report = studies.grid_error.study(particles=64, paths=40, grids=[2, 4], steps=8)
    >>> len(studies.grid_error.plot(report.summary))
    4
    """
    defect = summary["martingale_defect"]
    axes = panels(axes, 2 if defect else 1, 2, (4.6, 3.7))
    panel = {
        "value_gap": (axes[-2], r"value gap $|J^D - J|$"),
        "measure_gap": (axes[-1], r"measure gap: RMS of $W_2(\mu^D_T, \mu_T)$"),
    }
    if defect:
        panel["martingale_defect"] = axes[0], r"martingale defect $|\mathbb{E}\int dM^D|$"
        convergence(axes[0], {**summary["coupled_difference"], "floor": 0}, r"$M - M^D$", "C1", "s")
        for i, (name, result) in enumerate(summary["test_functions"].items()):
            label = name.replace("dJ/dtheta", r"\partial J/\partial\theta").replace(
                "dq/dpsi", r"\partial q^0/\partial\psi"
            )
            if not _vanishes(result):
                convergence(axes[1], {**result, "floor": 0}, f"${label}$", f"C{i + 2}")
        axes[1].set_title(r"defect $|\mathbb{E}\int \eta\, dM^D|$ with the paper's $\eta$", fontsize="medium")
    for key, (ax, title) in panel.items():
        convergence(ax, summary[key], r"$\eta = 1$" if key == "martingale_defect" else "estimate", "C0")
        slopes(ax, summary[key], {"½": 0.5, "1": 1.0})
        ax.set_title(title, fontsize="medium")
    for ax in axes:
        ax.set_xlabel(r"mesh $|D|$")
        if ax.get_legend_handles_labels()[0]:
            crowded = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(ax.containers) > 4 else {}
            ax.legend(fontsize="x-small", framealpha=0.8, **crowded)
    axes[0].figure.suptitle(
        f"{literal(summary['settings']['model'])}: bars are one standard error; hollow points are not fitted",
        fontsize="medium",
    )
    return axes


if __name__ == "__main__":
    from studies.cli import script

    script("grid-error")
