"""How the error of sampling actions on a grid D vanishes as its mesh |D| goes to 0 (the paper's Theorem 3.3).

It measures the martingale defect, the coupled difference M - M^D, the value gap and the measure gap, each with
standard errors and a fitted order. All of them are computed from the stored episodes.

example:
  mfparticles grid-error --grids 2,4,8,16 --set b=0.4 --policy-parameters 1.5,-1,1.5,-1
"""

import math
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import mfparticles as mf
from mfparticles._figures import literal
from mfparticles._limits import fits_in_memory
from mfparticles._storage.reading import Stored
from studies import _options as shared
from studies._batches import Leg, fill
from studies._figures import convergence, panels, slopes
from studies._grid_estimates import estimate
from studies._orders import cells
from studies._output import Output, print_table
from studies._parser import Parser, several, whole
from studies._problems import behind, choose

__all__ = ["plot"]

_FINE, _QUANTILES = 128, 512
_TITLES = {
    "martingale_defect": "martingale defect",
    "coupled_difference": "M - M^D",
    "value_gap": "value gap",
    "measure_gap": "measure gap",
}


def add_options(parser: Parser) -> None:
    shared.add_model(parser)
    shared.add_simulator(parser, particles=16_384)
    parser.option(
        "--grids", "K,K,...", several(whole()), [2, 4, 8, 16, 32, 64], "the action grids' numbers of intervals"
    )
    parser.option("--steps", "F", whole(), None, f"steps of the fine grid, which each grid divides (default {_FINE})")
    parser.option("--paths", "M", whole(), 512, "paths of the common noise")
    parser.option(
        "--measure-particles", "N", whole(), None, "particles for the measure gap (default: 16 times as many)"
    )
    parser.option("--measure-paths", "M", whole(), None, "paths for the measure gap (default: a quarter as many)")
    shared.add_policy(parser)
    parser.option("--replay", "FILE", None, None, "compute everything from this stored study, and simulate nothing")
    shared.add_running(parser)
    shared.add_output(parser, resumes=True)


def _fine_steps(given: int | None, grids: list[int]) -> int:
    fine = given or _FINE * 2 ** max(0, math.ceil(math.log2(grids[-1] / _FINE)))
    if misfits := [n for n in grids if fine % n]:
        common = math.lcm(*grids)
        raise mf.InputError(
            f"the grid of {misfits[0]} intervals does not divide the fine one of {fine} steps: "
            f"change --grids, or give --steps {common * math.ceil(fine / common)}"
        )
    return fine


def _simulate(options: Namespace, output: Output) -> str:
    chosen, grids = choose(options.model, options.set), sorted(set(options.grids))
    model, fine, policy = (
        chosen.problem.model,
        _fine_steps(options.steps, grids),
        shared.policy_for(options, chosen.problem),
    )
    if policy is None:
        raise mf.InputError(f"{model.name} has no policy, so it has no action grid to study: use `simulate`")
    particles = shared.particles_for(options, model)
    many = options.measure_particles or particles * (4 if model.interactions else 16)
    few = options.measure_paths or min(options.paths, max(16, options.paths // 4))
    fits_in_memory(
        {"particles": 24 * max(many, particles) * (model.dimension or 1) * (options.simulator == "particle")}
    )
    settings = shared.describe(chosen, shared.simulator_for(options, model, fine), policy, options.seed)
    executor = shared.executor_for(options, output)

    def leg(steps: int, finer: int, measure: bool = False, size: int = particles, **how: Any) -> Leg:
        """With `steps` action intervals, integrated on a grid `finer` times the fine one."""
        size = many if measure else size
        simulator = shared.simulator_for(options, model, steps, finer * fine // steps, size)
        record = mf.Record(quantiles=_QUANTILES) if measure else mf.Record(substeps=True, shocks=True)
        how |= {"record": record, "common_steps": 4 * fine, "executor": executor, "seed": options.seed}
        return Leg(
            few if measure else options.paths,
            lambda paths: simulator.run(policy, chosen.problem.initial, len(paths), first_path=paths.start, **how),
            size * finer,
        )

    legs = {f"sampled_{n}": leg(n, 1) for n in grids}
    legs |= {"sampled_finer": leg(grids[-1], 2), "relaxed": leg(fine, 1, relaxed=True)}
    legs |= {"relaxed_finer": leg(fine, 2, relaxed=True), **{f"measure_{n}": leg(n, 1, True) for n in grids}}
    legs |= {
        "measure_relaxed": leg(1, 4, True, relaxed=True),
        "measure_floor": leg(1, 2, True, relaxed=True, population=1),
    }
    if options.simulator == "particle" and particles > 1:
        fewer = max(particles // 16, min(particles // 2, 16))
        legs |= {
            "sampled_fewer": leg(grids[-1], 1, size=fewer),
            "relaxed_fewer": leg(fine, 1, size=fewer, relaxed=True),
        }
    stream = output.stream(settings | {"grids": grids, "measure_particles": many})
    fill(stream, legs, options.threads, executor)
    return str(stream.path)


def _vanishes(series: Mapping[str, Any]) -> bool:
    return all(abs(value) < 1e-12 for value in series["estimate"])


def _print(summary: Mapping[str, Any]) -> None:
    settings, rows = summary["settings"], [*map(str, summary["intervals"]), "order [95%]"]
    size = f"{settings['particles']:,} particles" if settings["particles"] else "moments"
    print(f"{settings['model']}: {summary['paths']:,} paths, {size}, {settings['steps']} fine steps\n")
    shown = {title: cells(summary[key]) for key, title in _TITLES.items() if summary.get(key)}
    if "exact" in (defect := summary["martingale_defect"] or {}):
        shown = {"exact defect": [*defect["exact"], ""], **shown}
    print_table(["intervals", *shown], zip(rows, *shown.values(), strict=True))
    gap = summary["measure_gap"]
    print(f"\nmeasure gap: floor {gap['floor']:.2g}; local slopes", ", ".join(f"{s:.2f}" for s in gap["local_slopes"]))
    for name, result in summary.get("test_functions", {}).items():
        outcome = "vanishes under this policy" if _vanishes(result) else f"order {cells(result)[-1]}"
        print(f"defect with eta = {name:13}", outcome)
    if summary["no_defect_because"]:
        print("no martingale defect:", summary["no_defect_because"])
    print("(noise): within 3 standard errors of 0. (floor): within twice the finite-N floor. Neither is fitted.")
    if summary["paths"] == 1:
        print("One path gives no standard error, so nothing is fitted.")


def plot(summary: Mapping[str, Any], axes: Any = None) -> Any:
    """Draw a summary.json on four axes, or on two where there is no defect, and return them."""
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


def run(options: Namespace, output: Output) -> None:
    if options.replay and (options.set or options.policy or options.policy_parameters or options.resume):
        raise mf.InputError("--replay takes every setting from the file: leave out the options that would change them")
    with Stored(options.replay or _simulate(options, output)) as stored:
        if stored.run.get("command") != "grid-error":
            raise mf.InputError(
                f"{stored.path} was not written by grid-error: to learn from it, use `mfparticles replay`"
            )
        if not stored.finished:
            raise mf.InputError(f"the study in {stored.path.parent} is unfinished: complete it with --resume")
        if options.replay:
            output.open()
        chosen = behind(stored.leg().settings, stored.run)
        summary = estimate(stored, chosen.problem if chosen else None)
    _print(summary)
    output.finish(summary, plot)


if __name__ == "__main__":
    from studies.cli import script

    script("grid-error")
