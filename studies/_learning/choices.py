"""From a study's options to the plan of a learning run."""

from dataclasses import dataclass
from typing import ClassVar

import mfparticles as mf
from learners import Critic, ParametricCritic, PolynomialCritic, Settings
from learners.internal import ALGORITHMS, CRITICS, Plan, Source, paper, plan
from mfparticles.internal.episodes import Json
from studies._commands.options import number, one_of, option, whole
from studies._subjects import Subject

_OF_SETTINGS = ("inner_iterations", "test_policies", "rho", "w_o", "w_c", "episodes")
CHOICES = ("algorithm", "critic", "settings", *_OF_SETTINGS)
# Steps and substeps, at which the grid's share of the regret is about 1e-5 on the paper's examples and 1e-4 on others.
_CLOSED_FORM_STEPS, _STEPS, _SUBSTEPS = 30, 40, 8


@dataclass(frozen=True, kw_only=True)
class Learning:
    usual_algorithm: ClassVar[str]
    algorithm: str | None = option(
        None, "NAME", one_of(ALGORITHMS), f"{', '.join(ALGORITHMS)} (default: {{usual_algorithm}})"
    )
    critic: str | Critic | None = option(
        None,
        "NAME",
        one_of(CRITICS, Critic),
        f"{' or '.join(CRITICS)} (default: the model's own, or polynomial)",
        in_python=f"a `Critic`, or {' or '.join(map(repr, CRITICS))} (default: the model's own, or polynomial)",
    )
    settings: str | Settings | None = option(
        None,
        "NAME",
        one_of(("default", "paper"), Settings),
        "default, or the paper's rates and test policies",
        in_python="a `Settings`, or 'paper' for the paper's rates and test policies",
    )
    inner_iterations: int | None = option(
        None, "L", whole(), "the actor's steps in an episode; 1 is variant A (default 25)"
    )
    episodes: int | None = option(None, "N", whole(), "episodes (default 2000 online, and 12 without a closed form)")
    test_policies: int | None = option(None, "M", whole(), "test policies in an episode (default 20 online)")
    rho: float | None = option(
        None, "R", number, "the test policy's share of the law that the actor climbs on (default 0.5)"
    )
    w_o: float | None = option(None, "W", number, "the weight of optimality in the actor's last step (default 1)")
    w_c: float | None = option(None, "W", number, "the weight of consistency in the actor's last step (default 0)")

    def choices(self) -> Json:
        """Those that can be stored with a run. A critic or settings that were given as objects go in `equipped`."""
        values = {name: getattr(self, name) for name in CHOICES}
        return {name: None if isinstance(value, Critic | Settings) else value for name, value in values.items()}

    def equipped(self, subject: Subject) -> Subject:
        if isinstance(self.critic, Critic):
            settings = subject.settings if subject.is_own else Settings()
            subject = Subject(subject.problem, self.critic, settings)
        if isinstance(self.settings, Settings):
            subject = Subject(subject.problem, subject.critic, self.settings)
        return subject


def critic_for(subject: Subject, choices: Json) -> Critic:
    return CRITICS[choices["critic"]]() if choices.get("critic") else subject.critic or PolynomialCritic()


def _settings_for(subject: Subject, choices: Json) -> Settings:
    settings = Settings() if choices.get("critic") and not subject.is_own else subject.settings
    if choices.get("settings") == "paper":
        name = "" if subject.is_own or choices.get("critic") else subject.problem.model.name
        printed = paper.paper_settings(name, choices["algorithm"], choices.get("inner_iterations"))
        settings = printed.replace(initial_laws=settings.initial_laws)
    return settings.replace(**{name: choices.get(name) for name in _OF_SETTINGS})


def usual_grid(subject: Subject, choices: Json, simulator: str) -> tuple[int, int]:
    """Steps and substeps. A model without a closed form is unlikely to have an exact step either."""
    if choices.get("settings") == "paper":
        return paper.STEPS.get(subject.problem.model.name, _CLOSED_FORM_STEPS), 1
    if isinstance(critic_for(subject, choices), ParametricCritic):
        return _CLOSED_FORM_STEPS, 1
    return _STEPS, _SUBSTEPS if simulator == "particle" else 1


def plan_for(source: Source, subject: Subject, choices: Json, seed: int) -> Plan:
    problem, critic, settings = subject.problem, critic_for(subject, choices), _settings_for(subject, choices)
    if problem.policy is None:
        raise mf.InputError(f"{problem.model.name} has no policy, so there is nothing to learn")
    return plan(source, problem.policy, problem.initial, critic, choices["algorithm"], settings, seed)
