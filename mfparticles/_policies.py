"""Randomised policies. Each one is a map from standard noise to an action, together with its entropy."""

from __future__ import annotations

import copy
import math
from typing import Any, Self

import numpy as np

from . import _checks as checks
from ._errors import InputError
from ._graph.arrays import Shape, entries, leaves
from ._graph.expression import apply, select
from ._graph.linear_algebra import cholesky
from ._kernel.noise import KINDS
from ._model import Function, check_functions
from ._tracing.tracing import Tracer

Traced = tuple[Any, Any, Any]  # the action, the entropy, and the noise inputs that the action is made from


def _noise(shape: Shape) -> Any:
    return leaves("action noise", shape, varying=True)


class Policy:
    """A policy of your own: `sample(t, x, mu, phi, z)` turns standard noise into an action, and
    `entropy(t, x, mu, phi)` is that action's differential entropy.

    `noise` is "normal", "uniform" or "exponential". `z` is one draw, or `noise_dimension` independent ones.
    """

    def __init__(
        self,
        *,
        sample: Function,
        entropy: Function,
        parameters: Any = (),
        noise: str = "normal",
        noise_dimension: int | None = None,
    ) -> None:
        self._setup({"sample": sample, "entropy": entropy}, parameters, checks.choice("noise", noise, KINDS))
        self._noise_shape = () if noise_dimension is None else (checks.count("noise_dimension", noise_dimension),)

    def _setup(self, functions: dict[str, Any], parameters: Any, noise: str) -> None:
        self._functions, self._noise = check_functions("policy function", functions), noise
        self.parameters = np.atleast_1d(checks.array("the policy's parameters", parameters))
        if self.parameters.ndim != 1:
            raise InputError(
                f"the policy's parameters must be a flat list, not of shape {self.parameters.shape}; "
                "for one set per path, pass policy_parameters= to run()"
            )

    def with_parameters(self, parameters: Any) -> Self:
        """The same family at other parameters."""
        other = copy.copy(self)
        other._setup(self._functions, parameters, self._noise)
        if len(other.parameters) != len(self.parameters):
            raise InputError(
                f"the policy has {len(self.parameters)} parameters, but {len(other.parameters)} were given"
            )
        return other

    def _call(self, trace: Tracer, name: str, arguments: dict[str, Any], shape: Shape) -> Any:
        return trace(f"the policy's {name}", self._functions[name], arguments, shape)

    def _trace(self, trace: Tracer, arguments: dict[str, Any], shape: Shape) -> Traced:
        z = _noise(self._noise_shape)
        action = self._call(trace, "sample", {**arguments, "z": z}, shape)
        return action, self._call(trace, "entropy", arguments, ()), z

    def __repr__(self) -> str:
        return f"{type(self).__name__}(parameters=[{', '.join(f'{value:.6g}' for value in self.parameters)}])"


class GaussianPolicy(Policy):
    """a ~ Normal(mean, variance), both functions of `(t, x, mu, phi)`. For an action of length p, the mean has
    shape (p,) and the variance is the full covariance matrix, of shape (p, p)."""

    def __init__(self, *, mean: Function, variance: Function, parameters: Any = ()) -> None:
        self._setup({"mean": mean, "variance": variance}, parameters, "normal")

    def _trace(self, trace: Tracer, arguments: dict[str, Any], shape: Shape) -> Traced:
        mean = self._call(trace, "mean", arguments, shape)
        variance = self._call(trace, "variance", arguments, shape * 2)
        z = _noise(shape)
        if not shape:
            return mean + apply("sqrt", variance) * z, 0.5 * apply("log", 2 * math.pi * math.e * variance), z
        factor, indefinite = cholesky(variance)
        entropy = sum(np.log(math.sqrt(2 * math.pi * math.e) * factor[i, i]) for i in range(len(z)))
        for i, j in zip(*np.tril_indices(len(z), -1), strict=True):  # an asymmetric matrix stops the run
            skew = abs(variance[i, j] - variance[j, i]) > 1e-9 * (variance[i, i] + variance[j, j])
            entropy = select(skew, math.nan, entropy)
        return mean + factor @ z, select(indefinite, math.nan, entropy), z


class ExponentialPolicy(Policy):
    """Each component of the action is exponential, independently, with the mean `mean(t, x, mu, phi)`."""

    def __init__(self, *, mean: Function, parameters: Any = ()) -> None:
        self._setup({"mean": mean}, parameters, "exponential")

    def _trace(self, trace: Tracer, arguments: dict[str, Any], shape: Shape) -> Traced:
        mean, z = self._call(trace, "mean", arguments, shape), _noise(shape)
        return mean * z, sum(1 + np.log(entry) for entry in entries(mean)), z
