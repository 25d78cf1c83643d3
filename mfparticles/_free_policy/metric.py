"""The Gauss-Newton metric of a free policy's weights: how far a step moves its outputs at given points."""

import functools
from collections.abc import Sequence

import numpy as np

from .basis import Design
from .layout import Layout
from .network import Network
from .placement import gram, shares_of

_HIDDEN_RIDGE = 0.1  # times the mean diagonal entry. Without it a unit of zero weight would be moved without limit


class Sites:
    """A free policy with these `weights`, at equally many points at each of some `times`.

    operands: the basis's inputs, by (time, operand, point). Outputs and their adjoints are by (output, time, point).
    """

    def __init__(self, layout: Layout, weights: np.ndarray, times: np.ndarray, operands: np.ndarray) -> None:
        self.layout, self.weights, self.times, self.operands = layout, weights, times, operands
        self.shares = shares_of(layout.times, times)

    @functools.cached_property
    def designs(self) -> list[Design]:
        return [self.layout.basis.design(self.weights, each) for each in self.operands]

    def at(self, weights: np.ndarray) -> "Sites":
        """Return the same sites under other weights. The designs are reused unless there is a hidden layer."""
        other = Sites(self.layout, weights, self.times, self.operands)
        if not self.layout.basis.shared:
            other.designs = self.designs
        return other

    def tables(self, weights: np.ndarray) -> np.ndarray:
        """Return the output layer's weights, interpolated to the sites' times, by (time, output, entry)."""
        return np.tensordot(self.shares.T, self.layout.by_time(weights), 1)

    def outputs(self, weights: np.ndarray) -> np.ndarray:
        """Return the outputs for these `weights` with the basis held fixed, so that they are linear in the weights."""
        pairs = zip(self.designs, self.tables(weights), strict=True)
        return np.stack([(design @ table.T).T for design, table in pairs], axis=1)

    def gathered(self, adjoints: np.ndarray) -> np.ndarray:
        """Return the weights' adjoints, given those of the outputs."""
        layout, flows, result = self.layout, adjoints.swapaxes(0, 1), np.zeros(self.layout.length)
        tables = [(design.T @ flow.T).T for design, flow in zip(self.designs, flows, strict=True)]
        layout.by_time(result)[:] = np.tensordot(self.shares, tables, 1)
        if layout.basis.shared:
            for operands, flow, table in zip(self.operands, flows, self.tables(self.weights), strict=True):
                layout.basis.pull_design(self.weights, result, operands, flow.T @ table)
        return result


class FreeMetric:
    """The sum over the `sites` of `stiffness` times an output's squared change, and `damping` times its roughness.

    Each knot in time and each output is treated alone, as finite elements lump their mass. That shortens only the steps
    that change their sign from one knot to the next, which are mostly noise.

    stiffness: by (output, time, point), with the weights of the quadrature in it.
    damping: the weight of the roughness, where all points around a knot weigh 1.
    """

    def __init__(self, sites: Sites, stiffness: np.ndarray, damping: float) -> None:
        self._layout, self._roughness = sites.layout, sites.layout.basis.roughness()
        self._mass = sites.shares @ stiffness.sum(axis=2).T + np.finfo(float).tiny ** 0.5  # by (knot, output)
        by_output = zip(stiffness, self._mass.T, strict=True)
        self._factors = [self._factorised(sites, own, mass, damping) for own, mass in by_output]
        self._hidden = _hidden_factors(sites, stiffness)

    def _factorised(self, sites: Sites, stiffness: np.ndarray, mass: np.ndarray, damping: float) -> list[np.ndarray]:
        from scipy.linalg import cholesky

        lumped = np.tile(damping * self._roughness, (len(mass), 1, 1))
        for design, each, shares in zip(sites.designs, stiffness, sites.shares.T, strict=True):
            product = gram(design, each)
            for knot in np.flatnonzero(shares):
                lumped[knot] += shares[knot] / mass[knot] * product
        return [cholesky(each.T, overwrite_a=True, check_finite=False) for each in lumped]

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        from scipy.linalg.lapack import dpotrs

        result, tables = np.zeros_like(gradient), self._layout.by_time(gradient) / self._mass[:, :, None]
        steps = self._layout.by_time(result)
        for k, factors in enumerate(self._factors):
            for j, factor in enumerate(factors):
                steps[j, k] = dpotrs(factor, tables[j, k])[0]
        if self._hidden:
            (inputs, units), shared = self._hidden, self._layout.basis.shared
            result[:shared] = (units @ gradient[:shared].reshape(len(units), -1) @ inputs).ravel()
        return result

    def roughness(self, weights: np.ndarray) -> np.ndarray:
        """Return the matrix of the roughness penalty at a damping of 1, times these weights."""
        result = np.zeros_like(weights)
        self._layout.by_time(result)[:] = self._layout.by_time(weights) @ self._roughness * self._mass[:, :, None]
        return result


def _hidden_factors(sites: Sites, stiffness: np.ndarray) -> Sequence[np.ndarray]:
    """The inverses of the two Kronecker factors of a hidden layer's block, if it affects the outputs: Martens and
    Grosse, "Optimizing Neural Networks with Kronecker-factored Approximate Curvature"."""
    basis = sites.layout.basis
    if not isinstance(basis, Network) or not basis.units:
        return []
    tables = sites.tables(sites.weights)[:, :, -basis.units :]
    if not tables.any():
        return []
    of_inputs = of_units = np.zeros(())
    for operands, table, each in zip(sites.operands, tables, stiffness.swapaxes(0, 1), strict=True):
        inputs, _, gains = basis.hidden(sites.weights, operands)
        of_inputs = of_inputs + inputs.T @ inputs / stiffness[0].size
        of_units = of_units + gains.T @ gains / len(gains) * ((table.T * each.sum(axis=1)) @ table)
    return [_ridged_inverse(of_inputs), _ridged_inverse(of_units)]


def _ridged_inverse(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.inv(matrix + _HIDDEN_RIDGE * (matrix.diagonal().mean() or 1.0) * np.eye(len(matrix)))
