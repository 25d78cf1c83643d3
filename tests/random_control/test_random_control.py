"""The grid's solutions agree with closed forms, and its scores with particles."""

import json
import math

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import mfparticles as mf
from tests.helpers import slow
from tests.random_control import Problem, Units, gibbs, problem, sweep
from tests.random_control.terms import Cost, Curve, Scalar, Split, Start

BOWL, SLOPE, SPREAD = Curve(("square", -0.5)), Curve(("linear", 1.0)), Start("normal", 0.5, 0.6)


class Given:
    """Stands for a policy that is given by a formula."""

    def __init__(self, mean, deviation=0.0):
        self.mean, self.spread = mean, deviation

    def __call__(self, t, x, mu):
        return self.mean(t, x, mu) + 0 * t * x

    def deviation(self, t, x, mu):
        return self.spread + 0 * t * x


@pytest.mark.parametrize("noise", [slow(0.0), 0.7])
def test_riccati(noise):
    """The value is -x^2 / (2 (2 - t)) - noise^2 log(2 - t) / 2."""
    posed = Problem(Scalar(SPREAD, terminal=BOWL, own_noise=noise))
    assert posed.best == pytest.approx(-0.61 / 4 - noise**2 * math.log(2) / 2, abs=3e-5)
    assert posed.idle == pytest.approx(-(0.61 + noise**2) / 2, abs=3e-5)
    assert posed.gap(Given(lambda t, x, mu: -x / (2 - t))) == pytest.approx(0, abs=2e-5)
    # A constant error e in the action loses e^2 / 2 in each unit of time.
    assert posed.best - posed.value(Given(lambda t, x, mu: 0.1 - x / (2 - t))) == pytest.approx(0.005, rel=2e-3)


@pytest.mark.parametrize(("walls", "ends"), [(None, (-math.inf, math.inf)), ("periodic", (-math.pi, math.pi))])
def test_cole_hopf(walls, ends):
    """The value is s log E exp(g / s), where s is the cost's coefficient times the variance of both noises."""
    noises = {"own_noise": 0.6, "common_noise": 0.8}
    wave = Curve(("cosine", 1.0, 2.0, 0.4))
    posed = Problem(Scalar(Start("point", 2.5), terminal=wave, cost=Cost(0.5), walls=walls, ends=ends, **noises))
    mean = quad(lambda z: math.exp(2 * math.cos(2 * (2.1 + z))) * stats.norm.pdf(z), -9, 9)[0]
    assert posed.best == pytest.approx(math.log(mean) / 2, abs=2e-4)


@pytest.mark.parametrize("noise", [0.0, 0.5])
@pytest.mark.ci
def test_bang_bang(noise):
    """A unit of action at time t earns 2 - t and costs 0.5, so the action is at its bound until 1.5 and then 0."""
    cost = Cost(0.0, kink=0.5, low=-1.0, high=0.8)
    posed = Problem(Scalar(SPREAD, reward=SLOPE, cost=cost, own_noise=noise, horizon=2.0))
    assert posed.best == pytest.approx(1 + 0.8 * 1.5**2 / 2, abs=2e-4)


def test_a_bang_bang_feedback_slides_where_it_arrives():
    posed = Problem(Scalar(Start("point", 0.6), reward=BOWL, cost=Cost(0.0, low=-1.0, high=1.0)))
    assert posed.best == pytest.approx(-(0.6**3) / 6, abs=3e-5)


@pytest.mark.slow
def test_a_temperature_with_bounds():
    """The terminal reward is x, so the Gibbs law is proportional to exp((a - a^2 / 2) / 0.3) at all times."""
    posed = Problem(Scalar(SPREAD, terminal=SLOPE, cost=Cost(low=-0.2, high=0.9), own_noise=0.5, temperature=0.3))
    assert posed.best == pytest.approx(
        0.5 + 0.3 * math.log(quad(lambda a: math.exp((a - a * a / 2) / 0.3), -0.2, 0.9)[0])
    )
    law = stats.truncnorm(-1.0, 1.2, 0.3, 0.5)
    expected = 0.5 + law.mean() - law.moment(2) / 2 + 0.3 * law.entropy()
    assert posed.value(Given(lambda t, x, mu: law.mean(), law.std())) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("ends", [(-60.0, 0.1), (-3.0, 50.0), (8.0, 40.0), (0.3, 0.4), (2.0, 3.0), (-9.0, 9.0)])
def test_the_entropy_follows_from_two_moments(ends):
    law = stats.truncnorm(*ends)
    expected = -quad(lambda a: law.pdf(a) * law.logpdf(a), max(ends[0], -12), min(ends[1], 12))[0]
    assert gibbs.entropy(law.mean(), law.std(), *ends) == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_a_split_problem():
    """Each part is the problem of `test_riccati`. Leaving the mean alone loses what controlling it would gain."""
    offset = Scalar(Start("normal", 0.0, 0.5), terminal=BOWL, own_noise=0.5)
    posed = Problem(Split(offset, Scalar(Start("point", 1.0), terminal=BOWL, common_noise=0.5)))
    assert posed.best == pytest.approx(-1.25 / 4 - 0.25 * math.log(2), abs=1e-4)
    assert posed.gap(Given(lambda t, x, mu: -x / (2 - t))) < 1e-4
    gap, error = posed.gap_and_error(Given(lambda t, x, mu: (mu["mean"] - x) / (2 - t)))
    assert gap * posed.stake == pytest.approx(0.625 - 0.25 - 0.125 * math.log(2), abs=4 * error * posed.stake)


def test_the_target_makes_the_multiplier_right():
    """With dX = a dt and the multiplier 1, the best action is 1 - t. A shift e loses e^2 / 2 + pull e^2 / 6."""
    posed = Problem(Scalar(SPREAD, own_noise=0.5, pull=3.0, multiplier=Curve(("constant", 1.0))))
    for shift in (-0.2, 0.0, 0.2):
        loss = posed.best - posed.value(Given(lambda t, x, mu, shift=shift: 1 - t + shift))
        assert loss == pytest.approx(shift**2, abs=1e-5)


def wandering(posed):
    start = posed.start()
    return start.with_parameters(
        start.parameters + 0.3 * np.random.default_rng(0).standard_normal(start.parameters.shape)
    )


@pytest.mark.slow
def test_the_score_is_that_of_particles():
    described = Scalar(
        start=Start("uniform", 0.2, 0.5),
        drift=Curve(("sine", 0.8)),
        gain=Curve(("constant", 1.0), ("sine", 0.4)),
        reward=BOWL,
        terminal=SLOPE,
        cost=Cost(low=-0.5, high=1.0),
        own_noise=0.6,
        discount=0.5,
        temperature=0.2,
        walls="reflect",
        ends=(-1.0, 1.2),
        pull=2.0,
        multiplier=Curve(("sine", 1.0, 3.0)),
    )
    posed = Problem(described, Units(30.0, 0.1, 5.0, 100.0, -2.0))
    policy = wandering(posed)
    simulator = mf.ParticleSimulator(posed.model, 4000, 400, threads=1)
    found = mf.Estimate.of(simulator.run(policy, posed.initial, 16).returns())
    assert posed.value(policy) == pytest.approx(found.estimate, abs=0.025)  # its standard error is about 0.006


@pytest.mark.parametrize("seed", [2, 40])
def test_the_gap_is_the_same_in_other_units(seed):
    plain, other = problem(seed, Units()), problem(seed, Units(1e-3, 1e6, 1e-6, 1e3, 1e6))
    gap = plain.gap(Given(lambda t, x, mu: 0.1 * np.sin(x + t), 0.1))
    same = Given(lambda t, x, mu: 1e5 * np.sin((x - 1e3) * 1e3 + t), 1e5)
    assert gap > 0.1
    assert other.gap(same) == pytest.approx(gap, rel=1e-6)


def test_the_summary_counts_each_fault(tmp_path, capsys):
    sound = {"method": "solve", "seed": 0, "kinds": [], "gap": 0.1, "gain": 99.9, "left": 0.1, "tolerance": 0.1}
    sound |= {"converged": True, "steps": 8, "rounds": 3, "seconds": 1.0}
    rows = [sound] * 98 + [sound | {"gap": 2.0}, sound | {"gap": 0.6, "left": 0.5, "converged": False}]
    (file := tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    sweep.main(["--summary", str(file)])
    verdicts = [line.split(" (")[0] for line in capsys.readouterr().out.splitlines() if line.endswith(" may")]
    assert verdicts == ["met: 0", "met: 2", "NOT MET: 1", "met: 1"]
