"""The studies' maps, and the texts of all their figures."""

import dataclasses
import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import mfparticles as mf
import studies
from mfparticles import models
from studies._figures import off_screen
from studies._findings import strict
from studies._layout import wrapped
from studies._solving.figure import with_maps
from studies._solving.maps import maps_of
from tests.helpers import slow_but

LONG = "households_with_a_borrowing_limit_and_$_income_under_common_shocks, second calibration " * 2
PLANE = mf.Model(
    dimension=2,
    action_dimension=2,
    drift=lambda t, x, mu, a, p: a,
    volatility=lambda t, x, mu, a, p: 0.5 * np.eye(2),
    reward=lambda t, x, mu, a, p: -a @ a - x @ x,
    name=LONG,
    coordinates=("wealth", "income, in thousands of $ a year, before taxes and after transfers"),
)
STEERING = mf.GaussianPolicy(
    mean=lambda t, x, mu, phi: [phi[0] * x[0], phi[1] * x[1]],
    variance=lambda t, x, mu, phi: 0.1 * np.eye(2),
    parameters=[-0.5, 0.2],
)
START = mf.Normal([1, -2], np.eye(2))
LINE = mf.Model(drift=lambda t, x, mu, a, p: a, volatility=lambda t, x, mu, a, p: 1.0)
RETURNING = mf.GaussianPolicy(mean=lambda t, x, mu, phi: t - x, variance=lambda t, x, mu, phi: 0.0)
ALL = mf.Record(snapshots=True, actions=True)


def renamed(name):
    problem = models.get(name)
    return dataclasses.replace(problem.model, name=LONG), problem.policy, problem.initial


def texts_of(figure):
    """The titles, labels, legends' labels and tick labels that are shown."""
    texts = list(figure.texts)
    for ax in figure.axes:
        texts += [ax.title, *(ax.get_legend().get_texts() if ax.get_legend() else ())]
        for axis in (axis for axis in (ax.xaxis, ax.yaxis) if axis.get_visible()):
            ticks = axis._update_ticks()  # those within the limits
            texts += [axis.label, axis.offsetText, *(label for tick in ticks for label in (tick.label1, tick.label2))]
    return [text for text in texts if text.get_visible() and text.get_text().strip()]


def faults(figure):
    """The texts that leave the figure, and the pairs that overlap."""
    figure.draw_without_rendering()
    boxes = [(text.get_text(), text.get_window_extent().padded(-0.5)) for text in texts_of(figure)]
    found = [name for name, box in boxes if not all(figure.bbox.contains(*corner) for corner in box.corners())]
    return found + [(a, b) for (a, one), (b, other) in itertools.combinations(boxes, 2) if one.overlaps(other)]


def figure_of(report):
    with off_screen():
        return np.ravel(report.plot())[0].figure


@pytest.fixture(scope="module")
def solved():
    return studies.solve.study(PLANE, STEERING, START, steps=4, particles=256, paths=8, effort=1e-6)


SMALL = {"particles": 32, "steps": 4}
REPORTS = {
    "simulate": lambda: studies.simulate.study(PLANE, STEERING, START, paths=3, **SMALL),
    "simulate, no policy": lambda: studies.simulate.study(dataclasses.replace(LINE, name=LONG), None, 0.0, **SMALL),
    "simulate, moments": lambda: studies.simulate.study(*renamed("mean-variance"), simulator="moment", paths=3),
    "learn": lambda: studies.learn.study(*renamed("systemic-risk"), episodes=1, paths=32, substeps=1, **SMALL),
    "grid-error": lambda: studies.grid_error.study(*renamed("systemic-risk"), grids=[2, 4], paths=40, **SMALL),
    "particle-error": lambda: studies.particle_error.study(*renamed("mean-variance"), particles=[10, 40], paths=8),
    "parameter-error": lambda: studies.parameter_error.study("log-utility", grids=[4, 8], paths=100),
    "direct-search": lambda: studies.direct_search.study(
        *renamed("systemic-risk"), substeps=1, paths=4, evaluations=6, episodes=1, **SMALL
    ),
    "paper-figures": lambda: studies.paper_figures.study(
        "mean-variance", algorithms="2-A", settings="paper", seeds=1, episodes=3, simulator="moment"
    ),
    "inner-iterations": studies.inner_iterations.study,
    "speed": lambda: studies.speed.study(workloads="episode", peers="numpy", costs="none", turns=1),
}


@pytest.mark.parametrize("name", slow_but(REPORTS, "learn", mark=pytest.mark.ci))
def test_no_text_overflows_or_overlaps(name):
    assert faults(figure_of(REPORTS[name]())) == []


@pytest.mark.ci
def test_nor_in_the_figure_of_solve_though_they_would_without_wrapping(solved):
    assert faults(figure_of(solved)) == []
    figure = figure_of(solved)
    figure.set_layout_engine("constrained")
    assert faults(figure)


def test_a_text_is_wrapped_anew_when_the_figure_or_the_text_changes():
    with off_screen():
        ax = with_maps({}, [1])[0][0]
    title = "a title that is rather too long for a panel of the usual width"
    for given, width, lines in ((title, 4, 2), (None, 12, 1), ("short", 4, 1)):
        ax.figure.set_figwidth(width)
        if given:
            ax.set_title(given)
        ax.figure.draw_without_rendering()
        assert (len(ax.get_title().split("\n")), ax.get_title().replace("\n", " ")) == (lines, given or title)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("one two three", "one two\nthree"),
        ("abcdefghijk", "abcdefgh\nijk"),
        ("gap $a + b$", "gap\n$a + b$"),
        (r"abcdefg\$h", "abcdefg\n\\$h"),
        ("x" * 40 + ": value", "xxxxxxxx\nxxxxxxxx\n…: value"),
    ],
)
def test_wrapping(text, expected):
    assert wrapped(text, lambda line: len(line) <= 8) == expected


def test_the_maps_show_the_known_density_and_feedback():
    episodes = mf.ParticleSimulator(LINE, 100_000, 8, scheme="euler").run(RETURNING, mf.Normal(2, 0.25), record=ALL)
    maps = maps_of(episodes, 8, episodes)
    (profile,) = maps["profiles"]
    edges, mean, variance = profile["edges"], 2.0, 0.25
    width, centres = edges[1] - edges[0], (edges[1:] + edges[:-1]) / 2
    for k, t in enumerate(maps["times"][:-1]):
        exact = np.diff(stats.norm.cdf(edges, mean, np.sqrt(variance))) / width
        assert np.abs(profile["density"][k] - exact).max() < 4.5 * np.sqrt(exact.max() / width / 100_000)
        assert np.nanmax(np.abs(profile["action"][k] - (t - centres))) <= width / 2 + 1e-4
        assert np.array_equal(np.isnan(profile["action"][k]), profile["density"][k] == 0)
        mean, variance = mean + (t - mean) / 8, variance * (7 / 8) ** 2 + 1 / 8
    with off_screen():
        mesh = with_maps({"maps": strict(maps)}, [1])[0][0].figure.axes[2].collections[0]
    assert mesh.colorbar.ax.get_ylabel() == "mean of a"
    assert mesh.get_array().mask[0, 0]  # nobody starts that low
    assert 0 < mesh.get_alpha()[mesh.get_alpha() > 0].min() < 0.2 < mesh.get_alpha().max() == 1


def test_absorbed_particles_leave_the_density():
    model = dataclasses.replace(LINE, boundary=mf.Absorb(0, None))
    episodes = mf.ParticleSimulator(model, 4000, 8).run(RETURNING, 0.5, record=ALL)
    (profile,) = maps_of(episodes, 8, episodes)["profiles"]
    assert episodes.absorbed[0, -1] > 0.3
    assert profile["density"] @ np.diff(profile["edges"]) == pytest.approx(1 - episodes.absorbed[0], abs=0.006)


@pytest.mark.parametrize("state", [0.0, 1e20])
def test_a_population_that_is_one_still_point_is_drawn(state):
    still = mf.GaussianPolicy(mean=lambda t, x, mu, phi: 0.0, variance=lambda t, x, mu, phi: 0.0)
    model = mf.Model(drift=lambda t, x, mu, a, p: a)
    assert faults(figure_of(studies.simulate.study(model, still, state, particles=1, paths=1, steps=1))) == []


def test_a_plane_has_both_profiles_and_a_scatter_with_named_axes(solved):
    maps = solved.summary["maps"]
    assert [(each["coordinate"], each["component"]) for each in maps["profiles"]] == [(0, 0), (1, 1)]
    assert [each["time"] for each in maps["scatter"]] == [0, 0.25, 0.75, 1]
    assert [np.mean(maps["scatter"][0][key]) for key in "xy"] == pytest.approx([1, -2], abs=0.25)
    scatters = [ax for ax in figure_of(solved).axes if ax.get_title().startswith("particles at")]
    assert [(ax.get_xlabel(), ax.get_ylabel()[:6]) for ax in scatters] == [("wealth", "income")] * 4
    for ax, sample in zip(scatters, maps["scatter"], strict=True):
        assert ax.get_ylim() == scatters[0].get_ylim()
        assert ax.get_ylim()[0] < min(sample["y"]) < max(sample["y"]) < ax.get_ylim()[1]


def test_an_old_summary_and_given_axes_are_drawn_as_before(solved):
    old = {key: value for key, value in solved.summary.items() if key not in ("maps", "coordinates")}
    with off_screen():
        assert len(studies.solve.plot(old)[0].figure.axes) == 3
    axes = Figure().subplots(1, 3)
    assert list(studies.solve.plot(solved.summary, axes)) == axes[0].figure.axes
    assert axes[2].get_ylabel()[:6] in ("wealth", "income")


def test_simulate_maps_the_policys_mean_and_not_its_draws():
    wild = mf.GaussianPolicy(mean=lambda t, x, mu, phi: 1 + t, variance=lambda t, x, mu, phi: 4.0)
    figure = figure_of(studies.simulate.study(LINE, wild, mf.Normal(0, 1), particles=400, paths=1, steps=4))
    action = figure.axes[2].collections[0].get_array()
    assert np.abs(action - (1 + np.arange(4) / 4)).max() < 1e-4
