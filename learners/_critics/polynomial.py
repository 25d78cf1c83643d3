"""A critic for a model without a closed form: polynomials in time and in averages over the population.

    J  = payoff(mu) + (T - t) sum theta_i phi_i(t, mu)
    q0 = f(t, mu, h) - f(t, mu, pi) - temperature * entropy(pi),     f = sum psi_i phi_i(t, mu, h)

so the terminal and the consistency condition hold whatever the weights, and the orthogonality equations are linear.
The phi are products of averages of monomials in (x - m, a). Products such as (mean action)^2 are what controlled
common noise needs. The payoff is itself one of J's features.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from mfparticles import Episodes, Policy, Record
from mfparticles.internal import checks
from mfparticles.internal.episodes import Paths
from mfparticles.internal.simulation import Spec
from mfparticles.internal.symbolic import Namespace, algebra

from .critic import CriticOfLaws
from .graph_critic import CriticGraphs, GraphApproximator
from .least_squares import chunks_of, whitener
from .states import RowLayout
from .symbols import Symbols, T

_MOST_PRODUCTS = 70  # each has several weights in time, and a fit costs the square of their number
_ACTION_DEGREE = 2  # higher powers extrapolate wildly, and the actor would follow them
# The degree in time, by whether a product is at most quadratic. Those carry most of the value, and follow Riccati
# curves.
_TIME_DEGREES = {True: 4, False: 2}
_RIDGE = 1e-7  # the equations have size 1, so this only settles weights that the data say nothing about
_ONE = algebra.lift(1)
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


def _monomial(powers: Powers, x: Any, mu: Namespace, a: Any = None) -> Any:
    """Return a monomial in (x - m, a), for nodes, traced values or plain numbers."""
    variables = [entry for part in (x - mu.mean, a) for entry in (part if getattr(part, "shape", ()) else [part])]
    return math.prod(variables[i] for i in powers)


def higher_moments(d: int, degree: int) -> dict[str, Callable[..., object]]:
    """The central moments beyond the covariance, as observables."""
    return {
        _name(powers): lambda t, x, mu, p, powers=powers: _monomial(powers, x, mu)
        for powers in monomials(d, degree)
        if len(powers) > 2
    }


class PolynomialCritic(CriticOfLaws):
    """A critic for a model without a closed form, on the population's moments:

        J  = payoff(mu) + (T - t) sum theta_i f_i(t, mu)
        q0 = sum psi_i (g_i(t, mu, h) - g_i(t, mu, pi)) - temperature * entropy(pi)

    The f and g are polynomials in time, times products of moments of the state and the action.

    degree: bounds their total degree in (x, a), and is lowered where the dimensions would make too many products.
        Each fit takes the degree from 2 up to that bound which does best on paths that it was not fitted to.
    samples: how many particles stand for each law.

    >>> problem = models.get("systemic-risk")
    >>> simulator = mf.ParticleSimulator(problem.model, particles=100, steps=10)
    >>> how = {"critic": learners.PolynomialCritic(degree=2), "settings": learners.Settings(episodes=1)}
    >>> result = learners.learn(simulator, problem.policy, problem.initial, **how)
    >>> problem.truth.regret(result.policy.parameters) < problem.truth.regret(problem.policy.parameters)
    True
    """

    def __init__(self, *, degree: int = 4, samples: int = 32) -> None:
        self._degree, self._samples = checks.count("degree", degree, 2), checks.count("samples", samples, 2)

    def _affordable(self, d: int, size: int) -> int:
        def count(degree: int) -> int:
            return sum(1 for _ in itertools.islice(_products(_factors(d, size, degree), d, degree), _MOST_PRODUCTS + 1))

        return max([2, *(degree for degree in range(3, self._degree + 1) if count(degree) <= _MOST_PRODUCTS)])

    def _record(self, spec: Spec, has_particles: bool) -> Record:
        d, size = math.prod(spec.state), math.prod(spec.state) + math.prod(spec.action)
        degree = self._affordable(d, size) if has_particles else 2
        joint = {
            _name(powers): lambda t, x, mu, a, p, powers=powers: _monomial(powers, x, mu, a)
            for powers in _factors(d, size, degree)
            if max(powers) >= d
        }
        return Record(snapshots=self._samples, payoff=True, features=joint, observables=higher_moments(d, degree))

    def _start(self, sample: Episodes, policy: Policy, seed: int) -> "Polynomial":
        layout = RowLayout(sample, policy, use_samples=True)
        degree = self._affordable(layout.size, layout.size + math.prod(layout.action)) if layout.sampled else 2
        while not all(name in sample.observables for name in higher_moments(layout.size, degree)):
            degree -= 1
        return _at_zero(Symbols(layout), degree, sample.mean[0, 0])


class _Monomial(NamedTuple):
    graph: algebra.Expr
    degree: int


def _in_time(graph: algebra.Expr, degree: int, horizon: float) -> list[_Monomial]:
    """Return the `graph` times each Legendre polynomial in time."""
    s = 2 * T / horizon - 1
    basis = [_ONE, s]
    for k in range(1, _TIME_DEGREES[degree <= 2]):
        basis.append(((2 * k + 1) * s * basis[k] - k * basis[k - 1]) / (k + 1))
    return [_Monomial(graph * term, degree) for term in basis]


def _on_atoms(s: Symbols, powers: Powers) -> algebra.Expr:
    a = algebra.action_leaves(s.layout.action)
    return s.mean(s.policy.averaged(a, _monomial(powers, s.x, s.mu, a)))


def _averages(s: Symbols, factors: list[Powers], centre: np.ndarray, phi: algebra.Graph) -> dict[Powers, algebra.Expr]:
    """A joint average under any policy is the recorded one, which the whole population made, plus the change that
    the policy makes on the atoms."""
    d, recorded, result = s.layout.size, s.layout.joint_inputs(), {}
    for powers in factors:
        if max(powers) >= d:
            on_atoms = _on_atoms(s, powers)
            result[powers] = s.under(phi, on_atoms)
            if _name(powers) in recorded:
                result[powers] += recorded[_name(powers)] - s.under(s.acting, on_atoms)
        elif len(powers) == 1:
            result[powers] = algebra.entries(s.mu.mean - centre)[powers[0]]
        elif len(powers) == 2:
            result[powers] = algebra.entries(s.mu.covariance)[powers[0] * d + powers[1]]
        else:
            result[powers] = s.mu[_name(powers)]
    return result


def _at_zero(s: Symbols, degree: int, centre: np.ndarray) -> "Polynomial":
    layout = s.layout
    factors = _factors(layout.size, layout.size + math.prod(layout.action), degree)
    trial, target = (_averages(s, factors, centre, phi) for phi in (s.trial, s.target))
    estimates = {
        recorded: s.under(s.acting, _on_atoms(s, powers))
        for powers in factors
        if (recorded := layout.joint_inputs().get(_name(powers))) is not None
    }
    extras = [
        node for name in [*layout.statistics, *["payoff"] * layout.has_payoff] for node in algebra.entries(s.mu[name])
    ]
    extras += [layout.absorbed("mu.")] * layout.absorbs
    of_value = [feature for extra in extras for feature in _in_time(extra, 2, layout.horizon)]
    # The entropy lets the fit tell a policy's spread from its feedback, which both enter the mean square action.
    of_q = _in_time(s.mean_entropy(s.trial) - s.mean_entropy(s.target), 2, layout.horizon)
    for product in _products(factors, layout.size, degree):
        graph, other = (math.prod((averages[f] for f in product), start=_ONE) for averages in (trial, target))
        acts = any(max(factor) >= layout.size for factor in product)
        features = _in_time(graph - other if acts else graph, sum(map(len, product)), layout.horizon)
        (of_q if acts else of_value).extend(features)
    # Without the payoff along the path, J is free before the end and takes the recorded reward there.
    left = layout.horizon - T if layout.has_payoff else layout.horizon - layout.step / 2 > T
    value, q = s.mu.payoff + left * _combine("theta", of_value), _combine("psi", of_q) - s.bonus(s.target)
    return Polynomial(
        layout=layout,
        theta=np.zeros(len(of_value)),
        psi=np.zeros(len(of_q)),
        target=layout.policy.parameters,
        graphs=CriticGraphs(s, (len(of_value), len(of_q)), value, q, estimates),
        degrees=np.array([max(2, feature.degree) for feature in of_value + of_q]),
    )


def _combine(name: str, features: list[_Monomial]) -> algebra.Expr:
    weights = algebra.entries(algebra.leaves(name, (len(features),)))
    return algebra.lift(sum(weight * feature.graph for weight, feature in zip(weights, features, strict=True)))


class _Sums(NamedTuple):
    """Sums over transitions. G is linear in the weights, so sum xi G = offset + jacobian @ weights."""

    gram: np.ndarray  # xi xi'
    jacobian: np.ndarray  # xi dG'
    offset: np.ndarray  # xi G at zero weights

    @classmethod
    def of(cls, products: np.ndarray) -> "_Sums":
        """Split the one matrix product of xi with (xi, dG, G)."""
        return cls(products[:, : len(products)], products[:, len(products) : -1], products[:, -1])


@dataclass(frozen=True, eq=False, kw_only=True)
class Polynomial(GraphApproximator):
    degrees: np.ndarray  # of each weight's feature
    degree: int = 2  # beyond which the weights are zero

    def fit(self, batch: Paths, target: np.ndarray) -> Self:
        size = len(self.degrees)
        tested, at_zero = size + len(self.theta), self.at(np.zeros(size), target)
        products = np.zeros((2, tested, tested + size + 1))  # for even and for odd paths
        with np.errstate(all="ignore"):
            for chunk in chunks_of(batch, self.layout)():
                differences, tests, derivatives, _ = at_zero.quietened(chunk).widened()
                table = np.vstack([tests, derivatives, differences]).reshape(tested + size + 1, chunk.paths, -1)
                for fold in range(2):
                    half = table[:, fold::2].reshape(len(table), -1)
                    products[fold] += half[:tested] @ half.T
        if not np.isfinite(products).all():
            return self.at(np.full(size, np.nan), target)
        even, odd, whole = map(_Sums.of, (*products, products.sum(axis=0)))
        degrees = sorted(set(self.degrees.tolist()))
        degree = degrees[int(np.argmin([self._score(even, odd, d) + self._score(odd, even, d) for d in degrees]))]
        return dataclasses.replace(self.at(self._solve(whole, degree), target), degree=degree)

    def _solve(self, sums: _Sums, degree: int) -> np.ndarray:
        kept = np.flatnonzero(self.degrees <= degree)
        tests = np.flatnonzero(np.concatenate([self.degrees, self.degrees[: len(self.theta)]]) <= degree)
        basis, white = whitener(sums.gram[np.ix_(kept, kept)]), whitener(sums.gram[np.ix_(tests, tests)])
        system = white @ sums.jacobian[np.ix_(tests, kept)] @ basis.T / self.layout.step
        right = -white @ sums.offset[tests] / self.layout.step
        weights = np.zeros(len(self.degrees))
        weights[kept] = basis.T @ np.linalg.solve(system.T @ system + _RIDGE * np.eye(len(basis)), system.T @ right)
        return weights

    def _score(self, fitted: _Sums, held_out: _Sums, degree: int) -> float:
        """Return how far the held-out paths are from meeting the equations of every degree."""
        unmet = held_out.jacobian @ self._solve(fitted, degree) + held_out.offset
        return float(np.sum((whitener(held_out.gram) @ unmet) ** 2))
