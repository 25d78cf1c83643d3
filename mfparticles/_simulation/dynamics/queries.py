"""The one table of queries on the law: all that a function can read as `mu.NAME`.

A query is a set of inputs, and its kind says how a run fills them. A name that the model declares wins over a built-in
one. A built-in query is computed only if a function reads it.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from ..._compiler.graph.arrays import Graph, Shape, entries, leaves, plain
from ..._compiler.graph.expression import ZERO
from ..._compiler.tracing.arguments import Namespace, Withheld
from ..._compiler.tracing.tracing import quantile_of
from .sides import ABSORBED

_AVERAGES_ACTIONS = "it averages the population's actions, "
_FOR_A_POLICY = Withheld(
    _AVERAGES_ACTIONS + "which the policy itself is about to choose, so that would be circular; "
    "write the policy in the time, the state and the law of the states"
)
_BETWEEN_ACTIONS = Withheld(_AVERAGES_ACTIONS + "so only a function that is given `a` can read it")
_OF_A_PARTICLE = Withheld("it differs between particles, and a boundary is the same for all")
_UNORDERED = Withheld("it needs a scalar state, and this one is a vector")


class QueryKind(NamedTuple):
    """How a run computes a query, and which functions may read it.

    name, prefix: its name in messages, and the prefix of its inputs' names.
    per_particle: each particle has its own value, so a boundary cannot read it.
    reads_actions: it averages over actions, so only a function that is given `a` can read it.
    informs_policy: a free policy takes it as a feature, if the model reads it.
    bias: why a gradient through it would be biased, if it would.
    """

    name: str
    prefix: str = ""
    per_particle: bool = False
    reads_actions: bool = False
    informs_policy: bool = True
    bias: str = ""


MOMENT = QueryKind("moment")  # summed about the last mean, after each move
CROSS_MOMENT = QueryKind("cross moment", informs_policy=False)
ABSORPTION = QueryKind("absorbed share")  # counted by the boundary
STATISTIC = QueryKind("statistic", "statistic_")  # the average of its integrand f(x), after each move
INTERACTION = QueryKind("interaction", "interaction_", per_particle=True)  # the average of k(x, y) over y
RANK = QueryKind("rank", per_particle=True, informs_policy=False, bias="mu.rank is discontinuous where particles meet")
ACTION_STATISTIC = QueryKind("action statistic", "present ", reads_actions=True, informs_policy=False)  # of f(x, a)


class LawQuery(NamedTuple):
    """A query whose `inputs` are what `mu.NAME` gives.
    integrand: the function of one particle, or of a pair, from which the inputs are computed. It has their shape.
    is_declared: the query is the model's own, and so is part of its fingerprint.
    """

    name: str
    kind: QueryKind
    inputs: Graph
    integrand: Graph
    is_declared: bool = False


def query(name: str, kind: QueryKind, integrand: Graph, *, is_declared: bool = False) -> LawQuery:
    """The query with this integrand. An interaction may be a NaN for a particle that never uses it."""
    inputs = leaves(kind.prefix + name, integrand.shape, varying=kind.per_particle, finite=kind is not INTERACTION)
    return LawQuery(name, kind, inputs, integrand, is_declared)


def law_leaves(state: Shape) -> dict[str, Graph]:
    """The inputs for the mean, the variance and the covariance; the last is symmetric by construction."""
    mean, variance = leaves("mean", state), leaves("variance", state)
    if not state:
        return {"mean": mean, "variance": variance, "covariance": variance}
    diagonal, upper, span = entries(variance), plain(leaves("covariance", state * 2)), range(state[0])
    matrix = [[diagonal[i] if i == j else upper[min(i, j), max(i, j)] for j in span] for i in span]
    return {"mean": mean, "variance": variance, "covariance": plain(matrix)}


def _covariance(x: Graph, a: Graph) -> LawQuery:
    """Return the covariance's query. Its integrand is not averaged, and only says that row i reads coordinate i."""
    rows = plain([[node] * x.size for node in entries(x)]) if x.shape else x
    return LawQuery("covariance", CROSS_MOMENT, law_leaves(x.shape)["covariance"], rows)


# Each is given one particle's state and action. It returns None if the query has no meaning for them.
BUILT_IN: dict[str, Callable[[Graph, Graph], LawQuery | None]] = {
    "mean": lambda x, a: query("mean", MOMENT, x),
    "variance": lambda x, a: query("variance", MOMENT, x),
    "covariance": _covariance,
    "absorbed": lambda x, a: LawQuery("absorbed", ABSORPTION, ABSORBED, ZERO),
    "rank": lambda x, a: None if x.shape else query("rank", RANK, x),
    "mean_action": lambda x, a: query("mean_action", ACTION_STATISTIC, a),
}


def offered(x: Graph, a: Graph, declared: Mapping[str, LawQuery]) -> tuple[LawQuery, ...]:
    """The built-in queries whose names are free, and then the declared ones."""
    built_in = (make(x, a) for name, make in BUILT_IN.items() if name not in declared)
    return (*(each for each in built_in if each is not None), *declared.values())


class Views(NamedTuple):
    """The `mu` that each kind of function sees."""

    acting: Namespace  # of the coefficients and the reward
    choosing: Namespace  # of the policy
    observing: Namespace  # of what is computed at a time, not over an interval
    bounding: Namespace  # of the boundaries


def views(x: Graph, queries: tuple[LawQuery, ...], absorbs: bool) -> Views:
    """Return each kind of function's `mu`. `mu.quantile` takes a level, so it is an operation and has no inputs."""
    every = {each.name: ZERO if each.kind is ABSORPTION and not absorbs else each.inputs for each in queries}
    acting = {"quantile": _UNORDERED if x.shape else quantile_of(x), **every}
    acted = [each.name for each in queries if each.kind.reads_actions]
    observing = {**acting, **dict.fromkeys(acted, _BETWEEN_ACTIONS)}
    return Views(
        acting=Namespace("mu", acting),
        choosing=Namespace("mu", {**acting, **dict.fromkeys(acted, _FOR_A_POLICY)}),
        observing=Namespace("mu", observing),
        bounding=Namespace("mu", {**observing, **{q.name: _OF_A_PARTICLE for q in queries if q.kind.per_particle}}),
    )
