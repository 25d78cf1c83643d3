"""The free policy, for a problem whose best feedback has no known formula."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from .._compiler.graph.arrays import Shape, entries
from .._compiler.graph.expression import Expr
from .._compiler.step.step import TIME
from .._compiler.tracing.arguments import Arguments
from .._compiler.tracing.tracing import Tracer
from .._modelling.laws import Initial
from .._modelling.model import Model
from .._modelling.spec import Spec
from .._policies.feedback.calling import Readings
from .._policies.feedback.signatures import Signature, Summary
from .._policies.parametric import Policy, PolicyGraphs
from .._simulation.pilot import PilotSample, pilot_run
from .._simulation.simulators import ParticleSimulator
from .._support import checks
from .._support.errors import ModelError, SimulationError
from .._support.types import Json
from . import placement
from .content import FREE, content_of
from .features import Read, choose_features
from .figure import plot_feedback
from .layout import Layout, axes_of
from .link import Link, ends_of
from .squeezed import SqueezedLink
from .units import PILOT_STEPS, link_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PILOT_SIZE = 64  # paths, and particles in each


class FreePolicy(Policy):
    """A flexible feedback in the time, the state and the law, for `solve` or `learn` to fit. It starts at a = 0.

    Its *inputs* are the state and, under common noise in a model that reads the law, the summaries of the law. With one
    or two inputs it is a cubic spline in them, and with more a network with one hidden layer. In time it is piecewise
    linear. At temperature zero the action is a function of the inputs, and above that it is normal.

    model: a `Model`.
    initial: the initial law. Short pilot runs from it find the typical size of the action and the range of the inputs.
    low, high: bounds on the action. Each is a number, or an array with one for each component. None is an open side. If
        0 is not strictly between them, the action starts inside, near the bound that is next to 0.
    size: the cells on each axis of a spline (default 32, or 18 on two axes), or the units of a network (default 32).

    >>> model = mf.Model(drift=lambda t, x, mu, a, p: a, volatility=lambda t, x, mu, a, p: 1.0)
    >>> policy = mf.FreePolicy(model, mf.Normal(0, 1), low=-1, high=1)
    >>> policy
    <FreePolicy: a spline in x, at 12 times; 444 parameters>
    >>> policy(0.5, np.array([-1.0, 2.0]))
    array([0., 0.])
    """

    _has_weights = True
    _coordinates: Sequence[str] | None = None  # the names that its model gives them. A file does not keep these

    def __init__(
        self,
        model: Model,
        initial: Initial,
        *,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        size: int | None = None,
    ) -> None:
        spec = ParticleSimulator(model, 1, 1)._setup.spec()
        link = link_for(model, initial, *ends_of(low, high, spec.action))
        framed = self._from_spec(model.name, spec, link, size)._after_pilot_run(model, initial)
        self._model_name = model.name
        self._coordinates = model.coordinates
        self._adopt(framed._layout, framed.parameters)

    @classmethod
    def _from_spec(cls, model_name: str, spec: Spec, link: Link, size: int | None = None) -> Self:
        """Return a blank policy without reading a model. Its inputs are unscaled until `_framed` is given a sample."""
        features = tuple(choose_features(spec))
        times = placement.knots(features, spec.horizon, spec.discount, PILOT_STEPS[0])
        size = placement.SIZES[len(axes_of(features))] if size is None else checks.count("size", size, 4)
        layout = Layout(spec.state, spec.action, features, times, size, link)
        return cls._restored(model_name, layout, layout.starting_weights())

    def _framed(self, sample: PilotSample, read: Read) -> Self:
        """Return this blank policy with its inputs centred and scaled to the `sample`."""
        return self._laid_out(placement.framed(self._layout, sample, read, always=True), self.parameters)

    def _after_pilot_run(self, model: Model, initial: Initial) -> Self:
        """Frame this blank policy on a short run of the model. If all runs blow up, `solve` will say why."""
        for steps in PILOT_STEPS:
            with contextlib.suppress(SimulationError):
                simulator = ParticleSimulator(model, _PILOT_SIZE, steps)
                sample = pilot_run(simulator, self, initial, _PILOT_SIZE, placement.POINTS)
                return self._framed(sample, sample.system.policy_input)
        return self

    def _as_in_version_1(self, model: Model, initial: Initial) -> Self:
        """Return the blank policy that commit 65ef1bb made of the same arguments, which identifies its stored runs."""
        link = self._layout.link
        layout = dataclasses.replace(self._layout, link=SqueezedLink.plain(link.low, link.high, link.random))
        return self._laid_out(layout, layout.starting_weights())._after_pilot_run(model, initial)

    @property
    def _is_fitted(self) -> bool:
        return bool(self._layout.by_time(self.parameters).any())

    def _adopt(self, layout: Layout, weights: ArrayLike) -> None:
        self._layout = layout
        self._range = (layout.link.low, layout.link.high)
        summaries = (Summary(each.source[3:], each.shape) for each in layout.features if each.source != "x")
        self._seen = [Signature(layout.state, tuple(summaries))]
        self._setup({}, weights, "normal")

    def _laid_out(self, layout: Layout, weights: np.ndarray) -> Self:
        other = copy.copy(self)
        other._adopt(layout, weights)
        return other

    def _placed(self, found: PilotSample, read: Read, horizon: float, discount: float) -> Self:
        """Return the same feedback, with its knots on the sample's times and its cells where the population is."""
        old = self._layout
        times = placement.knots(old.features, horizon, discount, len(found.times))
        new = placement.framed(dataclasses.replace(old, times=times), found, read)
        if new == old:
            return self
        return self._laid_out(new, placement.carried_over(old, self.parameters, new, found, read))

    def _like(self, other: FreePolicy, found: PilotSample, read: Read) -> np.ndarray:
        """Return the weights with which `other` would have this feedback."""
        if other._layout == self._layout:
            return self.parameters
        return placement.carried_over(self._layout, self.parameters, other._layout, found, read)

    @classmethod
    def _restored(cls, model_name: str, layout: Layout, weights: np.ndarray) -> Self:
        policy = object.__new__(cls)
        policy._model_name = model_name
        policy._adopt(layout, weights)
        return policy

    def _trace(self, trace: Tracer, arguments: Arguments, shape: Shape) -> PolicyGraphs:
        layout, x = self._layout, arguments["x"]
        if (layout.state, layout.action) != (np.shape(x), shape):  # type: ignore[arg-type]
            raise ModelError(
                f"this free policy is for states of shape {layout.state} and actions of shape {layout.action}, which "
                "are not this model's: make another by FreePolicy(model, initial)"
            )

        def read(source: str, index: int) -> Expr:
            try:
                return entries(x if source == "x" else getattr(arguments["mu"], source[3:]))[index]
            except (AttributeError, IndexError, TypeError):
                raise ModelError(
                    f"this free policy reads {source} of the model {self._model_name}, and this one has none like it: "
                    "make another by FreePolicy(model, initial)"
                ) from None

        return layout.link.graphs(layout.outputs(TIME, read), shape)

    def _trace_alone(self, trace: Tracer, arguments: Arguments) -> PolicyGraphs:
        return self._trace(trace, arguments, self._layout.action)

    def _signatures(self, readings: Readings, x: object, mu: object) -> Iterable[Signature]:
        return self._seen

    def _content(self, dimension: int | None) -> Json:
        content = content_of(self._model_name, self._layout, self.parameters)
        content[FREE]["correlations"] = self._layout.correlations
        return content

    def deviation(self, t: ArrayLike, x: ArrayLike, mu: object | Mapping[str, ArrayLike] = None) -> np.ndarray:
        """The standard deviation of each component of the action. `t`, `x` and `mu` are as in a call.

        >>> float(mf.FreePolicy(mf.Model(temperature=0.5), 0.0).deviation(0.0, 0.0))
        1.0
        """
        return self._evaluate("deviation", t, x, mu)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        times: ArrayLike | None = None,
        mu: object | Mapping[str, ArrayLike] = None,
        coordinate: int | str = 0,
        component: int = 0,
    ) -> Axes:
        """Draw the mean action against one coordinate of the state, and return the Matplotlib axes.

        The other coordinates are in the middle of their ranges. An input that always moves with the coordinate moves
        with it here too, such as the mean of a coordinate that all particles share.

        ax: the axes to draw on. The default is a new figure.
        times: the times of the curves. The default is four, from the first knot in time to the last.
        mu: the law, as in a call. The default is the middle of its range.
        coordinate, component: the index into the state or a name in the model's `coordinates`, and the index into
            the action. A policy that was loaded from a file has no names.
        """
        return plot_feedback(self, self._layout, ax, times, mu, coordinate, component, self._coordinates)

    def __repr__(self) -> str:
        layout = self._layout
        sources = ["mu.mean"] * any(each.role == "offset" for each in layout.features)
        inputs = ", ".join(dict.fromkeys(["x", *sources, *(each.source for each in layout.features)]))
        kind = "spline" if axes_of(layout.features) else "network"
        return f"<FreePolicy: a {kind} in {inputs}, at {len(layout.times)} times; {layout.length:,} parameters>"
