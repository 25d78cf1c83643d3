"""Where the pieces of a function meet, a smooth one has its true slope, and a real kink has a valid one."""

import math

import numpy as np
import pytest

import mfparticles as mf


def softplus(u):
    return np.maximum(u, 0) + np.log1p(np.exp(-abs(u)))


# Each has its slope at 0. The number k is 2.
SMOOTH = {
    "softplus": (lambda u, k: softplus(u), 0.5),
    "a sharp softplus": (lambda u, k: np.maximum(u, 0) + np.log1p(np.exp(-abs(k * u))) / k, 0.5),
    "a softplus of a softplus": (lambda u, k: softplus(softplus(u) - math.log(2)), 0.25),
    "log of a logistic": (lambda u, k: np.minimum(u, 0) - np.log1p(np.exp(-abs(u))), 0.5),
    "logaddexp": (lambda u, k: np.logaddexp(u, 0), 0.5),
    "logaddexp of two": (lambda u, k: np.logaddexp(3 * u, -u), 1.0),
    "a signed logarithm": (lambda u, k: np.sign(u) * np.log1p(abs(u)), 1.0),
    "a signed tanh": (lambda u, k: np.sign(-u) * abs(np.tanh(k * u)), -2.0),
    "copysign": (lambda u, k: np.copysign(np.expm1(abs(u)), u), 1.0),
    "copysign of a negative": (lambda u, k: np.copysign(-3 * u, u), 3.0),
    "two parts": (lambda u, k: np.maximum(u, 0) - np.maximum(-u, 0), 1.0),
    "two parts in Python": (lambda u, k: max(0, u) + min(0, u), 1.0),
    "two parts without NaNs": (lambda u, k: np.fmax(u, 0) + np.fmin(u, 0), 1.0),
    "the larger and the smaller": (lambda u, k: np.maximum(np.sin(u), k * u) + np.minimum(np.sin(u), k * u), 3.0),
    "two clips": (lambda u, k: np.clip(u, -1, 0) + np.clip(u, 0, 1), 1.0),
    "a clip inside": (lambda u, k: np.sign(u) * abs(np.clip(u, -k, k)), 1.0),
    "an exponential unit": (lambda u, k: np.maximum(u, 0) + np.expm1(np.minimum(u, 0)), 1.0),
    "a logistic by cases": (lambda u, k: np.where(u >= 0, 1, np.exp(-abs(u))) / (1 + np.exp(-abs(u))), 0.25),
    "branches": (lambda u, k: np.sin(abs(u)) if u > 0 else -np.tanh(abs(u)), 1.0),
    "three branches": (lambda u, k: u if u > 0 else np.sin(u) if u < 0 else 0.0, 1.0),
    "gates": (lambda u, k: (u > 0) * u + (u < 0) * np.sin(u), 1.0),
    "gates that overlap": (lambda u, k: (u >= 0) * u + (u <= 0) * np.sin(u), 1.0),
    "a step": (lambda u, k: np.heaviside(u, 0.5) * u - np.maximum(-u, 0), 1.0),
    "a tie away from 0": (lambda u, k: np.sign(1 - (u + 1)) * abs(np.log(u + 1)), -1.0),
    "a tie of an exponential": (lambda u, k: np.where(np.exp(u) > 1, abs(u), -abs(u)), 1.0),
    "a shortcut": (lambda u, k: 0.0 if u == 0 else np.sin(u), 1.0),
    "a knot of a line": (lambda u, k: np.interp(u, [-1, 0, 2], [-3, 0, 6]), 3.0),
    "a remainder": (lambda u, k: np.sin(u % (2 * np.pi)), 1.0),
    "a signed square": (lambda u, k: np.sign(u) * u * u, 0.0),
    "the sign of a cube": (lambda u, k: np.sign(u**3) * abs(u), 1.0),
    "the root of a square": (lambda u, k: np.sign(u) * np.sqrt(u * u), 1.0),
    "the cube root of a cube": (lambda u, k: np.cbrt(u**3), 1.0),
    "two multiples": (lambda u, k: max(3 * (u + 1) - 3, 0) + min(3 * u, 0), 3.0),
    "logaddexp2": (lambda u, k: np.logaddexp2(u, 0), 0.5),
}
# Each has its two one-sided slopes.
KINKED = {
    "abs and maximum": (lambda u: abs(u) - 3 * np.maximum(u, 0) + 5 * np.maximum(-u, 0), (-6, -2)),
    "a signed kink": (lambda u: np.sign(u) * (abs(u) + np.maximum(u, 0)), (1, 2)),
    "a knot": (lambda u: np.interp(u, [-1, 0, 1], [-1, 0, 2]), (1, 2)),
}


def slopes(terminal, start=1.0, **parameters):
    model = mf.Model(terminal_reward=terminal, parameters=parameters)
    return mf.ParticleSimulator(model, np.size(start), 1, threads=1).gradient(None, start, paths=2).parameters


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_function_has_its_slope(name):
    """The argument is a parameter, and then a product that falls with it for one particle and rises for the other."""
    function, expected = SMOOTH[name]
    found = slopes(lambda x, mu, p: function(p.v, p.k) + function(p.w * x, p.k), [-1.0, 5.0], v=0.0, w=0.0, k=2.0)
    assert (found["v"], found["w"]) == pytest.approx((expected, 2 * expected), abs=1e-12)


@pytest.mark.parametrize("name", KINKED)
def test_a_real_kink_has_a_slope_of_one_side(name):
    function, sides = KINKED[name]
    assert slopes(lambda x, mu, p: function(p.w * x), w=0.0)["w"] in sides


@pytest.mark.parametrize(("function", "expected"), [(abs, 0), (lambda u: np.clip(u, -1, 0), 1)])
def test_a_lone_kink_keeps_its_slope(function, expected):
    assert slopes(lambda x, mu, p: function(p.w * x), w=0.0)["w"] == expected


@pytest.mark.parametrize(("low", "high", "expected"), [(0, 1, 1), (-1, 0, -1)])
def test_a_kink_on_a_bound_is_taken_from_inside(low, high, expected):
    assert slopes(lambda x, mu, p: abs(np.clip(p.w * x, low, high)), w=0.0)["w"] == expected


@pytest.mark.parametrize("level", [0.0, -4.0])
def test_logaddexp_of_equal_arguments(level):
    assert slopes(lambda x, mu, p: np.logaddexp(p.w, x), level, w=level)["w"] == 0.5


def test_thresholds_that_are_equal_only_by_their_values():
    """A dead zone of width zero is the identity."""

    def terminal(x, mu, p):
        u = p.w * x
        return np.maximum(u - p.high, 0) - np.maximum(p.low - u, 0)

    assert slopes(terminal, w=0.0, low=0.0, high=0.0)["w"] == 1


def test_a_branch_without_a_value_is_not_taken():
    def terminal(x, mu, p):
        u = p.w * x
        return abs(u) * np.sign(u) + (u * u * np.log(u) if u > 0 else 0.0)

    assert slopes(terminal, w=0.0)["w"] == 1


@pytest.mark.parametrize(
    "choose",
    [
        lambda k, u: u if k == 0 else 2 * u,
        lambda k, u: (1 + np.sign(k)) * u,
        lambda k, u: 2 * u if k > 0 else 3 * u if k < 0 else u,
        lambda k, u: np.copysign(1, k) * u + np.maximum(0, k),
    ],
)
def test_a_parameter_that_chooses_a_function_leaves_the_others_their_slopes(choose):
    assert slopes(lambda x, mu, p: choose(p.k, p.w * x), k=0.0, w=0.0)["w"] == 1


def test_ties_in_the_dynamics_and_between_particles():
    """Both particles start at 0, so a = 0 and y - x = 0 are ties. To first order dX = (phi c + mean - X) dt, where c
    is the second coordinate. One step of length 1 gives X = phi c, and the next phi (c + 2), which is 3 or 5 phi."""

    def line(u):
        return np.sign(u) * np.log1p(abs(u))

    model = mf.Model(
        dimension=2,
        drift=lambda t, x, mu, a, p: [line(a) + mu.pull, 0.0],
        interactions={"pull": lambda x, y, p: line(y[0] - x[0])},
        terminal_reward=lambda x, mu, p: x[0] * x[1],
        horizon=2.0,
    )
    policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: phi[0] * x[1], variance=lambda *_: 0.0, parameters=[0.0])
    found = mf.ParticleSimulator(model, 2, 2, threads=1).gradient(policy, [[0.0, 1.0], [0.0, 3.0]], paths=2)
    assert found.policy[0] == pytest.approx((3 * 1 + 5 * 3) / 2)
