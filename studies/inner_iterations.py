"""Check the paper's section 5 on the linear-quadratic model: that the actor's gradient ascent converges linearly, that
the policy's covariance Sigma stays in an interval, that a bound holds under an inexact q-function, and that the outer
iteration reaches the Riccati solution. Everything is in closed form, so nothing is simulated.

example:
  mfparticles inner-iterations --inner-iterations 50 --set temperature=0.5
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

import mfparticles as mf
from mfparticles.internal import checks
from mfparticles.internal.episodes import Json
from mfparticles.internal.riccati import Gains, Matrices
from studies._commands import shared
from studies._commands.front import study_of
from studies._commands.options import number, option, whole
from studies._estimators.inner_ascent import Inner
from studies._figures import Axes, Panels, numbers, panels
from studies._findings import Findings, explanation, figure, table
from studies._subjects import subject_of
from studies._workspace import Workspace

__all__ = ["plot", "study"]

_MODEL = "linear-quadratic"
_ROUNDING = 1e-12  # a bound may be exceeded by this much, as happens once the ascent has converged


@dataclass(frozen=True)
class _InnerIterationsOptions(shared.Saving):
    model: mf.Model | str = option(_MODEL, "NAME", None, "the one model with these closed forms")
    _: KW_ONLY
    set: Mapping[str, ArrayLike] | None = shared.set_option("change a matrix, the discount or the temperature")
    inner_iterations: int = option(50, "L", whole(), "steps of gradient ascent in each outer iteration")
    outer_iterations: int = option(12, "N", whole(), "policy improvements")
    perturbation: float = option(0.05, "E", number, "the relative error put into the q-function's matrices")
    seed: int = option(0, "S", whole(0), "the seed of that error")


def _gaps(inner: Inner, path: list[Gains]) -> np.ndarray:
    return inner.objective(inner.maximiser()) - np.array([inner.objective(gains) for gains in path])


def _inner(exact: Inner, start: Gains, iterations: int) -> Json:
    path, constants = exact.ascend(start, iterations), exact.constants(start)
    gaps, sigma = _gaps(exact, path), np.array([np.linalg.eigvalsh(gains.Sigma) for gains in path])
    bound = gaps[0] * constants.rate ** np.arange(len(path))
    inside = constants.low - _ROUNDING <= sigma.min() and sigma.max() <= constants.high + _ROUNDING
    return {
        "inner": {"gap": gaps, "bound": bound, "holds": (gaps <= bound + _ROUNDING).all(), "rate": constants.rate},
        "sigma": {"eigenvalues": sigma, "interval": [constants.low, constants.high], "holds": inside},
    }


def _corollary(exact: Inner, inexact: Inner, start: Gains, iterations: int) -> Json:
    """Ascend an inexact q-function, and compare the true gap with the bound 2 Delta + gap(0) rate^l.

    The paper's Delta, the largest error of q over all policies, is infinite for two different quadratics. The proof
    needs the error only at the iterate and at the true maximiser, so Delta is here the larger of those two.
    """
    if max(np.linalg.eigvalsh(matrix).max() for matrix in inexact.curvatures[:2]) >= 0:
        raise mf.InputError("the perturbed q-function is not concave: lower --perturbation")
    path = inexact.ascend(start, iterations)
    errors = np.abs([inexact.objective(gains) - exact.objective(gains) for gains in (exact.maximiser(), *path)])
    delta, gaps = np.maximum(errors[0], errors[1:]), _gaps(exact, path)
    bound = 2 * delta + _gaps(inexact, path)[0] * inexact.constants(start).rate ** np.arange(len(path))
    return {"gap": gaps, "bound": bound, "delta": delta, "holds": (gaps <= bound + _ROUNDING).all()}


def _outer(
    system: Matrices, start: Gains, law: tuple[np.ndarray, np.ndarray], options: _InnerIterationsOptions
) -> Json:
    (value, best), policies = system.solve(), [start]
    for _ in range(options.outer_iterations):
        policies.append(Inner.at(system, policies[-1], *law).ascend(policies[-1], options.inner_iterations)[-1])
    squares = [sum(np.sum((a - b) ** 2) for a, b in zip(gains, best, strict=True)) for gains in policies]
    return {
        "distance": np.sqrt(squares),
        "regret": [value.at(*law) - system.value(gains).at(*law) for gains in policies],
        "policy": policies[-1]._asdict(),
        "riccati": {**value._asdict(), **best._asdict()},
    }


def plot(summary: Json, axes: Panels | None = None) -> Panels:
    """Draw the `summary` on four `axes` or on new ones, and return them.

    >>> report = studies.inner_iterations.study()
    >>> len(studies.inner_iterations.plot(report.summary))
    4
    """
    axes = panels(axes, 2, 2, (4.5, 3.4))

    def falling(ax: Axes, values: ArrayLike, label: str, style: str = "-") -> None:
        ax.semilogy(np.where(numbers(values) > 1e-15, numbers(values), np.nan), style, label=label)

    for ax, key, title in ((axes[0], "inner", "inner ascent"), (axes[2], "corollary", "inner ascent on an inexact q")):
        falling(ax, summary[key]["gap"], label="gap to the true maximum")
        falling(ax, summary[key]["bound"], style="k--", label="bound")
        ax.set(title=title, xlabel="inner iteration")
    axes[1].plot(summary["sigma"]["eigenvalues"], color="C0")
    axes[1].axhspan(*summary["sigma"]["interval"], color="grey", alpha=0.2, label="invariant interval")
    axes[1].set(title=r"eigenvalues of $\Sigma$", xlabel="inner iteration")
    falling(axes[3], summary["outer"]["distance"], style="o-", label="distance to the Riccati solution")
    falling(axes[3], summary["outer"]["regret"], style="s-", label="regret")
    axes[3].set(title="outer iteration", xlabel="outer iteration")
    for ax in axes:
        ax.legend(fontsize="small")
    return axes


@study_of("inner-iterations", _InnerIterationsOptions)
def study(options: _InnerIterationsOptions, workspace: Workspace) -> Findings:
    """Follow the actor's gradient ascent on the linear-quadratic model, in closed form. Report its gap to the maximum
    against the bound gap(0) (1 - concavity / smoothness)^l, and the outer iteration's distance to the Riccati solution.

    >>> summary = studies.inner_iterations.study(set={"temperature": 0.5}).summary
    >>> summary["inner"]["holds"], summary["outer"]["regret"][-1] < 1e-6
    (True, True)
    """
    model = options.model if isinstance(options.model, mf.Model) else checks.choice("model", options.model, [_MODEL])
    problem = subject_of(model, changes=options.set).problem
    if problem.model.name != _MODEL or not problem.truth or not isinstance(problem.initial, mf.Normal):
        raise mf.InputError(f"these closed forms are those of {_MODEL}: give that model, or leave it out")
    system = Matrices(problem.model)
    # The initial mean is random, with E m m' = I, since one fixed mean would leave C_bar nearly singular.
    law = np.eye(system.d), np.asarray(problem.initial.variance)
    if not system.temperature:
        raise mf.InputError("at temperature 0 the best Sigma is 0, with an infinite gradient: raise the temperature")
    start = Gains(np.zeros((system.actions, system.d)), np.zeros((system.actions, system.d)), np.eye(system.actions))
    exact, iterations = Inner.at(system, start, *law), options.inner_iterations
    inexact = exact.perturbed(options.perturbation, np.random.default_rng(options.seed))
    summary = _inner(exact, start, iterations)
    summary["corollary"] = _corollary(exact, inexact, start, iterations)
    summary["outer"] = _outer(system, start, law, options)
    workspace.open()
    inner, corollary, sigma = (summary[key] for key in ("inner", "corollary", "sigma"))
    rows = [
        ["gap of the inner ascent", inner["gap"][-1], inner["bound"][-1], inner["holds"]],
        ["the same on an inexact q", corollary["gap"][-1], corollary["bound"][-1], corollary["holds"]],
        ["Sigma", sigma["eigenvalues"][-1].min(), "[{:.4g}, {:.4g}]".format(*sigma["interval"]), sigma["holds"]],
        ["distance to the Riccati solution", summary["outer"]["distance"][-1], None, None],
    ]
    lines = table(["quantity", "at the end", "bound", "holds throughout"], rows) + explanation(
        "The gap is how far the actor's objective is below its maximum. Sigma is the least eigenvalue of the policy's",
        "covariance. The distance is from the optimal policy's matrices, after the last policy improvement.",
        f"Here {sum(each['holds'] for each in (inner, corollary, sigma))} of the paper's 3 bounds hold throughout.",
    )
    return Findings(summary, lines, {"inner_iterations": figure(plot, summary)})


if __name__ == "__main__":
    from studies.cli import script

    script("inner-iterations")
