"""A pathwise derivative is refused where it would be biased, and only there."""

import numba
import numpy as np
import pytest
from scipy import special, stats

import mfparticles as mf

SHIFT = mf.GaussianPolicy(mean=lambda t, x, mu, phi: phi[0], variance=lambda *_: 0.0, parameters=[0.2])
KNOTS = np.linspace(-3, 3, 41)
KINKS = {
    "maximum": lambda x: np.maximum(x, 0.3),
    "max": lambda x: max(x - 0.3, 0),
    "abs": lambda x: abs(x - 0.3),
    "clip": lambda x: np.clip(x, -0.5, 0.5),
    "interp": lambda x: np.interp(x, KNOTS, np.cos(KNOTS)),
    "short interp": lambda x: np.interp(x, [-1, 0, 1], [0, 2, 1]),
    "Huber": lambda x: x * x / 2 if abs(x) < 1 else abs(x) - 0.5,
    "a gated line": lambda x: (x > 0.3) * (x - 0.3),
    "a signed square": lambda x: np.sign(x) * x * x,
    "a triangle wave": lambda x: abs(x % 2 - 1),
    "a sine of an angle": lambda x: np.sin(np.arctan2(x, -1.0)),
    "a cusp": lambda x: abs(x) ** 0.75,
    "a steep tanh": lambda x: np.tanh(50 * x),
    "a removable pole": lambda x: (np.exp(x) - 1) / x if x else 1.0,
    "a guarded pole": lambda x: np.expm1(x) / x if abs(x) > 1e-8 else 1.0,
    "a special function of its order": lambda x: special.jv(x * x, 2.0),
}
JUMPS = {
    "indicator": lambda x: 1.0 * (x > 0.3),
    "branch": lambda x: x if x > 0.3 else 0.0,
    "where": lambda x: np.where(x > 0.3, 1 + x, x),
    "sign": lambda x: np.sign(x),
    "x over abs": lambda x: x / abs(x),
    "floor": lambda x: np.floor(3 * x),
    "round": lambda x: np.round(x),
    "remainder": lambda x: x % 1,
    "a narrow band": lambda x: 1.0 * (abs(x - 0.7) < 1e-4),
    "a far threshold": lambda x: 1.0 * (x > 40),
    "a small jump on a slope": lambda x: x + 1e-4 * (x > 0.3),
    "a jump inside a kink": lambda x: np.maximum(x + (x > 0.3), 0),
    "a table of steps": lambda x: KNOTS[np.searchsorted(KNOTS[:-1], x)],
    "an angle": lambda x: np.arctan2(x, -1.0),
    "a wrong Huber": lambda x: x * x / 2 if abs(x) < 1 else abs(x),
    "a fine rounding": lambda x: np.round(1e9 * x) / 1e9,
    "a small step between large constants": lambda x: 1e10 + 1 if x > 0.3 else 1e10,
    "a bounded function of a pole": lambda x: np.arctan(1 / (x - 1)),
    "a bounded function of a tangent": lambda x: np.tanh(np.tan(x)),
    "x over the root of its square": lambda x: x / np.sqrt(x * x),
    "a guarded sign": lambda x: x / abs(x) if abs(x) > 1e-9 else 0.0,
    "SciPy's rounding": lambda x: special.round(x),
    "a Poisson law's distribution function": lambda x: special.pdtr(x * x, 2.0),
}


def gradient(policy=SHIFT, initial=0.0, sizes=(8, 2, 2), **parts):
    parts = {"drift": lambda t, x, mu, a, p: a, "volatility": lambda t, x, mu, a, p: 1.0} | parts
    return mf.ParticleSimulator(mf.Model(**parts), *sizes[:2]).gradient(policy, initial, sizes[2])


@pytest.mark.parametrize("name", KINKS)
def test_a_kink_is_differentiated(name):
    """X(1) is normal about the policy's parameter, so the derivative is E f(X) (X - its mean)."""
    found = gradient(sizes=(4096, 1, 32), terminal_reward=lambda x, mu, p: KINKS[name](x))
    z = np.linspace(-8, 8, 8001)
    expected = np.trapezoid([KINKS[name](0.2 + each) for each in z] * z * stats.norm.pdf(z), z)
    assert abs(found.policy[0] - expected) < 4 * found.policy_standard_error[0] < 0.1


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_is_refused(name):
    with pytest.raises(mf.ModelError, match="biased.*terminal.* is discontinuous.*`learn`"):
        gradient(sizes=(64, 2, 2), terminal_reward=lambda x, mu, p: JUMPS[name](x))


def in_lots(lot, function, spread=1.0):
    """The state moves by about `spread` lots, and the terminal reward reads it in lots."""
    return gradient(
        sizes=(256, 2, 4),
        drift=lambda t, x, mu, a, p: lot * spread * a,
        volatility=lambda t, x, mu, a, p: lot * spread,
        terminal_reward=lambda x, mu, p: x / (lot * spread) + function(x / lot),
    )


@pytest.mark.parametrize("lot", [1e-9, 1e3, 1e9])
@pytest.mark.parametrize("function", [np.round, lambda u: u % 2, lambda u: np.arctan(1 / (u - 1))])
def test_a_discontinuity_is_found_at_any_scale(lot, function):
    with pytest.raises(mf.ModelError, match="biased.*terminal.* is discontinuous.*`learn`"):
        in_lots(lot, function)


@pytest.mark.parametrize("lot", [1e-9, 1e9])
def test_a_kink_is_differentiated_at_any_scale(lot):
    """The triangle wave has the slope 1 in lots where the particles end, with the chance that this sum gives."""
    found = in_lots(lot, lambda u: abs((u - 1) % 2 - 1))
    rising = sum(stats.norm.cdf(k + 1, 0.2) - stats.norm.cdf(k, 0.2) for k in range(-8, 8, 2))
    assert abs(found.policy[0] - (1 + rising - (1 - rising))) < 4 / np.sqrt(256 * 4)


@pytest.mark.parametrize(("function", "slope"), [(np.round, 0.0), (lambda u: np.arctan(1 / (u - 1)), -0.5)])
def test_a_distant_discontinuity_that_no_particle_reaches_does_no_harm(function, slope):
    assert in_lots(1e6, function, spread=1e-4).policy[0] == pytest.approx(1 + 1e-4 * slope, abs=1e-7)


def test_a_pole_in_tiny_units_between_the_starting_particles_is_refused():
    with pytest.raises(mf.ModelError, match="biased"):
        gradient(
            initial=mf.Uniform(0, 2e-16),
            volatility=None,
            drift=lambda t, x, mu, a, p: 1e-17 * a,
            terminal_reward=lambda x, mu, p: np.arctan(1e-16 / (x - 1e-16)),
        )


@pytest.mark.parametrize("speed", [1.0, -101.0])
def test_a_pole_is_watched_for_a_parameter_of_the_model_too(speed):
    parts = {"drift": lambda t, x, mu, a, p: p.speed, "terminal_reward": lambda x, mu, p: np.tanh(100 / x)}
    parts |= {"volatility": None, "parameters": {"speed": speed}}
    if speed > 0:
        assert gradient(None, 99.0, **parts).parameters["speed"] == pytest.approx(-0.01 / np.cosh(1) ** 2)
    else:
        with pytest.raises(mf.ModelError, match="biased"):
            gradient(None, 99.0, **parts)


def reward_of(f):
    return {"reward": lambda t, x, mu, a, p: f(x, mu, a)}


helper = numba.njit(lambda x: 1.0 if x > 0 else 0.0)
POSITION = reward_of(lambda x, mu, a: np.cos(x))
REFUSED = {
    "absorbed": {"boundary": mf.Absorb(-1), **POSITION},
    "mu.rank": reward_of(lambda x, mu, a: x * mu.rank),
    "mu.quantile": reward_of(lambda x, mu, a: mu.quantile(0.5)),
    "drift.* is discontinuous": {"drift": lambda t, x, mu, a, p: a - np.sign(x), **POSITION},
    "volatility.* is discontinuous": {"volatility": lambda t, x, mu, a, p: 1 + (mu.mean > 0), **POSITION},
    "reward.* is discontinuous": reward_of(lambda x, mu, a: -1.0 * (abs(a) > 0.1)),
    "poor.* is discontinuous": {"statistics": {"poor": lambda x, p: x < 0}, **reward_of(lambda x, mu, a: mu.poor)},
    "near.* is discontinuous": {
        "interactions": {"near": lambda x, y, p: abs(x - y) < 1},
        **reward_of(lambda x, mu, a: mu.near),
    },
    "busy.* is discontinuous": {
        "action_statistics": {"busy": lambda x, a, p: a > 0},
        **reward_of(lambda x, mu, a: mu.busy),
    },
    "mean.* is discontinuous": {
        "policy": mf.GaussianPolicy(
            mean=lambda t, x, mu, phi: np.sign(phi[0] - x), variance=lambda *_: 0.0, parameters=[0.0]
        ),
        **POSITION,
    },
    "is discontinuous where the torus wraps": {"boundary": mf.Periodic(-1, 2), **POSITION},
    "the mean and the variance are discontinuous": {
        "boundary": mf.Periodic(-1, 1),
        **reward_of(lambda x, mu, a: mu.variance),
    },
}


@pytest.mark.parametrize("cause", REFUSED)
def test_the_refusal_names_its_cause(cause):
    with pytest.raises(mf.ModelError, match=f"biased.*{cause}.*`learn`"):
        gradient(**REFUSED[cause])


def test_a_compiled_helper_does_not_hide_its_jump():
    with pytest.raises(mf.ModelError, match="biased"):
        gradient(**reward_of(lambda x, mu, a: helper(x)))


def test_a_jump_in_time_does_no_harm():
    found = gradient(sizes=(1, 4, 1), reward=lambda t, x, mu, a, p: a * (t >= 0.5))
    assert found.policy == pytest.approx([0.5])


def test_a_jump_that_the_value_never_reads_does_no_harm():
    found = gradient(statistics={"poor": lambda x, p: x < 0}, terminal_reward=lambda x, mu, p: x)
    assert found.policy == pytest.approx([1.0])


def test_a_jump_beyond_the_policys_reach_withholds_only_what_moves_it():
    """The second coordinate is a market, which switches the first one's reward on."""
    found = gradient(
        initial=[0.0, 1.0],
        dimension=2,
        drift=lambda t, x, mu, a, p: [a, p.trend],
        volatility=lambda t, x, mu, a, p: np.zeros((2, 1)),
        terminal_reward=lambda x, mu, p: p.price * x[0] * (x[1] > p.level),
        parameters={"trend": 0.1, "level": 0.5, "price": 3.0},
    )
    assert (found.policy, dict(found.parameters)) == (pytest.approx([3.0]), {"price": pytest.approx(0.2)})
    for name in ("trend", "level"):
        with pytest.raises(mf.ModelError, match=f"no gradient in the parameter {name}.*is discontinuous"):
            found.parameters[name]


def test_a_long_parameter_is_withheld_and_not_zero():
    grid = np.linspace(-9, 9, 2000)
    found = gradient(terminal_reward=lambda x, mu, p: np.interp(x, grid, p.table), parameters={"table": 2 * grid})
    assert found.policy == pytest.approx([2.0])
    with pytest.raises(mf.ModelError, match="compiled as a table"):
        found.parameters["table"]


@pytest.mark.parametrize("name", ["horizon", "discount", "temperature"])
def test_a_setting_of_the_model_is_withheld(name):
    with pytest.raises(mf.ModelError, match=f"no gradient in the parameter {name}.*two runs"):
        gradient(terminal_reward=lambda x, mu, p: x).parameters[name]


def test_an_infinite_slope_is_an_error():
    with pytest.raises(mf.SimulationError, match="derivative is not"):
        gradient(SHIFT.with_parameters([0.0]), reward=lambda t, x, mu, a, p: np.sqrt(a))


def test_a_root_at_zero_is_steep_only_in_what_moves_its_argument():
    """The particles start at 0, where the first two roots are 0."""
    found = gradient(
        initial=0.0,
        volatility=lambda t, x, mu, a, p: np.sqrt(abs(x)) * 0.1 + np.sqrt(mu.variance) + np.sqrt(1 - p.rho**2),
        reward=lambda t, x, mu, a, p: a + 0.5 * np.sqrt(x * x),
        parameters={"rho": 1.0},
        sizes=(4, 2, 2),
    )
    assert found.policy == pytest.approx([1.125])
    with pytest.raises(mf.ModelError, match="rho.*infinite slope"):
        found.parameters["rho"]
