"""Record each sampled particle's own rewards, statistics and interactions, beside its state and its action."""

import dataclasses

from ..._compiler.graph.arrays import Graph, entries, leaves, shaped
from ..._compiler.graph.calculus import pair_up
from ..._compiler.graph.expression import ONE, ZERO, leaf
from ..._compiler.step.step import Stage, Step
from ..._support import fields
from ..._support.fields import Field
from .queries import INTERACTION, STATISTIC
from .records import WEIGHT
from .system import System

_RATE = leaf("own present reward", varying=True, finite=False)
_REWARD, _FINAL = Field(fields.OWN_REWARD), Field(fields.OWN_TERMINAL_REWARD)


def _holder(field: Field, graph: Graph) -> Graph:
    return leaves(field.name, graph.shape, varying=True, finite=False)


def with_transitions(step: Step, system: System) -> Step:
    """Add these records to a step whose action is still open."""
    reward = _holder(_REWARD, system.reward)

    def earning(stage: Stage) -> Stage:
        """Average a particle's reward over its interval, with the same weights as the population's."""
        if not stage.equation:
            return stage
        total = stage.assignments[WEIGHT]
        average = _RATE if total is ONE else _RATE + (reward - _RATE) * (WEIGHT / total)
        return stage._replace(assignments={**stage.assignments, **pair_up(reward, average)})

    def holding(graphs: dict[Field, Graph]) -> Stage:
        return Stage({k: v for f, graph in graphs.items() for k, v in pair_up(_holder(f, graph), graph).items()})

    observed = {Field(fields.OWN_STATISTIC, name): graph for name, graph in system.integrands(STATISTIC).items()}
    for name, _, inputs, *_ in system.computed(INTERACTION):
        felt = [node if node in system.read else ZERO for node in entries(inputs)]
        observed[Field(fields.OWN_INTERACTION, name)] = shaped(felt, inputs.shape)  # what nothing reads is not summed
    final = {_FINAL: system.terminal_reward}
    step = step.with_stages(earning)
    assert step.control
    observe, finish = [*step.phases.observe, holding(observed)], [*step.phases.finish, holding(final)]
    phases = step.phases._replace(observe=observe, finish=finish)
    outputs = {**step.outputs, _REWARD: reward, **{f: _holder(f, g) for f, g in (observed | final).items()}}
    control = step.control._replace(own={_RATE: system.reward})
    return dataclasses.replace(step, phases=phases, outputs=outputs, control=control)
