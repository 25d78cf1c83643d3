"""From a study's options to the plan of a learning run."""

import math
from dataclasses import dataclass
from typing import ClassVar

import mfparticles as mf
from learners import Critic, ParametricCritic, ParticleCritic, Settings
from learners.internal import ALGORITHMS, CRITICS, Plan, Source, paper, plan
from mfparticles import models
from mfparticles.internal.episodes import Json
from mfparticles.internal.policies import stored_form
from mfparticles.internal.simulation import Inspector
from studies._commands.options import flag, number, one_of, option, whole
from studies._commands.shared import Simulating
from studies._subjects import Subject

_OF_SETTINGS = ("inner_iterations", "test_policies", "rho", "w_o", "w_c", "episodes")
CHOICES = ("algorithm", "critic", "settings", "plain", *_OF_SETTINGS)
FREE = "free_policy"  # in a run's settings: the one that it started from
# Over a horizon of 1, the grid's share of the regret is then about 1e-5 on the paper's examples and 1e-4 on others.
_CLOSED_FORM_STEPS, _STEPS, _SUBSTEPS_IN_ALL = 30, 40, 320
_FOR_A_DISCOUNT = 24  # steps in the time over which it falls by e. Only the first few such times count
_MOST_STEPS = 2000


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
        f"{', '.join(CRITICS)} (default: the model's own; or else particle, and polynomial on moments)",
        in_python=f"a `Critic`, or one of {', '.join(map(repr, CRITICS))} (default: the model's own, or particle)",
    )
    settings: str | Settings | None = option(
        None,
        "NAME",
        one_of(("default", "paper"), Settings),
        "default, or the paper's rates and test policies",
        in_python="a `Settings`, or 'paper' for the paper's rates and test policies",
    )
    plain: bool = flag("do not mirror transitions, as if the simulator could not be rewound")
    inner_iterations: int | None = option(
        None, "L", whole(), "the actor's steps in an episode; 1 is variant A (default 25)"
    )
    episodes: int | None = option(
        None, "N", whole(), "episodes (default 2000 online, and about 12 without a closed form)"
    )
    test_policies: int | None = option(None, "M", whole(), "test policies in an episode (default 20 online)")
    rho: float | None = option(
        None, "R", number, "the test policy's share of the law that the actor climbs on (default 0.5)"
    )
    w_o: float | None = option(None, "W", number, "the weight of optimality in the actor's last step (default 1)")
    w_c: float | None = option(None, "W", number, "the weight of consistency in the actor's last step (default 0)")

    def choices(self) -> Json:
        """Those that can be stored with a run. A critic or settings that were given as objects go in `equipped`."""
        values = {name: getattr(self, name) for name in CHOICES}
        return {name: None if isinstance(v, Critic | Settings) or v is False else v for name, v in values.items()}

    def equipped(self, subject: Subject) -> Subject:
        if isinstance(self.critic, Critic):
            settings = subject.settings if subject.is_own else Settings()
            subject = Subject(subject.problem, self.critic, settings)
        if isinstance(self.settings, Settings):
            subject = Subject(subject.problem, subject.critic, self.settings)
        return subject


def critic_for(subject: Subject, choices: Json) -> Critic | None:
    """None leaves it to the learner."""
    return CRITICS[choices["critic"]]() if choices.get("critic") else subject.critic


def _settings_for(subject: Subject, choices: Json) -> Settings:
    settings = Settings() if choices.get("critic") and not subject.is_own else subject.settings
    if choices.get("settings") == "paper":
        name = "" if subject.is_own or choices.get("critic") else subject.problem.model.name
        printed = paper.paper_settings(name, choices["algorithm"], choices.get("inner_iterations"))
        settings = printed.replace(initial_laws=settings.initial_laws)
    mirrored = False if choices.get("plain") else None
    return settings.replace(mirrored=mirrored, **{name: choices.get(name) for name in _OF_SETTINGS})


def usual_grid(subject: Subject, choices: Json, simulator: str) -> tuple[int, int]:
    """Steps and substeps. A model without a closed form is unlikely to have an exact step either. A longer horizon is
    partly more time and partly a longer unit of it, so the steps grow as its root."""
    model = subject.problem.model
    if choices.get("settings") == "paper":
        return paper.STEPS.get(model.name, _CLOSED_FORM_STEPS), 1
    is_closed = isinstance(critic_for(subject, choices), ParametricCritic)
    for_horizon = (_CLOSED_FORM_STEPS if is_closed else _STEPS) * math.sqrt(max(1.0, model.horizon))
    steps = min(_MOST_STEPS, round(max(for_horizon, _FOR_A_DISCOUNT * model.discount * model.horizon)))
    return steps, 1 if is_closed or simulator != "particle" else max(2, math.ceil(_SUBSTEPS_IN_ALL / steps))


def simulator_for(
    options: Simulating, subject: Subject, choices: Json, steps: int | None, substeps: int | None
) -> mf.Simulator:
    """On the usual grid, as far as `steps` and `substeps` are left open."""
    usual, problem = usual_grid(subject, choices, options.simulator), subject.problem
    simulator = options.simulator_for(problem.model, steps or usual[0], substeps or usual[1])
    if substeps or problem.policy is None:
        return simulator
    return Inspector(simulator).without_substeps(problem.policy, subject.initial_for_any_size())


def with_a_policy(subject: Subject, *, free: bool = False) -> Subject:
    """One that has none gets a free one, which has no closed form and no known optimum."""
    if subject.problem.policy and not free:
        return subject
    problem = models.Problem(subject.problem.model, subject.free_policy(), subject.problem.initial)
    if subject.is_own and isinstance(subject.critic, ParticleCritic | None):
        return subject._replace(problem=problem)
    return subject._replace(problem=problem, critic=None, settings=Settings())


def described(subject: Subject, simulator: mf.Simulator, policy: mf.Policy | None, seed: int) -> Json:
    """With a free policy whole, so that a file can be learnt from without its model."""
    settings = subject.describe(simulator, policy, seed)
    if isinstance(policy, mf.FreePolicy):
        return settings | {"policy_parameters": [], FREE: stored_form(policy, simulator.model.name)}
    return settings


def plan_for(source: Source, subject: Subject, choices: Json, seed: int) -> Plan:
    problem, critic, settings = subject.problem, critic_for(subject, choices), _settings_for(subject, choices)
    if problem.policy is None:
        raise mf.InputError(f"{problem.model.name} has no policy, so there is nothing to learn")
    return plan(source, problem.policy, problem.initial, critic, choices["algorithm"], settings, seed)
