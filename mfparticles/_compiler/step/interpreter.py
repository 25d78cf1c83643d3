"""What a step means, by NumPy alone. It is slow, and compiled code is tested against it."""

import math

import numpy as np

from ..._support.grid import grid_times
from ..._support.types import Real
from ..graph.interpreter import Values, evaluate
from ..graph.layers import TALLY, WEIGHTS
from ..machine import noise
from .step import END, PARTICLES, TIME, Draw, Fault, Inputs, Phase, Recording, Schedule, Step


def interpret(step: Step, schedule: Schedule, given: Inputs[np.ndarray]) -> Recording:
    assert not step.is_open
    paths = len(given.by_path)
    shared, own = step.recorded(varying=False), step.recorded(varying=True)
    summaries = np.zeros((len(shared), paths, schedule.times))
    samples = np.zeros((len(own), paths, schedule.times, schedule.samples))
    derivatives = np.zeros((paths, len(step.backward.results) + given.weights.shape[1] if step.backward else 0))
    rows = len(step.backward.recalled) if step.backward else 0
    recalled = np.zeros((paths, rows, len(schedule.recalled_steps), schedule.recalled_particles))
    for path in range(paths):
        records, fault = _path(step, schedule, given, path, derivatives[path], recalled[path])
        if fault:
            break
        for time, values in enumerate(records):
            summaries[:, path, time] = [np.ravel(values[node])[0] for node in shared]
            for i, node in enumerate(own):
                samples[i, path, time] = np.resize(values[node], schedule.samples)
    return Recording(summaries, samples[:, :, schedule.times - schedule.sampled_times :], fault, derivatives, recalled)


def _path(
    step: Step, s: Schedule, given: Inputs[np.ndarray], path: int, derivatives: np.ndarray, recalled: np.ndarray
) -> tuple[list[Values], Fault | None]:
    """Run one path, and return its state at each recorded time and any fault. Fill `derivatives` and `recalled`."""
    weights = given.weights[path % len(given.weights)]
    state: Values = {**dict.fromkeys(step.state, 0.0), PARTICLES: float(s.particles)}
    state |= {WEIGHTS: weights, TALLY: np.zeros(len(weights))}
    supplied = given.shared, given.by_path[path], given.by_particle[path % len(given.by_particle)]
    for inputs, values in zip(step.inputs[:3], supplied, strict=True):
        state |= zip(inputs, values, strict=False)
    tape: list[tuple[str, int, Values]] = []

    def run(phase: Phase, substep: int) -> None:
        for stage in phase:
            draws = {node: _draw(draw, s, s.first_path + path, substep) for node, draw in step.draws.items()}
            found = evaluate(stage.assignments.values(), state | draws, s.particles)
            state.update({target: found[value] for target, value in stage.assignments.items()})

    def forward(name: str, substep: int) -> None:
        tape.append((name, substep, dict(state)))
        run(getattr(step.phases, name), substep)

    begin, records = s.first_step * s.substeps, []
    state[TIME] = grid_times(s.horizon, s.fine_steps, begin)
    forward("start", begin)
    for done in range(begin, begin + s.steps * s.substeps + 1):
        if done > begin:
            state[END] = grid_times(s.horizon, s.fine_steps, done)
            forward("later" if (done - 1) % s.substeps else "first", done - 1)
            state[TIME] = state[END]
        if done % s.record_every == 0:
            run(step.phases.observe, done)
            if done == s.fine_steps:
                forward("finish", done)
            records.append(dict(state))
        for index, check in enumerate(step.checks):
            if not math.isfinite(value := np.ravel(state[check.state])[0]):
                return records, Fault(path, done, index, value)
    if step.backward:
        for name, substep, before in reversed(tape):
            state |= before
            run(getattr(step.backward.phases, name), substep)
            if name == "first" and (interval := substep // s.substeps) in s.recalled_steps:
                rows = [np.resize(state[node], s.recalled_particles) for node in step.backward.recalled]
                recalled[:, s.recalled_steps.index(interval)] = rows
        results = [np.ravel(state[node])[0] for node in step.backward.results]
        derivatives[:] = [*results, *np.asarray(state[TALLY]) / s.particles]
    return records, None


def _draw(draw: Draw, s: Schedule, path: int, substep: int) -> Real:
    kind, purpose, i, _ = draw
    if purpose != noise.Purpose.COMMON:
        return noise.draw(
            kind, s.seed, purpose, s.particles, component=i, step=substep, path=path, population=s.population
        )
    parts = s.common_steps // s.fine_steps
    draws = noise.draw(kind, s.seed, purpose, parts, component=i, first=substep * parts, path=path)
    return math.sqrt(s.horizon / s.common_steps) * draws.sum()
