"""What every kind of policy offers outside a simulator."""

import json
import os
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from ..._compiler.tracing.arguments import Arguments
from ..._compiler.tracing.tracing import Tracer
from ..._storage.hdf5.writing import new_file
from ..._support import checks
from ..._support.types import Json
from .calling import Readings, evaluated, shape_of_states
from .captures import snapshot
from .export import source_code
from .graphs import PolicyGraphs
from .signatures import Signature
from .traced import TracedPolicy

LawLike = object | Mapping[str, ArrayLike]


class Feedback:
    """The methods of a policy that need no simulator."""

    parameters: np.ndarray
    _seen: list[Signature]  # the signature of the model that last ran the policy, if any; copies share this list
    _readings: Readings | None = None

    def __call__(self, t: ArrayLike, x: ArrayLike, mu: LawLike = None) -> np.ndarray:
        """Return the mean action. This works on NumPy arrays, and inside a model's function.

        t, x: times and states, which broadcast. A vector's entries are on the last axis, as the action's will be.
        mu: the summaries of the law that the policy reads: a `Law`, a model's `mu`, or a dictionary such as
            `{"mean": 0.5}`. They broadcast too.

        >>> policy = mf.ExponentialPolicy(mean=lambda t, x, mu, phi: phi[0] * (x - mu.mean) ** 2, parameters=[2])
        >>> policy(0.0, [2.0, 3.0], {"mean": 1.0})
        array([2., 8.])
        """
        return self._evaluate("mean", t, x, mu)

    def sample(
        self, t: ArrayLike, x: ArrayLike, mu: LawLike = None, *, rng: np.random.Generator | int | None = None
    ) -> np.ndarray:
        """Draw one action for each state. `t`, `x` and `mu` are as in a call, and `rng` is a NumPy generator or a seed.

        >>> policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: -x, variance=lambda t, x, mu, phi: 4.0)
        >>> float(policy.sample(0.0, np.zeros(100_000), rng=0).std().round(1))
        2.0
        """
        return self._evaluate("sample", t, x, mu, rng)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False, dimension: int | None = None) -> None:
        """Write the policy as JSON at `path`, for `load_policy`. An existing file is replaced only with `overwrite`.

        dimension: the length of the state. The default is that of the model which last ran the policy, or else one
            that the policy's functions can take.

        >>> mf.ExponentialPolicy(mean=lambda t, x, mu, phi: phi[0] + x * x, parameters=[2]).save("policy.json")
        >>> mf.load_policy("policy.json")(0.0, [1.0, 2.0])
        array([3., 6.])
        """
        _write(json.dumps(self._content(dimension), indent=1) + "\n", path, overwrite)

    def export(self, path: str | os.PathLike[str], *, overwrite: bool = False, dimension: int | None = None) -> None:
        """Write a Python module at `path` that needs NumPy, and not this package. It defines `policy(t, x, mu)` and
        `sample(t, x, mu, rng=)`. `overwrite` and `dimension` are as in `save`.

        >>> mf.ExponentialPolicy(mean=lambda t, x, mu, phi: phi[0] + x * x, parameters=[2]).export("exported.py")
        >>> import runpy
        >>> runpy.run_path("exported.py")["policy"](0.0, [1.0, 2.0])
        array([3., 6.])
        """
        _write(source_code(*self._for_a_file(dimension), type(self).__name__), path, overwrite)

    def __getstate__(self) -> dict[str, object]:
        """Leave compiled code out of a copy or a pickle."""
        return {name: value for name, value in vars(self).items() if name != "_readings"}

    def _evaluate(self, kind: str, t: object, x: object, mu: object, rng: object = None) -> np.ndarray:
        readings = self._current()
        return evaluated(readings.first(self._signatures(readings, x, mu)), kind, (t, x, mu), rng)

    def _signatures(self, readings: Readings, x: object, mu: object) -> Iterable[Signature]:
        """Return the signatures to try for a call, in order."""
        return readings.of_a_call(self._seen[0] if self._seen else None, shape_of_states(x), mu)

    def _for_a_file(self, dimension: int | None) -> tuple[TracedPolicy, bool]:
        """Return the checked graphs to save or export, and whether they hold for longer states too."""
        readings, seen = self._current(), self._seen[0] if self._seen else None
        traced = readings.without_arguments(seen, None if dimension is None else checks.count("dimension", dimension))
        traced.check()
        return traced, readings.takes_longer(traced)

    def _current(self) -> Readings:
        """Return the cached graphs, or a new cache if a parameter or anything the functions capture has changed."""
        now, readings = snapshot(self._dependencies()), self._readings
        if readings is None or readings.snapshot.values != now.values:
            readings = self._readings = Readings(self._trace_alone, np.array(self.parameters), self._inputs, now)
        return readings

    @property
    def _inputs(self) -> int:
        raise NotImplementedError

    def _dependencies(self) -> list[object]:
        """Return the values whose change makes the graphs stale: the parameters and the user's functions."""
        raise NotImplementedError

    def _trace_alone(self, trace: Tracer, arguments: Arguments) -> PolicyGraphs:
        """Trace the policy without a model, so that the action's shape must be inferred."""
        raise NotImplementedError

    def _content(self, dimension: int | None) -> Json:
        """Return the content of the policy's policy.json."""
        raise NotImplementedError


def _write(text: str, path: str | os.PathLike[str], overwrite: bool) -> None:
    with new_file(path, overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8")
