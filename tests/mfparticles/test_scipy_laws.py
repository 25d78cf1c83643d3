"""Every scalar law of scipy.stats, shifted and scaled, is drawn as SciPy defines it, or is refused."""

import warnings

import numpy as np
import pytest
from scipy import stats
from scipy.stats._distr_params import distcont, distdiscrete  # the parameters of SciPy's own tests

import mfparticles as mf
from mfparticles._modelling.laws import start_from
from mfparticles._simulation.dynamics.drawing import sample

LOC, SCALE, DRAWS = -2.3, 1.7, 20_000
BAND = np.sqrt(np.log(2 / 1e-6) / (2 * DRAWS))  # by Dvoretzky, Kiefer and Wolfowitz, it is left with the chance 1e-6
USUAL = {"bernoulli", "poisson", "skellam", "poisson_binom", "lognorm", "pareto", "t", "vonmises", "beta"}
LAWS = [
    pytest.param(name, shapes, id=f"{name}-{i}", marks=() if name in USUAL else pytest.mark.slow)
    for i, (name, shapes) in enumerate([*distcont, *distdiscrete])
    if isinstance(name, str)
]


@pytest.mark.parametrize(("name", "shapes"), LAWS)
def test_it_matches_scipy_or_is_refused(name, shapes):
    """The draws are brought back to the standard law, since SciPy's own shift of a lattice can lose points."""
    family = getattr(stats, name)
    is_discrete = isinstance(family, stats.rv_discrete)
    law = family(*shapes, loc=LOC) if is_discrete else family(*shapes, loc=LOC, scale=SCALE)
    try:
        start = start_from(law, (), 1, None)
    except mf.InputError as refusal:
        assert name not in USUAL and "Empirical" in str(refusal)
        pytest.skip(f"{name} is refused: {refusal}")
    x = np.sort(sample(start, DRAWS, 0, 0)[0])
    points = np.unique(x[:: DRAWS // 50])
    if is_discrete:
        assert (x == np.round(x - LOC) + LOC).all()
    with warnings.catch_warnings(action="ignore"):
        levels = family(*shapes).cdf(np.round(points - LOC) if is_discrete else (points - LOC) / SCALE)
    assert np.abs(np.searchsorted(x, points, "right") / DRAWS - levels).max() < BAND
