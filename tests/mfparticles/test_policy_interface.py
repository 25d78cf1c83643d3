"""Every kind of policy can be called, sampled, saved and exported, and called inside a model's function."""

import contextlib
import copy
import json
import math
import pickle
import runpy
import types

import numba
import numpy as np
import pytest
from scipy import special, stats

import learners
import mfparticles as mf
import studies
from mfparticles._compiler.graph.expression import apply, leaf
from mfparticles._compiler.graph.operations import OPERATIONS, Reach
from mfparticles._policies.feedback.export import expression
from mfparticles._policies.feedback.stored import operand_count
from tests.helpers import ROOT, python, z_score

KNOTS = np.linspace(-3, 3, 25)
COVARIANCE = np.array([[2, 0.6], [0.6, 0.5]])


def gaussian(mean, variance=lambda *_: 0.25, **more):
    return mf.GaussianPolicy(mean=mean, variance=variance, **more)


def steered(dimension=None, action_dimension=None, **changes):
    parts = {
        "drift": lambda t, x, mu, a, p: np.sum(a) - x,
        "volatility": lambda t, x, mu, a, p: np.eye(dimension) if dimension else 1.0,
        "reward": lambda t, x, mu, a, p: -np.sum(a * a) - np.sum((x - mu.mean) ** 2),
        "statistics": {"wave": lambda x, p: np.sum(np.sin(x))},
    }
    return mf.Model(dimension=dimension, action_dimension=action_dimension, **parts | changes)


def truncated(t, x, mu):
    return stats.truncnorm((0 - x) / 0.5, (1 + t - x) / 0.5, x, 0.5)


# Each has the policy, the shapes of the state and the action, and the mean and variance of the action.
KINDS = {
    "gaussian": (
        lambda: gaussian(lambda t, x, mu, phi: phi[0] * (mu.mean - x) + t * mu.wave, parameters=[2]),
        (None, None),
        lambda t, x, mu: (2 * (mu["mean"] - x) + t * mu["wave"], 0.25),
    ),
    "truncated": (
        lambda: gaussian(lambda t, x, mu, phi: x, low=0, high=lambda t, x, mu, phi: 1 + t),
        (None, None),
        lambda t, x, mu: truncated(t, x, mu).stats(),
    ),
    "exponential": (
        lambda: mf.ExponentialPolicy(
            mean=lambda t, x, mu, phi: 2 + special.j0(x) if x > 0 else np.interp(x, KNOTS, KNOTS**2)
        ),
        (None, None),
        lambda t, x, mu: (m := np.where(x > 0, 2 + special.j0(x), np.interp(x, KNOTS, KNOTS**2)), m**2),
    ),
    "two actions": (
        lambda: mf.Policy(
            sample=lambda t, x, mu, phi, z: np.where(z < special.expit(x), 1.0, 0.0),
            entropy=lambda *_: 0.0,
            noise="uniform",
        ),
        (None, None),
        lambda t, x, mu: (special.expit(x), special.expit(x) * special.expit(-x)),
    ),
    "correlated": (
        lambda: gaussian(lambda t, x, mu, phi: mu.mean - x, lambda *_: COVARIANCE),
        (2, 2),
        lambda t, x, mu: (mu["mean"] - x, COVARIANCE.diagonal()),
    ),
    "one coordinate": (
        lambda: gaussian(lambda t, x, mu, phi: mu.mean[0] - x[0]),
        (3, None),
        lambda t, x, mu: (mu["mean"][0] - x[..., 0], 0.25),
    ),
    "summed": (lambda: gaussian(lambda t, x, mu, phi: np.sum(x)), (2, None), lambda t, x, mu: (x.sum(axis=-1), 0.25)),
}


def arguments(dimension):
    x = np.random.default_rng(0).normal(size=(5, dimension) if dimension else 5)
    return 0.5, x, {"mean": np.linspace(0.3, 1, dimension) if dimension else 0.3, "wave": -0.2}


def start(dimension):
    return mf.Normal(np.zeros(dimension), np.eye(dimension)) if dimension else mf.Normal(0, 1)


def free(dimension, **changes):
    loading = np.ones((dimension, 1)) if dimension else 1.0
    model = steered(dimension, dimension, common_volatility=lambda t, x, mu, a, p: loading, **changes)
    policy = mf.FreePolicy(model, start(dimension))
    return policy.with_parameters(np.random.default_rng(0).normal(0, 0.3, len(policy.parameters)))


def check_files(policy, given, folder):
    """The loaded policy, after comparing it and the exported one with the original."""
    policy.save(folder / "policy.json")
    policy.export(folder / "policy.py")
    loaded, exported = mf.load_policy(folder), runpy.run_path(folder / "policy.py")["policy"]
    assert type(loaded) is type(policy)
    for other in (loaded, exported):
        np.testing.assert_allclose(other(*given), policy(*given), rtol=1e-11, atol=1e-13)
        np.testing.assert_allclose(other.sample(*given, rng=1), policy.sample(*given, rng=1), rtol=1e-11, atol=1e-13)
    return loaded


def check_in_a_model(policy, dimension):
    model = steered(dimension, terminal_reward=lambda x, mu, p: np.sum(policy(0.4, x, mu) ** 2))
    run = mf.ParticleSimulator(model, 7, 1).run(None, start(dimension), record=mf.Record(snapshots=True))
    actions = policy(0.4, run.snapshots[0, -1], {"mean": run.mean[0, -1], "wave": run.statistics["wave"][0, -1]})
    assert run.terminal_reward[0] == pytest.approx(np.sum(actions**2) / 7, rel=1e-10)


@pytest.mark.parametrize("name", KINDS)
def test_its_mean_its_draws_and_its_files(name, tmp_path):
    """No simulator has run the policy, so the shapes are inferred."""
    make, (dimension, _), moments = KINDS[name]
    policy, (t, x, mu) = make(), arguments(dimension)
    mean, variance = moments(t, x, mu)
    np.testing.assert_allclose(policy(t, x, mu), mean, rtol=2e-5 if name == "two actions" else 1e-10)
    assert policy(t, x[0], mu).shape == np.shape(mean[0])
    draws = policy.sample(t, np.broadcast_to(x, (20_000, *x.shape)), mu, rng=np.random.default_rng(0))
    assert z_score(draws, mean) < 4 and z_score((draws - mean) ** 2, variance) < 4
    check_files(policy, (t, x, mu), tmp_path)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "one coordinate" else pytest.mark.slow) for name in KINDS]
)
def test_a_loaded_policy_runs_like_the_original(name, tmp_path):
    make, dimensions, _ = KINDS[name]
    (policy := make()).save(tmp_path / "policy.json")
    simulator, loaded = (
        mf.ParticleSimulator(steered(*dimensions), 9, 3),
        pickle.loads(pickle.dumps(mf.load_policy(tmp_path))),
    )
    for relaxed in (False, True):
        ours, original = (simulator.run(each, start(dimensions[0]), relaxed=relaxed) for each in (loaded, policy))
        assert ours.returns() == original.returns() and ours.settings == original.settings
    check_in_a_model(policy, dimensions[0])


@pytest.mark.parametrize(
    ("dimension", "changes"),
    [
        (None, {}),
        pytest.param(2, {"temperature": 0.2}, marks=pytest.mark.slow),
        pytest.param(
            None, {"boundary": mf.Periodic(-4, 4), "reward": lambda t, x, mu, a, p: -a * a}, marks=pytest.mark.slow
        ),
    ],
    ids=["spline", "network", "circle"],
)
def test_a_free_policy(dimension, changes, tmp_path):
    policy = free(dimension, **changes)
    check_files(policy, arguments(dimension), tmp_path)
    check_in_a_model(policy, dimension)


@pytest.mark.slow
def test_a_gradient_passes_through_a_policy_in_a_model():
    rival = free(None)
    model = steered(drift=lambda t, x, mu, a, p: a + rival(t, x, mu))
    policy, simulator = gaussian(lambda t, x, mu, phi: phi[0] * x, parameters=[0.3]), mf.ParticleSimulator(model, 20, 4)
    up, down = (
        simulator.run(policy.with_parameters([0.3 + h]), start(None), 2).value().estimate for h in (1e-6, -1e-6)
    )
    assert simulator.gradient(policy, start(None), 2).policy[0] == pytest.approx((up - down) / 2e-6, rel=1e-6)


@pytest.mark.slow
def test_a_law_gives_ranks_and_quantiles(tmp_path):
    policy = gaussian(lambda t, x, mu, phi: mu.quantile(phi[0]) + mu.rank, parameters=[0.5])
    law = mf.ParticleSimulator(mf.Model(), 4, 1).reset([4.0, 1.0, 3.0, 2.0])
    assert policy(0, law.particles, law).tolist() == [3, 2.25, 2.75, 2.5]
    check_files(policy, (0, law.particles, law), tmp_path)


def test_the_model_that_ran_it_settles_its_shapes(tmp_path):
    policy = mf.ExponentialPolicy(mean=lambda t, x, mu, phi: 1 + x * x)
    simulator = mf.ParticleSimulator(steered(2, 2), 3, 1)
    policy.save(tmp_path / "scalar.json")
    with pytest.raises(mf.ModelError, match=r"saved for x of shape \(\), not \(2,\)"):
        simulator.run(mf.load_policy(tmp_path / "scalar.json"), start(2))
    policy.save(tmp_path / "told.json", dimension=2)
    simulator.run(policy.with_parameters([]), start(2))
    policy.save(tmp_path / "seen.json")
    assert (tmp_path / "told.json").read_text() == (tmp_path / "seen.json").read_text()


def test_a_model_may_give_it_other_arguments():
    policy = gaussian(lambda t, x, mu, phi: mu.level * x if x > 0 else t)
    model = mf.Model(dimension=2, terminal_reward=lambda x, mu, p: policy(0.5, x, {"level": mu.mean[0]}) @ [1, 10])
    assert mf.ParticleSimulator(model, 1, 1).run(None, [3.0, -1.0]).terminal_reward == 3 * 3 + 10 * 0.5


def test_a_call_follows_what_the_functions_capture():
    gain, table, settings = 1.0, np.ones(2), types.SimpleNamespace(shift=0.0)
    policy = gaussian(lambda t, x, mu, phi: phi[0] * gain * table[1] * x + settings.shift, parameters=[1])
    outer = gaussian(lambda t, x, mu, phi: -policy(t, x))
    assert policy(0, 1.0) == 1 == -outer(0, 1.0)
    gain = 2.0
    assert policy(0, 1.0) == 2
    table[1] = 3
    assert policy(0, 1.0) == 6
    settings.shift = 1.0
    assert policy(0, 1.0) == 7 == -outer(0, 1.0)
    policy.parameters[0] = 2
    assert policy(0, 1.0) == 13 == -outer(0, 1.0) == copy.deepcopy(policy)(0, 1.0)


def test_an_exported_policy_needs_only_numpy(tmp_path):
    KINDS["truncated"][0]().export(tmp_path / "policy.py")
    code = (
        f"import runpy, sys; print(runpy.run_path({str(tmp_path / 'policy.py')!r})['policy'](0.5, 0.2), *sys.modules)"
    )
    mean, *modules = python(code).split()
    assert float(mean) == pytest.approx(truncated(0.5, 0.2, None).mean())
    assert not {"mfparticles", "scipy"} & set(modules)


@pytest.mark.parametrize(
    "op", [op for op, each in OPERATIONS.items() if each.reach is Reach.PARTICLE and op != "spare"]
)
def test_every_operation_can_be_exported(op):
    values = list(np.random.default_rng(0).choice([0.0, 0.25, 0.5, 1.0, 3.0], (operand_count(op), 20)))
    values[:2] = (KNOTS, len(KNOTS) - 1) if op.startswith(("lookup", "count")) else values[:2]
    names = "abc"[: len(values)]
    scope = {"np": np, "math": math, "_normal_quantile": special.ndtri, **dict(zip(names, values, strict=True))}
    with np.errstate(all="ignore"):
        found = eval(expression(apply(op, *map(leaf, names)), list(names)), scope)
        np.testing.assert_allclose(found, OPERATIONS[op].meaning(*values))


def test_a_study_runs_the_saved_functions_and_not_its_own_family(tmp_path):
    policy = gaussian(lambda t, x, mu, phi: phi[0] * np.sin(x), parameters=[1, 2, 3, 4])
    policy.save(tmp_path / "policy.json")
    how = {"particles": 10, "paths": 2, "steps": 2}
    saved, given = (studies.simulate.study("mean-variance", each, **how) for each in (tmp_path / "policy.json", policy))
    assert (saved.episodes().mean == given.episodes().mean).all()


@pytest.mark.slow
def test_what_solve_and_learn_return(tmp_path):
    model, policy = steered(2), gaussian(lambda t, x, mu, phi: phi[0] * np.sum(x), parameters=[0.1])
    simulator, settings = mf.ParticleSimulator(model, 16, 4), learners.Settings(episodes=1, test_policies=32)
    found = (
        mf.solve(model, policy, start(2), tolerance=0.1),
        learners.learn(simulator, policy, start(2), settings=settings),
    )
    for i, each in enumerate(found):
        t, x, mu = given = arguments(2)
        loaded = check_files(each.policy, given, tmp_path / str(i))
        np.testing.assert_allclose(loaded(t, x, mu), each.policy.parameters[0] * x.sum(axis=1))


@numba.njit
def halvings(x):
    count = 0
    while x > 1:
        x, count = x / 2, count + 1
    return count


def checked(t, x, mu, phi):
    assert x > 0
    return x


@pytest.mark.parametrize(
    ("action", "error", "message"),
    [
        (lambda policy: policy(0, 1.0), mf.InputError, "reads mu.mean"),
        (lambda policy: policy(0, np.nan, {"mean": 0}), mf.InputError, "x must be finite"),
        (lambda policy: policy(0, "one", {"mean": 0}), mf.InputError, "x must be a real number"),
        (lambda policy: policy(-1, 1.0, {"mean": 0}), mf.InputError, "t cannot be negative"),
        (lambda policy: policy(0, [1, 2], {"mean": [1, 2, 3]}), mf.InputError, "do not broadcast"),
        (lambda policy: policy.sample(0, 1, {"mean": 0}, rng="seed"), mf.InputError, "rng must be"),
        (lambda policy: gaussian(checked)(0, [1, -1]), mf.SimulationError, "raised AssertionError"),
        (lambda policy: gaussian(lambda t, x, mu, phi: x[2])(0, [1, 2]), mf.ModelError, r"shape \(2,\).*IndexError"),
        (
            lambda policy: mf.ParticleSimulator(
                mf.Model(drift=lambda t, x, mu, a, p: policy.sample(t, x, mu)), 1, 1
            ).run(None, 0),
            mf.ModelError,
            "cannot draw random numbers",
        ),
        pytest.param(
            lambda policy: gaussian(lambda t, x, mu, phi: halvings(x)).save("never.json"),
            mf.InputError,
            "calls the compiled function halvings",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_errors_name_their_cause(action, error, message):
    with pytest.raises(error, match=message):
        action(gaussian(lambda t, x, mu, phi: mu.mean - x))


STORED = ROOT / "data/parametric_policy_v1.json"


def test_the_stored_file_of_version_1():
    t, x, mu = arguments(None)
    location = 0.5 * (mu["mean"] - x) + special.j0(x) + np.interp(x, KNOTS, np.sin(KNOTS))
    expected = stats.truncnorm((-1 - location) / 0.5, (1 + t - location) / 0.5, location, 0.5).mean()
    np.testing.assert_allclose(mf.load_policy(STORED)(t, x, mu), expected, rtol=1e-10)


def places(value, path=()):
    """The paths to all keys of a JSON value, and to the first entries of its lists."""
    keys = (
        value
        if isinstance(value, dict)
        else range(min(len(value), 40 if path[-1] == "nodes" else 4))
        if isinstance(value, list)
        else ()
    )
    for key in keys:
        yield (*path, key)
        yield from places(value[key], (*path, key))


@pytest.mark.parametrize("share", [12, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("file", [STORED, ROOT / "data/free_policy_v2/spline.json"], ids=["parametric", "free"])
def test_an_edited_file_is_refused_or_can_be_used(file, share, tmp_path):
    """Each value in turn is removed or replaced. Some edits make another policy, and that must be a sound one."""
    text, edited = file.read_text(), tmp_path / "policy.json"
    wrong = [..., None, True, -1, 10**12, float("nan"), "text", [], [10**12], [[1.0]], {}]
    for path, value in [(path, value) for path in places(json.loads(text)) for value in wrong][::share]:
        holder = content = json.loads(text)
        for key in path[:-1]:
            holder = holder[key]
        holder.pop(path[-1]) if value is ... else holder.__setitem__(path[-1], value)
        edited.write_text(json.dumps(content))
        try:
            policy = mf.load_policy(edited)
        except mf.StorageError:
            continue
        if share == 1:
            with contextlib.suppress(mf.SimulationError):  # its bounds may now cross
                policy(*arguments(None))


@pytest.mark.parametrize(
    "text", ["", "[]", "3", "null", "{}", "not JSON", "[" * 10**5, "9" * 5000, STORED.read_text()[:300]], ids=range(9)
)
def test_what_is_no_policy_is_refused(text, tmp_path):
    (tmp_path / "policy.json").write_text(text)
    with pytest.raises(mf.StorageError, match="policy.json"):
        mf.load_policy(tmp_path)


def test_a_negative_variance_is_an_error_and_no_nan():
    policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: x, variance=lambda t, x, mu, phi: x)
    with pytest.raises(mf.SimulationError, match="variance is negative"):
        policy.sample(0.0, [1.0, -1.0], rng=0)
