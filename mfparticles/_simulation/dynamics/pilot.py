"""Record the policy's inputs for some particles at each time, which shows where the policy matters."""

import dataclasses

from ..._compiler.graph.arrays import entries, plain
from ..._compiler.graph.expression import Expr, walk
from ..._compiler.step.step import Step
from ..._support.fields import Field, Kind
from .system import System

OWN = Field(Kind("own inputs", ("path", "time", "particle")))
SHARED = Field(Kind("shared inputs", ("path", "time")))


def policy_inputs(system: System, step: Step, *, varying: bool) -> list[Expr]:
    """Return the step's state that the policy reads: each particle's own if `varying`, and otherwise the shared."""
    state = set(step.state)
    read = walk([*entries(system.x), *entries(system.policy.action), system.policy.entropy])
    return [node for node in read if node in state and node.varying == varying]


def piloted(step: Step, system: System) -> Step:
    found = {OWN: policy_inputs(system, step, varying=True), SHARED: policy_inputs(system, step, varying=False)}
    outputs = {field: plain(nodes) for field, nodes in found.items() if nodes}
    return dataclasses.replace(step, outputs={**step.outputs, **outputs})
