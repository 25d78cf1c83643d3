"""The paper's L1 error, from roll-outs of the learnt policy."""

import copy

import numpy as np
import pytest
from matplotlib.figure import Figure

import mfparticles as mf
import studies
from mfparticles import models
from studies._estimators.scores import l1_errors

STEPS = 10


def log_utility_errors(phi, paths):
    """Each roll-out's return less J*, by the paper's recursion for log m. The initial log m cancels."""
    b, sigma_o, beta, gamma, dt = 1.5, 1.0, 1.0, 0.2, 1 / STEPS

    def mean_action(t, phi):
        return np.exp(phi[1]) + np.sqrt(np.exp(2 * phi[1]) + gamma * np.exp(-phi[0] - beta * (t - 1)))

    t = (np.arange(100_000) + 0.5) / 100_000
    h = mean_action(t, np.log([sigma_o**2, b / (2 * sigma_o**2)]))
    optimal = np.mean(np.exp(-beta) * (b * h - (sigma_o * h) ** 2 / 2) + gamma * np.exp(-beta * t) * (1 + np.log(h)))
    t = np.arange(STEPS) * dt
    h, dB = mean_action(t, phi), np.random.default_rng(1).normal(0, np.sqrt(dt), (paths, STEPS))
    growth = ((b * h - (sigma_o * h) ** 2 / 2) * dt + sigma_o * h * dB).sum(axis=1)
    entropy = (np.exp(-beta * t) * (1 - np.exp(-beta * dt)) / beta) @ (1 + np.log(h))
    return np.exp(-beta) * growth + gamma * entropy - optimal


def mean_variance_errors(phi, paths):
    """The same for the first example, from the paper's initial laws. Over an interval each particle holds its action a,
    and moves by a (b dt + sigma_o dB + sigma dW)."""
    b, sigma, sigma_o, risk, gamma, dt = 0.25, 0.5, 0.5, 1.5, 0.5, 1 / STEPS
    random, total = np.random.default_rng(1), sigma**2 + sigma_o**2
    m, V, bonus = random.normal(size=paths), random.random(paths), 0.0
    rate, level = b**2 / total, -gamma / 2 * np.log(np.pi * gamma / (total * risk))
    optimal = m - risk * np.exp(-rate) * V + gamma * rate / 4 - level + total / (4 * risk * sigma**2) * np.expm1(rate)
    for u in np.arange(STEPS) * dt - 1:
        h, v = -phi[3] * np.exp(-phi[1] * u), gamma * np.exp(-phi[0] - phi[1] * u)
        g = b * dt + sigma_o * random.normal(0, np.sqrt(dt), paths)
        m, V = m + h * g, V * (1 - phi[2] * g) ** 2 + v * g**2 + sigma**2 * dt * (phi[2] ** 2 * V + v + h**2)
        bonus += gamma * dt * np.log(2 * np.pi * np.e * v) / 2
    return m - risk * V + bonus - optimal


@pytest.mark.parametrize(
    ("name", "independent"), [("log-utility", log_utility_errors), ("mean-variance", mean_variance_errors)]
)
def test_it_agrees_with_roll_outs_in_numpy(name, independent):
    problem = models.get(name)
    phis = np.array([problem.policy.parameters, problem.truth.policy_parameters])
    found = l1_errors(problem, phis, mf.MomentSimulator(problem.model, steps=STEPS), seed=0, paths=30_000)
    for phi, error, standard_error in zip(phis, found["l1_error"], found["l1_standard_error"], strict=True):
        samples = independent(phi, 300_000)
        assert abs(error - abs(samples.mean())) < 4 * standard_error
        assert standard_error == pytest.approx(samples.std() / np.sqrt(30_000), rel=0.15)
    assert found["l1_error"][0] > 20 * found["l1_standard_error"][0]


def test_a_policy_that_blows_up_has_an_infinite_error():
    problem = models.get("mean-variance")
    found = l1_errors(problem, np.array([[-800.0, 0, 0, 0]]), mf.MomentSimulator(problem.model, steps=2), seed=0)
    assert found["l1_error"][0] == np.inf


def test_paper_figures_reports_it_and_still_draws_a_summary_without_it():
    options = {"algorithms": "1", "settings": "paper", "seeds": 1, "episodes": 2, "simulator": "moment"}
    report = studies.paper_figures.study("log-utility", **options)
    (experiment,) = report.summary["experiments"]
    outcome = experiment["settings"]["paper"]
    history = outcome["runs"][0]["history"]
    assert len(history["l1_error"]) == len(history["l1_standard_error"]) == len(history["episode"])
    assert outcome["l1_error"]["median"] == history["l1_error"][-1]
    assert outcome["l1_error"]["standard_error"] == history["l1_standard_error"][-1]
    assert f"{history['l1_error'][-1]:.1e}" in str(report)
    assert "3,000 roll-outs" in " ".join(str(report).split())
    old = copy.deepcopy(experiment)
    for key in ("l1_error", "l1_standard_error"):
        del old["settings"]["paper"]["runs"][0]["history"][key]
    drawn = [studies.paper_figures.plot(each, Figure().subplots(1, 5))[0, 4] for each in (experiment, old)]
    assert [len(ax.lines) for ax in drawn] == [3, 1]
    assert list(drawn[0].lines[1].get_ydata()) == history["l1_error"]
