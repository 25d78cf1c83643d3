"""A step, as graphs. Building one compiles nothing.

Its *state* is the inputs that it assigns to: a varying one is per particle, and a uniform one is shared by the
population. Shared state starts at zero. A particle's state is undefined until it is supplied or assigned.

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
END = leaf("substep's end")  # a run sets this too: the next value of TIME, bit for bit
Assignments = Mapping[Expr, Expr]


class Draw(NamedTuple):
    """The random number that fills an input in each substep: an increment of B for common noise, else a standard draw.

    antithetic: maps the draw to its antithetic partner. If it is None, an antithetic step uses the same draw.
    """

    kind: str
    purpose: Purpose
    component: int
    antithetic: Callable[[Expr], Expr] | None = None


class Control(NamedTuple):
    """The policy and what depends on it, until the sampled or the relaxed dynamics define the input `a`.

    action: the action as a graph in `noise`, whose draws are of the kind `noise_kind`.
    over_policy: averages a graph in `a` over the policy.
    held: further inputs that are computed with the action and held with it, each with its value.
    law: inputs that stand for averages under the law of the control, each with its integrand. Coefficients read them.
    averages: such pairs for the averages that are only recorded. Their integrands may read the inputs of `law`.
    rates: the `averages` that are earned over time. The others are taken at the start of a substep.
    entropy: an input that stands for the policy's mean entropy, with its value, unless that is among the averages.
    active: whether a particle acts. One that does not adds nothing to the averages. `share` is the fraction that act.
    frozen: the state that changes only when actions are drawn.
    own: inputs that stand for a rate of a single particle, each with its graph in `a`. It is zero unless that one acts.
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

    shared: T  # by input; the same for all paths
    by_path: T  # by (path, input)
    by_particle: T  # by (path, input, particle). If the first axis is shorter than the paths, it is cycled through
    weights: np.ndarray = np.empty((1, 0))  # in a run, the table WEIGHTS by (path, entry); cycled through likewise


class Backward(NamedTuple):
    """What runs after a path has ended: its phases in reverse, each from the state that the forward one began with.

    results: the shared state that is kept at the end.
    recalled: the per-particle state that is kept after the first substep of an interval has been reversed.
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
    """A step holds the inputs, draws, assignments and checks of a run.

    outputs: the state to record. Each field says its own kind and axes.
    placed: maps trial states within a substep to all that the coefficients would read there: the states, confined by
        the boundary, and the statistics of that trial population.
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
        """Return the outputs' entries, in the order of a `Recording`."""
        return [node for graph in self.outputs.values() for node in entries(graph) if node.varying == varying]

    @functools.cached_property
    def places(self) -> list[OutputSlot]:
        """Where each output lies in a `Recording`. An interval is recorded at its end, and a path at the last time."""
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
        """Return the step with `inputs` drawn afresh in each substep, as the components from `first` on."""
        draws = {node: Draw(kind, purpose, i, antithetic) for i, node in enumerate(entries(inputs), first)}
        return dataclasses.replace(self, draws={**self.draws, **draws})


class Schedule(NamedTuple):
    """Which part of which grid to run, and the address of its noise."""

    particles: int
    first_step: int = 0
    steps: int = 0
    substeps: int = 1
    record_every: int = 1  # substeps between records
    fine_steps: int = 1  # substeps up to the horizon
    common_steps: int = 1  # draws of B up to the horizon
    horizon: float = 1.0
    seed: int = 0
    first_path: int = 0
    population: int = 0
    samples: int = 0  # how many particles have their state recorded
    sampled_times: int = 0  # and at how many of the last times
    recalled_particles: int = 0  # how many particles the backward phases record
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
