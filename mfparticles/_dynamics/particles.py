"""The open step of the particle simulator: it says nothing yet of how actions are taken or how a particle moves."""

import dataclasses

import numpy as np

from .. import _fields as fields
from .._graph.arrays import Graph, average, entries, leaves, plain, shaped
from .._graph.calculus import pair_up, replaced, substitute
from .._graph.expression import Expr, apply, select
from .._machine.noise import Purpose
from .._step.step import Control, Phase, Phases, Stage, Step
from . import records
from .records import Keeping
from .resampling import PICKS
from .system import RANK, System, interaction_leaves, law_leaves


def particle_step(system: System, keeping: Keeping, *, holds: bool, given_particles: bool) -> Step:
    """holds: an action outlasts a substep. given_particles: a run supplies the starting states."""
    centre, factor = records.initial_leaves(system.state)
    z = leaves("initial noise", system.state, varying=True)
    start, draws = centre + np.dot(plain(factor), plain(z)), (z, "normal")
    if given_particles:
        start = system.x
    elif system.start is not None:
        start, draws = system.start, (PICKS, "uniform")
    integrands, neighbours = records.integrands(system), _neighbours(system)
    averages = {field: leaves(f"average {field.name}", graph.shape) for field, graph in integrands.items()}
    moved = _summaries(system, system.motion.moved, law_leaves(system.state)["mean"])

    def substep(opens: bool) -> Phase:
        kept = records.interval_records(system, averages, average(system.policy.entropy), opens)
        return [Stage(moved | kept, system.motion), neighbours]

    moves = Phases(
        start=[Stage(_summaries(system, start, centre)), neighbours],
        first=substep(opens=True),
        later=substep(opens=keeping.every_substep) if holds else (),
    )
    step = records.recording_step(system, keeping, moves, average, entries(system.x))
    control = Control(
        a=system.a,
        action=system.policy.action,
        noise=system.policy.noise,
        noise_kind=system.policy.noise_kind,
        averages=[(averages[field], graph) for field, graph in integrands.items()],
        frozen=frozenset([*entries(records.holder(records.ENTROPY)), records.ENTROPY_CHECK.state]),
    )
    return dataclasses.replace(step if given_particles else step.drawing(*draws, Purpose.INITIAL), control=control)


def _summaries(system: System, x: Graph, centre: Graph) -> dict[Expr, Expr]:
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
