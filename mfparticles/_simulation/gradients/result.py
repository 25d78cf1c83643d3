"""What `Simulator.gradient` returns, and the sums over paths that it is made from."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._compiler.derivatives.infinities import STEEP
from ..._compiler.graph.arrays import entries
from ..._modelling.model import Model
from ..._storage.episodes import Episodes, Estimate
from ..._support.errors import ModelError, SimulationError
from ..._support.fields import DERIVATIVES, RECALLED
from ..._support.types import Json
from ..._support.workers import Executor
from ..dynamics.system import parameter_leaves
from ..job import Job, Report, carry_out, unreported

_DERIVATIVES_AT_ONCE = 2**21  # 16 MB. Sums are taken in batches of this size, whichever worker computes them
_NO_DERIVATIVE = "a function has an infinite slope, a discontinuity or a slope that cannot be found accurately"
_SETTINGS = dict.fromkeys(
    ("horizon", "discount", "temperature"),
    "it is a setting of the model; compare two runs with one seed, of models from `with_parameters`",
)


class _ByName(dict[str, np.ndarray]):
    """A dictionary of derivatives, which raises the reason when it is asked for a parameter that was left out."""

    def __init__(self, found: Mapping[str, np.ndarray], withheld: Mapping[str, str]) -> None:
        super().__init__(found)
        self._withheld = withheld

    def __missing__(self, name: str) -> np.ndarray:
        if name not in self._withheld:
            raise KeyError(name)
        raise ModelError(f"there is no gradient in the parameter {name}: {self._withheld[name]}")


@dataclass(frozen=True, eq=False)
class Gradient:
    """The derivatives of a run's value. Only `Simulator.gradient` makes one.

    value: an `Estimate` of the value, the same that `run` gives.
    policy: the derivative in each of the policy's parameters, as a flat array.
    parameters: the derivative in each of the model's parameters, by name, in the parameter's shape. One that would be
        biased is left out, and asking for it gives the reason. So are the horizon, the discount and the temperature.
    policy_standard_error, parameter_standard_errors: the standard errors of those derivatives, over the paths.

    >>> model = mf.Model(drift=lambda t, x, mu, a, p: p.v, terminal_reward=lambda x, mu, p: x**2, parameters={"v": 3})
    >>> found = mf.ParticleSimulator(model, particles=10, steps=4).gradient(None, 0.0)
    >>> found.value, float(found.parameters["v"]), float(found.parameter_standard_errors["v"])
    (9 ± 0, 6.0, 0.0)
    """

    value: Estimate
    policy: np.ndarray
    parameters: Mapping[str, np.ndarray]
    policy_standard_error: np.ndarray
    parameter_standard_errors: Mapping[str, np.ndarray]


class Batch(NamedTuple):
    returns: np.ndarray  # by path
    derivatives: np.ndarray  # by (path, entry): in the model's sought inputs, and then in the policy's parameters
    recalled: np.ndarray  # as in a `Recording`


def batches(
    job: Job, settings: Json, threads: int, executor: Executor | None, report: Report = unreported
) -> Iterator[Batch]:
    entries_each = len(job.system.parameters) + job.system.policy_size + job.given.weights.shape[1]
    for piece in job.split(max(1, _DERIVATIVES_AT_ONCE // (entries_each + job.schedule.times))):
        arrays = carry_out(piece, threads, executor, report)
        recalled = arrays.pop(RECALLED.name)
        yield Batch(Episodes(arrays, settings).returns(), arrays[DERIVATIVES.name], recalled)


def _is_finite(derivatives: np.ndarray) -> bool:
    return bool((np.abs(derivatives) < math.sqrt(STEEP)).all())


def check_finite(derivatives: np.ndarray) -> None:
    if not _is_finite(derivatives):
        raise SimulationError(
            f"the value is finite, but its derivative is not: {_NO_DERIVATIVE} where particles are, "
            "or the dynamics magnify small changes beyond any number. `learn` needs no derivative of the model"
        )


def summarise(found: Iterator[Batch], job: Job, model: Model) -> Gradient:
    """Average the paths' derivatives. Sums are about the first path, so that a small spread loses no digits."""
    returns: list[np.ndarray] = []
    centre = total = squares = np.zeros(())
    with np.errstate(all="ignore"):
        for batch in found:
            centre = centre if returns else batch.derivatives[0].copy()
            offsets = batch.derivatives - centre
            total, squares = total + offsets.sum(axis=0), squares + np.square(offsets).sum(axis=0)
            returns.append(batch.returns)
        mean, paths = centre + total / job.paths, job.paths
        error = np.sqrt(np.maximum(squares - total**2 / paths, 0) / (paths * (paths - 1) or math.nan))
    assert job.recipe.sought
    sought = job.recipe.sought.parameters
    check_finite(mean[len(sought) :])
    place = {job.system.parameters[index]: i for i, index in enumerate(sought)}
    places, withheld = {}, dict(_SETTINGS)
    for name, value in model.parameters.items():
        if (inputs := parameter_leaves(name, value)) is None:
            withheld[name] = "it is so long that it is compiled as a table; compare two runs with one seed"
        elif reasons := [job.unsound[node] for node in entries(inputs) if node in job.unsound]:
            withheld[name] = reasons[0]
        else:
            places[name] = np.array([place[node] for node in entries(inputs)], int).reshape(inputs.shape)
            if not _is_finite(mean[places[name]]):
                withheld[name] = f"{_NO_DERIVATIVE} in it"
    means, errors = (
        _ByName({name: values[own] for name, own in places.items() if name not in withheld}, withheld)
        for values in (mean, error)
    )
    return Gradient(Estimate.of(np.concatenate(returns)), mean[len(sought) :], means, error[len(sought) :], errors)
