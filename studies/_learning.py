"""From a command's options to a learning run, and the scores of its result. `learn` and `replay` share these."""

from argparse import Namespace
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

import mfparticles as mf
from learners import NeuralCritic, ParametricCritic, PolynomialCritic, Settings
from learners._critic import Critic
from learners._loop import Run
from learners._paper import STEPS, paper_settings
from learners._settings import ALGORITHMS
from learners._sources import Source
from mfparticles.models import Problem
from studies._parser import Parser, number, one_of, whole
from studies._problems import Chosen

_CRITICS: dict[str, Any] = {"polynomial": PolynomialCritic, "neural": NeuralCritic}
CHOICES = ("algorithm", "critic", "settings", "inner_iterations", "test_policies", "rho", "w_o", "w_c", "episodes")
USUAL_STEPS = 30


def add_options(parser: Parser, algorithm: str) -> None:
    parser.option("--algorithm", "NAME", one_of(ALGORITHMS), None, f"{', '.join(ALGORITHMS)} (default: {algorithm})")
    parser.option(
        "--critic", "NAME", one_of(_CRITICS), None, "polynomial or neural (default: the model's own, or polynomial)"
    )
    parser.option(
        "--settings", "NAME", one_of(("default", "paper")), None, "default, or the paper's rates and test policies"
    )
    parser.option(
        "--inner-iterations", "L", whole(), None, "the actor's steps in an episode; 1 is variant A (default 25)"
    )
    parser.option("--episodes", "N", whole(), None, "episodes (default 2000 online, and 12 without a closed form)")
    parser.option("--test-policies", "M", whole(), None, "test policies in an episode (default 20 online)")
    parser.option(
        "--rho", "R", number, None, "the test policy's share of the law that the actor climbs on (default 0.5)"
    )
    parser.option("--w-o", "W", number, None, "the weight of optimality in the actor's last step (default 1)")
    parser.option("--w-c", "W", number, None, "the weight of consistency in the actor's last step (default 0)")


def choices_from(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name, None) for name in CHOICES}


def critic_for(chosen: Chosen, choices: Mapping[str, Any]) -> Critic:
    return _CRITICS[choices["critic"]]() if choices.get("critic") else chosen.critic or PolynomialCritic()


def _settings_for(chosen: Chosen, choices: Mapping[str, Any]) -> Settings:
    settings = Settings() if choices.get("critic") and not chosen.from_file else chosen.settings
    if choices.get("settings") == "paper":
        name = "" if chosen.from_file or choices.get("critic") else chosen.problem.model.name
        paper = paper_settings(name, choices["algorithm"], choices.get("inner_iterations"))
        settings = paper.replace(initial_laws=settings.initial_laws)
    return settings.replace(**{name: choices.get(name) for name in CHOICES[3:]})


def usual_grid(chosen: Chosen, choices: Mapping[str, Any], simulator: str) -> tuple[int, int]:
    """Steps and substeps. A model without a closed form is unlikely to have an exact step either."""
    if choices.get("settings") == "paper":
        return STEPS.get(chosen.problem.model.name, USUAL_STEPS), 1
    if isinstance(critic_for(chosen, choices), ParametricCritic):
        return USUAL_STEPS, 1
    return 40, 8 if simulator == "particle" else 1


def start(source: Source, chosen: Chosen, choices: Mapping[str, Any], seed: int) -> Run:
    problem, critic, settings = chosen.problem, critic_for(chosen, choices), _settings_for(chosen, choices)
    if problem.policy is None:
        raise mf.InputError(f"{problem.model.name} has no policy, so there is nothing to learn")
    return Run(source, problem.policy, problem.initial, critic, choices["algorithm"], settings, seed)


def value_errors(problem: Problem, thetas: np.ndarray) -> np.ndarray:
    """For each row of `thetas`, the mean of |J^theta - J*| at t = 0 over the initial laws, by quadrature."""
    assert problem.forms and problem.truth
    normals, weights = np.polynomial.hermite_e.hermegauss(8)
    laws = problem.forms.initial_laws(normals[:, None], (np.arange(64) + 0.5)[None] / 64)
    mu = SimpleNamespace(mean=laws.mean, variance=laws.variance)
    with np.errstate(all="ignore"):
        learnt, true = (
            problem.forms.value(0.0, mu, theta) for theta in (thetas.T[:, :, None, None], problem.truth.theta)
        )
    return np.asarray(np.abs(learnt - true).mean(axis=2) @ weights / weights.sum())


def curves(problem: Problem, history: Mapping[str, np.ndarray], points: int = 200) -> dict[str, Any]:
    """The history at up to `points` episodes, with its scores where the truth is known."""
    last = len(history["phi"]) - 1
    kept = np.unique(
        np.concatenate([np.linspace(0, last, points // 2), np.geomspace(1, last + 1, points // 2) - 1])
        .round()
        .astype(int)
    )
    result = {"episode": kept, **{name: values[kept] for name, values in history.items()}}
    if problem.truth:
        result["regret"] = np.array([problem.truth.regret(phi) for phi in result["phi"]])
        if "theta" in history:
            result["value_error"] = value_errors(problem, result["theta"])
    return result


def true_parameters(problem: Problem) -> dict[str, Any]:
    truth = problem.truth
    return {"theta": truth.theta, "psi": truth.psi, "phi": truth.policy_parameters} if truth else {}
