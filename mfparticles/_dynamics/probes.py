"""Keep what a gradient's backward sweep knows of each particle: where it was, what it did, and what that was worth."""

import dataclasses

import numpy as np

from .._graph.arrays import Graph, average, entries, leaves, plain
from .._graph.calculus import degree, pair_up, replaced, substitute
from .._graph.expression import Expr, walk
from .._graph.layers import WEIGHTS
from .._step.adjoint import Recall
from .._step.step import DT, TIME, Step
from .population import action_statistic_leaves, law_leaves
from .system import System


def _probes(system: System) -> Graph:
    return leaves("probe", system.a.shape, varying=True)


def probed(step: Step, system: System) -> Step:
    """With a probe added to each particle's action. It is zero, and its adjoint is the value's slope in that action."""
    assert step.control
    return dataclasses.replace(step, control=step.control._replace(action=step.control.action + _probes(system)))


def steers_noise(system: System) -> bool:
    """Whether a volatility depends on the action."""
    motion = system.motion
    return degree([*entries(motion.volatility), *entries(motion.common_volatility)], entries(system.a)) > 0


def surroundings(system: System) -> list[Expr]:
    """The state, the summaries of the law that the model or the policy reads, and any noise that the action steers."""
    policy, motion = system.policy, system.motion
    graphs = [system.x, law_leaves(system.state)["mean"], *motion[2:5], system.reward, system.terminal_reward]
    graphs += [policy.action, policy.entropy, *(shocks(system) if steers_noise(system) else ())]
    others = {TIME, DT, WEIGHTS, *system.parameters, *entries(system.phi), *entries(system.a), *entries(policy.noise)}
    read = walk(node for graph in graphs for node in entries(graph))
    return [node for node in read if node.op == "input" and node not in others]


def shocks(system: System) -> list[Expr]:
    """By coordinate, how far the noise moves the state in a substep, over that substep's length."""
    motion, size = system.motion, system.x.size
    own, common = (plain(loading).reshape(size, -1) for loading in (motion.volatility, motion.common_volatility))
    return entries(own @ plain(entries(motion.z)) / np.sqrt(DT) + common @ plain(entries(motion.dB)) / DT)


def recall(system: System) -> Recall:
    """The surroundings and the action, and then the adjoints of the action and of the state."""
    action = system.policy.action
    law: dict[Expr, Expr] = {}
    for name, graph in system.law_of_control.items():
        law |= pair_up(
            action_statistic_leaves(name, graph.shape), average(substitute(graph, pair_up(system.a, action)))
        )
    probes = entries(_probes(system))
    return Recall([*replaced(surroundings(system), law), *entries(action)], [*probes, *entries(system.x)], probes)
