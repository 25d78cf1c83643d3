"""The critic on particles, against closed forms. In each model dX = a dt + dW / 2, and the action costs a^2 / 2."""

import numpy as np
import pytest
from scipy.stats import norm

import mfparticles as mf
from learners import ParticleCritic, PolynomialCritic, Settings, internal, learn
from learners._algorithms.sampling import request
from learners._critics.particles.fit import Fitted
from learners._critics.particles.gibbs import AdvantageSample
from learners._critics.particles.populations import Populations
from learners._data.sources import observe
from mfparticles.internal import limits
from mfparticles.internal.policies import responses
from tests.helpers import EXAMPLES, z_score
from tests.test_benchmarks import example

STEPS, START = 8, mf.Normal(1.0, 0.25)
USUAL_STEPS = 40  # of the command `learn`
IDLE = mf.GaussianPolicy(mean=lambda t, x, mu, phi: phi[0] + phi[1] * x, variance=lambda *_: 0.0, parameters=[0, 0])


def model_with(gain=lambda x, mu: 0, **more):
    return mf.Model(
        drift=lambda t, x, mu, a, p: a,
        volatility=lambda t, x, mu, a, p: 0.5,
        reward=lambda t, x, mu, a, p: gain(x, mu) - a**2 / 2,
        **more,
    )


def survival_slope(t, x, m):
    """Of the chance to outlive the horizon above 0, in an action held over one interval. By Girsanov's theorem it is
    the mean of that chance at the interval's end, times the displacement, over the variance."""
    y, spread = np.linspace(0, 4, 401), 0.5 / np.sqrt(STEPS)
    killed = norm.pdf(y, y[:, None], spread) - norm.pdf(y, -y[:, None], spread)
    later = 2 * norm.cdf(y / (0.5 * np.sqrt(1 - t[:, 0] - 1 / STEPS) + 1e-9)) - 1
    slopes = later @ (killed * (y - y[:, None])).T * y[1] / spread**2
    return np.array([np.interp(each, y[:300], slope[:300], right=0) for each, slope in zip(x, slopes, strict=True)])


# Each with the slope of dq0/dh at a = 0. What one particle's own reward would give instead is in the comment.
SLOPES = {
    "the mean": (model_with(terminal_reward=lambda x, mu, p: -(mu.mean**2)), lambda t, x, m: -2 * m),  # 0
    "a pair": (  # half of it
        model_with(lambda x, mu: -mu.apart, interactions={"apart": lambda x, y, p: (x - y) ** 2 / 2}),
        lambda t, x, m: -2 * (1 - t - 1 / USUAL_STEPS) * (x - m),
    ),
    "a statistic": (  # 0
        model_with(terminal_reward=lambda x, mu, p: mu.wave, statistics={"wave": lambda x, p: np.sin(2 * x)}),
        lambda t, x, m: 2 * np.cos(2 * x) * np.exp(-(1 - t) / 2),
    ),
    "the control's law": (model_with(lambda x, mu: x * mu.mean_action), lambda t, x, m: m),  # 0
    "common noise": (  # 0
        model_with(terminal_reward=lambda x, mu, p: np.sin(mu.mean), common_volatility=lambda *_: 0.6),
        lambda t, x, m: np.cos(m) * np.exp(-(0.36 + 0.25 / 64) * (1 - t) / 2),
    ),
    "absorption": (
        model_with(terminal_reward=lambda x, mu, p: -mu.absorbed, boundary=mf.Absorb(0.0, None)),  # 0
        survival_slope,
    ),
}


def explored(model, seed, *, mirrored=True, initial=START, paths=96, steps=STEPS):
    settings = Settings(test_policies=paths, mirrored=mirrored)
    source = internal.Live(mf.ParticleSimulator(model, 64, steps))
    algorithm, task = internal.Plan.of(source, IDLE, initial, None, "actor-critic", settings, seed)
    state = algorithm.init(task).exploring(widths=np.array([0.3]))
    return source.fetch(range(paths), lambda: request(task, state, range(paths), 0))


@pytest.mark.parametrize(("case", "mirrored"), [*((case, True) for case in SLOPES), ("common noise", False)])
def test_the_slope_includes_what_a_particle_does_to_the_others(case, mirrored):
    """The fit's regression on the exact slope is 1. Its ridges and the exploration may cost it 5%.

    Each interval draws on the later ones, which makes the slope lag by about one. The pair's slope falls to 0 at the
    horizon, so there the lag costs 16% on eight intervals. That case therefore runs on the usual grid.
    """
    sizes = {"steps": USUAL_STEPS, "paths": 32} if case == "a pair" else {}
    (model, exact), shares, curvatures = SLOPES[case], [], []
    for seed in range(5):
        initial = mf.Uniform(0.2, 1.5) if model.boundary else START
        episodes = explored(model, seed, mirrored=mirrored, initial=initial, **sizes)
        with limits.limited(1):
            fitted = Fitted(Populations(episodes), (inputs := responses.PolicyInputs(episodes)).response(IDLE))
        sample = AdvantageSample.of(fitted, fitted.found)
        x, m = (sample.visited.inputs[inputs.read(source, 0)] for source in ("x", "mu.mean"))
        wanted = np.broadcast_to(exact(sample.visited.times[:, None, None], x, m), x.shape).ravel()
        shares.append(sample.mean(sample.advantage.slope[0] * wanted) / sample.mean(wanted**2))
        curvatures.append(sample.mean(sample.advantage.curvature[0, 0]))
    share = mf.Estimate.of(np.array(shares))
    assert abs(share.estimate - 1) < 0.05 + 4 * share.standard_error < 0.25
    if case in ("the mean", "the control's law"):  # the value is linear in each particle's state
        assert z_score(np.array(curvatures), -1) < 6


def test_the_gibbs_step_sets_the_variance_too():
    """With the terminal reward X the best policy is Normal(1, temperature). The grid leaves that exact."""
    model = model_with(terminal_reward=lambda x, mu, p: x, temperature=0.2)
    settings = Settings(episodes=5, test_policies=32)
    policy = learn(mf.ParticleSimulator(model, 64, 4), mf.FreePolicy(model, START), START, settings=settings).policy
    x = np.array([1.0, 1.5, 2.0])
    np.testing.assert_allclose([policy(0.5, x), policy.deviation(0.5, x) ** 2], [[1] * 3, [0.2] * 3], rtol=0.03)


def test_a_vector_and_a_bound():
    """The best actions are 1 and -2, and the second may not go below -1."""
    model = mf.Model(
        dimension=2,
        action_dimension=2,
        drift=lambda t, x, mu, a, p: a,
        volatility=lambda t, x, mu, a, p: 0.3 * np.eye(2),
        reward=lambda t, x, mu, a, p: -a @ a / 2,
        terminal_reward=lambda x, mu, p: x[0] - 2 * x[1],
    )
    initial, settings = mf.Normal([0, 0], 0.1 * np.eye(2)), Settings(episodes=4, test_policies=32)
    start = mf.FreePolicy(model, initial, low=[-np.inf, -1], size=4)
    policy = learn(mf.ParticleSimulator(model, 32, 3), start, initial, settings=settings).policy
    np.testing.assert_allclose(policy(1 / 3, [0.3, -0.3]), [1, -1], atol=0.05)


def test_it_learns_from_episodes_alone_with_no_simulator():
    """Under the terminal reward -x^2 / 2 the best action is -x / (2 - t), also when it is held."""
    model = model_with(terminal_reward=lambda x, mu, p: -(x**2) / 2)
    simulator, start = mf.ParticleSimulator(model, 32, 4), mf.FreePolicy(model, START)
    planned = internal.Plan.of(internal.Live(simulator), start, START, None, "actor-critic", Settings(), 0)
    result = learn(planned.explorer()(range(128)).run(simulator, range(128)), start, settings=Settings(episodes=6))
    assert result.improved is None
    np.testing.assert_allclose(result.policy([0, 0.5, 0.5], [1, 0.5, 1.5]), [-1 / 2, -1 / 3, -1], atol=0.03)


def test_what_is_left_is_the_regret_where_one_step_would_remove_it():
    """The family cannot leave a = 0. The best action is 1, for a gain of 1/2, and its variance costs another 1/8."""
    stuck = mf.GaussianPolicy(mean=lambda t, x, mu, phi: 0 * phi[0], variance=lambda *_: 0.25, parameters=[0])
    simulator = mf.ParticleSimulator(model_with(terminal_reward=lambda x, mu, p: x), 32, 4)
    result = learn(simulator, stuck, START, settings=Settings(episodes=1, test_policies=64))
    for left in (result.left, result.left_beyond):
        assert left.estimate == pytest.approx(0.625, abs=0.01 + 4 * left.standard_error)


@pytest.mark.parametrize("name", sorted(file.stem for file in EXAMPLES.glob("*.py")))
@pytest.mark.ci
def test_a_default_run_has_room_under_100_megabytes(name):
    from studies._learning.choices import usual_grid
    from studies._subjects import subject_of

    own, steps = example(name), usual_grid(subject_of(EXAMPLES / f"{name}.py"), {}, "particle")[0]
    source = internal.Live(simulator := mf.ParticleSimulator(own["model"], 1000, steps))
    algorithm, task = internal.Plan.of(
        source, own.get("policy", IDLE), own["initial"], None, "actor-critic", Settings(), 0
    )
    asked = request(task, algorithm.init(task), range(2), 0)
    if name == "log_utility":  # it needs substeps
        simulator = mf.ParticleSimulator(own["model"], 1000, steps, 8)
    episodes = asked.run(simulator, range(2))
    two, one = (sum(v.nbytes for v in each.arrays.values()) for each in (episodes, episodes[:1]))
    assert (two - one) * task.budget.tests * task.budget.episodes < 93e6


@pytest.mark.parametrize(("boundary", "period"), [(mf.Absorb, np.inf), (mf.Reflect, np.inf), (mf.Periodic, 0.25)])
def test_the_critic_is_told_which_coordinates_are_periodic(boundary, period):
    """In so short an interval, some particles cross nearly all of it in one step. Old files do not say which it is."""
    episodes = explored(model_with(boundary=boundary(0.0, 0.25)), 0, initial=mf.Uniform(0.0, 0.25), paths=8)
    assert Populations(observe(internal.Recorded(episodes), range(8), None)[:]).periods == [period]
    del episodes.settings["periodic"]
    assert Populations(episodes).periods == [np.inf if boundary is mf.Absorb else 0.25]


def test_an_explored_path_can_be_made_again():
    episodes = explored(model := SLOPES["the mean"][0], 0, paths=3)
    np.testing.assert_allclose(mf.regenerate(episodes, model, IDLE, path=2).snapshots[0], episodes.snapshots[2], 1e-6)


SIMULATOR = mf.ParticleSimulator(SLOPES["the mean"][0], 32, 2)
REFUSALS = {
    "transitions=True": lambda: learn(SIMULATOR.run(IDLE, START, 8), IDLE, critic=ParticleCritic()),
    "whole populations": lambda: learn(
        SIMULATOR.run(IDLE, START, 8, record=mf.Record(snapshots=4, transitions=True)), IDLE
    ),
    "leave out the box": lambda: learn(
        SIMULATOR, IDLE, START, critic=ParticleCritic(), settings=Settings(box=([0, 0], [1, 1]))
    ),
    "only the critic on particles": lambda: learn(
        SIMULATOR, mf.FreePolicy(SIMULATOR.model, START), START, critic=PolynomialCritic()
    ),
    "hold no test policies": lambda: learn(explored(SIMULATOR.model, 0, paths=4), IDLE, critic=PolynomialCritic()),
    "particles must be": lambda: ParticleCritic(particles=1),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_refusal(message):
    with pytest.raises(mf.InputError, match=message):
        REFUSALS[message]()
