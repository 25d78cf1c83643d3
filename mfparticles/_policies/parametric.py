"""Parametric policies. Each maps standard noise to a random action, and gives that action's entropy."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .._compiler.graph.arrays import Graph, Shape, entries, leaves, plain
from .._compiler.graph.expression import ONE, Expr, apply, lift, select
from .._compiler.graph.faults import fault
from .._compiler.graph.linear_algebra import cholesky
from .._compiler.graph.truncated import Truncated
from .._compiler.machine.noise import KINDS
from .._compiler.tracing.arguments import Arguments
from .._compiler.tracing.tracing import Tracer
from .._modelling.bounds import Bound, Bounds, Ends
from .._support import checks
from .._support.errors import InputError, ModelError
from .._support.types import Json, UserFunction
from .feedback import stored
from .feedback.graphs import PolicyGraphs, action_noise, drawn
from .feedback.interface import Feedback
from .feedback.signatures import Signature

_SKEW = 1e-9  # the relative asymmetry that rounding may leave in a covariance
_CORRELATED = "a policy with bounds needs a diagonal covariance, since no other has an exact entropy: make it so"


class Policy(Feedback):
    """A parametric policy with any law: the action is a = sample(t, x, mu, phi, z), for standard noise z.

    Each particle draws a new z at each time of the action grid. This class is also the base of all other policies.

    sample: that function. `t`, `x` and `mu` are as in a `Model`, and `phi` is the array of parameters.
    entropy: `f(t, x, mu, phi)`, the differential entropy of a.
    parameters: phi, a flat list of numbers.
    noise: the law of z: "normal" (standard), "uniform" (from 0 to 1) or "exponential" (with mean 1).
    noise_dimension: the length of z. Left out, z is one number.

    >>> uniform = mf.Policy(
    ...     sample=lambda t, x, mu, phi, z: phi[0] * (2 * z - 1),
    ...     entropy=lambda t, x, mu, phi: np.log(2 * phi[0]),
    ...     noise="uniform",
    ...     parameters=[0.5],
    ... )
    >>> uniform.with_parameters([2])
    Policy(parameters=[2])
    """

    _kind = "general"  # the name of this class in a policy.json
    _noise_shape: Shape = ()
    _splits_at_kinks = True  # quadrature over the action is split where the integrand has a kink
    _has_weights = False  # the graphs read the parameters from one table, and not as one input each
    _range: tuple[ArrayLike | None, ArrayLike | None] = (None, None)  # the bounds of its actions, if they are numbers

    def __init__(
        self,
        *,
        sample: UserFunction,
        entropy: UserFunction,
        parameters: ArrayLike = (),
        noise: str = "normal",
        noise_dimension: int | None = None,
    ) -> None:
        self._setup({"sample": sample, "entropy": entropy}, parameters, checks.choice("noise", noise, KINDS))
        self._noise_shape = () if noise_dimension is None else (checks.count("noise_dimension", noise_dimension),)

    def _setup(self, functions: dict[str, UserFunction], parameters: ArrayLike, noise: str) -> None:
        self._functions, self._noise = checks.functions("policy function", functions), noise
        vars(self).setdefault("_seen", [])
        self.parameters = np.atleast_1d(checks.array("the policy's parameters", parameters))
        if self.parameters.ndim != 1:
            raise InputError(
                f"the policy's parameters must be a flat list, not of shape {self.parameters.shape}; "
                "for one set per path, pass policy_parameters= to run()"
            )

    @property
    def _inputs(self) -> int:
        """The number of leading parameters that are inputs of the graphs. The rest are read from a table."""
        return 0 if self._has_weights else len(self.parameters)

    def with_parameters(self, parameters: ArrayLike) -> Self:
        """Return a copy of the policy with other `parameters`, of the same length."""
        other = copy.copy(self)
        other._setup(self._functions, parameters, self._noise)
        if len(other.parameters) != len(self.parameters):
            raise InputError(
                f"the policy has {len(self.parameters)} parameters, but {len(other.parameters)} were given"
            )
        return other

    def _as_first_released(self) -> Self:
        """Return a copy whose quadrature ignores kinks, as commit 4d9f47a did, to regenerate its relaxed paths."""
        other = copy.copy(self)
        other._splits_at_kinks = False
        return other

    def _call(self, trace: Tracer, name: str, arguments: Arguments, shape: Shape | None) -> Graph:
        if signature := Signature.of(arguments["mu"]):
            self._seen[:] = [signature]
        return trace(f"the policy's {name}", self._functions[name], arguments, shape)

    def _trace(self, trace: Tracer, arguments: Arguments, shape: Shape) -> PolicyGraphs:
        z = action_noise(self._noise_shape)
        action = self._call(trace, "sample", {**arguments, "z": z}, shape)
        return PolicyGraphs(action, lift(self._call(trace, "entropy", arguments, ())), z, self._noise)

    def _trace_alone(self, trace: Tracer, arguments: Arguments) -> PolicyGraphs:
        name = next(iter(self._functions))  # `sample` or `mean`, whose result has the shape of the action
        noise = {"z": action_noise(self._noise_shape)} if name == "sample" else {}
        return self._trace(trace, arguments, self._call(Tracer(), name, {**arguments, **noise}, None).shape)

    def _dependencies(self) -> list[object]:
        return [self.parameters, *self._functions.values()]

    def _options(self) -> Json:
        """Return the constructor's arguments other than functions and parameters, for a policy.json."""
        return {"noise": self._noise, "noise_dimension": next(iter(self._noise_shape), None)}

    def _content(self, dimension: int | None) -> Json:
        traced, takes_longer = self._for_a_file(dimension)
        noise = {"z": traced.graphs.noise} if "sample" in traced.functions else {}
        inputs = {**traced.inputs, "phi": leaves("phi", self.parameters.shape), **noise}
        described = {
            "version": stored.VERSION,
            "kind": self._kind,
            "action": list(traced.action),
            "inputs": {name: list(graph.shape) for name, graph in inputs.items()},
            "takes_longer": takes_longer,
            "options": self._options(),
            "functions": {name: stored.described(graph, inputs) for name, graph in traced.functions.items()},
        }
        return {stored.PARAMETRIC: described, "policy_parameters": self.parameters.tolist()}

    def __repr__(self) -> str:
        return f"{type(self).__name__}(parameters=[{', '.join(f'{value:.6g}' for value in self.parameters)}])"


class GaussianPolicy(Policy):
    """A parametric policy with a normal action, a ~ Normal(m, V), whose entropy is log det(2 pi e V) / 2.
    With bounds, the law is that normal conditioned on low <= a <= high, and the entropy is the truncated law's.

    mean: m, as `f(t, x, mu, phi)`. For an action of length p it has shape (p,).
    variance: V, as `f(t, x, mu, phi)`. For an action of length p it is the covariance matrix, of shape (p, p).
    parameters: phi, a flat list of numbers.
    low, high: each is a number, an array with one entry for each component, or a function `f(t, x, mu, phi)`.
        None leaves that side unbounded, in an array too. With bounds, V must be diagonal.

    >>> policy = mf.GaussianPolicy(
    ...     mean=lambda t, x, mu, phi: phi[0] * (mu.mean - x), variance=lambda t, x, mu, phi: phi[1], parameters=[1, 2]
    ... )
    >>> entropy = mf.ParticleSimulator(mf.Model(), particles=10, steps=1).run(policy, 0.0).entropy
    >>> np.allclose(entropy, np.log(4 * np.pi * np.e) / 2)
    True
    """

    _kind = "gaussian"

    def __init__(
        self,
        *,
        mean: UserFunction,
        variance: UserFunction,
        parameters: ArrayLike = (),
        low: Bound = None,
        high: Bound = None,
    ) -> None:
        self._setup({"mean": mean, "variance": variance}, parameters, "normal")
        self._bounds = None if low is None and high is None else Bounds.checked("the policy", low, high)
        self._range = (None if callable(low) else low, None if callable(high) else high)

    def _dependencies(self) -> list[object]:
        return [*super()._dependencies(), *(self._bounds or ())]

    def _options(self) -> Json:
        """Return the bounds that are not functions, with None for an open side."""
        ends = {"low": self._bounds.low, "high": self._bounds.high} if self._bounds else {}
        return {
            side: np.where(np.isinf(end), plain(None), end).tolist() for side, end in ends.items() if not callable(end)
        }

    def _trace(self, trace: Tracer, arguments: Arguments, shape: Shape) -> PolicyGraphs:
        mean = self._call(trace, "mean", arguments, shape)
        variance = self._call(trace, "variance", arguments, shape * 2)
        z = action_noise(shape)
        ends = self._bounds.traced(trace, arguments, shape) if self._bounds else []
        if any(end is not None for pair in ends for end in pair):
            return _truncated(mean, plain(variance).reshape(z.size, z.size), ends, z)
        if not shape:
            entropy = 0.5 * apply("log", 2 * math.pi * math.e * lift(variance))
            law = Truncated(lift(mean), apply("sqrt", lift(variance)))
            return PolicyGraphs(drawn([law], z), entropy, z, self._noise, (law,) * self._splits_at_kinks)
        variance = plain(variance)
        factor, indefinite = cholesky(variance)
        entropy = sum(np.log(math.sqrt(2 * math.pi * math.e) * factor[i, i]) for i in range(z.size))
        for i, j in np.transpose(np.tril_indices(z.size, -1)).tolist():  # an asymmetric matrix stops the run
            entropy = select(_is_skew(variance, i, j), math.nan, entropy)
        return PolicyGraphs(mean + factor @ plain(z), select(indefinite, math.nan, entropy), z, self._noise)


def _is_skew(variance: np.ndarray, i: int, j: int) -> Expr:
    """Return a node for whether the entries (i, j) and (j, i) of a covariance differ by more than rounding.

    Constants are compared with sqrt(V_ii V_jj). Other entries are compared with V_ii + V_jj, a looser test that must
    stay: it is part of the graph, and stored fingerprints depend on it.
    """
    gap = abs(variance[i, j] - variance[j, i])
    if (gap > _SKEW * apply("sqrt", variance[i, i] * variance[j, j])) is ONE:
        return ONE
    return lift(gap > _SKEW * (variance[i, i] + variance[j, j]))


def truncated_policy(laws: Sequence[Truncated], z: Graph) -> PolicyGraphs:
    return PolicyGraphs(drawn(laws, z), lift(sum(law.entropy() for law in laws)), z, "normal", tuple(laws))


def _truncated(mean: Graph, variance: np.ndarray, ends: Sequence[Ends], z: Graph) -> PolicyGraphs:
    """Return the graphs of a truncated normal. Correlations or crossed bounds put a fault into the entropy."""
    laws = [Truncated(m, apply("sqrt", variance[i, i]), *ends[i]) for i, m in enumerate(entries(mean))]
    graphs = truncated_policy(laws, z)
    entropy = graphs.entropy
    for covariance in entries(variance[~np.eye(len(laws), dtype=bool)]):
        entropy = select(covariance != 0, fault(_CORRELATED), entropy)
    for low, high in ends:
        if low is not None and high is not None:
            entropy = select(low < high, entropy, fault("the policy's bounds are crossed: low must stay below high"))
    if entropy.op == "fault":
        raise ModelError(entropy.label)
    return graphs._replace(entropy=entropy)


class ExponentialPolicy(Policy):
    """A parametric policy whose action has independent exponential components.
    A component with mean m has the density exp(-a / m) / m for a >= 0, and the entropy 1 + log m.

    mean: m, as `f(t, x, mu, phi)`, in the shape of the action.
    parameters: phi, a flat list of numbers.

    >>> policy = mf.ExponentialPolicy(mean=lambda t, x, mu, phi: np.exp(phi[0]), parameters=[2])
    >>> mf.ParticleSimulator(mf.Model(), particles=10, steps=1).run(policy, 0.0).entropy.round(9).tolist()
    [[3.0]]
    """

    _kind = "exponential"
    _range = (0.0, None)

    def __init__(self, *, mean: UserFunction, parameters: ArrayLike = ()) -> None:
        self._setup({"mean": mean}, parameters, "exponential")

    def _options(self) -> Json:
        return {}

    def _trace(self, trace: Tracer, arguments: Arguments, shape: Shape) -> PolicyGraphs:
        mean, z = self._call(trace, "mean", arguments, shape), action_noise(shape)
        return PolicyGraphs(mean * z, lift(sum(1 + apply("log", entry) for entry in entries(mean))), z, self._noise)
