"""Record what befalls each particle of the snapshots, beside its state and its action."""

import dataclasses

from .. import _fields as fields
from .._fields import Field
from .._graph.arrays import Graph, entries, leaves, shaped
from .._graph.calculus import pair_up
from .._graph.expression import ONE, ZERO, leaf
from .._step.step import Stage, Step
from .population import interaction_leaves
from .records import WEIGHT
from .system import System

_RATE = leaf("own present reward", varying=True, finite=False)
_REWARD, _FINAL = Field(fields.OWN_REWARD), Field(fields.OWN_TERMINAL_REWARD)


def _holder(field: Field, graph: Graph) -> Graph:
    return leaves(field.name, graph.shape, varying=True, finite=False)


def with_transitions(step: Step, system: System) -> Step:
    """For a step whose action is still open."""
    reward, read = _holder(_REWARD, system.reward), set(system.nodes())

    def earning(stage: Stage) -> Stage:
        """The rate is averaged over its interval with the weights that the population's has."""
        if not stage.motion:
            return stage
        total = stage.assignments[WEIGHT]
        average = _RATE if total is ONE else _RATE + (reward - _RATE) * (WEIGHT / total)
        return stage._replace(assignments={**stage.assignments, **pair_up(reward, average)})

    def holding(graphs: dict[Field, Graph]) -> Stage:
        return Stage({k: v for f, graph in graphs.items() for k, v in pair_up(_holder(f, graph), graph).items()})

    observed = {Field(fields.OWN_STATISTIC, name): graph for name, graph in system.statistics.items()}
    for name, kernel in system.interactions.items():
        felt = [node if node in read else ZERO for node in entries(interaction_leaves(name, kernel.shape))]
        observed[Field(fields.OWN_INTERACTION, name)] = shaped(felt, kernel.shape)  # what nothing reads is not summed
    final = {_FINAL: system.terminal_reward}
    step = step.with_stages(earning)
    assert step.control
    return dataclasses.replace(
        step,
        phases=step.phases._replace(
            observe=[*step.phases.observe, holding(observed)], finish=[*step.phases.finish, holding(final)]
        ),
        outputs={**step.outputs, _REWARD: reward, **{f: _holder(f, g) for f, g in (observed | final).items()}},
        control=step.control._replace(own={_RATE: system.reward}),
    )
