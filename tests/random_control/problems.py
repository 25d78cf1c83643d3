"""Random control problems for the library, each with a solution that owes nothing to the library."""

import dataclasses
import math

import numpy as np

import mfparticles as mf
from tests.random_control.drawing import draw, draw_units
from tests.random_control.scalar import ScalarSolution
from tests.random_control.split import SplitSolution
from tests.random_control.terms import Split, Units

_LEAST_STAKE = 0.03  # of best - idle, in the drawn units. Below it the grid's error would show in a gap


def problem(seed, units=None, fineness=1.0):
    """The problem of this seed. `units` replaces its own units, and `fineness` multiplies the grid's two sizes."""
    rng = np.random.default_rng(seed)
    own_units = draw_units(rng)
    while True:
        described, kinds = draw(rng)
        found = Problem(described, units or own_units, kinds)
        if found.stake >= _LEAST_STAKE * found.units.reward:
            return found if fineness == 1 else Problem(described, found.units, kinds, fineness)


class Problem:
    """A `Scalar` or a `Split` in some units. All values are for continuous time and an infinite population.

    model, initial, low, high: for `mf.FreePolicy(model, initial, low=low, high=high)`, which `start()` makes.
    kinds: short tags.
    best, idle: the values of the optimum and of the reference.
    stake: best - idle, without the rounding that a shift of the reward brings.
    """

    def __init__(self, described, units=None, kinds=(), fineness=1.0):
        self.described, self.units = described, (units := units or Units())
        self.kinds = (*kinds, *["units"] * (units != Units()))
        is_split = isinstance(described, Split)
        self.solution = (SplitSolution if is_split else ScalarSolution)(described, fineness)
        scalar = described.offset if is_split else described
        if is_split:
            start = scalar.start._replace(centre=described.mean.start.centre)
            scalar = dataclasses.replace(scalar, start=start, common_noise=described.mean.common_noise)
        self.model = self._model(scalar, *(_split_terms(described) if is_split else _terms(self.solution)))
        self.initial = self._initial(*scalar.start)
        self.low, self.high = (units.action * end if math.isfinite(end) else None for end in scalar.cost[3:])
        duration = (
            -math.expm1(-scalar.discount * scalar.horizon) / scalar.discount if scalar.discount else scalar.horizon
        )
        shift = duration * (units.reward_shift + self.model.temperature * math.log(units.action))
        self.best, self.idle = (units.reward * value + shift for value in (self.solution.best, self.solution.idle))
        self.stake = units.reward * (self.solution.best - self.solution.idle)

    def start(self):
        return mf.FreePolicy(self.model, self.initial, low=self.low, high=self.high)

    def value(self, policy):
        return self.best - self.stake * self.gap(policy)

    def gap(self, policy):
        """(best - value) / (best - idle)."""
        return self.gap_and_error(policy)[0]

    def gap_and_error(self, policy):
        """With its standard error, which is 0 unless the problem is a split one."""

        def in_drawn_units(method):
            def call(t, x, mean):
                mu = None if mean is None else {"mean": self._state(mean)}
                return getattr(policy, method)(t, self._state(x), mu) / self.units.action

            return call

        found = self.solution.loss(in_drawn_units("__call__"), in_drawn_units("deviation"))
        return tuple(float(each * self.units.reward / self.stake) for each in found)

    def describe(self):
        lines = [" ".join(self.kinds), f"best {self.best:.9g}, idle {self.idle:.9g}, in {self.units}"]
        parts = self.described._asdict() if isinstance(self.described, Split) else {"state": self.described}
        for name, part in parts.items():
            lines.append(f"the {name}, in the drawn units:")
            shown = (field.name for field in dataclasses.fields(part) if getattr(part, field.name) != field.default)
            lines += [f"  {field}: {getattr(part, field)}" for field in shown]
        return "\n".join(lines)

    def _state(self, x):
        return self.units.state * x + self.units.state_shift

    def _initial(self, law, centre, width):
        if law == "normal":
            return mf.Normal(self._state(centre), (self.units.state * width) ** 2)
        if law == "uniform":
            return mf.Uniform(self._state(centre - width), self._state(centre + width))
        return self._state(centre)

    def _model(self, scalar, drift, reward, terminal):
        units = self.units

        def drawn(x):
            return (x - units.state_shift) / units.state

        def place(x, mu):
            return drawn(x), lambda: drawn(mu.mean)

        def constant(noise):
            return (lambda t, x, mu, a, p: units.state * noise) if noise else None

        def running(t, x, mu, a, p):
            return units.reward * (reward(t, *place(x, mu)) - scalar.cost(a / units.action)) + units.reward_shift

        walls = {"reflect": mf.Reflect, "periodic": mf.Periodic}.get(scalar.walls)
        return mf.Model(
            drift=lambda t, x, mu, a, p: units.state * drift(*place(x, mu), a / units.action),
            volatility=constant(scalar.own_noise),
            common_volatility=constant(scalar.common_noise),
            reward=running,
            terminal_reward=lambda x, mu, p: units.reward * terminal(*place(x, mu)),
            boundary=walls and walls(*map(self._state, scalar.ends)),
            horizon=scalar.horizon,
            discount=scalar.discount,
            temperature=units.reward * scalar.temperature,
            name="random-control",
        )


def _terms(solution):
    """The drift, the state's reward and the terminal one. Each calls `mean` only if the problem reads the law."""
    scalar = solution.problem

    def reward(t, x, mean):
        if not scalar.pull:
            return scalar.reward(x)
        return scalar.reward(x) - scalar.pull / 2 * (mean() - np.interp(t, solution.grid.middles, solution.target)) ** 2

    return lambda x, mean, a: scalar.drift(x) + scalar.gain(x) * a, reward, lambda x, mean: scalar.terminal(x)


def _split_terms(split):
    offset, centre = split
    return (
        lambda x, mean, a: offset.drift(x - mean()) + centre.drift(mean()) + a,
        lambda t, x, mean: offset.reward(x - mean()) + centre.reward(mean()),
        lambda x, mean: offset.terminal(x - mean()) + centre.terminal(mean()),
    )
