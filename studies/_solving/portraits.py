"""Simulate a policy, and reduce its feedback and its population to the numbers that a figure needs."""

import numpy as np

import mfparticles as mf
from mfparticles.internal.episodes import Json
from mfparticles.internal.simulation import Initial, Inspector
from studies._solving.maps import maps_of

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_TIMES, _GROUPS = 4, 64  # the feedback's curves, and the points on each
_PARTICLES, _WITH_PAIRS = 2**14, 2**11  # particles without pair interactions, and with them
_MOST_NUMBERS = 2**23  # entries of the recorded states: 64 MB
_DISCOUNTING = 4.0  # the figure ends where discount * t exceeds this. Later rewards count for under 2%


def population(episodes: mf.Episodes) -> np.ndarray:
    """Return the quantiles of the first path's states, by (level, time, coordinate)."""
    states = episodes.snapshots[0, : _end(episodes) + 1]
    return np.asarray(np.quantile(states.reshape(*states.shape[:2], -1), LEVELS, axis=1))


def feedback(episodes: mf.Episodes, coordinate: int, component: int) -> list[Json]:
    """Return, at a few times, the mean state and the mean action in equal groups of particles sorted by state."""
    curves = []
    for step in np.unique(np.linspace(0, _end(episodes) - 1, _TIMES).round().astype(int)):
        x, a = (values[0, step].reshape(values.shape[2], -1) for values in (episodes.snapshots, episodes.actions))
        groups = np.array_split(np.argsort(x[:, coordinate]), min(_GROUPS, len(x)))
        states, actions = ([values[group].mean() for group in groups] for values in (x[:, coordinate], a[:, component]))
        curves.append({"time": episodes.times[step], "states": states, "actions": actions})
    return curves


def _end(episodes: mf.Episodes) -> int:
    """Return the index of the last time that is drawn."""
    return max(1, int(np.count_nonzero(episodes.settings["discount"] * episodes.times <= _DISCOUNTING)) - 1)


def _mean_actions(
    simulator: mf.Simulator, policy: mf.Policy, initial: Initial, seed: int, record: mf.Record
) -> mf.Episodes:
    """Run the relaxed dynamics, which record each particle's mean action. If the policy has too many components to be
    averaged, run the sampled dynamics, whose drawn actions give a noisier curve."""
    try:
        return simulator.run(policy, initial, seed=seed, record=record, relaxed=True)
    except mf.ModelError:
        return simulator.run(policy, initial, seed=seed, record=record)


def portraits(
    like: mf.Simulator,
    policies: tuple[mf.Policy, mf.Policy],
    steps: int,
    initial: Initial,
    seed: int,
    particles: int | None,
) -> Json:
    """Return a summary's entries for the figure, from one path of the common noise under each of the two `policies`.
    They show the coordinate that differs most between the two. A policy whose run blows up is left out."""
    model, options = like.model, Inspector(like).options() if like.particles else {"threads": like.threads}
    size = particles or (_WITH_PAIRS if model.interactions else _PARTICLES)
    simulator = mf.ParticleSimulator(model, size, steps, like.substeps, **options)
    kept = max(_GROUPS, _MOST_NUMBERS // (steps * (model.dimension or 1)))
    record, drawn = mf.Record(snapshots=kept, actions=True), {}
    for name, policy in zip(("before", "after"), policies, strict=True):
        try:
            drawn[name] = _mean_actions(simulator, policy, initial, seed, record)
        except mf.SimulationError:
            continue
    bands = {name: population(episodes) for name, episodes in drawn.items()}
    coordinate = int(np.abs(bands["after"] - bands["before"]).sum(axis=(0, 1)).argmax()) if len(bands) == 2 else 0
    component = coordinate if model.action_dimension == model.dimension else 0
    after = drawn.get("after")
    return {
        "coordinate": coordinate if model.dimension else None,
        "component": component if model.action_dimension else None,
        "coordinates": model.coordinates,
        "maps": None if after is None else maps_of(after, _end(after), after, coordinate),
        "feedback": [] if after is None else feedback(after, coordinate, component),
        "population": {
            name: {"times": drawn[name].times[: found.shape[1]], "quantiles": found[:, :, coordinate]}
            for name, found in bands.items()
        },
    }
