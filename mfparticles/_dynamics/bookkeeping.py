"""What both simulators record, and how their routines become a program."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._graph.arrays import Shape, average, entries, leaves
from .._graph.calculus import pair_up
from .._graph.expression import ZERO, Expr, leaf, select
from .._graph.faults import alarm
from .._kernel.program import TIME, Draw, Program, Routine
from .system import DISCOUNT, DT, TEMPERATURE, System, law_leaves

_OPENED, _WEIGHT, _ENTROPY_CHECK = leaf("interval's start"), leaf("interval's weight"), leaf("entropy check")
_ALARM = leaf("alarm", finite=False)
Averager = Callable[[Any], Any]


class Options(NamedTuple):
    """With the system's graphs, everything that the machine code depends on."""

    moments: bool
    scheme: str
    relaxed: bool
    holds: bool  # an action outlasts a substep
    every_substep: bool
    keeps_actions: bool
    shocks: bool
    given_particles: bool


class Compiled(NamedTuple):
    program: Program
    outputs: dict[str, Shape]
    checked: list[str]
    fingerprint: str


def assign(values: Mapping[str, Any]) -> dict[Expr, Expr]:
    """Assignments to the uniform inputs of these names."""
    return {k: v for name, value in values.items() for k, v in pair_up(leaves(name, value.shape), value).items()}


def interval_records(
    system: System, mean_of: Averager, entropy: Expr | None, sums: Mapping[str, Any], opens: bool
) -> dict[Expr, Expr]:
    """One substep's share of its recorded interval. Rates are averaged with the discount as the weight, and `sums`
    are added up. `mean_of` averages over states and actions; `entropy` is None while it stays frozen."""
    rates = {"reward": mean_of(system.graphs["reward"]), **({} if entropy is None else {"entropy": entropy})}
    sums = {"common_noise": common_noise(system), **sums}
    if opens:
        features = {name: mean_of(graph) for name, graph in system.named("feature_").items()}
        result = {**assign({**rates, **sums, **features}), **pair_up([_OPENED, _WEIGHT], [TIME, 1])}
    else:
        weight = np.exp(DISCOUNT * (_OPENED - TIME))
        total = _WEIGHT + weight
        result = assign({name: (leaf(name) * _WEIGHT + rate * weight) / total for name, rate in rates.items()})
        result |= {**assign({name: leaves(name, value.shape) + value for name, value in sums.items()}), _WEIGHT: total}
    if entropy is not None:  # a policy without spread has entropy -inf, which is harmless at temperature zero
        result[_ENTROPY_CHECK] = select((TEMPERATURE == 0) * (entropy < 0), 0, entropy)
    return result


def observations(system: System, mean_of: Averager) -> Routine:
    graphs = {"payoff": system.graphs["terminal_reward"], **system.named("observable_")}
    return Routine(assign({name: mean_of(graph) for name, graph in graphs.items()}))


def common_noise(system: System) -> Any:
    return leaves("dB", system.graphs["common_volatility"].shape[1:])


def _alarmed(routine: Routine, of_pairs: Mapping[Expr, Expr]) -> Routine:
    """The routine, also noting any fault that its values depend on. `of_pairs` are the alarms of interactions."""
    rows = {target: leaf(f"alarm of {target.label}", varying=True, finite=False) for target in of_pairs}
    raised = alarm([average(value) for value in routine.assignments.values()], rows)
    pairwise = routine.pairwise and routine.pairwise | {rows[target]: of_pairs[target] for target in rows}
    return Routine({**routine.assignments, _ALARM: _ALARM + raised}, pairwise, routine.rank)


def assemble(
    system: System,
    options: Options,
    routines: Sequence[Routine],
    draws: Mapping[Expr, Draw] | None = None,
    checks: Mapping[str, Any] | None = None,
) -> Compiled:
    """`checks` are further inputs that must stay finite, by what to call them if they do not."""
    law, state = law_leaves(system.state), system.state
    shapes = {"reward": (), "entropy": (), "payoff": (), "common_noise": common_noise(system).shape}
    for prefix in ("statistic_", "feature_", "observable_"):
        shapes |= {name: graph.shape for name, graph in system.named(prefix).items()}
    if options.shocks:
        shapes |= {"shock_mean": state, "shock_variance": state}
    outputs = {name: value for name, value in law.items() if state or name != "covariance"}
    outputs |= {name: leaves(name, shape) for name, shape in shapes.items()}
    watched = {"alarm": _ALARM, "entropy": _ENTROPY_CHECK}
    watched |= {**{name: value for name, value in outputs.items() if name != "entropy"}, **(checks or {})}
    pairwise = {target: value for routine in routines for target, value in routine.pairwise.items()}
    of_pairs = {target: raised for target, value in pairwise.items() if (raised := alarm([value])) is not ZERO}
    initial = [*entries(leaves("initial mean", state)), *entries(leaves("initial factor", state * 2))]
    x = [] if options.moments else entries(system.x)
    program = Program(
        [_alarmed(routine, of_pairs) for routine in routines],
        loaded=x,
        shared=[DT, *system.parameters],
        by_row=[*entries(system.phi), *initial],
        outputs=[node for value in outputs.values() for node in entries(value)],
        common=entries(common_noise(system)),
        sampled=x + (entries(system.a) if options.keeps_actions else []),
        checked=[node for value in watched.values() for node in entries(value)],
        draws=draws,
        others=pair_up(leaves("y", state, varying=True), system.x),
    )
    checked = [name for name, value in watched.items() for _ in range(value.size)]
    return Compiled(program, {name: value.shape for name, value in outputs.items()}, checked, system.fingerprint())
