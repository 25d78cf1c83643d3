"""The adjoint against central differences of the same run, against its interpreter, and against Riccati equations."""

import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import mfparticles as mf
from mfparticles import models
from mfparticles._compiler.kernel import launch
from mfparticles._simulation.dynamics.schemes import SCHEMES
from tests.helpers import POLICY, START, banks, slow_but
from tests.mfparticles import helpers

NUDGE = 1e-5  # its truncation and its rounding are then both near 1e-10
formula, array_of = (functools.partial(maker, smooth=True) for maker in (helpers.formula, helpers.array_of))


def random_run(seed):
    """From a model to its simulator, the model, and the arguments of a run."""
    random = np.random.default_rng(seed)

    def pick(*options):
        return options[random.integers(len(options))]

    d, actions, neighbours = pick(None, None, 2), pick(None, None, 2), pick(False, True)
    state, action = ((n,) if n else () for n in (d, actions))

    def seen(t, x, mu):
        return [t, *np.ravel(x), *np.ravel(mu.mean), *np.ravel(mu.covariance), mu.wave, *([mu.pull] * neighbours)]

    def acted(t, x, mu, a, p):
        return [*seen(t, x, mu), *np.ravel(a), *np.ravel(a), *np.ravel(mu.mean_action), mu.effort, p.c, *p.v]

    def own_step(t, x, mu, a, p, s):
        moved = x + s.drift * s.dt + np.dot(s.volatility, s.dW) + np.dot(s.common_volatility, s.dB)
        return moved - p.c / 10 * np.sin(s.average(moved * np.cos(moved - s.average(moved))))

    drift, reward = array_of(random, acted, state), formula(random, acted)
    model = mf.Model(
        drift=lambda t, x, mu, a, p: drift(t, x, mu, a, p) + np.sum(a) * p.v[0],
        volatility=array_of(random, acted, state and (d, pick(1, 2)), 1),
        common_volatility=array_of(random, acted, state and (d, pick(1, 2)), 1),
        reward=lambda t, x, mu, a, p: reward(t, x, mu, a, p) + np.sum(np.sin(x + p.c)),
        terminal_reward=formula(random, lambda x, mu, p: [*seen(0.5, x, mu), p.c]),
        statistics={"wave": formula(random, lambda x, p: [*np.ravel(x), p.c])},
        interactions={"pull": formula(random, lambda x, y, p: [*np.ravel(x), *np.ravel(y), p.c])},
        action_statistics={"effort": formula(random, lambda x, a, p: [*np.ravel(x), *np.ravel(a), p.c], 1)},
        boundary=pick(None, None, mf.Reflect(-1.5, pick(1.5, lambda t, mu, p: 1.6 + (mu.wave + np.sin(p.c)) / 50))),
        parameters={"c": random.normal(), "v": random.normal(size=2)},
        step=own_step,
        dimension=d,
        action_dimension=actions,
        horizon=pick(1.0, 0.7),
        discount=pick(0.0, 0.4),
        temperature=pick(0.0, 0.1),
    )
    shape = array_of(random, lambda t, x, mu, phi: [*seen(t, x, mu), phi[1]], action, 1)
    spread = np.eye(2) + 0.3 if actions else 1.0

    def centre(t, x, mu, phi):
        return phi[2] * shape(t, x, mu, phi) + phi[1] * np.tanh(np.sum(x))

    phi = [0.3, *random.normal(size=2)]
    policy = pick(
        mf.GaussianPolicy(mean=centre, variance=lambda t, x, mu, phi: phi[0] * spread, parameters=phi),
        mf.GaussianPolicy(
            mean=centre,
            variance=lambda t, x, mu, phi: phi[0] * (np.eye(2) if actions else 1),
            low=-0.2,
            high=pick(None, 2.0),
            parameters=phi,
        ),
        mf.ExponentialPolicy(mean=lambda t, x, mu, phi: phi[0] + centre(t, x, mu, phi) ** 2, parameters=phi),
    )
    particles = pick(2, 7, 33, 40 if neighbours or model.boundary else 1100)  # few, or one would cross a wall's kink
    sizes = {"particles": particles, "steps": 3, "substeps": pick(1, 2, 3), "scheme": pick(*SCHEMES)}
    how = {"initial": mf.Uniform(-np.ones(state), 1), "paths": 2, "seed": seed, "first_path": pick(0, 5)}
    how["relaxed"] = not actions and pick(False, False, True)
    return functools.partial(mf.ParticleSimulator, **sizes), model, {"policy": policy, **how}


def differences(f, at):
    at = np.asarray(at, float)
    nudges = NUDGE * np.eye(at.size).reshape(at.size, *at.shape)
    return np.reshape([(f(at + nudge) - f(at - nudge)) / (2 * NUDGE) for nudge in nudges], at.shape)


def assert_matches_differences(simulator_of, model, how):
    def value(model, **changes):
        return simulator_of(model).run(**how | changes).value().estimate

    found, policy = simulator_of(model).gradient(**how), how["policy"]
    assert found.value.estimate == pytest.approx(value(model), rel=1e-13, abs=1e-14)
    expected = differences(lambda phi: value(model, policy=policy.with_parameters(phi)), policy.parameters)
    assert np.abs(expected).max() > 1e-4
    np.testing.assert_allclose(found.policy, expected, rtol=1e-6, atol=1e-9)
    for name, at in model.parameters.items():
        expected = differences(lambda new, name=name: value(model.with_parameters(**{name: new})), at)
        np.testing.assert_allclose(found.parameters[name], expected, rtol=1e-6, atol=1e-9, err_msg=name, strict=True)


@pytest.mark.parametrize("seed", slow_but(range(100), 0, 1))
def test_random_smooth_models(seed):
    try:
        assert_matches_differences(*random_run(seed))
    except mf.ModelError as error:
        if "compiling this would take" not in str(error):
            raise
        pytest.skip("this model is beyond the stated limit on the time to compile")


def flat(found):
    parts = (found.policy, found.policy_standard_error, *found.parameters.values())
    return np.concatenate([np.ravel(part) for part in (*parts, *found.parameter_standard_errors.values())])


def test_the_compiled_adjoint_is_its_interpreters():
    simulator_of, model, how = random_run(1)
    compute = functools.partial(simulator_of(model).gradient, **how)
    np.testing.assert_allclose(flat(compute()), flat(helpers.interpreted(compute)), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", ["mean-variance", "log-utility"])
def test_the_moment_simulator(name):
    problem = models.get(name)
    how = {"policy": problem.policy, "initial": problem.initial, "paths": 3}
    assert_matches_differences(functools.partial(mf.MomentSimulator, steps=5), problem.model, how)


def test_a_circle():
    model = mf.Model(
        drift=lambda t, x, mu, a, p: a + p.k * mu.sine * np.cos(x),
        volatility=lambda t, x, mu, a, p: 2.0,
        reward=lambda t, x, mu, a, p: np.cos(x) - a**2,
        statistics={"sine": lambda x, p: np.sin(x)},
        boundary=mf.Periodic(0, 2 * np.pi),
        parameters={"k": 0.5},
    )
    policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: phi[0] * np.sin(x), variance=lambda *_: 0.1, parameters=[1])
    how = {"policy": policy, "initial": mf.Uniform(0, 6), "paths": 2}
    assert_matches_differences(functools.partial(mf.ParticleSimulator, particles=50, steps=5), model, how)


def test_a_truncated_policy_whose_mean_is_at_its_bound():
    policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: phi[0], variance=lambda *_: 0.3, low=0.0, parameters=[0.0])
    how = {"policy": policy, "initial": START, "paths": 2}
    assert_matches_differences(functools.partial(mf.ParticleSimulator, particles=9, steps=2), banks(), how)


def test_the_riccati_derivatives():
    """Richardson's rule removes the grid's error. The particles' is 1 / N, far below the standard errors."""
    problem, paths = models.get("linear-quadratic"), 1024
    phi = problem.truth.policy_parameters + [0.3, -0.2, 0.2, 0.3, -0.4]
    how = {"policy": problem.policy.with_parameters(phi), "initial": problem.initial, "paths": paths}
    coarse, fine = (mf.ParticleSimulator(problem.model, 1024, n).gradient(**how, common_steps=64) for n in (32, 64))
    found, error = 2 * fine.policy - coarse.policy, fine.policy_standard_error
    assert np.abs((found - differences(problem.truth.value, phi)) / error).max() < 4
    without_common_noise = models.get("linear-quadratic", F_o=[[0], [0]]).truth.value
    assert np.abs((found - differences(without_common_noise, phi)) / error).max() > 10


def test_the_standard_errors_are_those_of_the_paths():
    simulator = mf.ParticleSimulator(banks(), 20, 4)
    whole, each = (
        simulator.gradient(POLICY, START, 6),
        [simulator.gradient(POLICY, START, 1, first_path=i) for i in range(6)],
    )
    by_path = np.array([[*one.policy, one.parameters["kappa"]] for one in each])
    np.testing.assert_allclose([*whole.policy, whole.parameters["kappa"]], by_path.mean(axis=0))
    errors = [*whole.policy_standard_error, whole.parameter_standard_errors["kappa"]]
    np.testing.assert_allclose(errors, by_path.std(axis=0, ddof=1) / np.sqrt(6))
    assert np.isnan(each[0].policy_standard_error).all()


def a_free_policy(model):
    policy = mf.FreePolicy(model, START)
    return policy.with_parameters(np.random.default_rng(0).normal(0, 0.1, len(policy.parameters)))


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize(("particles", "paths"), [(1100, 7), (17_000, 1)], ids=["by paths", "as a team"])
def test_threads_workers_and_checkpoints_change_no_bit(monkeypatch, particles, paths, free):
    monkeypatch.setattr(launch, "_WORTH_THREADS", 0)
    monkeypatch.setattr(launch, "available_threads", lambda: 2)
    policy = a_free_policy(banks()) if free else POLICY

    def gradient(threads, **how):
        simulator = mf.ParticleSimulator(banks(), particles, 7, 2, threads=threads)
        return flat(simulator.gradient(policy, START, paths, **how))

    alone = gradient(1)
    np.testing.assert_array_equal(gradient(2), alone)
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(gradient(1, executor=pool), alone)
    monkeypatch.setattr(launch, "_WHOLE_TAPE", 0)
    np.testing.assert_array_equal(gradient(2), alone)


def test_the_tape_grows_with_the_root_of_the_steps(monkeypatch):
    monkeypatch.setattr(launch, "_WHOLE_TAPE", 0)
    places, drive = [], launch._tape
    monkeypatch.setattr(launch, "_tape", lambda *arguments: places.append(drive(*arguments)[1]) or drive(*arguments))
    for steps in (100, 10_000):
        places.clear()
        mf.ParticleSimulator(banks(), 4, steps).gradient(POLICY, START, 1)
        assert np.sqrt(steps) < max(places) <= 2 * np.sqrt(steps) + 2


@pytest.mark.ci
def test_a_worker_needs_only_the_job():
    """It comes as a pickle, to a process that has compiled nothing."""
    simulator, policy = mf.ParticleSimulator(banks(), 50, 4), a_free_policy(banks())
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        there = simulator.gradient(policy, START, 4, executor=pool)
    np.testing.assert_array_equal(flat(there), flat(simulator.gradient(policy, START, 4)))
