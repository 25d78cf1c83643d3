"""Solve every file in examples/, and write the gallery: `python docs/_scripts/gallery.py`. It takes some minutes."""

import ast
import re
import textwrap
from pathlib import Path

import matplotlib
import numpy as np

import mfparticles as mf
import studies

ROOT = Path(__file__).parents[2]
PAGE, FIGURES = ROOT / "docs" / "gallery.md", ROOT / "docs" / "gallery"
_DOTS_PER_INCH = 80
# The command and the options for each example, in the gallery's order. `solve` does not take those that use `learn`.
EXAMPLES = {
    "obstacle": "solve --free",
    "two_scales": "solve --free",
    "sznajd": "solve --free",
    "kuramoto": "solve --free",
    "price_impact": "solve --free",
    "long_horizon": "solve --free",
    "smooth_confidence": "solve",
    "bounded_confidence": "learn --free",
    "contagion": "learn --free",
    "double_well": "solve --free",
    "systemic_risk": "solve",
    "mean_variance": "solve",
    "log_utility": "learn --critic=polynomial",
    "linear_quadratic": "solve",
}
_INTRODUCTION = """# Gallery

<!-- `python docs/_scripts/gallery.py` writes this page and its figures from the files in examples/. -->

Each example is a file in `examples/`, shown here with its equations, its code, its figure and its known answer.
In the equations W is an agent's own Brownian motion, and B is the one that all agents share.
The *value* is the expected reward, which the planner maximises, and a *cost* is minus a value.

The table compares the known optimum with the value of the policy that was found, at the seed 0.
Each ± is one standard error.
For `solve`, the value includes its estimates of the time-step error and of the finite-population error.
For `learn`, it is the value on the learner's own time grid and population, so those two errors remain in it.
A value that is found can therefore lie a little above the optimum.

The top row of each figure shows the search's progress, the mean action against the state, and the population's
quantiles under the starting and the final policy. The maps below it show the density and the mean action over time
and state. All but the first panel follow one path of the common noise.
Under a discount they end where the future hardly counts.
"""


def known_value(docstring: str) -> str | None:
    """Return the optimal value that an example's docstring states, as a cost or as a value, with its digits."""
    if cost := re.search(r"Least cost: (-?)(\d+\.\d+)", docstring):
        return ("" if cost[1] else "-") + cost[2]
    value = re.search(r"Greatest value: (-?\d+\.\d+)", docstring)
    return value[1] if value else None


def found_value(summary: dict) -> mf.Estimate:
    """Return the value of a study's policy. The errors that `solve` estimates are added, as if independent."""
    if "value_after" in summary:
        return mf.Estimate(**summary["value_after"])
    parts = [(summary["value"], summary["standard_error"])]
    parts += [
        (part["estimate"], part["standard_error"])
        for part in map(summary.get, ("grid_error", "particle_error"))
        if part
    ]
    estimates, errors = np.array(parts, float).T
    return mf.Estimate(float(estimates.sum()), float(np.sqrt(np.nansum(errors**2))))


def source_of(name: str) -> tuple[str, str]:
    """Return an example's docstring, and the code after it."""
    text = (ROOT / "examples" / f"{name}.py").read_text(encoding="utf-8")
    tree = ast.parse(text)
    return ast.get_docstring(tree, clean=False) or "", "\n".join(text.splitlines()[tree.body[0].end_lineno :]).strip()


def statement(name: str) -> str:
    """Return the part of an example's section that follows from its file alone."""
    docstring, code = source_of(name)
    task, equations, *remarks = docstring.strip().split("\n\n")
    command, *flags = EXAMPLES[name].split()
    return "\n\n".join(
        [
            f"## {name}",
            task,
            f"```text\n{textwrap.dedent(equations)}\n```",
            *remarks,
            f"```python\n{code}\n```",
            f"```sh\n{' '.join(['mfparticles', command, '--model', f'examples/{name}.py', *flags])}\n```",
            f"![The policy and the population of {name}](gallery/{name}.png)",
        ]
    )


def _run(name: str) -> str:
    """Run an example, save its figure, and return its row of the table."""
    command, *flags = EXAMPLES[name].split()
    options = {key: value or True for key, _, value in (flag[2:].partition("=") for flag in flags)}
    report = getattr(studies, command).study(f"{ROOT}/examples/{name}.py", **options)
    print(report, end="\n\n", flush=True)
    np.ravel(report.plot())[0].figure.savefig(FIGURES / f"{name}.png", dpi=_DOTS_PER_INCH)
    known = known_value(source_of(name)[0]) or "not known"
    verdict = {True: "yes", False: "no", None: ""}[report.summary.get("converged")]
    return f"| [{name}](#{name}) | `{command}` | {known} | {found_value(report.summary)!r} | {verdict} |"


def main() -> None:
    matplotlib.use("Agg")
    FIGURES.mkdir(exist_ok=True)
    header = ["| example | command | optimal value | value found | says it converged |", "|---|---|---|---|---|"]
    table = "\n".join([*header, *map(_run, EXAMPLES)])
    PAGE.write_text("\n\n".join([_INTRODUCTION.strip(), table, *map(statement, EXAMPLES)]) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
