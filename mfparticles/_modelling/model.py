"""A model, and the checks of its names and functions."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .._compiler.graph.arrays import shape_of
from .._support import checks
from .._support.errors import InputError
from .._support.types import Coerced, Json, Real, UserFunction
from .boundaries import Boundaries, placed

_SETTINGS = ("horizon", "discount", "temperature")
_LAW = ("mean", "variance", "covariance", "rank")


def stored_values(settings: Json) -> Json:
    """What `with_parameters` needs to restore a model to the one behind some episodes' settings."""
    return {**settings["parameters"], **{name: settings[name] for name in _SETTINGS}}


def _coordinate_names(given: object, count: int) -> tuple[str, ...] | None:
    """Return one name for each of `count` coordinates. The name of a scalar state may be given without a tuple."""
    if given is None:
        return None
    listed = [given] if isinstance(given, str) else given
    names = tuple(listed) if isinstance(listed, list | tuple | np.ndarray) else ()
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f'coordinates must be a tuple of names, such as ("wealth", "income"), not {given!r:.60}')
    if len(names) != count:
        raise InputError(f"coordinates has {len(names)} names, but the state has {count}: change it, or dimension=")
    if len(set(names)) < count:
        raise InputError(f"coordinates repeats a name in {names!r:.60}: give each coordinate its own")
    return tuple(map(str, names))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Model:
    """A conditional McKean-Vlasov model with common noise:

        dX = drift dt + volatility dW + common_volatility dB,      0 <= t <= T

    Each particle has its own W, all particles of a path share B, and mu is the law of X given B. The planner maximises

        E[ integral of exp(-beta t) (reward + gamma * entropy of the policy) dt + exp(-beta T) terminal_reward ].

    Coefficients are plain functions of one particle, and one that is left out is zero. They see the time `t`, the
    state `x`, the action `a`, the parameters `p`, and the population `mu`: its `mu.mean`, `mu.variance` and
    `mu.covariance`, its `mu.mean_action`, and the share `mu.absorbed`. For a scalar state there are also `mu.rank`, the
    share of it at or below `x`, and `mu.quantile(level)`.

    drift, volatility, common_volatility, reward: `f(t, x, mu, a, p)`, of shapes (d,), (d, m), (d, n) and ().
    terminal_reward: `g(x, mu, p)`.
    statistics: `{name: f(x, p)}`; `mu.name` is the population's average of f.
    interactions: `{name: k(x, y, p)}`; `mu.name` is the average of k over all particles y, at this particle's x.
    action_statistics: `{name: f(x, a, p)}`; `mu.name` is the average of f over states and actions. Like
        `mu.mean_action`, only a function that is given `a` can read it.
    boundary: a `Reflect`, an `Absorb` or a `Periodic`. A list has one entry for each coordinate of a vector state, and
        a list for one coordinate gives its two sides different walls.
    parameters: `{name: number or array}`, read as `p.name`.
    horizon, discount, temperature: T, beta and gamma. They are in `p` too.
    dimension, action_dimension: d and the length of `a`. Left out, the state or the action is a plain number.
    step: the model's own step, `f(t, x, mu, a, p, s)`, returning the new state.
    moments: `{scheme: f(t, mu, h, p, dt, dB)}`, returning the new mean and variance, for `MomentSimulator`.
    scheme: the particle simulator's default: "euler", "second-order", "tamed" or "exact" (the model's `step`).
    name: what files, tables and figures call it.
    coordinates: a name for each coordinate of the state, such as `("wealth", "income")`, for figures and xarray.

    >>> model = mf.Model(
    ...     drift=lambda t, x, mu, a, p: p.kappa * (mu.mean - x) + a,
    ...     volatility=lambda t, x, mu, a, p: 1.0,
    ...     reward=lambda t, x, mu, a, p: -(a**2) / 2,
    ...     parameters={"kappa": 0.6},
    ... )
    >>> model.with_parameters(kappa=2, horizon=3)
    Model('model', kappa=2, horizon=3, discount=0, temperature=0)
    """

    drift: UserFunction | None = None
    volatility: UserFunction | None = None
    common_volatility: UserFunction | None = None
    reward: UserFunction | None = None
    terminal_reward: UserFunction | None = None
    statistics: Mapping[str, UserFunction] = field(default_factory=dict)
    interactions: Mapping[str, UserFunction] = field(default_factory=dict)
    action_statistics: Mapping[str, UserFunction] = field(default_factory=dict)
    boundary: Boundaries = None
    parameters: Mapping[str, Coerced] = field(default_factory=dict)
    horizon: float = 1.0
    discount: float = 0.0
    temperature: float = 0.0
    dimension: int | None = None
    action_dimension: int | None = None
    step: UserFunction | None = None
    moments: Mapping[str, UserFunction] = field(default_factory=dict)
    scheme: str | None = None
    name: str = "model"
    coordinates: Sequence[str] | None = None

    def __post_init__(self) -> None:
        names = ("drift", "volatility", "common_volatility", "reward", "terminal_reward", "step")
        checks.functions("coefficient", {name: f for name in names if (f := getattr(self, name)) is not None})
        checks.names("parameter", self.parameters, _SETTINGS)
        values = {name: checks.array(f"parameter {name}", value) for name, value in self.parameters.items()}
        clean = {
            "statistics": checks.functions("statistic", self.statistics, _LAW),
            "interactions": checks.functions("interaction", self.interactions, (*_LAW, *self.statistics)),
            "action_statistics": checks.functions(
                "action statistic", self.action_statistics, (*_LAW, *self.statistics, *self.interactions)
            ),
            "moments": checks.functions("moment step", self.moments),
            "parameters": {name: value if value.ndim else float(value) for name, value in values.items()},
            "horizon": checks.number("horizon", self.horizon, 0, strict=True),
            "discount": checks.number("discount", self.discount, 0),
            "temperature": checks.number("temperature", self.temperature, 0),
        }
        for name in ("dimension", "action_dimension"):
            clean[name] = None if getattr(self, name) is None else checks.count(name, getattr(self, name))
        vars(self).update(clean)
        vars(self)["coordinates"] = _coordinate_names(self.coordinates, self.dimension or 1)
        placed(self.boundary, shape_of(self.dimension))  # refuses a wrong shape

    def with_parameters(self, **changes: ArrayLike) -> Model:
        """A copy with `changes` to some parameters, or to the horizon, discount or temperature. It compiles nothing."""
        values: dict[str, Coerced] = self._values()
        for typed, value in changes.items():
            name = checks.choice("parameter", typed, values)
            old, values[name] = checks.array(name, values[name]), checks.array(f"parameter {name}", value)
            if values[name].shape != old.shape:
                raise InputError(f"parameter {name} has shape {old.shape}, but was given shape {values[name].shape}")
        settings = {name: values.pop(name) for name in _SETTINGS}
        return dataclasses.replace(self, parameters=values, **settings)

    def _values(self) -> dict[str, Real]:
        """Everything that `p` offers."""
        return {**self.parameters, **{name: getattr(self, name) for name in _SETTINGS}}

    def __repr__(self) -> str:
        shown = (f"{k}={v:g}" if isinstance(v, float) else f"{k}=<array {v.shape}>" for k, v in self._values().items())
        return f"Model({self.name!r}, {', '.join(shown)})"
