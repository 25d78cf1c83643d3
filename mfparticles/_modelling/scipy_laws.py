"""Read the laws of scipy.stats as initial laws."""

import weakref

import numpy as np

from .._compiler.graph.arrays import Shape
from .._support.errors import InputError
from .marginals import Marginal, ScipyLaw, from_scipy, marginal
from .starts import DIRICHLET, KERNEL_DENSITY, LOG_DIRICHLET, MARGINALS, NORMAL, STUDENT, Start, of_marginals, of_points

_ADVICE = "give mf.Empirical(law.rvs(100_000)), or a list of one law for each coordinate"
# Gamma variables whose shapes add up to s all underflow with the chance 1e-308^s. From this s on, that is below 1e-12.
_LEAST_CONCENTRATION = 0.039
_known: weakref.WeakKeyDictionary[ScipyLaw, Start] = weakref.WeakKeyDictionary()


def is_scipy_law(value: object) -> bool:
    """Return whether `value` is a law of scipy.stats, or a list of them with one for each coordinate."""
    return any(map(from_scipy, value[:1])) if isinstance(value, list | tuple) else from_scipy(value)


def scipy_start(law: ScipyLaw, state: Shape = ()) -> Start:
    """Convert `law` to a `Start` for one path, in the law's own shape. A 1-d kernel density follows `state`."""
    if hasattr(law, "set_bandwidth"):  # a kernel density can be changed in place, so it is not cached
        return _kernel_density(law, () if law.d == 1 and state != (1,) else (law.d,))
    if isinstance(law, list | tuple):
        parts = [scipy_start(each) if from_scipy(each) else None for each in law]
        if not all(part and part.kind == MARGINALS and part.mean.shape == (1,) for part in parts):
            raise InputError("a list of initial laws must hold one scalar law of scipy.stats for each coordinate")
        return of_marginals([marginal(_frozen(each)) for each in law], (len(law),))
    return _known.get(law) or _known.setdefault(law, _read(_frozen(law)))


def _frozen(law: ScipyLaw) -> ScipyLaw:
    """Return `law`, or refuse it if it still lacks parameters. One that needs none, such as a histogram, passes."""
    if getattr(law, "numargs", 0) or (type(law).__name__.endswith("_gen") and not hasattr(law, "ppf")):
        raise InputError("freeze the initial law by giving its parameters, as in scipy.stats.gamma(2.0)")
    return law


def _read(law: ScipyLaw) -> Start:
    from scipy import stats  # slow to import, but already loaded by whoever made `law`

    name = type(law).__name__.removesuffix("_frozen")
    if name == "multivariate_normal":
        return Start(NORMAL, law.mean[None], law.cov[None])
    if name == "multivariate_t":  # a normal vector, times the root of df over a chi-square
        radius = marginal(stats.invgamma(law.df / 2, scale=law.df / 2))
        table = of_marginals([*[marginal(stats.norm)] * law.dim, radius], (law.dim + 1,))
        covariance = law.shape * radius.mean if law.df > 2 else np.full_like(law.shape, np.inf)
        return table._replace(kind=STUDENT, mean=law.loc[None], covariance=covariance[None], scatter=law.shape)
    if name == "dirichlet":  # independent gamma variables, over their sum
        underflows = law.alpha.sum() < _LEAST_CONCENTRATION
        kind, variable = (LOG_DIRICHLET, stats.loggamma) if underflows else (DIRICHLET, stats.gamma)
        table = of_marginals([marginal(variable(alpha)) for alpha in law.alpha], law.alpha.shape)
        return table._replace(kind=kind, mean=law.mean()[None], covariance=law.cov()[None])
    if not hasattr(law, "ppf") and not hasattr(law, "icdf"):
        raise InputError(f"SciPy's {name} cannot be drawn, as it has no quantile function: {_ADVICE}")
    shape = np.shape(law.support()[0])
    return of_marginals([_coordinate(law, shape, index) for index in np.ndindex(shape)], shape)


def _kernel_density(law: ScipyLaw, shape: Shape) -> Start:
    """Convert a `gaussian_kde`, whose draw is one of its points plus a normal vector."""
    from scipy import stats

    points = of_points(KERNEL_DENSITY, law.dataset.T.astype(float).reshape(-1, *shape), np.array(law.weights, float))
    normals = of_marginals([marginal(stats.norm)] * law.d, (law.d,))
    covariance = points.covariance + law.covariance.reshape(shape * 2)
    return points._replace(covariance=covariance, levels=normals.levels, values=normals.values, scatter=law.covariance)


def _coordinate(law: ScipyLaw, shape: tuple[int, ...], index: tuple[int, ...]) -> Marginal:
    """Return the marginal at `index` of a law whose parameters are arrays of this `shape`."""
    if not shape:
        return marginal(law)
    if not hasattr(law, "dist"):
        raise InputError(f"this law's parameters are arrays: {_ADVICE}")
    keywords = {name: np.broadcast_to(value, shape)[index] for name, value in law.kwds.items()}
    return marginal(law.dist(*(np.broadcast_to(value, shape)[index] for value in law.args), **keywords))
