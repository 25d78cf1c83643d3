"""Evaluate a policy: on NumPy arrays by compiled code, and inside a traced function by putting its graph there."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..._compiler.graph.arrays import Shape, plain, shaped
from ..._compiler.graph.calculus import replaced
from ..._compiler.graph.expression import ZERO
from ..._compiler.graph.faults import message_of
from ..._compiler.tracing import attempt
from ..._compiler.tracing.array import unwrap, wrap
from ..._compiler.tracing.functions import about
from ..._compiler.tracing.helpers import DrawsRandom
from ..._compiler.tracing.meanings import FLOAT
from ..._compiler.tracing.values import Numeric
from ..._support.errors import InputError, ModelError, SimulationError
from . import arguments
from .captures import Snapshot
from .signatures import Signature, by_dimension, for_states
from .traced import Trace, TracedPolicy

Given = tuple[Numeric, Numeric, Numeric]  # t, x and mu


class Readings:
    """A cache of a policy's graphs under each signature that was tried. It is valid while `snapshot` is unchanged."""

    def __init__(self, trace: Trace, parameters: np.ndarray, inputs: int, snapshot: Snapshot) -> None:
        self._parts, self.snapshot = (trace, parameters, inputs), snapshot
        self._tried: dict[Signature, TracedPolicy | str] = {}
        self._preferred: list[Shape | None] = []  # empty, or the cached result of `preferred_vector`

    def tried(self, signature: Signature) -> TracedPolicy | str:
        """Return the graphs under `signature`, or the reason why the policy's functions cannot take such arguments."""
        if signature not in self._tried:
            trace, parameters, inputs = self._parts
            try:
                self._tried[signature] = TracedPolicy(trace, signature, parameters, inputs)
            except InputError as error:
                self._tried[signature] = str(error)
        return self._tried[signature]

    def first(self, signatures: Iterable[Signature]) -> TracedPolicy:
        """Return the graphs under the first of these signatures that the policy's functions can take."""
        reasons: dict[Shape, str] = {}
        for signature in signatures:
            if not isinstance(found := self.tried(signature), str):
                return found
            reasons.setdefault(signature.state, found)
        listed = (f"for states of shape {state}, {reason}" for state, reason in list(reasons.items())[:2])
        raise ModelError(f"the policy takes none of the shapes that were tried: {'; '.join(listed)}")

    def preferred_vector(self) -> Shape | None:
        """Return the shape of a vector state if the functions seem to be written for one, and otherwise None.
        np.sum(x) and x + [0, 1] take a scalar too, but give an action of the same shape as for a vector."""
        if not self._preferred:
            self._preferred.append(None)
            if not isinstance(scalar := self.tried(Signature(())), str):
                vector = self.tried(Signature(scalar.action or (2,)))
                if not isinstance(vector, str) and vector.action == scalar.action and vector.reads_state():
                    self._preferred[0] = vector.signature.state
        return self._preferred[0]

    def of_a_call(self, seen: Signature | None, x: Shape, mu: object) -> Iterator[Signature]:
        """Yield the signatures to try for a call on an array of the shape `x`, with the most certain first.
        `seen` is the signature of the model that last ran the policy."""
        for known in (Signature.of(mu), seen):
            if known and known.fits(x):
                yield known
        for state in (x[-1:], ()) if x and self.preferred_vector() else ((), x[-1:]):
            yield from for_states(state, x, mu)

    def without_arguments(self, seen: Signature | None, dimension: int | None) -> TracedPolicy:
        """Return the graphs to save or export, with no call to go by. `dimension` is the state's, if it is known."""
        if seen and dimension in (None, *seen.state):
            return self.first([seen])
        if dimension:
            return self.first([Signature((dimension,)), Signature((dimension,), others=(dimension,))])
        return self.first(by_dimension(self.preferred_vector()))

    def takes_longer(self, traced: TracedPolicy) -> bool:
        """Return whether a longer state gives the same graphs, as when the functions read coordinates by number."""
        state, summaries, others = traced.signature
        if not state or not traced.functions:
            return False
        declared = tuple(each for each in summaries if each.name not in ("mean", "variance", "covariance"))
        longer = self.tried(Signature((state[0] + 1,), declared, others))
        return not isinstance(longer, str) and _identities(longer) == _identities(traced)


def _identities(traced: TracedPolicy) -> list[list[int]]:
    return [list(map(id, plain(graph).flat)) for graph in traced.functions.values()]


def shape_of_states(x: Numeric) -> Shape:
    try:
        return x.shape if hasattr(x, "shape") else (unwrap(x)[0] if attempt.under_way() else np.asarray(x)).shape  # type: ignore[no-any-return]
    except ValueError:
        raise InputError(f"x must be a real number or an array of them, not {x!r:.60}") from None


def evaluated(traced: TracedPolicy, kind: str, given: Given, rng: object = None) -> np.ndarray:
    """Evaluate `traced.formula(kind)` at (t, x, mu). The result has the states' axes, and then the action's."""
    if attempt.under_way():
        return _in_a_trace(traced, kind, given)  # type: ignore[no-any-return]
    formula, noise = traced.formula(kind), traced.graphs.noise
    try:
        table = arguments.table_of(formula.sources, given)
        arguments.check_values(table, formula.sources)
        if kind == "sample":
            table = arguments.with_noise(table, traced.graphs.noise_kind, noise.size, rng)
    except ValueError as error:
        raise InputError(str(error)) from None
    results = traced.function(kind)(table)
    if formula.alarm is not ZERO:
        results, alarms = results[..., :-1], results[..., -1]
        for code in alarms[alarms != 0][:1]:
            raise SimulationError(message_of(code, formula.messages()) or "the policy raised an exception")
    if np.isnan(results).any():
        raise SimulationError(
            "the policy gives a NaN at these states; check its domain, and that no variance is negative"
        )
    return results.reshape(table.shape[:-1] + traced.action)


def _in_a_trace(traced: TracedPolicy, kind: str, given: Given) -> Numeric:
    if kind == "sample":
        raise DrawsRandom("a model's functions cannot draw random numbers; call policy(t, x, mu) for the mean action")
    formula = traced.formula(kind)
    try:
        table = arguments.table_of(formula.sources, given, as_array=lambda name, value: plain(unwrap(value)[0]))
    except ValueError as error:
        raise attempt.NotTraceable(str(error)) from None
    outputs, rows = formula.unrolled(), table.reshape(-1, len(formula.inputs))
    nodes = [node for row in rows for node in replaced(outputs, dict(zip(formula.inputs, row, strict=True)))]
    return about(wrap(shaped(nodes, table.shape[:-1] + traced.action), FLOAT))
