"""Why a run has not met its tolerance, and what would help."""

from ..._free_policy.policy import FreePolicy
from . import sizes
from .state import Cause, SolverState
from .task import SolverTask

_TOO_FEW_PATHS = "The paths are too few"
_CAUSES: dict[Cause, str] = {
    "sampling": f"{_TOO_FEW_PATHS} to fit the policy more closely.",
    "error": (
        f"{_TOO_FEW_PATHS} to tell what another form of feedback could gain. "
        "That happens where the action steers the noise, or where no control is nearly the best. "
        "What is left may be as shown, or larger by its standard error."
    ),
    "grid": "The grid of {steps:,} steps is too coarse.",
    "particles": "The population of {particles:,} is too small to stand for an infinite one.",
    "steps": "The policy was still improving.",
    "form": "The best feedback has a shape that this {form} cannot take.",
    "stiffness": (
        "The problem is stiff: the value is far more curved than the action's own cost, as under a steep penalty or "
        "where the action is nearly free. So what is left is overstated, and is only an upper bound."
    ),
}
_REMEDIES: dict[Cause, str] = {
    "particles": "If you mean a finite population, hold `particles`.",
    "grid": "If you mean a discrete-time problem, hold `steps`.",
    "error": "A larger `tolerance` can be confirmed.",
    "stiffness": "A softer penalty, or a small quadratic cost of the action, would help.",
}


def advice(task: SolverTask, state: SolverState) -> str:
    assert state.verdict
    cause, is_free = state.verdict.cause, isinstance(task.start, FreePolicy)
    if cause == "unbounded":
        return (
            "The actions have grown a millionfold, so the value seems to have no maximum. "
            "`solve` maximises: give a cost as a negative reward, or bound the action."
        )
    why = _CAUSES[cause].format(form="free policy" if is_free else "parametric policy", **state.sample._asdict())
    if cause == "form" and not is_free:
        return f"{why} This is its best member, and a `FreePolicy` would gain at most about what is left."
    if cause == "form":
        remedy = "A larger `size` of the `FreePolicy` may help."
    else:
        remedy = _REMEDIES.get(cause, "Rare paths may carry much of the value: bounds on the action can tame them.")
    if sizes.is_short_of_effort(task, state):
        return f"{why} It takes more `effort`, or a larger `tolerance`."
    return f"{why} More rounds have not lowered what is left. {remedy}"
