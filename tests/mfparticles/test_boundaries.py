"""Walls, against the closed forms for Brownian motion."""

import numpy as np
import pytest
from scipy import integrate, stats

import mfparticles as mf
from mfparticles._compiler.graph.operations import OPERATIONS
from mfparticles._compiler.machine import noise
from tests.helpers import POLICY, z_score

PHI = stats.norm.cdf
EVERYONE = mf.Record(snapshots=True)


def brownian(boundary, drift=0.0, own=1.0, common=0.0, **more):
    parts = {
        "drift": lambda t, x, mu, a, p: p.drift,
        "volatility": lambda t, x, mu, a, p: p.own,
        "common_volatility": lambda t, x, mu, a, p: p.common,
        "parameters": {"drift": drift, "own": own, "common": common},
    }
    return mf.Model(boundary=boundary, **(parts | more))


def plane(boundary, loading=((1, 0), (0, 1))):
    return mf.Model(dimension=2, volatility=lambda t, x, mu, a, p: loading, boundary=boundary)


def hit(x, drift, t=1.0):
    """The chance that x + drift t + W has reached 0."""
    return PHI((-x - drift * t) / np.sqrt(t)) + np.exp(-2 * drift * x) * PHI((-x + drift * t) / np.sqrt(t))


def stayed(x, width):
    """The chance that x + W has kept within (0, width) until time 1."""
    k = np.arange(1, 99, 2) * np.pi / width
    return np.sum(4 / (k * width) * np.sin(k * x) * np.exp(-k * k / 2))


@pytest.mark.parametrize("side", [1, -1])
def test_reflected_motion_with_drift(side):
    def above(y):
        return PHI(0.3 - 0.8 - y) + np.exp(-1.6 * y) * PHI(-y - 0.3 + 0.8)

    wall = mf.Reflect(*[0.0, None][::side])
    model = brownian(wall, -0.8 * side, statistics={"square": lambda x, p: x * x})
    coarse, fine = (mf.ParticleSimulator(model, 20_000, n).run(None, 0.3 * side, 32) for n in (20, 40))
    mean, square = (integrate.quad(f, 0, 20)[0] for f in (above, lambda y: 2 * y * above(y)))
    assert z_score(side * (2 * fine.mean[:, -1] - coarse.mean[:, -1]), mean) < 4
    assert z_score(2 * fine.statistics["square"][:, -1] - coarse.statistics["square"][:, -1], square) < 4


def test_steps_longer_than_the_interval_are_folded_into_it():
    episodes = mf.ParticleSimulator(brownian(mf.Reflect(1, 1.3), own=3), 5000, 2).run(None, 1.1, record=EVERYONE)
    assert stats.kstest(episodes.snapshots[0, -1], stats.uniform(1, 0.3).cdf).pvalue > 1e-3
    assert episodes.snapshots.min() >= 1 and episodes.snapshots.max() <= 1.3


@pytest.mark.parametrize("steps", [1, 8])
@pytest.mark.parametrize("side", [1, -1])
def test_absorbed_motion_with_drift_is_exact_on_any_grid(steps, side):
    model = brownian(mf.Absorb(*[0.0, None][::side]), -0.3 * side)
    episodes = mf.ParticleSimulator(model, 200_000, steps).run(None, 1.0 * side, 32)
    assert z_score(episodes.absorbed[:, 1:], hit(1, -0.3, episodes.times[1:])) < 4


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.1, 1.0, 2.5])
def test_the_spare_digits_leave_no_bias_in_a_billion_crossings(start):
    episodes = mf.ParticleSimulator(brownian(mf.Absorb(0, None)), 10**6, 1).run(None, start, 1000)
    assert z_score(episodes.absorbed[:, -1], hit(start, 0)) < 4


def test_the_spare_digits_are_uniform_and_independent_of_their_draw():
    z = noise.draw("normal", 0, noise.Purpose.IDIOSYNCRATIC, 400_000)
    first, second = (np.exp(-OPERATIONS["spare"].meaning(z, pow(0x9E3779B9, k, 2**32)) / 2) for k in (1, 2))
    counts = np.histogramdd([PHI(z), first, second], 16, [(0, 1)] * 3)[0]
    assert stats.chisquare(counts.ravel()).pvalue > 1e-3


def test_absorption_has_order_one():
    """Geometric Brownian motion, whose volatility varies within a step. Its logarithm has the drift -1/2."""
    model = brownian(mf.Absorb(0.5, None), volatility=lambda t, x, mu, a, p: x)
    runs = [mf.ParticleSimulator(model, 100_000, n).run(None, 1.0, 16).absorbed[:, -1] for n in (16, 64)]
    errors = np.array(runs) - hit(np.log(2), -0.5)
    assert z_score(errors[0] - 4 * errors[1], 0) < 4
    assert z_score(errors[0] - 2 * errors[1], 0) > 8  # order one half


def test_two_absorbing_walls_on_a_coarse_grid():
    episodes = mf.ParticleSimulator(brownian(mf.Absorb(0, 2)), 200_000, 2).run(None, 0.7, 32)
    assert z_score(1 - episodes.absorbed[:, -1], stayed(0.7, 2)) < 4
    assert z_score(episodes.mean[:, -1], 0.7) < 4  # a stopped martingale: each particle rests on the right wall


def test_a_reflecting_and_an_absorbing_side():
    model = brownian([mf.Reflect(0, None), mf.Absorb(None, 1.5)])
    episodes = mf.ParticleSimulator(model, 100_000, 10).run(None, 0.5, 16)
    assert z_score(1 - episodes.absorbed[:, -1], stayed(2, 3)) < 4


@pytest.mark.parametrize("own", [0.6, 0.0])
def test_the_common_noise_crosses_between_steps_too(own):
    model = brownian(mf.Absorb(0, None), -0.3, own, np.sqrt(1 - own**2))
    shares = mf.ParticleSimulator(model, 32, 2).run(None, 1.0, 20_000).absorbed[:, -1]
    assert z_score(shares, hit(1, -0.3)) < 4
    assert (set(shares) == {0, 1}) == (own == 0)  # particles that move together cross together


def test_a_moving_barrier_is_a_drift():
    model = brownian(mf.Absorb(lambda t, mu, p: 0.3 * t, None))
    episodes = mf.ParticleSimulator(model, 200_000, 2).run(None, 1.0, 16)
    assert z_score(episodes.absorbed[:, -1], hit(1, -0.3)) < 4
    assert episodes.arrays["lower_wall"][0].tolist() == [0, 0.15, 0.3]


def test_a_wall_is_computed_at_the_very_times_of_the_grid():
    model = brownian(mf.Reflect(None, lambda t, mu, p: np.sqrt(p.horizon - t)), horizon=0.3)
    episodes = mf.ParticleSimulator(model, 500, 13).run(None, 0.5, record=EVERYONE)
    assert (episodes.snapshots[0].max(axis=1) <= np.sqrt(0.3 - episodes.times)).all()


def test_a_cascade_takes_one_round_a_step_and_leaves_its_victims_where_they_are():
    model = brownian(mf.Absorb(lambda t, mu, p: mu.absorbed, None), own=0.0)
    start = [0.0, 0.15, 0.35, 0.7, 2.0]
    episodes = mf.ParticleSimulator(model, 5, 4).run(None, start, record=EVERYONE)
    np.testing.assert_allclose(episodes.absorbed[0], [0.2, 0.4, 0.6, 0.6, 0.6])
    assert episodes.snapshots[0, -1].tolist() == start


@pytest.mark.parametrize("relaxed", [False, True])
def test_the_absorbed_stay_put_take_no_action_and_earn_only_the_terminal_reward(relaxed):
    """The drift has no value on the wall."""
    model = brownian(
        mf.Absorb(0, None),
        volatility=lambda t, x, mu, a, p: 1 + 0 * np.log(x),
        reward=lambda t, x, mu, a, p: 2 + mu.absorbed,
        terminal_reward=lambda x, mu, p: 1.0,
        action_statistics={"acting": lambda x, a, p: 1.0},
    )
    record = mf.Record(snapshots=True, actions=True, substeps=True)
    e = mf.ParticleSimulator(model, 200, 3, 4).run(POLICY, 0.5, relaxed=relaxed, record=record)
    x, alive, share = e.snapshots[0], e.arrays["alive"][0] == 1, e.absorbed[0, :-1]
    assert (alive == (x > 0)).all() and (x[~alive] == 0).all() and (np.diff(1 * alive, axis=0) <= 0).all()
    assert 0.3 < share[-1] < 0.9 and not e.actions[0][~alive[:-1]].any() and e.actions[0][alive[:-1]][200:].all()
    np.testing.assert_allclose(e.reward[0], (2 + share) * (1 - share))
    np.testing.assert_allclose(e.entropy[0], np.log(0.2 * np.pi * np.e) / 2 * (1 - share))
    np.testing.assert_allclose(e.action_statistics["acting"][0], 1 - share)
    assert e.terminal_reward == 1


def test_a_particle_holds_its_own_entropy_until_it_is_absorbed():
    policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: 0, variance=lambda t, x, mu, phi: x)
    simulator = mf.ParticleSimulator(brownian(mf.Absorb(0, None), -1, own=0.0), 2, 1, 2)
    entropies = np.log(2 * np.pi * np.e * np.array([0.25, 3])) / 2
    assert simulator.run(policy, [0.25, 3]).entropy[0, 0] == pytest.approx(entropies @ [0.5, 1] / 2)


def test_the_law_on_a_circle_becomes_uniform():
    model = brownian(mf.Periodic(-np.pi, np.pi), 2.0, horizon=30.0, statistics={"cos": lambda x, p: np.cos(x)})
    episodes = mf.ParticleSimulator(model, 2000, 30).run(None, mf.Normal(7, 1), 32, record=EVERYONE)
    times = episodes.times[:4]
    assert z_score(episodes.statistics["cos"][:, :4], np.exp(-(1 + times) / 2) * np.cos(7 + 2 * times)) < 4
    assert stats.kstest(episodes.snapshots[:, -1].ravel(), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-3
    assert -np.pi <= episodes.snapshots.min() and episodes.snapshots.max() < np.pi


def test_a_state_just_below_the_seam_stays_on_the_circle():
    law = mf.ParticleSimulator(brownian(mf.Periodic(0, 3)), 3, 1).reset([-1e-300, 3.0, 7.0])
    assert law.particles.tolist() == [0, 0, 1]


def test_each_coordinate_has_its_own_walls():
    episodes = mf.ParticleSimulator(plane(mf.Absorb([0, -np.inf], [None, 1.5])), 100_000, 2).run(None, [1, 1], 16)
    assert z_score(1 - episodes.absorbed[:, -1], (1 - hit(1, 0)) * (1 - hit(0.5, 0))) < 4
    mixed = plane([mf.Periodic(0, 1), mf.Reflect(lambda t, mu, p: 0.0, None)])
    episodes = mf.ParticleSimulator(mixed, 50_000, 2).run(None, [0.2, 0], 16)
    assert z_score(episodes.mean[:, -1], [0.5, np.sqrt(2 / np.pi)]) < 4


def test_a_coordinates_variance_is_that_of_its_whole_row():
    model = plane(mf.Absorb([None, 0], None), loading=[[3, 0], [0.6, 0.8]])
    assert z_score(mf.ParticleSimulator(model, 100_000, 1).run(None, [0, 1], 16).absorbed[:, -1], hit(1, 0)) < 4


def test_relaxed_crossings_take_the_relaxed_volatility():
    """The spread of a controlled common volatility is own noise."""
    model = brownian(mf.Absorb(0, None), own=0.6, common_volatility=lambda t, x, mu, a, p: a)
    policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: 0, variance=lambda t, x, mu, phi: 0.64)
    episodes = mf.ParticleSimulator(model, 100_000, 1).run(policy, 1.0, 16, relaxed=True)
    assert z_score(episodes.absorbed[:, -1], hit(1, 0)) < 4


@pytest.mark.parametrize("wall", [mf.Reflect(0, 1), mf.Absorb(0, None)], ids=repr)
def test_shocks_have_mean_zero_at_a_wall(wall):
    model = brownian(wall, -1.0, 0.8, 0.6)
    e = mf.ParticleSimulator(model, 16, 4).run(None, 0.2, 20_000, record=mf.Record(shocks=True))
    for shocks in (e.arrays["shock_mean"], e.arrays["shock_variance"], e.arrays["shock_mean"] * e.mean[:, :-1]):
        assert z_score(shocks, 0) < 4
    assert not e.arrays["shock_mean"][e.absorbed[:, :-1] == 1].any()


def test_a_far_tail_of_the_start_is_brought_inside():
    law = mf.ParticleSimulator(brownian(mf.Absorb(0, None)), 10**6, 1).reset(mf.Normal(4, 1))
    assert law.particles.min() == 0 and abs(10**6 * law.absorbed - 31.7) < 4 * np.sqrt(31.7)


def test_a_step_that_blows_up_is_not_hidden_by_a_wall():
    for wall in (mf.Reflect(0, 1), mf.Absorb(0, 1), mf.Periodic(0, 1)):
        with pytest.raises(mf.SimulationError, match="NaN or infinite"):
            mf.ParticleSimulator(mf.Model(drift=lambda t, x, mu, a, p: -1 / t, boundary=wall), 2, 1).run(None, 0.5)


def run(boundary, initial=0.5, **more):
    return mf.ParticleSimulator(mf.Model(boundary=boundary, **more), 3, 4).run(None, initial)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: run(mf.Reflect(0, 1), 1.5), "start is outside the boundary: it reaches 1.5, .* upper boundary at 1"),
        (lambda: run(mf.Absorb(0, None), [1, -0.25, 2]), "reaches -0.25, .* lower boundary at 0"),
        (lambda: run(mf.Absorb(0, None), mf.Normal(3, 1)), "start is outside .*truncnorm"),
        (lambda: run(mf.Reflect(0, 1), mf.Uniform(0, 1.01)), "start is outside"),
        (lambda: run(mf.Reflect(0, 9), stats.expon()), "start is outside"),
        (lambda: run(mf.Reflect(0, 1), mf.Empirical([0.5, 2], [1, 1e-9])), "start is outside"),
        (lambda: run(mf.Reflect(lambda t, mu, p: mu.mean - 0.4, None), mf.Uniform(0, 1)), "lower boundary at 0.1"),
        (lambda: run(mf.Reflect(lambda t, mu, p: mu.quantile(0.5), None), [1, 2, 3]), "lower boundary at 2"),
        (lambda: run(mf.Reflect(None, [1, 1]), [0, 2], dimension=2), "upper boundary of coordinate 1"),
        (lambda: mf.Reflect(1, 0), "Reflect's bounds are crossed"),
        (lambda: mf.Absorb([0, 1], 1), "Absorb's bounds are crossed"),
        (lambda: run(mf.Periodic(lambda t, mu, p: 2.0, 1)), "crossed at t = 0: low = 2, high = 1"),
        (lambda: run(mf.Reflect(lambda t, mu, p: 2 * t, 1)), "t = 0.5: the boundary's bounds are crossed"),
        (lambda: run(mf.Absorb(lambda t, mu, p: np.log(0.4 - t), None)), "t = 0.5: .* not finite"),
        (lambda: mf.Periodic(0, None), "Periodic has no open side"),
        (lambda: mf.Reflect(np.nan, 1), "Reflect's low must be a number"),
        (lambda: mf.Reflect([0, 0], [1, 1, 1]), r"low has shape \(2,\), and its high \(3,\)"),
        (lambda: mf.Model(boundary=mf.Reflect([0, 0], 1)), r"low has shape \(2,\), but must be one number"),
        (lambda: run(mf.Absorb(lambda t, mu, p: [0, 0], None)), r"Absorb's low returns shape \(2,\)"),
        (lambda: mf.Model(boundary=(0, 1)), "boundary must be a Reflect"),
        (lambda: mf.Model(dimension=3, boundary=[mf.Reflect(0, 1)]), "lists 1 entries"),
        (lambda: run([mf.Reflect(0, 1), mf.Absorb(0, None)]), "two lower sides"),
        (lambda: run(mf.Reflect(lambda t, mu, p: mu.rank, None)), "cannot read mu.rank: it differs between"),
        (lambda: run(mf.Absorb(0, None), step=lambda t, x, mu, a, p, s: x + s.dW), "give `volatility`"),
        (lambda: mf.MomentSimulator(mf.Model(moments={"a": print}, boundary=mf.Reflect(0, 1)), 1, 1), "a boundary"),
    ],
)
def test_errors_name_their_cause(action, message):
    with pytest.raises(mf.Error, match=message):
        action()
