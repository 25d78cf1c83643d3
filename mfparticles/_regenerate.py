"""Make a stored path's particles again from its seed."""

import warnings

import numpy as np

from ._compiler.graph.expression import is_comparable
from ._free_policy.exploring import Exploring
from ._modelling.model import Model, stored_values
from ._modelling.record import Record
from ._modelling.starts import Start
from ._policies.parametric import Policy
from ._simulation.simulators import SIMULATORS
from ._storage.episodes import Episodes
from ._storage.options import INTERACTION_OPTIONS
from ._support.errors import InputError, SimulationError
from ._support.fields import OWN_REWARD
from ._support.types import Json

# Tolerances on the relative gap. One machine repeats itself exactly; another processor or release may differ.
_DOUBLE_ROUNDING = 1e-8
# An earlier release rounded its single-precision noise differently on a processor without fused multiply-add.
_SINGLE_ROUNDING = 1e-5


def _acting(stored: Episodes, model: Model, policy: Policy | None) -> Policy | None:
    """Return the policy that was simulated. For a `ParticleCritic` it is a wider one that explores around `policy`."""
    if policy and OWN_REWARD.name in stored.arrays:
        wider = Exploring(policy, model.action_dimension or 1)
        return wider if stored.policy_parameters.shape[1] == wider._inputs else policy
    return policy


def _simulated_again(stored: Episodes, model: Model, policy: Policy | None, *, particles: bool) -> Episodes:
    s = stored.settings
    model = model.with_parameters(**stored_values(s))
    substeps = len(stored.times) > s["steps"] + 1
    if policy and not is_comparable(s["fingerprint"]):
        policy = policy._as_first_released()
    options: Json = {name: s.get(name, usual) for name, usual in INTERACTION_OPTIONS.items()} | {"scheme": s["scheme"]}
    return SIMULATORS[s["simulator"]](model, s["particles"], s["steps"], s["substeps"], **options).run(
        policy,
        Start.stored_in(stored.arrays, s),
        seed=s["seed"],
        policy_parameters=stored.policy_parameters,
        relaxed=s["dynamics"] == "relaxed",
        record=Record(snapshots=particles, actions=particles and policy is not None, substeps=substeps),
        **{name: s[name] for name in ("first_path", "common_steps", "population")},
    )


def _largest_gap(stored: Episodes, again: Episodes) -> tuple[float, str]:
    """Return the largest relative difference between two runs' summaries, and the name of the summary that has it."""
    sizes = {name: np.abs(stored.arrays[name]).max() for name in ("mean", "variance", "reward", "terminal_reward")}
    sizes["mean"] += np.sqrt(sizes["variance"])  # a mean near zero rounds at the scale of the particles around it
    gaps = {
        name: np.abs(again.arrays[name] - stored.arrays[name]).max() / (size + 1e-300) for name, size in sizes.items()
    }
    return max((float(np.nan_to_num(gap, nan=np.inf)), name) for name, gap in gaps.items())


def is_made_by(stored: Episodes, model: Model, policy: Policy | None) -> bool:
    """Return whether this model and policy made the one path in `stored`, going by their fingerprint.
    A fingerprint from an earlier release cannot be compared, so such a path is simulated again instead."""
    made, policy = stored.settings, _acting(stored, model, policy)
    if is_comparable(made["fingerprint"]):
        simulator = SIMULATORS[made["simulator"]](model, made["particles"], 1, scheme=made["scheme"])
        return bool(simulator._setup.system(policy).fingerprint() == made["fingerprint"])
    try:
        return _largest_gap(stored, _simulated_again(stored, model, policy, particles=False))[0] <= _SINGLE_ROUNDING
    except (InputError, SimulationError):
        return False


def regenerate(episodes: Episodes, model: Model, policy: Policy | None, path: int = 0) -> Episodes:
    """Simulate `episodes[path]` again from its seed, and return it with all of its particles as snapshots.

    An `InputError` is raised if the path differs from the stored one by more than rounding.

    episodes: `Episodes` from a `ParticleSimulator`.
    model, policy: these supply the functions, since files hold no code. All their parameters come from `episodes`.
    path: the position of the path in `episodes`.

    >>> model = mf.Model(volatility=lambda t, x, mu, a, p: 1.0)
    >>> episodes = mf.ParticleSimulator(model, particles=100, steps=4).run(None, 0.0, paths=8)
    >>> particles = mf.regenerate(episodes, model, None, path=5).snapshots[0]
    >>> np.allclose(particles.var(axis=1), episodes.variance[5])
    True
    """
    stored = episodes[path]
    if not stored.settings["particles"]:
        raise InputError("these episodes come from the moment simulator, which has no particles")
    acting = _acting(stored, model, policy)
    if acting is not policy and acting and acting._has_weights:
        raise InputError("a learner's file holds no weights of a free policy; it has all particles, as `snapshots`")
    again = _simulated_again(stored, model, acting, particles=True)
    gap, name = _largest_gap(stored, again)
    if gap <= _DOUBLE_ROUNDING:
        return again
    fingerprint, number = stored.settings["fingerprint"], stored.settings["first_path"]
    found = f"path {number} differs from the stored one (by a relative error of {gap:.2g} in its {name})"
    if not is_comparable(fingerprint) and gap <= _SINGLE_ROUNDING:
        warnings.warn(f"{found}, as it does after a processor without fused multiply-add made it", stacklevel=2)
        return again
    if fingerprint == again.settings["fingerprint"]:
        cause = "the model and the policy are the stored ones, so they magnify another processor's rounding"
    else:
        cause = "this is not the model and policy that made these episodes"
        cause += ", or the earlier release that made them computed them differently" * (not is_comparable(fingerprint))
    raise InputError(f"{found}: {cause}, or the episodes were changed")
