"""Time the engine beside NumPy, an ordinary Numba loop, JAX, diffrax and torchsde, on the same work and in turns,
and check that they agree. Also the costs of starting up, of memory, of a growing population, of storage
and of a task on a cluster.

Peers that are not installed are skipped; the extra `bench` brings them. The whole takes about six minutes.

example:
  mfparticles speed --workloads mean-variance,episode --costs none
"""

import importlib.util
import os
import platform
import re
from argparse import Namespace
from collections.abc import Callable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import mfparticles as mf
from mfparticles import _checks as checks
from mfparticles._kernel import jit
from mfparticles._limits import available_threads, cores
from mfparticles._progress import progress_bar
from studies import _options as shared
from studies._figures import panels
from studies._output import Output, print_table
from studies._parser import Parser, number, one_of, several, whole
from studies._speed.workloads import WORKLOADS

__all__ = ["plot"]

_WORKLOADS = {work.name: work for work in WORKLOADS}
_COSTS = ("start-up", "memory", "growth", "storage", "cluster")


def add_options(parser: Parser) -> None:
    parser.option("--workloads", "A,B,...", several(one_of([*_WORKLOADS, "none"])), list(_WORKLOADS), "what to time")
    parser.option("--costs", "A,B,...", several(one_of([*_COSTS, "none"])), list(_COSTS), "what else to measure")
    parser.option(
        "--peers",
        "A,B,...",
        several(one_of(["numpy", "numba", "jax", "diffrax", "torchsde"])),
        None,
        "only these peers",
    )
    parser.option("--turns", "R", whole(), 3, "how often each is timed; the fastest counts")
    parser.option("--scale", "X", number, 1.0, "multiply the sizes by this, for a quick look")
    parser.option("--threads", "T", whole(), None, "our threads; JAX and PyTorch take all cores (default: all cores)")
    shared.add_output(parser)


def _machine(libraries: list[str]) -> dict[str, Any]:
    information = Path("/proc/cpuinfo").read_text() if os.path.exists("/proc/cpuinfo") else ""
    name = re.search(r"model name\s*: (.*)", information)
    return {
        "processor": name[1] if name else platform.processor(),
        "avx512": jit.wide(),
        "cores": cores(),
        "versions": {"python": platform.python_version(), **{name: metadata.version(name) for name in libraries}},
    }


def plot(summary: Mapping[str, Any], ax: Any = None) -> Any:
    """Draw a summary.json, and return the axes."""
    ax, results = panels(ax, 1, 1, (8.5, 4.6))[0], summary["workloads"]
    engines = list(next(iter(results.values()))["nanoseconds"])
    for i, (name, marker) in enumerate(zip(engines, "oo|sDD^vP", strict=False)):
        style = (
            {"color": "black", "fillstyle": "full" if name == "ours" else "none"} if i < 3 else {"color": f"C{i - 3}"}
        )
        times = [result["nanoseconds"][name] for result in results.values()]
        ax.semilogx(times, np.arange(len(results)) + (0.09 * (i - 5.5) if i > 2 else 0), marker, label=name, **style)
    ax.set_yticks(range(len(results)), list(results))
    ax.set(xlabel="nanoseconds for one particle's step (less is better)", ylim=(len(results) - 0.5, -0.5))
    ax.set_title("{processor}, {cores} cores".format(**summary["machine"]), fontsize="medium")
    ax.grid(alpha=0.25, which="major")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def _print_races(results: Mapping[str, Any]) -> None:
    def cell(result: Mapping[str, Any], name: str) -> str:
        lead = f" ({result['lead'][name]:.1f}×)" if name in result["lead"] else ""
        return f"{result['nanoseconds'][name]:.{2 if result['nanoseconds'][name] < 10 else 0}f}{lead}"

    rows = [
        [name, *(cell(result, name) for result in results.values())]
        for name in next(iter(results.values()))["nanoseconds"]
    ]
    for title, key in {"gain from threads": "thread_gain", "step over noise": "step_over_noise"}.items():
        rows.append([title, *(f"{result[key]:.2f}" for result in results.values())])
    print_table(["ns per particle-step", *results], rows)
    print("In brackets: our lead, on one thread against NumPy and the Numba loop, and on all against the rest.")


def run(options: Namespace, output: Output) -> None:
    from studies._speed import costs, race  # they import Numba, which --help should not wait for

    scale, threads = checks.number("--scale", options.scale, 0, strict=True), options.threads or available_threads()
    wanted = {
        name: peer for name, peer in race.all_peers(threads).items() if peer.needs in (options.peers or [peer.needs])
    }
    field = {name: peer for name, peer in wanted.items() if race.installed(peer)}
    output.open()
    if skipped := [name for name in wanted if name not in field]:
        print(f"skipped, as they are not installed: {', '.join(skipped)}. To add them:  pip install '.[bench]'\n")
    large = _WORKLOADS["one-population"].scaled(scale)
    measures: dict[str, Callable[[], dict[str, Any]]] = {
        "start-up": lambda: costs.start_up(options.turns),
        "memory": lambda: costs.memory(large, [name for name in field if "threads" not in name], threads),
        "cluster": lambda: costs.cluster(options.turns),
        "growth": lambda: costs.growth(large.particles, options.turns),
        "storage": lambda: costs.storage(max(100, round(20_000 * scale))),
    }
    works, results = [_WORKLOADS[name].scaled(scale) for name in options.workloads if name != "none"], {}
    with progress_bar(len(works), "timing") as advance:
        for work in works:
            results[work.name] = race.race(work, field, threads, options.turns)
            advance(1)
    if results:
        _print_races(results)
    summary = {"machine": _machine([peer.needs for peer in field.values()]), "skipped": skipped, "workloads": results}
    units = {
        "start-up": "seconds",
        "memory": "megabytes",
        "growth": "ns by N",
        "storage": "by paths",
        "cluster": "milliseconds",
    }
    for name in (name for name in options.costs if name != "none"):
        if name == "cluster" and not importlib.util.find_spec("distributed"):
            print("\nskipped the cluster's cost, as Dask is not installed. To add it:  pip install '.[cluster]'")
            continue
        found = summary[name.replace("-", "_")] = measures[name]()
        columns = found if name == "storage" else {"": found}
        print()
        print_table(
            [f"{name} ({units[name]})", *columns],
            ([row, *(c[row] for c in columns.values())] for row in next(iter(columns.values()))),
        )
    output.finish(summary, plot if results else None)
    if odd := [f"{peer} on {name}" for name, result in results.items() for peer in result["disagree"]]:
        raise mf.SimulationError(
            f"these results differ from ours by more than chance allows, so their times mean nothing: {', '.join(odd)}"
        )


if __name__ == "__main__":
    from studies.cli import script

    script("speed")
