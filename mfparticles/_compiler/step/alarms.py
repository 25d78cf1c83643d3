"""Make a step stop where a user's function would have raised an exception."""

import dataclasses

from ..graph.arrays import average
from ..graph.expression import ZERO, leaf, reach_of
from ..graph.faults import alarm
from ..graph.operations import Reach
from .step import FiniteCheck, Stage, Step

ALARM = FiniteCheck("alarm", leaf("alarm", finite=False))


def alarmed(step: Step) -> Step:
    """Add the check ALARM to a step. A fault in a pair average counts only where a particle goes on to use it."""
    kept = {
        target: leaf(f"alarm of {target.label}", varying=True, finite=False)
        for stage in step.stages()
        for target, value in stage.assignments.items()
        if reach_of(value) is Reach.PAIRS and alarm([value]) is not ZERO
    }

    def watched(stage: Stage) -> Stage:
        deferred = {kept[target]: alarm([value]) for target, value in stage.assignments.items() if target in kept}
        raised = alarm([average(value) for target, value in stage.assignments.items() if target not in kept], kept)
        return stage._replace(assignments={**stage.assignments, **deferred, ALARM.state: ALARM.state + raised})

    return dataclasses.replace(step.with_stages(watched), checks=[ALARM, *step.checks])
