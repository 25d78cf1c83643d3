"""The grid-error study's summary, as a table and as a figure."""

import numpy as np

from mfparticles.internal.display import literal
from mfparticles.internal.episodes import Json
from studies._estimators.orders import cells, effect_of_doubling
from studies._figures import Axes, Panels, convergence, numbers, panels, slopes
from studies._findings import explanation, table
from studies._grid.summary import EXACT, FITTED, OPTIMAL

_CRITICS = {
    OPTIMAL: "J and q0 are the optimal ones, in closed form.",
    EXACT: "J and q0 are the policy's own, in closed form.",
    FITTED: "J and q0 are the policy's own. The martingale defect needs no J; the other defects use a fitted critic.",
}
_NOTES = {
    "noise": "(noise): not clearly different from 0.",
    "floor": "(floor): within twice the finite-population error.",
    "coarse": "(coarse): too coarse to show the order.",
}
_MEANING = """Each error compares actions that are held over an interval with actions that are drawn continuously. The
value gap is the change in value. The measure gap is the distance W2 between the final laws. The martingale defect is
the mean change of M = J + integral of (reward - q0), for the value J and the q-function q0; q-learning takes it to be
0. The sharp defect weights dM by the common noise's move within the interval, which is the worst case."""
_UNSTABLE = "Do not rely on these numbers: pilot runs do not converge on these grids. Give finer --grids and --steps."
_CUT_OPEN = (
    "The measure gap is that of the torus cut open at its bounds, which can exceed W2 on the torus itself. "
    "They are close if little mass passes the cut."
)
_MOST_IN_LEGEND = 6  # entries; a longer legend goes beside its panel


def _vanishes(series: Json) -> bool:
    return all(abs(value) < 1e-12 for value in numbers(series["estimate"]))


def _fitted(series: Json) -> str:
    return ", fitted critic" * (series.get("critic") == FITTED)


def _count(number: int) -> str:
    return f"{number:,}" if number < 10**9 else f"{number:.2g}"


def _tolerance_line(summary: Json) -> str:
    answer, grids = summary["tolerance"], summary["intervals"]
    goal = f"keep the loss of value below {answer['tolerance']:g}"
    if answer["intervals"] is None:
        return f"This study cannot tell how many intervals {goal}: {answer['unknown_because']}."
    notes = ["95% interval {} to {}".format(*map(_count, answer["interval"]))]
    notes += ["no fewer were tried"] * (answer["interval"][0] == grids[0])
    notes += [f"extrapolated from {grids[-1]:,}"] * (answer["intervals"] > grids[-1])
    notes += ["the gap is in the noise, so add --paths"] * ("fitted" not in summary["value_gap"]["status"])
    return f"{_count(answer['intervals'])} intervals {goal} ({'; '.join(notes)})."


def _weak_errors(summary: Json) -> list[str]:
    titles = {"martingale_defect": "martingale defect", "sharp_defect": "sharp defect", "value_gap": "value gap"}
    columns, notes = {}, []
    for key, title in titles.items():
        if series := summary.get(key):
            if len(set(np.sign(numbers(series["estimate"]))[np.array(series["status"]) == "fitted"])) > 1:
                notes.append(f"The {title} changes sign, so its order means little: give finer --grids.")
            columns[key] = [title + _fitted(series), *cells(series)]
            if "exact" in series and key != "value_gap":
                columns[f"exact {key}"] = ["exact", *series["exact"], ""]
    header, *rows = zip(["intervals", *map(str, summary["intervals"]), "order [95%]"], *columns.values(), strict=True)
    return [*table(header, rows), *notes]


def _measure_gap(gap: Json) -> list[str]:
    notes = ["lower bound, from the moment equations" * (name == "moment") for name in gap.get("simulator", [])]
    local = [None, *(None if np.isnan(slope) else f"{slope:.2f}" for slope in gap["local_slopes"]), ""]
    columns = [*map(str, gap["intervals"]), "order [95%]"], cells(gap), local
    rows = [[*row, notes[i] if i < len(notes) else ""] for i, row in enumerate(zip(*columns, strict=True))]
    floor = [f"The measure gap's floor, due to finite N, is {gap['floor']:.2g}."] if gap["floor"] else []
    return [*table(["intervals", "measure gap", "local slope", ""], rows), *floor]


def lines(summary: Json) -> list[str]:
    settings = summary["settings"]
    size = f"{settings['particles']:,} particles" if settings["particles"] else "moments"
    text = [f"{settings['model']}: {summary['paths']:,} paths, {size}, {settings['steps']} fine steps", ""]
    text += [*_weak_errors(summary), "", *_measure_gap(summary["measure_gap"]), ""]
    others = {f"defect with eta = {name}": series for name, series in summary.get("test_functions", {}).items()}
    if summary.get("critic") == OPTIMAL:
        others = {"M - M^D": summary["coupled_difference"], **others}
    for name, series in others.items():
        outcome = "vanishes under this policy" if _vanishes(series) else f"order {cells(series)[-1]}{_fitted(series)}"
        text.append(f"{name:31} {outcome}")
    reason = summary["no_defect_because"]
    text.append(f"No martingale defect: {reason}." if reason else _CRITICS[summary["critic"]])
    if notes := [meaning for name, meaning in _NOTES.items() if any(f"({name})" in line for line in text)]:
        text.append(" ".join([*notes, "Such points are not fitted."]))
    if settings.get("periodic"):
        text.append(_CUT_OPEN)
    if settings.get("unstable"):
        text.append(_UNSTABLE)
    if summary["paths"] == 1:
        text.append("One path gives no standard error, so nothing is fitted.")
    gaps = {"the value gap": summary["value_gap"], "the measure gap": summary["measure_gap"]}
    text += explanation(_MEANING, effect_of_doubling("intervals", gaps))
    return [*text, "", _tolerance_line(summary)] if "tolerance" in summary else text


def _draw_defects(ax: Axes, summary: Json) -> None:
    defect, sharp = summary["martingale_defect"], summary.get("sharp_defect")
    if sharp and "fitted" in sharp["status"]:  # without common noise it is zero, and would only stretch the axis
        label = r"worst kind, $\eta \propto B - B_{\delta}$" + _fitted(sharp)
        convergence(ax, sharp, label, "C3", "D")
        slopes(ax, sharp, {"½": 0.5})
    convergence(ax, {**defect, "floor": defect["floor"] * ("floor" in defect["status"])}, r"smooth, $\eta = 1$", "C0")
    slopes(ax, defect, {"1": 1.0})
    ax.set_title(r"martingale defect $|\mathbb{E}\int \eta\, dM^D|$", fontsize="medium")


def _draw_test_functions(ax: Axes, summary: Json) -> None:
    critic = summary.get("critic", OPTIMAL)
    shown = {name: series for name, series in summary["test_functions"].items() if not _vanishes(series)}
    for i, (name, series) in enumerate(shown.items()):
        formula = name.replace("dJ/dtheta", r"\partial J/\partial\theta")
        formula = formula.replace("dq/dpsi", r"\partial q^0/\partial\psi")
        convergence(ax, {**series, "floor": 0}, name if formula == name else f"${formula}$", f"C{i + 1}")
    if critic == OPTIMAL:
        convergence(ax, {**summary["coupled_difference"], "floor": 0}, r"$M - M^D$, $\eta = 1$", "C0", "s")
    kind = r"the paper's $\eta$" if critic == OPTIMAL else r"smooth $\eta$" + _fitted({"critic": critic})
    ax.set_title(f"defect with {kind}", fontsize="medium")


def _draw_value_gap(ax: Axes, summary: Json) -> None:
    convergence(ax, gap := summary["value_gap"], "estimate", "C0")
    slopes(ax, gap, {"½": 0.5, "1": 1.0})
    if (answer := summary.get("tolerance")) and answer["intervals"]:
        mesh = gap["mesh"][0] * summary["intervals"][0] / answer["intervals"]
        label = f"tolerance: {_count(answer['intervals'])} intervals"
        ax.plot(mesh, answer["tolerance"], "C3*", markersize=10, label=label)
    ax.set_title(r"value gap $|J^D - J|$", fontsize="medium")


def _draw_measure_gap(ax: Axes, gap: Json) -> None:
    sources = np.array(gap.get("simulator", ["particle"] * len(gap["mesh"])))
    for source, style in (("particle", ("particles", "C0", "o")), ("moment", ("moments, a lower bound", "C2", "s"))):
        if (chosen := sources == source).any():
            part = {key: np.array(gap[key])[chosen] for key in ("mesh", "estimate", "standard_error", "status")}
            order = gap["order"] if "fitted" in part["status"] else None
            convergence(ax, {**gap, **part, "order": order}, *style)
    slopes(ax, gap, {"½": 0.5, "1": 1.0})
    ax.set_title(r"measure gap: RMS of $W_2(\mu^D_T, \mu_T)$", fontsize="medium")


def plot(summary: Json, axes: Panels | None = None) -> Panels:
    """Draw the `summary` on four `axes`, or on new ones, and return them. On two, it draws only the value gap and the
    measure gap.

    >>> report = studies.grid_error.study(particles=64, paths=40, grids=[2, 4], steps=8)
    >>> len(studies.grid_error.plot(report.summary))
    4
    """
    axes = panels(axes, 2 if summary["martingale_defect"] else 1, 2, (4.6, 3.7))
    if summary["martingale_defect"] and len(axes) > 2:
        _draw_defects(axes[0], summary)
        _draw_test_functions(axes[1], summary)
    _draw_value_gap(axes[-2], summary)
    _draw_measure_gap(axes[-1], summary["measure_gap"])
    for ax in axes:
        ax.set_xlabel(r"mesh $|D|$")
        handles, labels = ax.get_legend_handles_labels()
        if once := dict(zip(labels, handles, strict=True)):
            beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(once) > _MOST_IN_LEGEND else {}
            ax.legend(once.values(), once, fontsize="x-small", framealpha=0.8, **beside)
    title = f"{literal(summary['settings']['model'])}: bars are one standard error; hollow points are not fitted"
    axes[0].figure.suptitle(title, fontsize="medium")
    return axes
