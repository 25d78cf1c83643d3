"""SciPy's global settings change no result."""

import math
import pickle
import warnings

import numpy as np
import pytest
from scipy import special, stats

import mfparticles as mf
from tests.helpers import ENVIRONMENT, python
from tests.mfparticles.tracing.helpers import on_particles

UNDER_THE_ARRAY_API = """
import math
import numpy as np
from scipy import special, stats
from scipy.special import j0
from tests.mfparticles.tracing.helpers import by_python, on_particles
def f(x):
    return sum([
        j0(x), special.expit(x), special.xlogy(x, 2), special.ndtri(x / 4), special.zeta(x + 1), special.sinc(x),
        special.polygamma(1, x), special.factorial(x), special.comb(5, x), special.spherical_jn(1, x),
        special.logsumexp([x, 1]), special.softmax([x, 1])[0], special.multigammaln(x + 1, 2), special.jvp(1, x),
        math.gamma(x), math.lgamma(x), stats.norm.cdf(x), stats.norm(1, 2).ppf(x / 4), stats.norm.logsf(x),
    ])
np.testing.assert_allclose(on_particles(f, [0.5, 1.5, 3.0]), by_python(f, [0.5, 1.5, 3.0]), rtol=1e-12, atol=1e-15)
"""


@pytest.mark.slow
def test_under_the_array_api():
    python(UNDER_THE_ARRAY_API, env=ENVIRONMENT | {"SCIPY_ARRAY_API": "1"})


@pytest.mark.parametrize("action", ["raise", "warn"])
def test_errstate_does_not_reach_the_branch_that_is_not_taken(action):
    def function(x):
        return special.gamma(x) + special.ndtri(x / 6) + stats.norm.ppf(x / 6) if 0 < x < 6 else 0.0

    with special.errstate(all=action), warnings.catch_warnings(action="error"):
        found = on_particles(function, [-1.0, 0.0, 3.0])
        assert special.geterr()["domain"] == action
    np.testing.assert_allclose(np.ravel(found), [0, 0, math.factorial(2)], atol=1e-12)


def test_errstate_does_not_reach_a_gradient_a_policy_or_an_initial_law():
    model = mf.Model(drift=lambda t, x, mu, a, p: a, terminal_reward=lambda x, mu, p: special.gammaln(abs(x) + 1))
    policy = mf.GaussianPolicy(
        mean=lambda t, x, mu, phi: phi[0], variance=lambda *_: 0.1, parameters=[0.2], low=0.0, high=1.0
    )
    simulator, law = mf.ParticleSimulator(model, 16, 2), stats.beta(0.5, 2)
    with special.errstate(all="raise"):
        strict = simulator.gradient(policy, law, 2, relaxed=True).policy
        mf.FreePolicy(model, law, low=0.0)
    assert strict == simulator.gradient(policy, law, 2, relaxed=True).policy


def test_a_ufunc_is_pickled_under_its_own_library():
    code = """
import pickle, sys, numpy as np
from scipy.special import j0
sys.modules["users_file"] = sys.modules.pop("__main__")
for name in [name for name in sys.modules if name.startswith("scipy")]:
    sys.modules[name] = sys.modules.pop(name)
from mfparticles._compiler.tracing.foreign import ufunc_loop
print(pickle.dumps(ufunc_loop(j0, [np.dtype(float)] * 2)).hex())
"""
    assert pickle.loads(bytes.fromhex(python(code))).ufunc is special.j0
