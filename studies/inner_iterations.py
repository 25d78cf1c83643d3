"""The paper's section 5, on the linear-quadratic model: the inner gradient ascent against its linear bound, the
interval that Sigma stays in, the bound under an inexact q-function, and the outer iteration's way to the Riccati
solution. Everything is in closed form, so nothing is simulated.

example:
  mfparticles inner-iterations --inner-iterations 50 --set temperature=0.5
"""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import numpy as np

import mfparticles as mf
from mfparticles import models
from mfparticles.models.riccati import Gains, System
from studies import _options as shared
from studies._figures import numbers, panels
from studies._inner_ascent import Inner
from studies._output import Output, print_table
from studies._parser import Parser, assignment, number, one_of, whole

__all__ = ["plot"]

_ROUNDING = 1e-12


def add_options(parser: Parser) -> None:
    parser.option(
        "--model", "NAME", one_of(["linear-quadratic"]), "linear-quadratic", "the one model with these closed forms"
    )
    parser.option("--set", "NAME=VALUE", assignment, (), "change a matrix, the discount or the temperature; repeatable")
    parser.option("--inner-iterations", "L", whole(), 50, "steps of gradient ascent in each outer iteration")
    parser.option("--outer-iterations", "N", whole(), 12, "policy improvements")
    parser.option("--perturbation", "E", number, 0.05, "the relative error put into the q-function's matrices")
    parser.option("--seed", "S", whole(0), 0, "the seed of that error")
    shared.add_output(parser)


def _gaps(inner: Inner, path: list[Gains]) -> np.ndarray:
    return inner.height(inner.maximiser()) - np.array([inner.height(gains) for gains in path])


def _inner(exact: Inner, start: Gains, iterations: int) -> dict[str, Any]:
    path, constants = exact.ascend(start, iterations), exact.constants(start)
    gaps, sigma = _gaps(exact, path), np.array([np.linalg.eigvalsh(gains.Sigma) for gains in path])
    bound = gaps[0] * constants.rate ** np.arange(len(path))
    inside = constants.low - _ROUNDING <= sigma.min() and sigma.max() <= constants.high + _ROUNDING
    return {
        "inner": {"gap": gaps, "bound": bound, "holds": (gaps <= bound + _ROUNDING).all(), "rate": constants.rate},
        "sigma": {"eigenvalues": sigma, "interval": [constants.low, constants.high], "holds": inside},
    }


def _corollary(exact: Inner, inexact: Inner, start: Gains, iterations: int) -> dict[str, Any]:
    """Over all policies two different quadratics are infinitely far apart. The proof needs their distance only at the
    iterate and at the true maximiser, so Delta is the larger of those two."""
    if max(np.linalg.eigvalsh(matrix).max() for matrix in inexact.curvatures[:2]) >= 0:
        raise mf.InputError("the perturbed q-function is not concave: lower --perturbation")
    path = inexact.ascend(start, iterations)
    errors = np.abs([inexact.height(gains) - exact.height(gains) for gains in (exact.maximiser(), *path)])
    delta, gaps = np.maximum(errors[0], errors[1:]), _gaps(exact, path)
    bound = 2 * delta + _gaps(inexact, path)[0] * inexact.constants(start).rate ** np.arange(len(path))
    return {"gap": gaps, "bound": bound, "delta": delta, "holds": (gaps <= bound + _ROUNDING).all()}


def _outer(system: System, start: Gains, law: tuple[np.ndarray, np.ndarray], options: Namespace) -> dict[str, Any]:
    (value, best), policies = system.solve(), [start]
    for _ in range(options.outer_iterations):
        policies.append(Inner.at(system, policies[-1], *law).ascend(policies[-1], options.inner_iterations)[-1])
    return {
        "distance": [
            np.sqrt(sum(np.sum((a - b) ** 2) for a, b in zip(gains, best, strict=True))) for gains in policies
        ],
        "regret": [value.at(*law) - system.value(gains).at(*law) for gains in policies],
        "policy": policies[-1]._asdict(),
        "riccati": {**value._asdict(), **best._asdict()},
    }


def plot(summary: Mapping[str, Any], axes: Any = None) -> Any:
    """Draw a summary.json on four axes, and return them."""
    axes = panels(axes, 2, 2, (4.5, 3.4))

    def falling(ax: Any, values: Any, **style: Any) -> None:
        ax.semilogy(np.where(numbers(values) > 1e-15, numbers(values), np.nan), **style)

    for ax, key, title in ((axes[0], "inner", "inner ascent"), (axes[2], "corollary", "inner ascent on an inexact q")):
        falling(ax, summary[key]["gap"], label="gap to the true maximum")
        falling(ax, summary[key]["bound"], linestyle="--", color="black", label="bound")
        ax.set(title=title, xlabel="inner iteration")
    axes[1].plot(summary["sigma"]["eigenvalues"], color="C0")
    axes[1].axhspan(*summary["sigma"]["interval"], color="grey", alpha=0.2, label="invariant interval")
    axes[1].set(title=r"eigenvalues of $\Sigma$", xlabel="inner iteration")
    falling(axes[3], summary["outer"]["distance"], marker="o", label="distance to the Riccati solution")
    falling(axes[3], summary["outer"]["regret"], marker="s", label="regret")
    axes[3].set(title="outer iteration", xlabel="outer iteration")
    for ax in axes:
        ax.legend(fontsize="small")
    return axes


def run(options: Namespace, output: Output) -> None:
    problem = models.get(options.model, **dict(options.set))
    system = System(problem.model)
    law = (
        np.eye(system.d),
        problem.initial.variance,
    )  # a random initial mean: one fixed mean leaves C_bar nearly singular
    if not system.temperature:
        raise mf.InputError(
            "at temperature 0 the best Sigma is 0, where its gradient is infinite: use a temperature above 0"
        )
    start = Gains(np.zeros((system.actions, system.d)), np.zeros((system.actions, system.d)), np.eye(system.actions))
    exact, iterations = Inner.at(system, start, *law), options.inner_iterations
    inexact = exact.perturbed(options.perturbation, np.random.default_rng(options.seed))
    summary = _inner(exact, start, iterations)
    summary |= {
        "corollary": _corollary(exact, inexact, start, iterations),
        "outer": _outer(system, start, law, options),
    }
    output.open()
    names = {"inner": "gap of the inner ascent", "corollary": "the same on an inexact q"}
    rows = [
        [name, summary[key]["gap"][-1], summary[key]["bound"][-1], summary[key]["holds"]] for key, name in names.items()
    ]
    sigma = summary["sigma"]
    rows.append(
        ["Sigma", sigma["eigenvalues"][-1].min(), "[{:.4g}, {:.4g}]".format(*sigma["interval"]), sigma["holds"]]
    )
    rows.append(["distance to the Riccati solution", summary["outer"]["distance"][-1], None, None])
    print_table(["quantity", "at the end", "bound", "holds throughout"], rows)
    output.finish(summary, plot)


if __name__ == "__main__":
    from studies.cli import script

    script("inner-iterations")
