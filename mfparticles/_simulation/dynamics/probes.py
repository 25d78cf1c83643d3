"""Keep what particles meet: the policy's inputs in a pilot run, and states, actions and adjoints in a gradient."""

import dataclasses

from ..._compiler.graph.arrays import Graph, average, entries, leaves, plain
from ..._compiler.graph.calculus import degree, pair_up, replaced, substitute
from ..._compiler.graph.expression import Expr, walk
from ..._compiler.graph.layers import WEIGHTS
from ..._compiler.step.adjoint import Recall
from ..._compiler.step.equations import DT, coefficient_nodes
from ..._compiler.step.step import TIME, Step
from ..._support.fields import Field, Kind
from .queries import ACTION_STATISTIC, law_leaves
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


def _probes(system: System) -> Graph:
    return leaves("probe", system.a.shape, varying=True)


def probed(step: Step, system: System) -> Step:
    """Add a *probe* to each particle's action: an input of 0, whose adjoint is the value's gradient in that action."""
    assert step.control
    return dataclasses.replace(step, control=step.control._replace(action=step.control.action + _probes(system)))


def steers_noise(system: System) -> bool:
    """Return whether a volatility depends on the action."""
    return degree(coefficient_nodes(system.equation.noises), entries(system.a)) > 0


def surroundings(system: System) -> list[Expr]:
    """The state, the summaries of the law that the model or the policy reads, and any noise that the action steers."""
    policy, coefficients = system.policy, (term.coefficient for term in system.equation.terms)
    graphs = [system.x, law_leaves(system.state)["mean"], *coefficients, system.reward, system.terminal_reward]
    graphs += [policy.action, policy.entropy, *(shocks(system) if steers_noise(system) else ())]
    others = {TIME, DT, WEIGHTS, *system.parameters, *entries(system.phi), *entries(system.a), *entries(policy.noise)}
    read = walk(node for graph in graphs for node in entries(graph))
    return [node for node in read if node.op == "input" and node not in others]


def shocks(system: System) -> list[Expr]:
    """Return how far the noise moves each coordinate in a substep, divided by the substep's length."""
    moves = (term.matrix @ plain(entries(term.factor)) * (term.driver.scale / DT) for term in system.equation.noises)
    return entries(sum(moves))  # type: ignore[arg-type]


def recall(system: System) -> Recall:
    """Return what the sweep keeps: the surroundings and the action, and the adjoints of the action and the state."""
    action = system.policy.action
    law: dict[Expr, Expr] = {}
    for each in system.computed(ACTION_STATISTIC):
        law |= pair_up(each.inputs, average(substitute(each.integrand, pair_up(system.a, action))))
    probes = entries(_probes(system))
    return Recall([*replaced(surroundings(system), law), *entries(action)], [*probes, *entries(system.x)], probes)
