"""The optimiser's parts, on quadratics whose tops are known."""

import math
from typing import NamedTuple

import numpy as np
import pytest

from mfparticles import Estimate
from mfparticles._optimisation.parts.metric import DenseMetric
from mfparticles.internal import optimisation as parts


class Height(NamedTuple):
    value: float
    gradient: np.ndarray

    def over(self, other):
        return Estimate(self.value - other.value, 0.0)


def quadratic(seed, size=8, condition=1e4):
    """The objective, minus its Hessian, and its top, where it is 0."""
    random = np.random.default_rng(seed)
    axes, top = np.linalg.qr(random.normal(size=(size, size)))[0], random.normal(size=size)
    matrix = axes * np.geomspace(1, condition, size) @ axes.T
    return lambda x: Height(-(x - top) @ matrix @ (x - top) / 2, matrix @ (top - x)), matrix, top


def climbed(objective, metric, size=8, **how):
    start = np.zeros(size)
    return parts.maximise(objective, start, objective(start), metric, parts.Curvature.unknown(size), **how)


def test_in_the_metric_of_the_hessian_one_step_reaches_the_top():
    objective, matrix, top = quadratic(0)
    np.testing.assert_allclose(climbed(objective, DenseMetric(matrix), steps=1).parameters, top)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("seed", range(3))
def test_the_memory_makes_up_for_a_poor_metric_of_any_size(seed, scale):
    """Steepest ascent would take about ten thousand steps."""
    objective, _, top = quadratic(seed)
    found = climbed(objective, DenseMetric(scale * np.eye(8)), steps=80, least=1e-12)
    np.testing.assert_allclose(found.parameters, top, atol=1e-4)
    assert found.gain == pytest.approx(-objective(np.zeros(8)).value)


def test_an_ascent_stays_where_the_objective_has_a_value():
    objective, matrix, top = quadratic(1)
    radius = 2 * np.linalg.norm(top)
    found = climbed(lambda x: objective(x) if np.linalg.norm(x) < radius else None, DenseMetric(1e-3 * matrix), steps=9)
    np.testing.assert_allclose(found.parameters, top, atol=1e-6)


def test_a_metric_is_the_same_in_other_units_and_leaves_idle_parameters_alone():
    slopes, units = np.array([[1.0, 1, 0, 0], [0, 0, 2, 0]]), np.array([1e-6, 1e3, 1e6, 1])
    metric = DenseMetric((slopes * units).T @ (slopes * units))
    step = metric.direction(np.array([3.0, 4]) @ slopes * units) * units
    np.testing.assert_allclose(step, [1.5, 1.5, 2, 0])
    assert metric.unidentified == (3,)


@pytest.mark.parametrize("top", [1e-9, 1e-3, 0.3, 1, 5, 1e5])
def test_a_step_search_gains_most_of_what_a_parabola_offers(top):
    def gain(length):
        return length - length**2 / (2 * top)

    assert gain(parts.search.step_length(lambda length: Estimate(gain(length), 0.0), 1.0)) >= 0.6 * gain(top)


@pytest.mark.parametrize(("top", "expected"), [(0.1, 0.1), (0.7, 0.7), (3.0, 3.0), (50.0, 4.0), (-1.0, 4.0)])
def test_an_interpolated_length_is_the_top_of_a_parabola_or_four_steps(top, expected):
    found = parts.search.interpolated_length(lambda length: Estimate(length - length**2 / (2 * top), 0.0), 1.0)
    assert found == pytest.approx(expected)


def test_a_step_search_takes_no_step_downhill():
    assert parts.search.step_length(lambda length: Estimate(-length, 0.0), 1.0) == 0


def test_a_prospect_tells_the_gain_from_the_noise():
    """Eight groups see the gradient (2, 0, ...) under standard noise in 20 parameters, and the Hessian is minus 1."""
    random = np.random.default_rng(2)
    found = [parts.Prospect.of(2 * np.eye(20)[0] + random.normal(size=(8, 20)), lambda g: g) for _ in range(400)]
    lefts = np.array([each.left.estimate for each in found])
    for samples, expected in ((lefts, 2.0), (np.array([each.noise for each in found]), 20 / 16)):
        mean = Estimate.of(samples)
        assert abs(mean.estimate - expected) < 4 * mean.standard_error
    assert np.mean([each.left.standard_error for each in found]) == pytest.approx(lefts.std(), rel=0.25)


def test_the_best_so_far_yields_only_to_a_candidate_that_passes():
    noise, best = np.random.default_rng(3).normal(size=(2, 100)), parts.acceptance.Best("start")
    assert best.challenged("lucky", parts.acceptance.paired_gain(noise[0], noise[1]), parts.acceptance.wins) is best
    assert best.challenged(
        "better", parts.acceptance.paired_gain(noise[0] + 0.01, noise[0]), parts.acceptance.wins
    ) == (
        "better",
        pytest.approx(0.01),
    )
    assert parts.acceptance.paired_gain(np.r_[noise[0, 1:], math.nan], noise[0]).estimate == -math.inf


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_gain_or_a_loss_counts_from_two_standard_errors_in_any_units(unit):
    noise = np.random.default_rng(0).normal(size=100)
    noise = (noise - noise.mean()) / noise.std(ddof=1) * 10  # its mean has the standard error 1
    gains = [parts.acceptance.paired_gain(unit * (noise + shift), np.zeros(100)) for shift in (-2.1, -1.9, 1.9, 2.1)]
    assert [parts.acceptance.wins(gain) for gain in gains] == [False, False, False, True]
    assert [parts.acceptance.loses(gain) for gain in gains] == [True, False, False, False]


def test_one_ruinous_path_is_a_loss():
    gain = parts.acceptance.paired_gain(np.r_[-1e200, np.ones(99)], np.zeros(100))
    assert parts.acceptance.loses(gain, tolerance=1.0) and not parts.acceptance.loses(gain)
