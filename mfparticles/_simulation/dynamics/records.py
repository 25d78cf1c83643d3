"""What both simulators record: the state that holds it, how each substep adds to it, and the outputs."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._compiler.graph.arrays import Graph, Shape, entries, leaves
from ..._compiler.graph.calculus import pair_up
from ..._compiler.graph.expression import ONE, Expr, leaf, select
from ..._compiler.step.equations import COMMON, DT
from ..._compiler.step.step import TIME, FiniteCheck, Inputs, Phases, Stage, Step
from ..._support import fields
from ..._support.fields import Field, Kind
from .drawing import initial_leaves
from .queries import ACTION_STATISTIC, STATISTIC, law_leaves
from .system import DISCOUNT, TEMPERATURE, System

REWARD, ENTROPY, PAYOFF = Field(fields.REWARD), Field(fields.ENTROPY), Field(fields.PAYOFF)
SHOCKS = Field(fields.SHOCK_MEAN), Field(fields.SHOCK_VARIANCE)
ENTROPY_CHECK = FiniteCheck("entropy", leaf("entropy check"))
OPENED, WEIGHT = leaf("interval's start"), leaf("interval's weight")
Records = Mapping[Field, Graph]


class Keeping(NamedTuple):
    """The part of a `Record` that a step depends on, beside its functions."""

    every_substep: bool
    payoff: bool
    shocks: bool
    states: Kind | None  # what particles' states are recorded as: snapshots or quantiles
    actions: bool
    transitions: bool = False


def holder(field: Field, shape: Shape = ()) -> Graph:
    """The shared state that holds a record."""
    return leaves(field.name, shape)


def assign(values: Records) -> dict[Expr, Expr]:
    return {k: v for field, value in values.items() for k, v in pair_up(holder(field, value.shape), value).items()}


def members(kind: Kind, graphs: Mapping[str, Graph]) -> dict[Field, Graph]:
    return {Field(kind, name): graph for name, graph in graphs.items()}


def integrands(system: System) -> dict[Field, Graph]:
    """All that is averaged over states and actions."""
    joint = members(fields.ACTION_STATISTIC, system.integrands(ACTION_STATISTIC))
    return {REWARD: system.reward, **members(fields.FEATURE, system.features), **joint}


def added_up(terms: Records, opens: bool) -> dict[Expr, Expr]:
    """Add the terms to their sums over a recorded interval. The substep that `opens` it starts those sums afresh."""
    return assign(terms if opens else {field: holder(field, term.shape) + term for field, term in terms.items()})


def interval_records(system: System, averages: Records, entropy: Expr | None, opens: bool) -> dict[Expr, Expr]:
    """Add one substep to its recorded interval. Rates are averaged with the discount as the weight, and features are
    taken at the start. `averages` are those of the `integrands`. `entropy` is None while it is held."""
    rates = {REWARD: averages[REWARD], **({} if entropy is None else {ENTROPY: entropy})}
    if opens:
        result = assign({**rates, **averages}) | {OPENED: TIME, WEIGHT: ONE}
    else:
        weight = np.exp(DISCOUNT * (OPENED - TIME))
        total = WEIGHT + weight
        result = assign({field: (holder(field) * WEIGHT + rate * weight) / total for field, rate in rates.items()})
        result[WEIGHT] = total
    if entropy is not None:  # a policy without spread has entropy -inf, which is harmless at temperature zero
        result[ENTROPY_CHECK.state] = select((TEMPERATURE == 0) * (entropy < 0), 0, entropy)
    return result | added_up({Field(fields.COMMON_NOISE): system.equation[COMMON].draws}, opens)


def recording_step(
    system: System,
    keeping: Keeping,
    moves: Phases,
    mean_of: Callable[[Graph], Graph],
    by_particle: Sequence[Expr] = (),
    checks: Sequence[FiniteCheck] = (),
) -> Step:
    """Complete `moves` with the observations, inputs, outputs and checks. `mean_of` averages over the population."""
    observed = members(fields.OBSERVABLE, system.observables)
    payoff = {PAYOFF: system.terminal_reward}
    always, at_end = ({**payoff, **observed}, {}) if keeping.payoff else (observed, payoff)
    observe = [Stage(assign({field: mean_of(graph) for field, graph in always.items()}))]
    finish = [Stage(assign({field: mean_of(graph) for field, graph in at_end.items()}))]
    law = law_leaves(system.state)
    outputs = {Field(fields.MEAN): law["mean"], Field(fields.VARIANCE): law["variance"]}
    if system.state and system.records_covariance:
        outputs[Field(fields.COVARIANCE)] = law["covariance"]
    held = {REWARD: system.reward, ENTROPY: system.policy.entropy, **payoff}
    held[Field(fields.COMMON_NOISE)] = system.equation[COMMON].draws
    held |= members(fields.STATISTIC, system.integrands(STATISTIC))
    held |= {**integrands(system), **observed, **dict.fromkeys(SHOCKS if keeping.shocks else (), system.x)}
    outputs |= {field: holder(field, graph.shape) for field, graph in held.items()}
    finite = (FiniteCheck(key.name, node) for key in outputs if key != ENTROPY for node in entries(outputs[key]))
    checks = [ENTROPY_CHECK, *finite, *checks]
    outputs[Field(fields.TERMINAL_REWARD)] = outputs[PAYOFF] if keeping.payoff else outputs.pop(PAYOFF)
    if keeping.states:
        outputs[Field(keeping.states)] = system.x
    if keeping.actions:
        outputs[Field(fields.ACTIONS)] = system.a
    by_path = [node for graph in (system.phi, *initial_leaves(system.state)) for node in entries(graph)]
    inputs: Inputs[Sequence[Expr]] = Inputs([DT, *system.parameters], by_path, by_particle)
    step = Step(inputs, moves._replace(observe=observe, finish=finish), outputs, checks=checks)
    return step.drawing(system.equation[COMMON].draws, COMMON.distribution, COMMON.purpose, 0, COMMON.antithetic)
