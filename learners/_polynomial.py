"""A critic for a model without a closed form: polynomials in time and in averages over the population.

    J  = payoff(mu) + (T - t) sum theta_i phi_i(t, mu)
    q0 = f(t, mu, h) - f(t, mu, pi) - temperature * entropy(pi),     f = sum psi_i phi_i(t, mu, h)

so the terminal and the consistency condition hold whatever the weights, and the orthogonality equations are linear.
The phi are products of averages of monomials in (x - m, a). Products such as (mean action)^2 are what controlled
common noise needs. The payoff is itself one of J's features.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mfparticles import Episodes, Policy, Record
from mfparticles import _checks as checks
from mfparticles._graph.arrays import Shape, entries, leaves
from mfparticles._graph.expression import ONE, Expr
from mfparticles._storage.layout import Paths

from ._critic import Critic, Traced
from ._least_squares import chunks_of, whitener
from ._states import Layout
from ._symbols import Symbols, T

_MOST_PRODUCTS = 70
_ACTION_DEGREE = 2  # higher powers extrapolate wildly, and the actor would climb them
_TIME_DEGREES = {True: 4, False: 2}  # by whether a product is at most quadratic
_RIDGE = 1e-7
Powers = tuple[int, ...]  # a monomial, as indices into (x - m, a), with repeats


def monomials(size: int, degree: int) -> list[Powers]:
    return [p for k in range(1, degree + 1) for p in itertools.combinations_with_replacement(range(size), k)]


def _actions(powers: Powers, d: int) -> int:
    return sum(index >= d for index in powers)


def _factors(d: int, size: int, degree: int) -> list[Powers]:
    return [powers for powers in monomials(size, degree) if _actions(powers, d) <= _ACTION_DEGREE]


def _products(
    factors: list[Powers], d: int, degree: int, actions: int = _ACTION_DEGREE
) -> Iterator[tuple[Powers, ...]]:
    yield ()
    for i, factor in enumerate(factors):
        if len(factor) <= degree and _actions(factor, d) <= actions:
            rests = _products(factors[i:], d, degree - len(factor), actions - _actions(factor, d))
            yield from ((factor, *rest) for rest in rests)


def _name(powers: Powers) -> str:
    return "moment_" + "_".join(map(str, powers))


def _monomial(powers: Powers, x: Any, mu: Any, a: Any = None) -> Any:
    """Of nodes, traced values or plain numbers."""
    variables = [entry for part in (x - mu.mean, a) for entry in (part if getattr(part, "shape", ()) else [part])]
    return math.prod(variables[i] for i in powers)


def higher_moments(d: int, degree: int) -> dict[str, Any]:
    """The central moments beyond the covariance, as observables."""
    return {
        _name(powers): lambda t, x, mu, p, powers=powers: _monomial(powers, x, mu)
        for powers in monomials(d, degree)
        if len(powers) > 2
    }


class PolynomialCritic(Critic):
    """`degree` bounds the total degree in (x, a), and is lowered where the dimensions would make too many products.
    Each fit takes the degree from 2 up to that bound which does best on paths that it was not fitted to.
    `samples` particles stand for each law."""

    def __init__(self, *, degree: int = 4, samples: int = 32) -> None:
        self._degree, self._samples = checks.count("degree", degree, 2), checks.count("samples", samples, 2)

    def _affordable(self, d: int, size: int) -> int:
        def count(degree: int) -> int:
            return sum(1 for _ in itertools.islice(_products(_factors(d, size, degree), d, degree), _MOST_PRODUCTS + 1))

        return max([2, *(degree for degree in range(3, self._degree + 1) if count(degree) <= _MOST_PRODUCTS)])

    def _record(self, state: Shape, action: Shape, particles: bool) -> Record:
        d, size = math.prod(state), math.prod(state) + math.prod(action)
        degree = self._affordable(d, size) if particles else 2
        joint = {
            _name(powers): lambda t, x, mu, a, p, powers=powers: _monomial(powers, x, mu, a)
            for powers in _factors(d, size, degree)
            if max(powers) >= d
        }
        return Record(snapshots=self._samples, payoff=True, features=joint, observables=higher_moments(d, degree))

    def _start(self, sample: Episodes, policy: Policy, seed: int) -> "Polynomial":
        layout = Layout(sample, policy, use_samples=True)
        degree = self._affordable(layout.size, layout.size + math.prod(layout.action)) if layout.sampled else 2
        while not all(name in sample.observables for name in higher_moments(layout.size, degree)):
            degree -= 1
        return Polynomial(Symbols(layout), degree, sample.mean[0, 0])


class _Feature(NamedTuple):
    graph: Expr
    degree: int


def _in_time(graph: Expr, degree: int, horizon: float) -> list[_Feature]:
    """A product times each Legendre polynomial in time."""
    s = 2 * T / horizon - 1
    basis = [ONE, s]
    for k in range(1, _TIME_DEGREES[degree <= 2]):
        basis.append(((2 * k + 1) * s * basis[k] - k * basis[k - 1]) / (k + 1))
    return [_Feature(graph * term, degree) for term in basis]


def _averages(s: Symbols, factors: list[Powers], centre: Any, phi: Any) -> dict[Powers, Expr]:
    """A joint average under any policy is the recorded one, which the whole population made, plus the change that
    the policy makes on the atoms."""
    d, recorded, result = s.layout.size, s.layout.joint_inputs(), {}
    for powers in factors:
        if max(powers) >= d:
            on_atoms = s.mean(_monomial(powers, s.x, s.mu, s.action))
            result[powers] = s.under(phi, on_atoms)
            if _name(powers) in recorded:
                result[powers] += recorded[_name(powers)] - s.under(s.acting, on_atoms)
        elif len(powers) == 1:
            result[powers] = entries(s.mu.mean - centre)[powers[0]]
        else:
            result[powers] = (
                entries(s.mu.covariance)[powers[0] * d + powers[1]] if len(powers) == 2 else s.mu[_name(powers)]
            )
    return result


class Polynomial(Traced):
    def __init__(self, s: Symbols, degree: int, centre: Any) -> None:
        layout = s.layout
        factors = _factors(layout.size, layout.size + math.prod(layout.action), degree)
        trial, target = (_averages(s, factors, centre, phi) for phi in (s.trial, s.target))
        declared = [name.removeprefix("statistic_") for name in layout.shapes if name.startswith("statistic_")]
        extras = [node for name in [*declared, *["payoff"] * layout.has_payoff] for node in entries(s.mu[name])]
        of_value = [feature for extra in extras for feature in _in_time(extra, 2, layout.horizon)]
        # The entropy lets the fit tell a policy's spread from its feedback, which both enter the mean square action.
        of_q = _in_time(s.mean_entropy(s.trial) - s.mean_entropy(s.target), 2, layout.horizon)
        for product in _products(factors, layout.size, degree):
            graph, other = (math.prod((averages[f] for f in product), start=ONE) for averages in (trial, target))
            acts = any(max(factor) >= layout.size for factor in product)
            (of_q if acts else of_value).extend(
                _in_time(graph - other if acts else graph, sum(map(len, product)), layout.horizon)
            )
        # Without the payoff along the path, J is free before the end and takes the recorded reward there.
        left = layout.horizon - T if layout.has_payoff else layout.horizon - layout.step / 2 > T
        value = s.mu.payoff + left * _combine("theta", of_value)
        super().__init__(
            s, np.zeros(len(of_value)), np.zeros(len(of_q)), value, _combine("psi", of_q) - s.bonus(s.target)
        )
        self._degrees = np.array([max(2, feature.degree) for feature in of_value + of_q])
        self._test_degrees = np.concatenate([self._degrees, self._degrees[: len(of_value)]])
        self.degree = 2

    def fit(self, batch: Paths, target: np.ndarray) -> None:
        size, tested = len(self._degrees), len(self._test_degrees)
        sums = np.zeros(
            (2, tested, tested + size + 1)
        )  # for even and odd paths: xi against (xi, dG, G at zero weights)
        with np.errstate(all="ignore"):
            for chunk in chunks_of(batch, self.layout)():
                differences, tests, slopes, _ = self.equations(chunk, np.zeros(size), target).widened()
                table = np.vstack([tests, slopes, differences]).reshape(tested + size + 1, chunk.paths, -1)
                for fold in range(2):
                    half = table[:, fold::2].reshape(len(table), -1)
                    sums[fold] += half[:tested] @ half.T
        if not np.isfinite(sums).all():
            self.parameters = np.full(size, np.nan)
            return
        degrees = sorted(set(self._degrees.tolist()))
        scores = [self._score(sums[0], sums[1], degree) + self._score(sums[1], sums[0], degree) for degree in degrees]
        self.degree = degrees[int(np.argmin(scores))]
        self.parameters = self._solve(sums.sum(axis=0), self.degree)

    def _solve(self, sums: np.ndarray, degree: int) -> np.ndarray:
        kept, tests = np.flatnonzero(self._degrees <= degree), np.flatnonzero(self._test_degrees <= degree)
        basis, white = whitener(sums[np.ix_(kept, kept)]), whitener(sums[np.ix_(tests, tests)])
        system = white @ sums[np.ix_(tests, len(sums) + kept)] @ basis.T / self.layout.step
        right = -white @ sums[tests, -1] / self.layout.step
        weights = np.zeros(len(self._degrees))
        weights[kept] = basis.T @ np.linalg.solve(system.T @ system + _RIDGE * np.eye(len(basis)), system.T @ right)
        return weights

    def _score(self, fitted: np.ndarray, held_out: np.ndarray, degree: int) -> float:
        """How far the held-out paths are from meeting the equations of every degree."""
        tested = len(fitted)
        unmet = held_out[:, tested:-1] @ self._solve(fitted, degree) + held_out[:, -1]
        return float(np.sum((whitener(held_out[:, :tested]) @ unmet) ** 2))


def _combine(name: str, features: list[_Feature]) -> Any:
    return sum(weight * feature.graph for weight, feature in zip(leaves(name, (len(features),)), features, strict=True))
