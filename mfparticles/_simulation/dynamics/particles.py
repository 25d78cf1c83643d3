"""The open step of the particle simulator: it says nothing yet of how actions are taken or how a particle moves."""

import dataclasses
import functools

import numpy as np

from ..._compiler.graph.arrays import Graph, average, entries, leaves, plain, shaped
from ..._compiler.graph.calculus import pair_up, substitute
from ..._compiler.graph.expression import ONE, Expr, leaf, select
from ..._compiler.graph.pairs import ORDER, Summing
from ..._compiler.machine.noise import Purpose
from ..._compiler.step.step import Assignments, Control, Phase, Phases, Stage, Step
from . import records
from .drawing import initial_leaves, normal_drawing
from .interactions import neighbourhood
from .queries import ACTION_STATISTIC, STATISTIC, law_leaves
from .records import Keeping
from .sides import ABSORBED, ALIVE
from .system import System

# The start shares its counter with the first substep, so its batches need a draw of their own.
_FIRST_ORDER = leaf("place among the first batches", varying=True)


def particle_step(
    system: System, keeping: Keeping, summing: Summing | None, *, holds: bool, given_particles: bool
) -> Step:
    """Return the open step. If it `holds`, an action outlasts a substep. `given_particles` are not drawn."""
    policy, drawing = system.policy, system.start or normal_drawing(system.state)
    integrands, neighbours = records.integrands(system), Stage(neighbourhood(system, summing))
    averages = {field: leaves(f"average {field.name}", graph.shape) for field, graph in integrands.items()}
    moved = summaries(system, system.equation.variable.moved, law_leaves(system.state)["mean"])
    averaged = [(averages[field], graph) for field, graph in integrands.items()]
    entropy = leaf("average entropy", finite=False)
    frozen = [records.holder(records.ENTROPY), records.ENTROPY_CHECK.state]
    held: dict[Expr, Expr] = {}
    if system.alive is ALIVE:  # each particle holds its own entropy, which it stops earning when it is absorbed
        own = leaf("held entropy", varying=policy.entropy.varying, finite=False)
        held, frozen = {own: policy.entropy}, []
        averaged.append((entropy, own))

    def placed(x: Graph) -> Assignments:
        found = summaries(system, x, law_leaves(system.state)["mean"])
        return {**found, **neighbours.defining(found).assignments}

    def substep(opens: bool) -> Phase:
        return [Stage(moved | records.interval_records(system, averages, entropy, opens), system.equation), neighbours]

    start = summaries(system, system.x if given_particles else drawing.state, initial_leaves(system.state)[0])
    moves = Phases(
        start=[Stage(start), neighbours.defining({ORDER: _FIRST_ORDER})],
        first=substep(opens=True),
        later=substep(opens=keeping.every_substep) if holds else (),
    )
    step = records.recording_step(system, keeping, moves, average, entries(system.x))
    control = Control(
        a=system.a,
        action=policy.action,
        noise=policy.noise,
        noise_kind=policy.noise_kind,
        over_policy=functools.partial(policy.averaged, system.a),
        held=held,
        law=[(each.inputs, each.integrand) for each in system.computed(ACTION_STATISTIC)],
        averages=averaged,
        rates=frozenset([*entries(averages[records.REWARD]), entropy]),
        entropy={} if held else {entropy: average(policy.entropy)},
        active=system.alive,
        share=1 - ABSORBED if system.alive is ALIVE else ONE,
        frozen=frozenset(entries(frozen)),
    )
    step = step if given_particles else step.drawing(drawing.noise, drawing.noise_kind, Purpose.INITIAL)
    if summing and summing.batch:
        step = step.drawing(plain([ORDER, _FIRST_ORDER]), "uniform", Purpose.BATCHES)
    return dataclasses.replace(step, control=control, placed=placed)


def summaries(system: System, x: Graph, centre: Graph) -> dict[Expr, Expr]:
    """Assign the new state x, with its mean, covariance and statistics. Sums are taken about `centre`, the mean before
    the move, so that a state far from the origin loses no digits."""
    offsets, law = entries(x - centre), law_leaves(system.state)
    shifts = [average(offset) for offset in offsets]
    result = pair_up(law["mean"], centre + shaped(shifts, system.state))
    targets = plain(law["covariance"]).reshape(len(offsets), -1)
    for i, j in zip(*np.triu_indices(len(offsets)), strict=True):
        if i != j and not system.records_covariance and targets[i, j] not in system.read:
            continue
        moment = average(offsets[i] * offsets[j]) - shifts[i] * shifts[j]
        result[targets[i, j]] = select(moment < 0, 0, moment) if i == j else moment  # below zero only by rounding
    moved = pair_up(system.x, x)
    for each in system.computed(STATISTIC):
        result |= pair_up(each.inputs, average(substitute(each.integrand, moved)))
    return moved | result
