"""Every kind of array that episodes hold, with its axes. The simulators, the files and the learners all read this."""

import functools
from typing import NamedTuple

_MIRROR = "mirror_"
_BY_TIME, _BY_INTERVAL = ("path", "time"), ("path", "interval")


class Kind(NamedTuple):
    """name: of the array; for a family, what its members' names start with.
    axes: those that it always has.
    further: those that it has if the state, the action or the noise is a vector.
    mirrored: a mirrored run records it for the mirror image too.
    """

    name: str
    axes: tuple[str, ...]
    further: tuple[str, ...] = ()
    mirrored: bool = False


MEAN = Kind("mean", _BY_TIME, ("state",), mirrored=True)
VARIANCE = Kind("variance", _BY_TIME, ("state",), mirrored=True)
COVARIANCE = Kind("covariance", _BY_TIME, ("state", "state_2"), mirrored=True)
ABSORBED = Kind("absorbed", _BY_TIME, mirrored=True)
LOWER_WALL = Kind("lower_wall", _BY_TIME, ("state",))
UPPER_WALL = Kind("upper_wall", _BY_TIME, ("state",))
REWARD = Kind("reward", _BY_INTERVAL, mirrored=True)
ENTROPY = Kind("entropy", _BY_INTERVAL)
PAYOFF = Kind("payoff", _BY_TIME, mirrored=True)
TERMINAL_REWARD = Kind("terminal_reward", ("path",), mirrored=True)
COMMON_NOISE = Kind("common_noise", _BY_INTERVAL, ("common",))
SHOCK_MEAN = Kind("shock_mean", _BY_INTERVAL, ("state",))
SHOCK_VARIANCE = Kind("shock_variance", _BY_INTERVAL, ("state",))
SNAPSHOTS = Kind("snapshots", (*_BY_TIME, "particle"), ("state",))
ALIVE = Kind("alive", (*_BY_TIME, "particle"))
OVERSHOOT = Kind("overshoot", (*_BY_TIME, "particle"), ("state",))  # of a truncated state. No episodes hold it
ACTIONS = Kind("actions", (*_BY_INTERVAL, "particle"), ("action",))
OWN_REWARD = Kind("own_reward", (*_BY_INTERVAL, "particle"))
OWN_TERMINAL_REWARD = Kind("own_terminal_reward", ("path", "particle"))
TRIAL = Kind("trial", ("path",))  # which of a learner's checks a path belongs to
POLICY_DIGEST = Kind("policy_digest", ("path", "digest"))  # of the policy that such a check ran
QUANTILES = Kind("quantiles", ("path", "quantile"), ("state",))
POLICY_PARAMETERS = Kind("policy_parameters", ("path", "parameter"))
DERIVATIVES = Kind("derivatives", ("path", "derivative"))  # of a path's return. No episodes hold them
RECALLED = Kind("recalled", ("path", "row", "place", "particle"))  # by the backward sweep. Nor do they hold these
INITIAL_MEAN = Kind("initial_mean", ("path",), ("state",))
INITIAL_VARIANCE = Kind("initial_variance", ("path",), ("state", "state_2"))
INITIAL_PARTICLES = Kind("initial_particles", ("initial_particle",), ("state",))
INITIAL_WEIGHTS = Kind("initial_weights", ("initial_particle",))
INITIAL_ALIVE = Kind("initial_alive", ("initial_particle",))
INITIAL_LEVELS = Kind("initial_levels", ("initial_knot", "initial_variable"))
INITIAL_VALUES = Kind("initial_values", ("initial_knot", "initial_variable"))
INITIAL_SCATTER = Kind("initial_scatter", ("state", "state_2"))
# The families, whose members the user names.
STATISTIC = Kind("statistic_", _BY_TIME, mirrored=True)
OBSERVABLE = Kind("observable_", _BY_TIME, mirrored=True)
FEATURE = Kind("feature_", _BY_INTERVAL)
ACTION_STATISTIC = Kind("action_statistic_", _BY_INTERVAL)
OWN_STATISTIC = Kind("own_statistic_", (*_BY_TIME, "particle"), mirrored=True)
OWN_INTERACTION = Kind("own_interaction_", (*_BY_TIME, "particle"))
_KINDS = {kind.name: kind for kind in list(globals().values()) if isinstance(kind, Kind)}


class Field(NamedTuple):
    """One array."""

    kind: Kind
    member: str = ""
    mirror: bool = False

    @property
    def name(self) -> str:
        return _MIRROR * self.mirror + self.kind.name + self.member

    @property
    def leading(self) -> tuple[str, ...]:
        """The axes that it always has. A mirror image has only the ends of intervals."""
        return tuple("interval" if self.mirror and axis == "time" else axis for axis in self.kind.axes)

    @property
    def by_path(self) -> bool:
        return self.kind.axes[0] == "path"

    def axes(self, ndim: int) -> tuple[str, ...]:
        own = (f"axis_{i}_{self.kind.name}{self.member}" for i in range(ndim))
        return (*self.leading, *(self.kind.further or own))[:ndim]


@functools.lru_cache(maxsize=1024)
def field_named(name: str) -> Field:
    """The inverse of `Field.name`. An array of the user's own is taken to be by path and time."""
    plain = name.removeprefix(_MIRROR)
    families = (kind for start, kind in _KINDS.items() if start.endswith("_") and plain.startswith(start))
    kind = _KINDS.get(plain) or next(families, Kind(plain, _BY_TIME))
    return Field(kind, plain.removeprefix(kind.name), plain != name)
