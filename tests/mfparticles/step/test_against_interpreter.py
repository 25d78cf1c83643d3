"""Compiled steps against the NumPy interpreter, on random models, policies, schemes and records."""

import dataclasses

import numpy as np
import pytest

import mfparticles as mf
from mfparticles import models
from mfparticles._compiler.graph.operations import OPERATIONS
from mfparticles._compiler.kernel import launch
from mfparticles._compiler.machine import jit
from mfparticles._modelling.laws import start_from
from mfparticles._simulation import job as _job
from mfparticles._simulation.dynamics.build import build_step
from mfparticles._simulation.dynamics.schemes import SCHEMES
from mfparticles._simulation.dynamics.system import trace_system
from mfparticles._support.recent import Recent
from tests.helpers import POLICY, START, banks, slow_but
from tests.mfparticles.helpers import array_of, formula, interpreted


def random_run(seed):
    """A simulator, and the arguments of its run."""
    random = np.random.default_rng(seed)

    def pick(*options):
        return options[random.integers(len(options))]

    d, actions, neighbours = pick(None, None, 2), pick(None, None, 2), pick(False, True)
    state, action = ((n,) if n else () for n in (d, actions))

    wall = pick(None, None, None, mf.Reflect, mf.Absorb, mf.Periodic)

    def seen(t, x, mu, *rest):
        own = [*np.ravel(mu.pull), mu.mean[0] if d else mu.rank] if neighbours else []
        ordered = [mu.quantile(0.3)] if neighbours and not d else []
        return [t, *np.ravel(x), *np.ravel(mu.mean), *np.ravel(mu.covariance), mu.wave, mu.absorbed, *own, *ordered]

    def acted(t, x, mu, a, p):
        return [*seen(t, x, mu), *np.ravel(a), *np.ravel(a), *np.ravel(mu.mean_action), mu.effort, p.c]

    def own_step(t, x, mu, a, p, s):
        moved = x + s.drift * s.dt + np.dot(s.volatility, s.dW) + np.dot(s.common_volatility, s.dB)
        return moved - 0.1 * np.sin(s.average(moved * np.cos(moved - s.average(moved))))

    model = mf.Model(
        drift=array_of(random, acted, state),
        volatility=array_of(random, acted, state and (d, pick(1, 2)), 1),
        common_volatility=array_of(random, acted, state and (d, pick(1, 2)), 1),
        reward=formula(random, acted),
        terminal_reward=formula(random, lambda x, mu, p: seen(0.5, x, mu)),
        statistics={"wave": formula(random, lambda x, p: [*np.ravel(x), p.c])},
        interactions={"pull": array_of(random, lambda x, y, p: [*np.ravel(x), *np.ravel(y)], pick((), (2,)))},
        action_statistics={"effort": formula(random, lambda x, a, p: [*np.ravel(x), *np.ravel(a)], 1)},
        boundary=wall and wall(-1.0, pick(1.0, lambda t, mu, p: 1.1 - t / 20 - mu.absorbed / 10 + mu.wave / 50)),
        parameters={"c": random.normal()},
        step=own_step,
        dimension=d,
        action_dimension=actions,
        horizon=pick(1.0, 0.7),
        discount=pick(0.0, 0.4),
        temperature=0.1,
    )
    centre, spread = array_of(random, seen, action, 1), np.eye(2) + 0.3 if actions else 1.0
    policy = pick(
        mf.GaussianPolicy(mean=centre, variance=lambda t, x, mu, phi: phi[0] * spread, parameters=[0.3]),
        mf.GaussianPolicy(
            mean=centre,
            variance=lambda t, x, mu, phi: phi[0] * (spread * np.eye(2) if actions else 1),
            low=-0.2,
            parameters=[0.3],
        ),
        mf.ExponentialPolicy(mean=lambda t, x, mu, phi: phi[0] + centre(t, x, mu, phi) ** 2, parameters=[0.3]),
    )
    particles, substeps, mirrored = pick(1, 7, 33, 100 if neighbours else 1100), pick(1, 2, 3), pick(False, True)
    kept = pick({}, {"snapshots": True}, {"snapshots": 5, "actions": True}, {"quantiles": 3})
    record = mf.Record(
        substeps=pick(False, not mirrored),
        features=pick({}, {"f": array_of(random, acted, pick((), (2,)), 1)}),
        observables=pick({}, {"o": formula(random, seen)}),
        payoff=pick(False, True),
        shocks=pick(False, True),
        **kept,
    )
    normal = mf.Normal(np.zeros(state), np.eye(d) if d else 1)
    return mf.ParticleSimulator(model, particles, 3, substeps, scheme=pick(*SCHEMES)), {
        "policy": policy,
        "initial": pick(mf.Uniform(-np.ones(state), 1) if wall else normal, random.uniform(-1, 1, (particles, *state))),
        "paths": 2,
        "seed": seed,
        "policy_parameters": [[0.3], [0.5]],
        "relaxed": not actions and pick(False, False, True),  # two actions would take hundreds of quadrature nodes
        "mirrored": mirrored,
        "record": record,
        "first_path": pick(0, 5),
        "common_steps": 3 * substeps * pick(1, 50),
        "population": pick(0, 2),
    }


def assert_agree(simulator, arguments):
    compiled, expected = simulator.run(**arguments), interpreted(lambda: simulator.run(**arguments))
    assert compiled.arrays.keys() == expected.arrays.keys()
    for name, values in compiled.arrays.items():
        np.testing.assert_allclose(values, expected.arrays[name], rtol=1e-9, atol=1e-11, err_msg=name, strict=True)


@pytest.mark.parametrize("seed", slow_but(range(500), *range(8)))
def test_random_runs(seed):
    assert_agree(*random_run(seed))


@pytest.mark.parametrize("name", ["mean-variance", "log-utility"])
@pytest.mark.parametrize("how", [{}, {"relaxed": True}, {"mirrored": True}])
def test_the_moment_simulator(name, how):
    problem, record = models.get(name), mf.Record(shocks=True, observables={"o": lambda t, x, mu, p: x * x})
    simulator = mf.MomentSimulator(problem.model, steps=10, substeps=2)
    assert_agree(simulator, {"policy": problem.best_policy, "initial": problem.initial, "record": record, **how})


def test_a_team_of_threads(monkeypatch):
    monkeypatch.setattr(launch, "_WORTH_THREADS", 0)
    monkeypatch.setattr(launch, "available_threads", lambda: 2)
    model = banks(drift=lambda t, x, mu, a, p: mu.pull + mu.rank, interactions={"pull": lambda x, y, p: np.tanh(y - x)})
    assert_agree(
        mf.ParticleSimulator(model, 2100, 2, threads=2, interaction_error=0),
        {"policy": POLICY, "initial": START, "mirrored": True},
    )


def test_both_stop_at_the_same_fault():
    def kernel(x, y, p):
        assert y < 2.5, "too far"
        return y - x

    simulator = mf.ParticleSimulator(banks(drift=lambda t, x, mu, a, p: mu.k + 1, interactions={"k": kernel}), 20, 10)

    def message():
        with pytest.raises(mf.SimulationError, match="too far") as caught:
            simulator.run(POLICY, START, 8, mirrored=True)
        return str(caught.value)

    assert message() == interpreted(message)


def test_a_wrong_lowering_is_caught(monkeypatch):
    """The check of each function against Python sees populations of one, for which this average is right."""
    monkeypatch.setattr(_job, "_compiled", Recent(4))
    largest = OPERATIONS["pair_average"]._replace(lower=lambda e, total, term, *_: e.intrinsic("maxnum", total, term))
    monkeypatch.setitem(OPERATIONS, "pair_average", largest)
    model = banks(drift=lambda t, x, mu, a, p: mu.pull, interactions={"pull": lambda x, y, p: abs(y - x)})
    with pytest.raises(AssertionError):
        assert_agree(mf.ParticleSimulator(model, 9, 2), {"policy": POLICY, "initial": START})


def test_building_a_step_compiles_nothing(monkeypatch):
    monkeypatch.setattr(jit, "addresses", pytest.fail)
    model = banks(drift=lambda t, x, mu, a, p: mu.pull + mu.rank, interactions={"pull": lambda x, y, p: np.tanh(y - x)})
    record, simulator = mf.Record(shocks=True), mf.ParticleSimulator(model, 10, 2, 2)
    system = trace_system(model, POLICY, record, "euler", moments=False)[0]
    step = build_step(
        system, simulator._setup.recipe(record, start_from(START, (), 1, 10), relaxed=True, mirrored=True)
    )
    assert not step.is_open
    assert {"average", "pair_average", "rank"} <= {node.op for node in step.nodes()}


def test_the_mirror_image_is_the_path_under_the_opposite_noise():
    """For dX = a dt + dW + dB the path and its image lie either side of the drift, and the image starts afresh."""
    model = mf.Model(
        drift=lambda t, x, mu, a, p: a, volatility=lambda t, x, mu, a, p: 1, common_volatility=lambda t, x, mu, a, p: 1
    )
    record = mf.Record(snapshots=True, actions=True, observables={"log": lambda t, x, mu, p: np.log(x)})
    e = mf.ParticleSimulator(model, 5, 4, 3).run(POLICY, 50.0, 2, mirrored=True, record=record)
    image = 2 * (e.snapshots[:, :-1] + e.actions / 4) - e.snapshots[:, 1:]
    np.testing.assert_allclose(e.mirror["variance"], image.var(axis=2), rtol=1e-9)
    np.testing.assert_allclose(e.mirror["observable_log"], np.log(image).mean(axis=2), rtol=1e-13)


def test_no_payoff_is_computed_unless_it_is_asked_for():
    """This terminal reward has no value before the end."""
    model = mf.Model(drift=lambda t, x, mu, a, p: 2.0, terminal_reward=lambda x, mu, p: np.log(x))
    simulator, record = mf.ParticleSimulator(model, 4, 4), mf.Record(observables={"x": lambda t, x, mu, p: x})
    episodes = simulator.run(None, -0.5, mirrored=True, record=record)
    assert not {"payoff", "mirror_payoff"} & episodes.arrays.keys()
    assert [*episodes.terminal_reward, *episodes.mirror["terminal_reward"]] == pytest.approx([np.log(1.5)] * 2)
    with pytest.raises(mf.SimulationError, match="terminal reward"):
        simulator.run(None, -0.5, record=dataclasses.replace(record, payoff=True))
