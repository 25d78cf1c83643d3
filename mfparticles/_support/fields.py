"""Every kind of array that episodes hold, with its axes. The simulators, the files and the learners all read this."""

import functools
from typing import NamedTuple

_ANTITHETIC = "mirror_"  # the stored prefix of the arrays of antithetic paths
_BY_TIME, _BY_INTERVAL = ("path", "time"), ("path", "interval")


class Kind(NamedTuple):
    """One kind of array, or a group of them whose members the user names."""

    name: str  # for a group, the prefix of its members' names
    axes: tuple[str, ...]  # the axes that the array always has
    further: tuple[str, ...] = ()  # the axes that follow if the state, the action or the noise is a vector
    antithetic: bool = False  # a run with antithetic paths records it for those too


MEAN = Kind("mean", _BY_TIME, ("state",), antithetic=True)
VARIANCE = Kind("variance", _BY_TIME, ("state",), antithetic=True)
COVARIANCE = Kind("covariance", _BY_TIME, ("state", "state_2"), antithetic=True)
ABSORBED = Kind("absorbed", _BY_TIME, antithetic=True)
LOWER_WALL = Kind("lower_wall", _BY_TIME, ("state",))
UPPER_WALL = Kind("upper_wall", _BY_TIME, ("state",))
REWARD = Kind("reward", _BY_INTERVAL, antithetic=True)
ENTROPY = Kind("entropy", _BY_INTERVAL)
PAYOFF = Kind("payoff", _BY_TIME, antithetic=True)
TERMINAL_REWARD = Kind("terminal_reward", ("path",), antithetic=True)
COMMON_NOISE = Kind("common_noise", _BY_INTERVAL, ("common",))
SHOCK_MEAN = Kind("shock_mean", _BY_INTERVAL, ("state",))
SHOCK_VARIANCE = Kind("shock_variance", _BY_INTERVAL, ("state",))
SNAPSHOTS = Kind("snapshots", (*_BY_TIME, "particle"), ("state",))
ALIVE = Kind("alive", (*_BY_TIME, "particle"))
OVERSHOOT = Kind("overshoot", (*_BY_TIME, "particle"), ("state",))  # cut off by a boundary; never in episodes
ACTIONS = Kind("actions", (*_BY_INTERVAL, "particle"), ("action",))
OWN_REWARD = Kind("own_reward", (*_BY_INTERVAL, "particle"))
OWN_TERMINAL_REWARD = Kind("own_terminal_reward", ("path", "particle"))
TRIAL = Kind("trial", ("path",))  # which of a learner's checks a path belongs to
POLICY_DIGEST = Kind("policy_digest", ("path", "digest"))  # identifies the policy that such a check ran
QUANTILES = Kind("quantiles", ("path", "quantile"), ("state",))
POLICY_PARAMETERS = Kind("policy_parameters", ("path", "parameter"))
DERIVATIVES = Kind("derivatives", ("path", "derivative"))  # derivatives of a path's return; never in episodes
RECALLED = Kind("recalled", ("path", "row", "place", "particle"))  # for the backward sweep; never in episodes
INITIAL_MEAN = Kind("initial_mean", ("path",), ("state",))
INITIAL_VARIANCE = Kind("initial_variance", ("path",), ("state", "state_2"))
INITIAL_PARTICLES = Kind("initial_particles", ("initial_particle",), ("state",))
INITIAL_WEIGHTS = Kind("initial_weights", ("initial_particle",))
INITIAL_ALIVE = Kind("initial_alive", ("initial_particle",))
INITIAL_LEVELS = Kind("initial_levels", ("initial_knot", "initial_variable"))
INITIAL_VALUES = Kind("initial_values", ("initial_knot", "initial_variable"))
INITIAL_SCATTER = Kind("initial_scatter", ("state", "state_2"))
# The groups, whose members the user names. OWN means by particle, and not averaged over the population.
STATISTIC = Kind("statistic_", _BY_TIME, antithetic=True)
OBSERVABLE = Kind("observable_", _BY_TIME, antithetic=True)
FEATURE = Kind("feature_", _BY_INTERVAL)
ACTION_STATISTIC = Kind("action_statistic_", _BY_INTERVAL)
OWN_STATISTIC = Kind("own_statistic_", (*_BY_TIME, "particle"), antithetic=True)
OWN_INTERACTION = Kind("own_interaction_", (*_BY_TIME, "particle"))
_KINDS = {kind.name: kind for kind in list(globals().values()) if isinstance(kind, Kind)}


class Field(NamedTuple):
    """One array: its kind, its name within a group, and whether it is of the antithetic paths (`mirror`)."""

    kind: Kind
    member: str = ""
    mirror: bool = False

    @property
    def name(self) -> str:
        return _ANTITHETIC * self.mirror + self.kind.name + self.member

    @property
    def leading(self) -> tuple[str, ...]:
        """The axes that the array always has. An antithetic path is recorded only at the ends of intervals."""
        return tuple("interval" if self.mirror and axis == "time" else axis for axis in self.kind.axes)

    @property
    def by_path(self) -> bool:
        return self.kind.axes[0] == "path"

    def axes(self, ndim: int) -> tuple[str, ...]:
        own = (f"axis_{i}_{self.kind.name}{self.member}" for i in range(ndim))
        return (*self.leading, *(self.kind.further or own))[:ndim]


@functools.lru_cache(maxsize=1024)
def field_named(name: str) -> Field:
    """Return the field with this `Field.name`. An unknown array is taken to be by path and time."""
    plain = name.removeprefix(_ANTITHETIC)
    groups = (kind for start, kind in _KINDS.items() if start.endswith("_") and plain.startswith(start))
    kind = _KINDS.get(plain) or next(groups, Kind(plain, _BY_TIME))
    return Field(kind, plain.removeprefix(kind.name), plain != name)
