"""A step, as graphs. Building one compiles nothing.

Its *state* is the inputs that it assigns to: a varying one is per particle, and a uniform one is shared by the
population. Shared state starts at zero. A particle's own is undefined until it is supplied or assigned.

A step is *open* while it has a `control` or an `equation`. Transformations close it, and only then can it run.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..._support.fields import Field
from ..graph.arrays import Graph, Shape, entries
from ..graph.calculus import replaced
from ..graph.expression import Expr, leaf, walk
from ..machine.noise import Purpose
from .equations import Equation

T = TypeVar("T")
TIME, PARTICLES = leaf("time"), leaf("particles")  # a run sets these: the substep's start, and the population's size
END = leaf("substep's end")  # and this: the next time, with the very bits that it will have
Assignments = Mapping[Expr, Expr]


class Draw(NamedTuple):
    """What fills an input afresh in each substep. Common noise is an increment of B, and any other is standard.

    antithetic: from the draw to its partner, for one that an antithetic step turns round.
    """

    kind: str
    purpose: Purpose
    component: int
    antithetic: Callable[[Expr], Expr] | None = None


class Control(NamedTuple):
    """The policy, while the input `a` is still to be given a meaning.

    action: in terms of `noise`, whose draws are of the kind `noise_kind`.
    over_policy: the average over the policy of a graph in `a`.
    held: further inputs that are computed with the action and held with it, each with its value.
    law: inputs that stand for the law of the control. Any coefficient may read them. Each has its integrand.
    averages: likewise, for what is only recorded. Their integrands may read the former.
    rates: those of the averages that are earned over time. The others are taken where a substep starts.
    entropy: an input that stands for the policy's mean entropy, with its value, unless that is among the averages.
    active: whether a particle acts. One that does not adds nothing to those averages. `share` of them do.
    frozen: the state that changes only when actions are drawn.
    own: inputs that stand for a particle's own rate, a graph in `a`, which is zero unless it acts.
    """

    a: Graph
    action: Graph
    noise: Graph
    noise_kind: str
    over_policy: Callable[[Graph], Graph]
    held: Assignments
    law: Sequence[tuple[Graph, Graph]]
    averages: Sequence[tuple[Graph, Graph]]
    rates: frozenset[Expr]
    entropy: Assignments
    active: Expr
    share: Expr
    frozen: frozenset[Expr]
    own: Mapping[Expr, Graph] = MappingProxyType({})


class Stage(NamedTuple):
    """Assignments that take effect all at once."""

    assignments: Assignments
    equation: Equation | None = None

    def defining(self, meanings: Assignments) -> Stage:
        values = replaced(self.assignments.values(), meanings)
        return self._replace(assignments=dict(zip(self.assignments, values, strict=True)))


Phase = Sequence[Stage]  # in order


class Phases(NamedTuple):
    start: Phase = ()  # once, at the first time
    first: Phase = ()  # the first substep of each action interval
    later: Phase = ()  # each other substep
    observe: Phase = ()  # before each record
    finish: Phase = ()  # before the record at the horizon


class Inputs(NamedTuple, Generic[T]):
    """What a run supplies: in a step the inputs, and in a run their values."""

    shared: T  # the same for all paths; by input
    by_path: T  # by (path, input)
    by_particle: T  # by (path, input, particle). If there are fewer than paths, they are taken in turn
    weights: np.ndarray = np.empty((1, 0))  # in a run, the table WEIGHTS, by (path, entry); likewise taken in turn


class Backward(NamedTuple):
    """What runs after a path has ended: its phases in reverse, each from the state that the forward one began with.

    results: the shared state that is kept at the end.
    recalled: the particles' own state that is kept after the first substep of an interval has been reversed.
    """

    phases: Phases
    results: Sequence[Expr]
    recalled: Sequence[Expr] = ()


class FiniteCheck(NamedTuple):
    """A run stops when this shared state is not finite."""

    name: str
    state: Expr


class OutputSlot(NamedTuple):
    """Where an output lies in a `Recording`."""

    name: str
    varying: bool
    entries: slice
    times: slice | int
    shape: Shape


@dataclass(frozen=True, eq=False)
class Step:
    """outputs: the state to record. Each field says its own kind and axes.
    placed: from trial states within a substep to all that the coefficients would read there: the states, as far as
        the walls allow them, and what follows from the whole population.
    """

    inputs: Inputs[Sequence[Expr]]
    phases: Phases
    outputs: Mapping[Field, Graph]
    draws: Mapping[Expr, Draw] = field(default_factory=dict)
    checks: Sequence[FiniteCheck] = ()
    control: Control | None = None
    backward: Backward | None = None
    placed: Callable[[Graph], Assignments] | None = None

    def stages(self) -> Iterator[Stage]:
        return (stage for phase in self.phases for stage in phase)

    def nodes(self) -> list[Expr]:
        return walk(value for stage in self.stages() for value in stage.assignments.values())

    @property
    def state(self) -> list[Expr]:
        return list(dict.fromkeys(target for stage in self.stages() for target in stage.assignments))

    @property
    def taped(self) -> list[Expr]:
        """The state that must be kept for the backward phases."""
        if not self.backward:
            return []
        stages = [*self.stages(), *(stage for phase in self.backward.phases for stage in phase)]
        read = set(walk(value for stage in stages for value in stage.assignments.values()))
        return [node for node in self.state if node in read]

    @property
    def is_open(self) -> bool:
        return self.control is not None or any(stage.equation for stage in self.stages())

    def recorded(self, *, varying: bool) -> list[Expr]:
        """The outputs' entries, in the order of a `Recording`."""
        return [node for graph in self.outputs.values() for node in entries(graph) if node.varying == varying]

    @functools.cached_property
    def places(self) -> list[OutputSlot]:
        """An interval's record is taken at its end, and a path's at the last time."""
        places, ends = [], [0, 0]
        for output, graph in self.outputs.items():
            varying, axes = any(node.varying for node in entries(graph)), output.leading
            span = slice(ends[varying], ends[varying] + graph.size)
            times = slice(None) if "time" in axes else slice(1, None) if "interval" in axes else -1
            places.append(OutputSlot(output.name, varying, span, times, graph.shape))
            ends[varying] = span.stop
        return places

    def with_stages(self, change: Callable[[Stage], Stage]) -> Step:
        return dataclasses.replace(self, phases=Phases(*([*map(change, phase)] for phase in self.phases)))

    def drawing(
        self,
        inputs: Graph,
        kind: str,
        purpose: Purpose,
        first: int = 0,
        antithetic: Callable[[Expr], Expr] | None = None,
    ) -> Step:
        """With these inputs drawn afresh in each substep, as the components from `first` on."""
        draws = {node: Draw(kind, purpose, i, antithetic) for i, node in enumerate(entries(inputs), first)}
        return dataclasses.replace(self, draws={**self.draws, **draws})


class Schedule(NamedTuple):
    """Which part of which grid to run, and the address of its noise."""

    particles: int
    first_step: int = 0
    steps: int = 0
    substeps: int = 1
    record_every: int = 1  # substeps
    fine_steps: int = 1  # substeps up to the horizon
    common_steps: int = 1  # draws of B up to the horizon
    horizon: float = 1.0
    seed: int = 0
    first_path: int = 0
    population: int = 0
    samples: int = 0  # the particles whose own state is recorded
    sampled_times: int = 0  # and at how many of the last times
    recalled_particles: int = 0  # those of which the backward phases keep something
    recalled_steps: tuple[int, ...] = ()  # and in which action intervals

    @property
    def times(self) -> int:
        return self.steps * self.substeps // self.record_every + 1


class Fault(NamedTuple):
    """The first failed check of the first path that has one."""

    path: int  # counted from the run's first
    substep: int
    check: int
    value: float


class Recording(NamedTuple):
    """What running a step gives. After a fault the arrays are incomplete."""

    summaries: np.ndarray  # (uniform entry, path, time)
    samples: np.ndarray  # (varying entry, path, the last times, particle)
    fault: Fault | None
    derivatives: np.ndarray  # (path, entry): the backward phases' results, and then the tally over N
    recalled: np.ndarray  # (path, entry, recalled step, particle)
