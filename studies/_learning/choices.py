"""Turn a study's options into the plan of a learning run."""

import math
from dataclasses import dataclass
from typing import ClassVar

import mfparticles as mf
from learners import Algorithm, Critic, NeuralCritic, ParticleCritic, PolynomialCritic, Settings
from learners.internal import ALGORITHMS, CRITICS, Live, Plan, Recorded, paper
from mfparticles import models
from mfparticles.internal.episodes import Json
from mfparticles.internal.policies import stored_form
from mfparticles.internal.simulation import Inspector
from studies._commands.options import flag, number, one_of, option, whole
from studies._commands.shared import Simulating
from studies._subjects import Subject

_OF_SETTINGS = ("inner_iterations", "test_policies", "rho", "w_o", "w_c", "episodes")
CHOICES = ("algorithm", "critic", "settings", "plain", *_OF_SETTINGS)
FREE = "free_policy"  # the key, in a run's settings, of the free policy that it started from
# Over a horizon of 1, the grid's share of the regret is then about 1e-5 on the paper's examples and 1e-4 on others.
_CLOSED_FORM_STEPS, _STEPS, _SUBSTEPS_IN_ALL = 30, 40, 320
_FOR_A_DISCOUNT = 24  # the steps in each time 1 / discount. Only the first few such times count
_MOST_STEPS = 2000
_OWN = "your algorithm "  # the start of the name under which a run stores a user's `Algorithm`


@dataclass(frozen=True, kw_only=True)
class Learning:
    usual_algorithm: ClassVar[str]
    algorithm: str | Algorithm | None = option(
        None,
        "NAME",
        one_of(ALGORITHMS, Algorithm),
        f"{', '.join(ALGORITHMS)} (default: {{usual_algorithm}})",
        in_python=f"an `Algorithm`, or one of {', '.join(map(repr, ALGORITHMS))} (default: as for the command)",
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
    plain: bool = flag("use no antithetic transitions, as if the simulator could not be rewound")
    inner_iterations: int | None = option(
        None, "L", whole(), "the actor's steps in an episode; 1 is variant A (default 25)"
    )
    episodes: int | None = option(
        None, "N", whole(), "episodes (default 2000 online, and about 12 without a closed form)"
    )
    test_policies: int | None = option(None, "M", whole(), "test policies in an episode (default 20 online)")
    rho: float | None = option(
        None, "R", number, "the test policy's share of the law on which the actor maximises (default 0.5)"
    )
    w_o: float | None = option(None, "W", number, "the weight of optimality in the actor's last step (default 1)")
    w_c: float | None = option(None, "W", number, "the weight of consistency in the actor's last step (default 0)")

    def choices(self) -> Json:
        """Return the options that can be stored with a run. Objects among them go through `equipped`."""
        values = {name: getattr(self, name) for name in CHOICES}
        if isinstance(self.algorithm, Algorithm):
            values["algorithm"] = _OWN + type(self.algorithm).__name__
        return {name: None if isinstance(v, Critic | Settings) or v is False else v for name, v in values.items()}

    def equipped(self, subject: Subject) -> Subject:
        """Return the subject with the critic and the settings that were given as objects.

        A built-in model's own critic and settings are for the built-in algorithms, so a user's algorithm gets neither.
        """
        if isinstance(self.critic, Critic):
            settings = subject.settings if subject.is_own else Settings()
            subject = Subject(subject.problem, self.critic, settings)
        elif isinstance(self.algorithm, Algorithm) and not subject.is_own:
            subject = subject._replace(critic=None, settings=Settings())
        if isinstance(self.settings, Settings):
            subject = Subject(subject.problem, subject.critic, self.settings)
        return subject


def critic_for(subject: Subject, choices: Json) -> Critic | None:
    """Return the chosen critic, or None to leave the choice to the learner."""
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
    """Return the default steps and substeps.

    A model without a closed form is unlikely to have an exact step either. A longer horizon is partly more time and
    partly a longer unit of it, so the steps grow as its root.
    """
    model = subject.problem.model
    if choices.get("settings") == "paper":
        return paper.STEPS.get(model.name, _CLOSED_FORM_STEPS), 1
    is_closed = not isinstance(critic_for(subject, choices), ParticleCritic | PolynomialCritic | NeuralCritic | None)
    for_horizon = (_CLOSED_FORM_STEPS if is_closed else _STEPS) * math.sqrt(max(1.0, model.horizon))
    steps = min(_MOST_STEPS, round(max(for_horizon, _FOR_A_DISCOUNT * model.discount * model.horizon)))
    return steps, 1 if is_closed or simulator != "particle" else max(2, math.ceil(_SUBSTEPS_IN_ALL / steps))


def simulator_for(
    options: Simulating, subject: Subject, choices: Json, steps: int | None, substeps: int | None
) -> mf.Simulator:
    """Return a simulator, with the usual `steps` and `substeps` in place of any that are None."""
    usual, problem = usual_grid(subject, choices, options.simulator), subject.problem
    simulator = options.simulator_for(problem.model, steps or usual[0], substeps or usual[1])
    if substeps or problem.policy is None:
        return simulator
    return Inspector(simulator).without_substeps(problem.policy, subject.initial_for_any_size())


def with_a_policy(subject: Subject, *, free: bool = False) -> Subject:
    """Give a free policy to a subject that has none, or if `free` is set. It has no known optimum."""
    if subject.problem.policy and not free:
        return subject
    problem = models.Problem(subject.problem.model, subject.free_policy(), subject.problem.initial)
    if subject.is_own and isinstance(subject.critic, ParticleCritic | None):
        return subject._replace(problem=problem)
    return subject._replace(problem=problem, critic=None, settings=Settings())


def described(subject: Subject, simulator: mf.Simulator, policy: mf.Policy | None, seed: int) -> Json:
    """Return a run's settings. They hold a free policy whole, so that a file can be replayed without its model."""
    settings = subject.describe(simulator, policy, seed)
    stored = stored_form(policy, simulator.model.name) if policy else {}
    return settings | {"policy_parameters": [], FREE: stored} if FREE in stored else settings


def plan_for(source: Live | Recorded, subject: Subject, choices: Json, seed: int, algorithm: object = None) -> Plan:
    """Plan a run. `algorithm` is the study's option, which takes the place of the chosen name if it is an object."""
    problem = subject.problem
    if problem.policy is None:
        raise mf.InputError(f"{problem.model.name} has no policy, so there is nothing to learn")
    chosen = algorithm if isinstance(algorithm, Algorithm) else choices["algorithm"]
    if isinstance(chosen, str) and chosen.startswith(_OWN):
        raise mf.InputError(f"this run used {chosen}, and files hold no code: pass it as algorithm=, or name another")
    critic, settings = critic_for(subject, choices), _settings_for(subject, choices)
    return Plan.of(source, problem.policy, problem.initial, critic, chosen, settings, seed)
