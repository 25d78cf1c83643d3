"""Make a stored path's particles again from its seed."""

import numpy as np

from ._episodes import Episodes
from ._errors import InputError
from ._laws import Normal
from ._model import Model, stored_values
from ._policies import Policy
from ._record import Record
from ._simulators import ParticleSimulator

_TOLERANCE = 1e-8  # relative. One machine repeats itself exactly; others' maths libraries may round differently


def regenerate(episodes: Episodes, model: Model, policy: Policy | None, path: int = 0) -> Episodes:
    """Simulate `episodes[path]` again, with all of its particles as snapshots, and check it against the stored one.

    Files hold no code, so `model` and `policy` supply the functions. All their parameters come from `episodes`.
    """
    stored = episodes[path]
    s, arrays = stored.settings, stored.arrays
    if not s["particles"]:
        raise InputError("these episodes come from the moment simulator, which has no particles")
    model = model.with_parameters(**stored_values(s))
    again = ParticleSimulator(model, s["particles"], s["steps"], s["substeps"], scheme=s["scheme"]).run(
        policy,
        arrays.get("initial_particles", Normal(arrays["initial_mean"], arrays["initial_variance"])),
        seed=s["seed"],
        policy_parameters=stored.policy_parameters,
        relaxed=s["dynamics"] == "relaxed",
        record=Record(snapshots=True, actions=policy is not None, substeps=len(stored.times) > s["steps"] + 1),
        **{name: s[name] for name in ("first_path", "common_steps", "population")},
    )
    for name in ("mean", "variance", "reward", "terminal_reward"):
        gap = np.abs(again.arrays[name] - arrays[name]).max()
        if not gap <= _TOLERANCE * np.abs(arrays[name]).max():
            raise InputError(
                f"path {s['first_path']} comes out otherwise than stored (its {name} by {gap:.3g}): "
                "this is not the model and policy that made these episodes, or the episodes were changed"
            )
    return again
