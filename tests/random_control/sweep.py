"""Run `solve` or `learn` with its defaults on random control problems, and compare its verdicts with the truth.

    python -m tests.random_control.sweep solve 0 99 --out solved.jsonl
    python -m tests.random_control.sweep learn --seeds 3,17 --action 1e6
    python -m tests.random_control.sweep --summary solved.jsonl

Gaps, gains and what is left are in percent of best - idle.
"""

import argparse
import json
import math
import time
from pathlib import Path

import mfparticles as mf
from learners import learn
from mfparticles.internal.policies import TOLERANCE
from mfparticles.internal.simulation import Inspector
from mfparticles.models import Problem
from studies._learning.choices import usual_grid
from studies._subjects import Subject
from tests.random_control.problems import problem
from tests.random_control.terms import Units

ACCURACY = 0.05  # of a true gap, in percent. A smaller difference is not held against a method
_PARTICLES = 1000
HEADING = " seed    gap %    gain %   left % conv. steps rounds seconds  kinds"


def by_solving(posed, start, threads):
    found = mf.solve(mf.ParticleSimulator(posed.model, 1, 1, threads=threads), start, posed.initial, progress=False)
    facts = {"converged": bool(found.converged), "steps": found.steps, "rounds": len(found.history["value"])}
    return found.policy, found.left, facts | {"particles": found.particles, "tolerance": 100 * TOLERANCE}


def by_learning(posed, start, threads):
    """On the grid and the population that the command `learn` takes for a model without a closed form."""
    subject = Subject(Problem(posed.model, start, posed.initial))
    steps, substeps = usual_grid(subject, {}, "particle")
    simulator = mf.ParticleSimulator(posed.model, _PARTICLES, steps, substeps, threads=threads)
    found = learn(Inspector(simulator).without_substeps(start, posed.initial), start, posed.initial)
    facts = {"converged": None, "steps": steps, "rounds": len(found.history["phi"]) - 1}
    return found.policy, found.left, facts | {"warnings": list(found.warnings)}


METHODS = {"solve": by_solving, "learn": by_learning}


def trial(method, seed, units=None, threads=1):
    posed = problem(seed, units)
    row = {"method": method, "seed": seed, "kinds": posed.kinds, "units": posed.units}
    try:
        began, start = time.perf_counter(), posed.start()
        policy, left, facts = METHODS[method](posed, start, threads)
        seconds = time.perf_counter() - began
        gap, error = posed.gap_and_error(policy)
        gain = posed.gap(start) - gap
    except Exception as failure:
        return row | {"failure": f"{type(failure).__name__}: {failure}"}
    left = math.nan if left is None else 100 * float(left.estimate) / posed.stake
    return row | facts | {"gap": 100 * gap, "error": 100 * error, "gain": 100 * gain, "left": left, "seconds": seconds}


def line(row):
    kinds = " ".join(row["kinds"])
    if "failure" in row:
        return f"{row['seed']:5} FAILED ({kinds}) {' '.join(row['failure'].split()):.200}"
    converged = {True: "yes", False: "NO", None: "-"}[row["converged"]]
    shares = f"{row['gap']:8.3f} {row['gain']:9.2f} {row['left']:8.3f}"
    return f"{row['seed']:5} {shares} {converged:>5} {row['steps']:5} {row['rounds']:6} {row['seconds']:7.1f}  {kinds}"


def _is_near(row):
    """Whether `left` is within a factor of three of the gap, as far as the grid can tell."""
    gap, left = row["gap"], max(row["left"], 0.0)
    return gap - ACCURACY <= 3 * left and left <= 3 * (gap + ACCURACY)


# Each is a fault, the share of the problems that may have it, and its test. A NaN counts as a fault.
_BELOW = ("end below their start", 0.0, lambda row: not row["gain"] >= -ACCURACY)
FAULTS = {
    "solve": [
        _BELOW,
        ("leave 0.5% or more", 0.02, lambda row: not row["gap"] < 0.5),
        ("say converged with over 1% left", 0.0, lambda row: row["converged"] and not row["gap"] <= 1),
        (
            "leave over 3 left + tolerance",
            0.02,
            lambda row: not row["gap"] <= 3 * max(row["left"], 0) + row["tolerance"],
        ),
    ],
    "learn": [
        _BELOW,
        ("leave 2% or more", 0.1, lambda row: not row["gap"] < 2),
        ("misjudge what is left by over a factor of 3", 0.1, lambda row: not _is_near(row)),
    ],
}


def summary(rows):
    """The lines of a verdict for each method. A run that raised an error counts against each allowed share."""
    lines = []
    for method in sorted({row["method"] for row in rows}):
        own = [row for row in rows if row["method"] == method]
        failed, ended = [row for row in own if "failure" in row], [row for row in own if "failure" not in row]
        lines += [f"{method}: {len(own)} problems, of which {len(failed)} raised an error", *map(line, failed)]
        if ended:
            gaps, seconds = (sorted(row[name] for row in ended) for name in ("gap", "seconds"))
            unmet = sum(row["converged"] is False for row in ended)
            lines.append(
                f"median gap {gaps[len(gaps) // 2]:.3f}%, {unmet} not converged; "
                f"median {seconds[len(seconds) // 2]:.1f} s, longest {seconds[-1]:.1f} s, in all {sum(seconds):.0f} s"
            )
        for name, allowed, has_it in FAULTS[method]:
            faulty = sorted(filter(has_it, ended), key=lambda row: -row["gap"])
            count = len(faulty) + len(failed) * bool(allowed)
            verdict = "met" if count <= allowed * len(own) else "NOT MET"
            lines.append(f"{verdict}: {count} ({count / len(own):.1%}) {name}; {allowed:.0%} may")
            lines += map(line, faulty[:10])
    return lines


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("method", nargs="?", choices=list(METHODS))
    parser.add_argument("first", nargs="?", type=int)
    parser.add_argument("last", nargs="?", type=int, help="it is included")
    parser.add_argument("--seeds", type=lambda text: [int(each) for each in text.split(",")], help="such as 3,17")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--out", type=Path, help="a file to which each result is added as a line of JSON")
    parser.add_argument("--summary", nargs="+", type=Path, metavar="FILE", help="only summarise these files")
    for name in Units._fields:
        parser.add_argument(f"--{name.replace('_', '-')}", type=float, help="any of these replaces a problem's units")
    options = parser.parse_args(arguments)
    if options.summary:
        rows = [json.loads(text) for file in options.summary for text in file.read_text().splitlines()]
    elif options.method is None or (options.seeds is None and options.last is None):
        parser.error("give a method with the first and last seeds or --seeds, or give --summary")
    else:
        given = {name: value for name in Units._fields if (value := getattr(options, name)) is not None}
        rows = []
        print(HEADING)
        for seed in options.seeds or range(options.first, options.last + 1):
            rows.append(trial(options.method, seed, Units(**given) if given else None, options.threads))
            print(line(rows[-1]), flush=True)
            if options.out:
                with options.out.open("a") as file:
                    print(json.dumps(rows[-1]), file=file)
    print("", *summary(rows), sep="\n")


if __name__ == "__main__":
    main()
