"""Time the engine beside its peers (NumPy, Numba loops, JAX, diffrax, torchsde and KeOps) on the same work, and check
that their results agree. Also measure the other costs that --costs lists, from starting up to solving a problem.

Peers that are not installed are skipped; the extra `bench` brings them. The whole takes about twenty minutes.

example:
  mfparticles speed --workloads mean-variance,episode --costs none
"""

import importlib.util
import os
import platform
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import numpy as np

import mfparticles as mf
from mfparticles.internal import checks, limits
from mfparticles.internal.display import progress_bar
from mfparticles.internal.episodes import Json
from studies._commands import shared
from studies._commands.front import study_of
from studies._commands.options import number, one_of, option, several, whole
from studies._figures import Axes, Panels, panels
from studies._findings import Findings, explanation, figure, table
from studies._speed.workloads import WORKLOADS
from studies._workspace import Workspace

__all__ = ["plot", "study"]

_WORKLOADS = {work.name: work for work in WORKLOADS}
_PLAIN = "An entry of 2 means twice the time of a plain step, which has a linear drift and no mean field."
_COSTS = {  # the unit in each table's header, and what its numbers mean
    "start-up": ("seconds", "A new process gets its first result. Only the first one after installing is cold."),
    "memory": ("megabytes", "Each entry is the peak memory of one large population, beyond that of starting up."),
    "growth": ("ns by N", "Each entry is one particle's step. Equal times mean that the cost is linear in N."),
    "features": ("plain steps", f"Each entry is a step with that feature. {_PLAIN}"),
    "functions": ("plain steps", f"Each entry is a step whose drift calls that function. {_PLAIN}"),
    "interactions": ("plain steps by N", f"Each entry is a step with a pair kernel, for that initial law. {_PLAIN}"),
    "accuracy": ("to a bias of 1e-4", "The last row is Euler's time over the second-order scheme's, for that bias."),
    "storage": ("by paths", "Episodes are simulated, written and replayed. Memory should not grow with the paths."),
    "cluster": ("milliseconds", "This is the overhead of one task, so a cluster helps only with much longer ones."),
    "gradient": ("by paths × particles", "The gradient is timed for one particle's step, and against a plain run."),
    "solving": ("seconds", "The regret is the cost above the optimum, as a share of that with no control."),
}
_JAX_SECONDS = 400  # the longest that JAX's network may train
_PEERS = ("numpy", "numba", "jax", "diffrax", "torchsde", "pykeops")


@dataclass(frozen=True, kw_only=True)
class _SpeedOptions(shared.Saving):
    workloads: Sequence[str] = option(
        tuple(_WORKLOADS), "A,B,...", several(one_of([*_WORKLOADS, "none"])), "the simulations to time"
    )
    costs: Sequence[str] = option(
        tuple(_COSTS), "A,B,...", several(one_of([*_COSTS, "none"])), "other costs to measure"
    )
    peers: Sequence[str] | None = option(None, "A,B,...", several(one_of(_PEERS)), "time only these other libraries")
    turns: int = option(3, "R", whole(), "how often each is timed; the fastest counts")
    scale: float = option(1.0, "X", number, "multiply the sizes by this, for a quick look")
    threads: int | None = option(None, "T", whole(), "our threads; JAX and PyTorch take all cores (default: all cores)")


def _machine(libraries: list[str]) -> Json:
    from llvmlite import binding as llvm

    information = Path("/proc/cpuinfo").read_text() if os.path.exists("/proc/cpuinfo") else ""
    name = re.search(r"model name\s*: (.*)", information)
    return {
        "processor": name[1] if name else platform.processor(),
        "avx512": "+avx512f" in llvm.get_host_cpu_features().flatten(),
        "cores": limits.cores(),
        "versions": {"python": platform.python_version(), **{name: metadata.version(name) for name in libraries}},
    }


def _engines(results: Json) -> list[str]:
    return list(dict.fromkeys(name for result in results.values() for name in result["nanoseconds"]))


def plot(summary: Json, ax: Panels | None = None) -> Axes:
    """Draw the `summary` on `ax` or on new axes, and return them.

    >>> report = studies.speed.study(workloads="episode", peers="numpy", costs="none", turns=1)
    >>> studies.speed.plot(report.summary).get_xscale()
    'log'
    """
    ax, results = panels(ax, 1, 1, (8.5, 5.4))[0], summary["workloads"]
    engines = _engines(results)
    for i, (name, marker) in enumerate(zip(engines, "oo|sDDX^vP*", strict=False)):
        ours = {"color": "black", "fillstyle": "full" if name == "ours" else "none"}
        style = ours if i < 3 else {"color": f"C{i - 3}"}
        times = [result["nanoseconds"].get(name, np.nan) for result in results.values()]
        ax.semilogx(times, np.arange(len(results)) + (0.08 * (i - 6.5) if i > 2 else 0), marker, label=name, **style)
    ax.set_yticks(range(len(results)), list(results))
    ax.set(xlabel="nanoseconds for one particle's step (less is better)", ylim=(len(results) - 0.5, -0.5))
    ax.set_title("{processor}, {cores} cores".format(**summary["machine"]), fontsize="medium")
    ax.grid(alpha=0.25, which="major")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def _races(results: Json) -> list[str]:
    def cell(result: Json, name: str) -> str:
        if name not in result["nanoseconds"]:
            return "-"
        lead = f" ({result['lead'][name]:.1f}×)" if name in result["lead"] else ""
        return f"{result['nanoseconds'][name]:.{2 if result['nanoseconds'][name] < 10 else 0}f}{lead}"

    rows = [[name, *(cell(result, name) for result in results.values())] for name in _engines(results)]
    for title, key in {"gain from threads": "thread_gain", "step over noise": "step_over_noise"}.items():
        rows.append([title, *(f"{result[key]:.2f}" for result in results.values())])
    leads = [lead for result in results.values() for lead in result["lead"].values()]
    return table(["ns per particle-step", *results], rows) + explanation(
        "In brackets is our lead: the peer's time over ours, on one thread if the peer uses only one. We are faster in",
        f"{sum(lead > 1 for lead in leads)} of {len(leads)} comparisons. The noise alone is the least a step can cost.",
    )


@study_of("speed", _SpeedOptions)
def study(options: _SpeedOptions, workspace: Workspace) -> Findings:
    """Time one particle's step in our engine and in each installed peer, on the same work and in turns. Raise an error
    if a peer's results differ from ours by more than chance allows.

    >>> report = studies.speed.study(workloads="episode", peers="numpy", costs="none", turns=1)
    >>> sorted(report.summary["workloads"]["episode"]["lead"])
    ['NumPy']
    """
    # These modules import Numba, which --help should not wait for.
    from studies._speed import accuracy, costs, features, interactions, race, solving

    scale = checks.number("--scale", options.scale, 0, strict=True)
    threads = options.threads or limits.available_threads()
    wanted = {name: peer for name, peer in race.all_peers(threads).items() if peer.needs in (options.peers or _PEERS)}
    field = {name: peer for name, peer in wanted.items() if race.installed(peer)}
    workspace.open()
    lines = []
    if skipped := [name for name in wanted if name not in field]:
        lines += [f"skipped, as they are not installed: {', '.join(skipped)}. To add them:  pip install '.[bench]'", ""]
    trains = "JAX scan" in field and bool(importlib.util.find_spec("optax"))
    large = _WORKLOADS["one-population"].scaled(scale)
    libraries = [name for name, peer in field.items() if "," not in name and peer.takes(large)]  # without variants
    measures: dict[str, Callable[[], Json]] = {
        "start-up": lambda: costs.start_up(options.turns),
        "memory": lambda: costs.memory(large, libraries, threads),
        "cluster": lambda: costs.cluster(options.turns),
        "growth": lambda: costs.growth(large.particles, options.turns),
        "features": lambda: features.features(max(100, round(100_000 * scale)), options.turns),
        "functions": lambda: features.functions(max(100, round(100_000 * scale)), options.turns),
        "interactions": lambda: interactions.interactions(scale, options.turns),
        "accuracy": lambda: accuracy.accuracy(scale, threads, options.turns),
        "gradient": lambda: solving.gradients(scale, threads, options.turns, with_jax="JAX scan" in field),
        "solving": lambda: solving.time_to_solve(_JAX_SECONDS * scale, threads, with_jax=trains),
        "storage": lambda: costs.storage(max(100, round(20_000 * scale))),
    }
    works, results = [_WORKLOADS[name].scaled(scale) for name in options.workloads if name != "none"], {}
    with progress_bar(len(works), "timing") as advance:
        for work in works:
            results[work.name] = race.race(work, field, threads, options.turns)
            advance(1)
    if results:
        lines += _races(results)
    summary = {"machine": _machine([peer.needs for peer in field.values()]), "skipped": skipped, "workloads": results}
    for name in (name for name in options.costs if name != "none"):
        if name == "cluster" and not importlib.util.find_spec("distributed"):
            lines += ["", "skipped the cluster's cost, as Dask is not installed. To add it:  pip install '.[cluster]'"]
            continue
        found = summary[name.replace("-", "_")] = measures[name]()
        columns = found if isinstance(next(iter(found.values())), dict) else {"": found}
        rows = ([row, *(column[row] for column in columns.values())] for row in next(iter(columns.values())))
        unit, meaning = _COSTS[name]
        lines += ["", *table([f"{name} ({unit})", *columns], rows), *explanation(meaning)]
    failure = None
    if odd := [f"{peer} on {name}" for name, result in results.items() for peer in result["disagree"]]:
        failure = mf.SimulationError(
            f"these results differ from ours by more than chance allows, so their times mean nothing: {', '.join(odd)}"
        )
    return Findings(summary, lines, {"speed": figure(plot, summary)} if results else {}, failure=failure)


if __name__ == "__main__":
    from studies.cli import script

    script("speed")
