"""The open step of the particle simulator: it says nothing yet of how actions are taken or how a particle moves."""

import dataclasses
import functools

import numpy as np

from .. import _fields as fields
from .._graph.arrays import Graph, average, entries, leaves, plain, shaped
from .._graph.calculus import pair_up, replaced, substitute
from .._graph.expression import ONE, Expr, apply, leaf, select
from .._machine.noise import Purpose
from .._step.step import Control, Phase, Phases, Stage, Step
from . import records
from .drawing import initial_leaves, normal_drawing
from .population import RANK, action_statistic_leaves, interaction_leaves, law_leaves
from .records import Keeping
from .system import System
from .walls import ABSORBED, ALIVE


def particle_step(system: System, keeping: Keeping, *, holds: bool, given_particles: bool) -> Step:
    """holds: an action outlasts a substep. given_particles: a run supplies the starting states."""
    policy, drawing = system.policy, system.start or normal_drawing(system.state)
    integrands, neighbours = records.integrands(system), _neighbours(system)
    averages = {field: leaves(f"average {field.name}", graph.shape) for field, graph in integrands.items()}
    moved = summaries(system, system.motion.moved, law_leaves(system.state)["mean"])
    averaged = [(averages[field], graph) for field, graph in integrands.items()]
    entropy, held, frozen = average(policy.entropy), {}, [records.holder(records.ENTROPY), records.ENTROPY_CHECK.state]
    if system.alive is ALIVE:  # each particle holds its own entropy, which it stops earning when it is absorbed
        own = leaf("held entropy", varying=policy.entropy.varying, finite=False)
        entropy, held, frozen = leaf("average entropy", finite=False), {own: policy.entropy}, []
        averaged.append((entropy, own))

    def substep(opens: bool) -> Phase:
        return [Stage(moved | records.interval_records(system, averages, entropy, opens), system.motion), neighbours]

    start = summaries(system, system.x if given_particles else drawing.state, initial_leaves(system.state)[0])
    moves = Phases(
        start=[Stage(start), neighbours],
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
        law=[(action_statistic_leaves(name, graph.shape), graph) for name, graph in system.law_of_control.items()],
        averages=averaged,
        active=system.alive,
        share=1 - ABSORBED if system.alive is ALIVE else ONE,
        frozen=frozenset(entries(frozen)),
    )
    step = step if given_particles else step.drawing(drawing.noise, drawing.noise_kind, Purpose.INITIAL)
    return dataclasses.replace(step, control=control)


def summaries(system: System, x: Graph, centre: Graph) -> dict[Expr, Expr]:
    """Sums are taken about `centre`, the mean before the move, so a state far from the origin loses no digits."""
    offsets, law = entries(x - centre), law_leaves(system.state)
    shifts = [average(offset) for offset in offsets]
    result = pair_up(law["mean"], centre + shaped(shifts, system.state))
    targets = plain(law["covariance"]).reshape(len(offsets), -1)
    for i, j in zip(*np.triu_indices(len(offsets)), strict=True):
        moment = average(offsets[i] * offsets[j]) - shifts[i] * shifts[j]
        result[targets[i, j]] = select(moment < 0, 0, moment) if i == j else moment  # below zero only by rounding
    moved = pair_up(system.x, x)
    statistics = {name: average(substitute(graph, moved)) for name, graph in system.statistics.items()}
    return {**moved, **result, **records.assign(records.family(fields.STATISTIC, statistics))}


def _neighbours(system: System) -> Stage:
    """Each particle's interactions and rank, as far as any function reads them."""
    other = pair_up(system.y, [apply("other", x) for x in entries(system.x)])
    values = {RANK: apply("rank", entries(system.x)[0])}
    for name, kernel in system.interactions.items():
        averages = [apply("pair_average", node) for node in replaced(entries(kernel), other)]
        values |= pair_up(interaction_leaves(name, kernel.shape), averages)
    read = set(system.nodes())
    return Stage({target: value for target, value in values.items() if target in read})
