"""A stochastic differential equation as a sum of terms: dX = sum of coefficient * d(driver)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..graph.arrays import Graph, Shape, entries, leaves, like, plain
from ..graph.calculus import replaced
from ..graph.expression import ONE, Expr, leaf
from ..machine.noise import Purpose

DT = leaf("dt")


class Variable(NamedTuple):
    """A part of the state that each particle has."""

    name: str
    shape: Shape

    @property
    def now(self) -> Graph:
        """The inputs for its value where a substep starts."""
        return leaves(self.name, self.shape, varying=True)

    @property
    def moved(self) -> Graph:
        """The inputs that stand for its new value, until a scheme defines them."""
        return leaves("moved", self.shape, varying=True, finite=False)


@dataclass(frozen=True)
class Driver:
    """What a coefficient multiplies. Over a substep its increment is `scale` times `factor`.

    coefficient: the name of the model's function that multiplies it.
    is_common: all particles of a path share it.
    """

    coefficient: str
    is_common: bool

    @property
    def scale(self) -> Expr:
        """The part of the increment that is the same for all components and particles."""
        raise NotImplementedError

    def factor(self, components: Shape) -> Graph:
        """Return the increment divided by `scale`."""
        raise NotImplementedError


@dataclass(frozen=True)
class Time(Driver):
    """The driver of the drift."""

    @property
    def scale(self) -> Expr:
        return DT

    def factor(self, components: Shape) -> Graph:
        return ONE


@dataclass(frozen=True)
class Noise(Driver):
    """A random driver whose components are independent, and whose increments have the mean 0 and the variance dt.

    name: the name of the inputs that a run fills with its draws.
    distribution: the law of those draws, "normal" or "uniform". A run makes common draws normal, with the variance dt.
    """

    name: str
    distribution: str = "normal"

    @property
    def purpose(self) -> Purpose:
        """The part of the noise's address that says what a draw is for."""
        return Purpose.COMMON if self.is_common else Purpose.IDIOSYNCRATIC

    def draws(self, components: Shape) -> Graph:
        return leaves(self.name, components, varying=not self.is_common)

    def antithetic(self, draw: Expr) -> Expr:
        """Return another draw of the same law, whose increment is as nearly opposite as it can be."""
        raise NotImplementedError


@dataclass(frozen=True)
class Brownian(Noise):
    @property
    def scale(self) -> Expr:
        return ONE if self.is_common else np.sqrt(DT)  # type: ignore[no-any-return]

    def factor(self, components: Shape) -> Graph:
        return self.draws(components)

    def antithetic(self, draw: Expr) -> Expr:
        return -draw


DRIFT = Time("drift", is_common=True)
IDIOSYNCRATIC = Brownian("volatility", is_common=False, name="own noise")
COMMON = Brownian("common_volatility", is_common=True, name="dB")
# A model has a term for each of these whose coefficient it names. Stored fingerprints depend on their order.
DRIVERS: dict[str, Driver] = {driver.coefficient: driver for driver in (DRIFT, IDIOSYNCRATIC, COMMON)}


class Term(NamedTuple):
    """One term, coefficient * d(driver). The coefficient has the state's shape.
    For a noise that drives a vector state, it has a further axis over the noise's components."""

    coefficient: Graph
    driver: Driver

    @property
    def matrix(self) -> np.ndarray:
        """The coefficient by (coordinate, component)."""
        return plain(self.coefficient).reshape((*self.coefficient.shape, 1)[0], -1)

    @property
    def draws(self) -> Graph:
        """The inputs that a run draws for a noise."""
        assert isinstance(self.driver, Noise)
        return self.driver.draws(self.coefficient.shape[1:])

    @property
    def factor(self) -> Graph:
        return self.driver.factor(self.coefficient.shape[1:])

    @property
    def increment(self) -> Graph:
        """The driver's increment over one substep, by component."""
        return self.driver.scale * self.factor  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class Equation:
    """How a variable moves over one substep under the action `a`.

    own_step: the new state that the model's function `step` gives, if the scheme and the dynamics can use it.
    rates: inputs that stand for what is earned in a unit of time, each with its value. A scheme defines them as their
        averages over the substep.
    """

    variable: Variable
    terms: tuple[Term, ...]
    a: Graph
    own_step: Graph | None = None
    rates: Mapping[Expr, Expr] = field(default_factory=dict)

    @property
    def x(self) -> Graph:
        return self.variable.now

    @property
    def noises(self) -> list[Term]:
        return [term for term in self.terms if isinstance(term.driver, Noise)]

    def __getitem__(self, driver: Driver) -> Term:
        return next(term for term in self.terms if term.driver == driver)

    def with_coefficients(self, changes: Mapping[Driver, Graph]) -> Equation:
        terms = (Term(changes.get(driver, coefficient), driver) for coefficient, driver in self.terms)
        return replace(self, terms=tuple(terms))

    def mapped(self, change: Callable[[Graph], Graph]) -> Equation:
        """Return the equation with `change` applied to each coefficient."""
        return self.with_coefficients({driver: change(coefficient) for coefficient, driver in self.terms})

    def defining(self, meanings: Mapping[Expr, Expr]) -> Equation:
        """Return the equation with some inputs replaced by the graphs in `meanings`."""

        def defined(graph: Graph) -> Graph:
            return like(graph, replaced(entries(graph), meanings))

        own_step = None if self.own_step is None else defined(self.own_step)
        rates = dict(zip(self.rates, replaced(self.rates.values(), meanings), strict=True))
        return replace(self.mapped(defined), own_step=own_step, rates=rates)

    def step_inputs(self) -> dict[str, Graph]:
        """Return the inputs for the coefficients and the noise in a model's own step, by their names in `s`."""
        inputs = {
            driver.coefficient: leaves(f"s.{driver.coefficient}", coefficient.shape, varying=True, finite=False)
            for coefficient, driver in self.terms
        }
        return {**inputs, "dW": leaves("s.dW", self[IDIOSYNCRATIC].draws.shape, varying=True), "dB": self[COMMON].draws}


def action_leaves(shape: Shape) -> Graph:
    return leaves("a", shape, varying=True, finite=False)


def coefficient_nodes(terms: tuple[Term, ...] | list[Term]) -> list[Expr]:
    return [node for term in terms for node in entries(term.coefficient)]
