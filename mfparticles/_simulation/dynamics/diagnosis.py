"""Why a run stopped, in the user's terms."""

import numpy as np

from ..._compiler.graph.arrays import entries
from ..._compiler.graph.faults import message_of
from ..._compiler.graph.interpreter import evaluate
from ..._compiler.step.equations import DT
from ..._compiler.step.step import Fault, Schedule, Step
from ..._support.fields import field_named
from .queries import INTERACTION
from .system import System

_CAUSES = {
    "alarm": "a function raised an exception, such as a failed assert or an index out of range",
    "entropy": "the policy's entropy is not finite; its variance (or an exponential's mean) must be positive, or "
    "zero at temperature 0, and a covariance must be symmetric and positive semi-definite",
    "boundary": "the boundary's bounds are crossed, or not finite; low must stay below high",
    "negative variance": "the variance turned negative; use the exact moment step, or more steps",
    "payoff": "the terminal reward is NaN or infinite; check its domain, or use more substeps",
    **dict.fromkeys(
        ("mean", "variance", "covariance"),
        "a state is NaN or infinite; check the coefficients' domains, or try more substeps or the tamed scheme",
    ),
}


def _unguarded_diagonal(system: System, shared: np.ndarray) -> str | None:
    """Return a message if an interaction in use is finite for y != x but never for y = x."""
    points = np.random.default_rng(0).uniform(0.1, 1, (system.x.size, 8))
    values = dict(zip([DT, *system.parameters], shared, strict=True))
    for particle in (system.x, system.y):
        values |= dict(zip(entries(particle), points, strict=True))
    apart = values | dict(zip(entries(system.x), np.roll(points, 1, axis=1), strict=True))
    for name, _, targets, graph, _ in system.computed(INTERACTION):
        on, off = (evaluate(entries(graph), inputs) for inputs in (values, apart))
        for node, target in zip(entries(graph), entries(targets), strict=True):
            if target in system.read and not np.isfinite(on[node]).any() and np.isfinite(off[node]).any():
                return (
                    f"the interaction {name} is NaN or infinite on the diagonal y = x, "
                    "and its average includes each particle's pair with itself; guard it, as in "
                    "`k(x, y) if x != y else 0.0`"
                )
    return None


def _spoken(name: str) -> str:
    field = field_named(name)
    return (field.kind.name.replace("_", " ") + field.member).strip()


def describe(fault: Fault, system: System, step: Step, schedule: Schedule, shared: np.ndarray) -> str:
    name = step.checks[fault.check].name
    messages = [node.label for node in step.nodes() if node.op == "fault"]
    known = message_of(fault.value, messages) if name == "alarm" else _unguarded_diagonal(system, shared)
    usual = _CAUSES.get(name, f"the {_spoken(name)} is NaN or infinite; check that function's domain")
    time = schedule.horizon * fault.substep / schedule.fine_steps
    return f"path {schedule.first_path + fault.path} stopped at time t = {time:.6g}: {known or usual}"
