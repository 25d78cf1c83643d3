"""The action that maximises the Hamiltonian at each point, and what taking it would gain.

The search compares values and needs no derivative, so neither a bound nor a kink stops it.
"""

import functools

import numpy as np

from ..._compiler.graph.arrays import entries, leaves
from ..._compiler.graph.interpreter import Values
from ..._free_policy.exploring import action_moments
from ..._free_policy.link import Link
from ..._free_policy.placement import outputs_for
from .hamiltonian import Hamiltonian
from .visits import Visits

_NARROWING = 4.0  # Each sweep divides the search's spacing by this. A move is at most 2 * _NARROWING spacings
_SWEEPS = 4


class Choices:
    """The laws that a free policy's `link` can give at the points of `visits`. Each is named by the link's outputs,
    by (output, time, point, 1).

    present: the Hamiltonian's terms under the policy that made the visits.
    """

    def __init__(self, hamiltonian: Hamiltonian, visits: Visits, hessians: Values, link: Link) -> None:
        self._hamiltonian, self._visits, self._hessians, self._link = hamiltonian, visits, hessians, link
        self._outputs = entries(leaves("output", (link.outputs,), varying=True))
        self._terms = hamiltonian.terms(link.graphs(self._outputs, visits.system.a.shape))
        self._own_terms = hamiltonian.terms(visits.system.policy)
        self.present = self.terms_under({})
        self._edges = link.edges
        self.at_rest = np.zeros(link.outputs)
        self.at_rest[: link.components] = (link.rest - link.start) / link.unit

    def terms(self, outputs: np.ndarray) -> np.ndarray:
        return self._visits.values(self._terms, self._hessians | dict(zip(self._outputs, outputs, strict=True)))

    def terms_under(self, parameters: Values) -> np.ndarray:
        """Return the terms under the policy's own law, at other values of its `parameters`."""
        return self._visits.values(self._own_terms, self._hessians | parameters)

    def terms_at(self, action: np.ndarray) -> np.ndarray:
        return self._visits.values(self._hamiltonian.terms(self._hamiltonian.point(action)), self._hessians)

    def means(self, outputs: np.ndarray) -> np.ndarray:
        return self._visits.values(self._link.means(self._outputs), dict(zip(self._outputs, outputs, strict=True)))

    @functools.cached_property
    def nearest(self) -> np.ndarray:
        """The outputs whose law has about the mean and the deviations of the policy's."""
        link, (mean, covariance) = self._link, action_moments(self._visits.system.policy)
        meanings = np.zeros((link.outputs, *self._visits.shape))
        meanings[: link.components] = self._visits.values(mean)
        if link.random:
            variances = self._visits.values(covariance[:: link.components + 1])
            meanings[link.components : 2 * link.components] = np.sqrt(variances)
        return outputs_for(link, meanings)

    def within(self, outputs: np.ndarray) -> np.ndarray:
        """Return the outputs with each saturated one brought back to where it just reaches its bound."""
        return np.asarray(np.clip(outputs, *self._edges[..., None, None, None]))

    def best(self, multipliers: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """Return the outputs that maximise the Hamiltonian, by a coordinate search that starts from `outputs`."""
        outputs = self.within(outputs)
        most = first = hamiltonian_values(self.terms(outputs), multipliers)
        for sweep in range(_SWEEPS):
            before = most
            for k in range(len(outputs)):
                most = self._search(multipliers, outputs, most, k, sweep)
            gained, whole = (np.nan_to_num(most - each, posinf=0).sum() for each in (before, first))
            if sweep and gained <= whole * _NARROWING**-_SWEEPS:
                break
        return outputs

    def _search(self, multipliers: np.ndarray, outputs: np.ndarray, most: np.ndarray, k: int, sweep: int) -> np.ndarray:
        """Try three values of output k and the top of their parabola. Update `outputs`, and return the new maximum."""
        low, high = self._edges[:, k]
        spacing = min(_NARROWING**-sweep, (high - low) / 2)
        centre, trial, found = np.clip(outputs[k], low + spacing, high - spacing), outputs.copy(), []

        def offer(value: np.ndarray | float) -> None:
            nonlocal most
            trial[k] = value
            found.append(hamiltonian_values(self.terms(trial), multipliers))
            outputs[k], most = np.where(found[-1] > most, value, outputs[k]), np.maximum(found[-1], most)

        for side in (-1, 0, 1):
            offer(centre + side * spacing)
        with np.errstate(all="ignore"):
            rise, bend = (found[2] - found[0]) / 2, 2 * found[1] - found[0] - found[2]
            move = np.nan_to_num(rise / np.maximum(bend, np.abs(rise) / (2 * _NARROWING)))
        offer(np.clip(centre + spacing * move, low, high))
        if not sweep and k < self._link.components:  # A cost such as |a| has its kink at no control
            offer(self.at_rest[k])
        return most


def hamiltonian_values(terms: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """Return the sum of the terms times their multipliers, or minus infinity where the model has no value."""
    with np.errstate(invalid="ignore"):
        found = terms[0] + np.sum(terms[1:] * multipliers, axis=-4)
    return np.where(np.isnan(found), -np.inf, found)
