"""The `mu` that each kind of function sees. A name that the model declares wins over a built-in one."""

from collections.abc import Mapping
from typing import NamedTuple

from .._graph.arrays import Graph, Shape, entries, leaves, plain
from .._graph.expression import ZERO, leaf
from .._tracing.arguments import Arguments, Namespace, Withheld
from .._tracing.tracing import quantile_of
from .walls import ABSORBED

RANK = leaf("rank", varying=True)
MEAN_ACTION = "mean_action"
_AVERAGES_ACTIONS = "it averages the population's actions, "
_FOR_A_POLICY = Withheld(
    _AVERAGES_ACTIONS + "which the policy itself is about to choose, so that would be circular; "
    "write the policy in the time, the state and the law of the states"
)
_BETWEEN_ACTIONS = Withheld(_AVERAGES_ACTIONS + "so only a function that is given `a` can read it")
_OF_A_PARTICLE = Withheld("it differs between particles, and a wall is the same for all")
_UNORDERED = Withheld("it needs a scalar state, and this one is a vector")


def law_leaves(state: Shape) -> dict[str, Graph]:
    """The inputs for the mean, the variance and the covariance; the last is symmetric by construction."""
    mean, variance = leaves("mean", state), leaves("variance", state)
    if not state:
        return {"mean": mean, "variance": variance, "covariance": variance}
    diagonal, upper, span = entries(variance), plain(leaves("covariance", state * 2)), range(state[0])
    matrix = [[diagonal[i] if i == j else upper[min(i, j), max(i, j)] for j in span] for i in span]
    return {"mean": mean, "variance": variance, "covariance": plain(matrix)}


def statistic_leaves(name: str, shape: Shape) -> Graph:
    return leaves(f"statistic_{name}", shape)


def interaction_leaves(name: str, shape: Shape) -> Graph:
    return leaves(f"interaction_{name}", shape, varying=True, finite=False)


def action_statistic_leaves(name: str, shape: Shape) -> Graph:
    return leaves(f"present {name}", shape)


class Views(NamedTuple):
    acting: Namespace  # of the coefficients and the reward
    choosing: Namespace  # of the policy
    observing: Namespace  # of what is computed at a time, not over an interval
    bounding: Namespace  # of the walls


Declared = Mapping[str, Graph]


def views(x: Graph, a: Graph, statistics: Declared, interactions: Declared, joint: Declared, absorbs: bool) -> Views:
    """`joint` are the declared averages over states and actions."""
    own: dict[str, Graph] = {} if x.shape else {"rank": RANK}
    own |= {name: interaction_leaves(name, graph.shape) for name, graph in interactions.items()}
    shared: Arguments = {
        **law_leaves(x.shape),
        "absorbed": ABSORBED if absorbs else ZERO,
        "quantile": _UNORDERED if x.shape else quantile_of(x),
        **{name: statistic_leaves(name, graph.shape) for name, graph in statistics.items()},
    }
    built_in = {} if MEAN_ACTION in statistics or MEAN_ACTION in interactions else {MEAN_ACTION: a}
    acted = {name: action_statistic_leaves(name, graph.shape) for name, graph in {**built_in, **joint}.items()}
    return Views(
        acting=Namespace("mu", {**shared, **own, **acted}),
        choosing=Namespace("mu", {**shared, **own, **dict.fromkeys(acted, _FOR_A_POLICY)}),
        observing=Namespace("mu", {**shared, **own, **dict.fromkeys(acted, _BETWEEN_ACTIONS)}),
        bounding=Namespace(
            "mu", {**shared, **dict.fromkeys(own, _OF_A_PARTICLE), **dict.fromkeys(acted, _BETWEEN_ACTIONS)}
        ),
    )
