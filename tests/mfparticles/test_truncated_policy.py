"""The truncated Gaussian policy, against closed forms in 100 digits."""

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import mfparticles as mf
from tests.helpers import z_score

ACTIONS = mf.Record(snapshots=True, actions=True)
MOMENTS = mf.Model(action_statistics={"first": lambda x, a, p: a, "second": lambda x, a, p: a * a})
# Means and deviations: inside, outside, far in both tails, nearly uniform, and both of the last two at once.
LAWS = [(0.3, 0.5), (0.5, 1e-3), (-1, 1), (2.5, 0.3), (-40, 1), (1e3, 1), (-1e9, 1), (0.2, 1e4), (-1e8, 1e4)]
BOUNDS = [(0, 1), (0, None), (None, 0)]


def policy(low, high, mean=0.0, deviation=1.0):
    return mf.GaussianPolicy(
        mean=lambda t, x, mu, phi: phi[0],
        variance=lambda t, x, mu, phi: phi[1] ** 2,
        parameters=[mean, deviation],
        low=low,
        high=high,
    )


def exact(mean, deviation, low, high):
    """The mean, the mean square, the entropy and the distribution function."""
    with mp.workdps(100):
        m, s = mp.mpf(mean), mp.mpf(deviation)
        a, b = ((end - m) / s if end is not None else side * mp.inf for end, side in ((low, -1), (high, 1)))

        def mass_below(z):
            return mp.ncdf(z) - mp.ncdf(a) if a < 0 else mp.ncdf(-a) - mp.ncdf(-z)

        total = mass_below(b)
        first, edges = ([0 if mp.isinf(z) else z**k * mp.npdf(z) / total for z in (a, b)] for k in (0, 1))
        shift, second = first[0] - first[1], 1 + edges[0] - edges[1]
        entropy = mp.log(mp.sqrt(2 * mp.pi) * s * total) + second / 2
        moments = float(m + s * shift), float(m * m + 2 * m * s * shift + s * s * second), float(entropy)
    return *moments, mp.workdps(100)(lambda value: float(mass_below((value - m) / s) / total))


@pytest.mark.parametrize(("low", "high"), BOUNDS)
def test_the_relaxed_moments_and_the_entropy(low, high):
    e = mf.ParticleSimulator(MOMENTS, 1, 1).run(policy(low, high), 0.0, len(LAWS), policy_parameters=LAWS, relaxed=True)
    first, second, entropy = np.transpose([exact(*law, low, high)[:3] for law in LAWS])
    np.testing.assert_allclose(e.action_statistics["first"][:, 0], first, rtol=1e-9)
    np.testing.assert_allclose(e.action_statistics["second"][:, 0], second, rtol=1e-9)
    np.testing.assert_allclose(e.entropy[:, 0], entropy, atol=1e-10)


@pytest.mark.parametrize(("low", "high"), BOUNDS)
def test_each_action_is_the_quantile_at_its_own_draw(low, high):
    simulator = mf.ParticleSimulator(mf.Model(), 20, 1)
    z = simulator.run(policy(None, None), 0.0, len(LAWS), record=ACTIONS).actions[:, 0]
    found = simulator.run(policy(low, high), 0.0, len(LAWS), policy_parameters=LAWS, record=ACTIONS).actions[:, 0]
    for law, actions, draws in zip(LAWS, found, z, strict=True):
        levels = list(map(exact(*law, low, high)[3], actions))
        rounding = 1e-9 + 1e-15 * np.abs(actions).max() / actions.std()  # of an action itself
        np.testing.assert_allclose(levels, stats.norm.cdf(draws), atol=rounding, err_msg=str(law))


def test_the_sampled_mean_and_the_bounds():
    e = mf.ParticleSimulator(MOMENTS, 10_000, 1).run(policy(0, 1, -40), 0.0, 32, record=ACTIONS)
    assert z_score(e.action_statistics["first"], exact(-40, 1, 0, 1)[0]) < 4
    assert e.actions.min() > 0 and e.actions.max() < 1


def test_relaxed_dynamics_with_a_coefficient_that_is_no_polynomial():
    model = mf.Model(drift=lambda t, x, mu, a, p: np.sin(3 * a), reward=lambda t, x, mu, a, p: abs(a - 0.4))
    e = mf.ParticleSimulator(model, 1, 1).run(policy(0, 2, -1), 0.0, relaxed=True)
    law = stats.truncnorm(1, 3, loc=-1)
    expected = law.expect(lambda a: np.sin(3 * a)), law.expect(lambda a: abs(a - 0.4), points=[0.4])
    assert [e.mean[0, 1], e.reward[0, 0]] == pytest.approx(expected, abs=1e-6)


def test_a_vector_action_with_a_bound_that_follows_the_state():
    model = mf.Model(action_dimension=2, reward=lambda t, x, mu, a, p: a[0] * a[1] + a[1] ** 2)
    bounded = mf.GaussianPolicy(
        mean=lambda t, x, mu, phi: [1, -1],
        variance=lambda t, x, mu, phi: np.exp(t) * np.diag([1, 4]),
        low=[None, 0],
        high=lambda t, x, mu, phi: [np.inf, x],
    )
    simulator, (first, second, entropy, _) = mf.ParticleSimulator(model, 5000, 1), exact(-1, 2, 0, 3)
    e = simulator.run(bounded, 3.0, relaxed=True)
    assert [e.reward[0, 0], e.entropy[0, 0]] == pytest.approx([first + second, entropy + stats.norm.entropy()])
    assert z_score(simulator.run(bounded, 3.0, 32).reward, first + second) < 4


@pytest.mark.parametrize("relaxed", [False, True])
def test_without_spread_the_action_is_the_mean_within_its_bounds(relaxed):
    how = {"policy_parameters": [[-2, 0], [0.5, 0], [3, 0]], "relaxed": relaxed, "record": ACTIONS}
    e = mf.ParticleSimulator(mf.Model(), 1, 1).run(policy(0, 1), 0.0, 3, **how)
    assert e.actions.ravel().tolist() == [0, 0.5, 1] and e.value().estimate == 0


def run(variance=1.0, action_dimension=None, **bounds):
    mean = np.zeros(action_dimension or ())
    bounded = mf.GaussianPolicy(mean=lambda t, x, mu, phi: mean, variance=lambda t, x, mu, phi: variance, **bounds)
    return mf.ParticleSimulator(mf.Model(action_dimension=action_dimension), 2, 4).run(bounded, 0.0)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: policy(1, 1), "the policy's bounds are crossed"),
        (lambda: run(low=0, high=lambda t, x, mu, phi: 0.4 - t), "t = 0.75: the policy's bounds are crossed"),
        (lambda: run(low=[0, 0]), r"the policy's low has shape \(2,\), but must be one number"),
        (lambda: run([[1, 0.5], [0.5, 1]], 2, low=0), "needs a diagonal covariance"),
        (lambda: run(-1.0, low=0), "variance .* must be positive"),
    ],
)
def test_errors_name_their_cause(action, message):
    with pytest.raises(mf.Error, match=message):
        action()
