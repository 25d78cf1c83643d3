"""The shapes of a policy's arguments. A parametric policy declares none, and so they are remembered or inferred."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..._compiler.graph.arrays import Graph, Shape, entries, leaves
from ..._compiler.graph.expression import Expr
from ..._compiler.step.step import TIME
from ..._compiler.tracing.arguments import Arguments, Namespace, namespace_behind
from ..._compiler.tracing.tracing import quantile_of
from ..._modelling.laws import Law

_BUILT_IN = ("mean", "variance", "covariance", "rank", "absorbed", "quantile", "particles")
_LONGEST_STATE = 1024  # coordinates. A longer last axis is taken to run over states
_LONGEST_GUESSED = 64  # coordinates. States up to this length are tried on a policy that has never run


class Summary(NamedTuple):
    """An entry of `mu`. It is `varying` if it differs between the particles of a population."""

    name: str
    shape: Shape
    varying: bool = False


class Signature(NamedTuple):
    """The shapes of a policy's arguments: the state, some entries of `mu`, and in `others` any further entry."""

    state: Shape
    summaries: tuple[Summary, ...] = ()
    others: Shape = ()

    @classmethod
    def of(cls, mu: object) -> "Signature | None":
        """Return the signature of the model behind `mu`, if that is a `Law` or a traced function's argument."""
        if isinstance(mu, Law):
            return cls(np.shape(mu.mean), tuple(Summary(name, np.shape(v)) for name, v in mu.statistics.items()))
        namespace = namespace_behind(mu)
        if namespace is None or isinstance(namespace._values, _Summaries) or "mean" not in namespace._values:
            return None
        graphs = {name: graph for name, graph in namespace._values.items() if isinstance(graph, Expr | np.ndarray)}
        summaries = (Summary(name, g.shape, any(node.varying for node in entries(g))) for name, g in graphs.items())
        return cls(graphs["mean"].shape, tuple(summaries))

    def fits(self, x: Shape) -> bool:
        """Return whether an array of the shape `x` can hold states of this signature."""
        return x[len(x) - len(self.state) :] == self.state

    def arguments(self, parameters: int) -> Arguments:
        """Return graph inputs for t, x, mu and phi. This `mu` has an entry for any name that is asked of it."""
        x = leaves("x", self.state, varying=True)
        return {"t": TIME, "x": x, "mu": Namespace("mu", _Summaries(self, x)), "phi": leaves("phi", (parameters,))}


class _Summaries(dict):
    """The entries of a `mu`, each made when it is first read."""

    def __init__(self, signature: Signature, x: Graph) -> None:
        self._signature, self._x = signature, x

    def __contains__(self, name: object) -> bool:
        return True

    def __missing__(self, name: str) -> object:
        state, summaries, others = self._signature
        usual = {"mean": state, "variance": state, "covariance": state * 2, "rank": (), "absorbed": ()}
        declared = next((each for each in summaries if each.name == name), None)
        if name == "quantile" and not declared and not state:
            return self.setdefault(name, quantile_of(self._x))
        _, shape, varying = declared or Summary(name, usual.get(name, others), name == "rank")
        return self.setdefault(name, leaves(f"mu.{name}", shape, varying=varying))


def for_states(state: Shape, x: Shape, mu: object) -> Iterator[Signature]:
    """Yield the signatures of a call in which an array of the shape `x` holds states of the shape `state`.
    An entry of `mu` is first tried as a vector if it cannot be one number for each state."""
    if sum(state) > _LONGEST_STATE or len(state) > len(x):
        return
    states = x[: len(x) - len(state)]
    given = mu if isinstance(mu, Mapping) else getattr(mu, "__dict__", {})
    shapes = {name: np.shape(value) for name, value in given.items() if name not in _BUILT_IN and name[:1] != "_"}
    vectors = [Summary(name, shape[-1:]) for name, shape in shapes.items() if not _broadcasts(shape, states)]
    if vectors:
        yield Signature(state, tuple(vectors))
    yield Signature(state)


def _broadcasts(shape: Shape, target: Shape) -> bool:
    return len(shape) <= len(target) and all(a in (1, b) for a, b in zip(shape[::-1], target[::-1], strict=False))


def by_dimension(first: Shape | None) -> Iterator[Signature]:
    """Yield the signatures to try when there are no arguments: the state `first`, a scalar, then longer vectors."""
    for state in dict.fromkeys([first or (), (), *((d,) for d in range(1, _LONGEST_GUESSED + 1))]):
        yield from dict.fromkeys([Signature(state), Signature(state, others=state)])
