"""Evaluate the J and the q0 of the critic on particles at a population that a user gives."""

import copy
import math

import numpy as np

from mfparticles import Episodes, InputError, Policy
from mfparticles.internal.policies import responses
from mfparticles.internal.symbolic import algebra

from ..functions import CriticFunctions, GivenLaw
from .fit import Fitted
from .populations import ParticleStates


class ParticleFunctions(CriticFunctions):
    """The fit's weights, with only one path of its episodes, so that a result stays small."""

    def __init__(self, fitted: Fitted) -> None:
        first = fitted.found.episodes[:1]
        path = Episodes({name: values.copy() for name, values in first.arrays.items()}, first.settings)
        self._found, self._inputs = fitted.found.like(path), responses.PolicyInputs(path)
        self._values = [each._replace(frame=copy.copy(each.frame)) for each in fitted.values]
        for each in self._values:
            each.frame.found = self._found
        self._rates = [(each.within / fitted.length, each.between / fitted.length) for each in fitted.intervals]
        self._within, self._between, self._kinks = fitted.within, fitted.between, fitted.kinks
        self._policy = fitted.response.policy
        self.theta, self.psi = fitted.theta, fitted.psi
        self._state, self._times, self._horizon = path.mean.shape[2:], path.times, path.times[-1]

    def _by_particle(self, law: GivenLaw, name: str, shape: tuple[int, ...]) -> np.ndarray:
        """Return a summary, or a quantity with a value for each particle, by (entry, 1, particle)."""
        values, count = law.get(name, shape), law.particles().shape[1]
        if values.shape not in (shape, (count, *shape)):
            raise InputError(f"mu's {name} has shape {values.shape}, but this critic takes one population at a time")
        return np.broadcast_to(values, (count, *shape)).reshape(count, -1).T[:, None]

    def _snapshot(self, law: GivenLaw) -> ParticleStates:
        """Give each particle a statistic's average as its integrand. J and q0 are linear in those, so it is enough."""
        found, integrands = self._found, []
        for field in found.integrand_fields:
            integrands += [*self._by_particle(law, field.member, found.episodes.statistics[field.member].shape[2:])]
        alive = self._by_particle(law, "alive", ())[0] if found.absorbs else None
        return found.snapshot_of(law.particles()[:, None], integrands, alive)

    def _value(self, times: np.ndarray, law: GivenLaw) -> np.ndarray:
        snapshot = self._snapshot(law)
        on_the_grid = [each.on(snapshot, np.zeros(()))[1][0] for each in self._values]
        return np.asarray(np.interp(times, self._times, on_the_grid))

    def _q(self, times: np.ndarray, law: GivenLaw, policy: Policy) -> np.ndarray:
        table: responses.InputTable = {}
        for source, graph in self._inputs.graphs.items():
            rows = self._by_particle(law, "particles" if source == "x" else source.removeprefix("mu."), graph.shape)
            table |= dict(zip(algebra.entries(graph), rows[:, None], strict=True))
        snapshot = self._snapshot(law)
        both = [self._inputs.response(each) for each in (self._policy, policy)]
        intervals = np.minimum(np.floor(times / self._times[1] + 1e-9).astype(int), len(self._rates) - 1)
        values = np.empty(times.shape)
        for k in np.unique(intervals):
            fitted, acting = (each.at(self._times[k : k + 1], table).own_law() for each in both)
            values[intervals == k] = self._q_of_interval(k, snapshot, fitted, acting)
        return values

    def _q_of_interval(
        self, k: int, snapshot: ParticleStates, fitted: responses.ActionLaw, acting: responses.ActionLaw
    ) -> float:
        """Average the advantage over the `acting` policy's actions, as if they were normal, and over the particles."""
        frame, (within, between) = self._values[k].frame, self._rates[k]
        view = frame.view(snapshot)
        own = self._within.advantage(frame, view, within, self._values[k + 1].own)
        direct = self._between.advantage(view, between)
        slope, curvature, cubic = ((a + b)[..., 0, :] for a, b in zip(own[:3], direct[:3], strict=True))
        d, spread = acting.mean - fitted.mean, acting.covariance - fitted.covariance
        gains = np.sum(slope * d + cubic * d * (d * d + 3 * np.einsum("iin->in", spread)) / 6, axis=0)
        gains += np.einsum("ijn,ijn->n", curvature, d[:, None] * d + spread) / 2
        gains -= self._kinks @ (_mean_size(acting) - np.abs(fitted.mean))
        gains -= self._found.episodes.settings["temperature"] * fitted.entropy
        alive = 1.0 if snapshot.alive is None else snapshot.alive[0]
        shift = np.mean(d * alive, axis=1)
        return float(np.mean(gains * alive) + shift @ direct.together @ shift / 2)


def _mean_size(law: responses.ActionLaw) -> np.ndarray:
    """Return E|a| for a normal action."""
    from scipy.special import erf

    width = np.sqrt(2 * np.einsum("iin->in", law.covariance)) + 1e-300
    return np.asarray(
        width / math.sqrt(math.pi) * np.exp(-((law.mean / width) ** 2)) + law.mean * erf(law.mean / width)
    )
