import json

import numpy as np
import pytest

import mfparticles as mf
from mfparticles._compiler.machine import jit
from mfparticles._simulation.pilot import pilot_run
from tests.helpers import ROOT, slow, slow_but
from tests.mfparticles.helpers import interpreted


def steered(**changes):
    parts = {
        "drift": lambda t, x, mu, a, p: a,
        "volatility": lambda t, x, mu, a, p: 0.5,
        "reward": lambda t, x, mu, a, p: np.sum(np.cos(x) - a * a),
    }
    return mf.Model(**parts | changes)


def in_space(d, **changes):
    return steered(dimension=d, action_dimension=d, volatility=lambda t, x, mu, a, p: np.eye(d), **changes)


COMMON = {"common_volatility": lambda t, x, mu, a, p: 0.5}
LINE, PLANE, SPACE = mf.Normal(1, 1), mf.Normal(np.ones(2), np.eye(2)), mf.Normal(np.ones(3), np.eye(3))
CIRCLE = {"boundary": mf.Periodic(-np.pi, np.pi)}
WAVE = {"statistics": {"wave": lambda x, p: np.sin(x)}, "terminal_reward": lambda x, mu, p: mu.wave**2}
# By what its repr begins with: the model, the initial law and the bounds.
FORMS = {
    "a spline in x,": (steered(**COMMON), LINE, {}),
    "a spline in x, mu.mean, mu.wave,": (steered(**COMMON, **WAVE), LINE, {"low": -1, "high": 2}),
    "a spline in x, at": (steered(**CIRCLE, **WAVE, temperature=0.2), mf.Uniform(-3, 3), {"high": 1}),
    "a spline in x": (in_space(2, temperature=0.2), PLANE, {}),
    "a network in x,": (in_space(3), SPACE, {"low": [0, -1, -np.inf]}),
    "a network in x, mu.wave,": (steered(**COMMON, **CIRCLE, **WAVE), mf.Uniform(-3, 3), {}),
}


def shaken(policy, size=0.3):
    return policy.with_parameters(policy.parameters + np.random.default_rng(0).normal(0, size, len(policy.parameters)))


@pytest.fixture(params=FORMS)
def form(request):
    model, initial, bounds = FORMS[request.param]
    policy = shaken(mf.FreePolicy(model, initial, **bounds))
    assert repr(policy).startswith(f"<FreePolicy: {request.param}")
    return mf.ParticleSimulator(model, 37, 5), policy, initial


@pytest.mark.parametrize("form", slow_but(FORMS, *FORMS.keys() - {"a spline in x, at"}), indirect=True)
def test_its_gradient(form):
    """Along random directions against central differences, and in each weight against the interpreter."""
    simulator, policy, initial = form
    found = simulator.gradient(policy, initial, 2).policy
    for nudge in np.random.default_rng(1).normal(0, 1e-6, (2, len(found))):
        up, down = (
            simulator.run(policy.with_parameters(policy.parameters + each), initial, 2).value().estimate
            for each in (nudge, -nudge)
        )
        assert found @ nudge == pytest.approx((up - down) / 2, rel=1e-6)
    expected = interpreted(lambda: simulator.gradient(policy, initial, 2)).policy
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-12)


@pytest.mark.ci
def test_a_call_gives_the_law_of_the_actions_that_are_taken(form):
    simulator, policy, initial = form
    run = mf.ParticleSimulator(simulator.model, 2000, 5).run(
        policy, initial, record=mf.Record(snapshots=True, actions=True)
    )
    t, x = run.times[:-1, None], run.snapshots[0, :-1]
    mu = {name: values[0, :-1, None] for name, values in {"mean": run.mean, **run.statistics}.items()}
    offsets = run.actions[0] - policy(t, x, mu)
    if not simulator.model.temperature:
        assert np.abs(offsets).max() < 1e-12 < np.ptp(run.actions)
        return
    z = (offsets / policy.deviation(t, x, mu)).ravel()
    for samples, expected in ((z, 0), (z**2, 1)):
        assert abs(samples.mean() - expected) < 4 * samples.std() / np.sqrt(len(z) / 2)  # components are correlated


def test_it_is_loaded_as_it_was_saved(form, tmp_path):
    simulator, policy, initial = form
    policy.save(tmp_path / "policy.json")
    loaded = mf.load_policy(tmp_path)
    assert simulator.run(loaded, initial, 2).returns().tolist() == simulator.run(policy, initial, 2).returns().tolist()
    with pytest.raises(mf.StorageError, match="overwrite"):
        policy.save(tmp_path / "policy.json")


def test_its_figure_shows_its_feedback():
    policy = shaken(mf.FreePolicy(steered(), LINE))
    lines = policy.plot(times=[0.0, 0.5]).get_lines()
    assert [line.get_label() for line in lines] == ["t = 0", "t = 0.5"]
    np.testing.assert_allclose(lines[1].get_ydata(), policy(0.5, lines[1].get_xdata()))


@pytest.mark.parametrize("boundary", [None, mf.Reflect([None, -50], None)])
def test_its_figure_moves_a_common_coordinate_with_its_mean(boundary, tmp_path):
    model = mf.Model(
        dimension=2,
        drift=lambda t, x, mu, a, p: [a, 0],
        volatility=lambda t, x, mu, a, p: [[0.5], [0]],
        common_volatility=lambda t, x, mu, a, p: [[0], [0.4]],
        reward=lambda t, x, mu, a, p: -a * mu.cost - a * a / 2 - (x[0] - mu.mean[0]) ** 2,
        statistics={"cost": lambda x, p: -3 * x[1]},
        boundary=boundary,
    )
    shaken(mf.FreePolicy(model, mf.Normal([0, 5], np.diag([1, 0])))).save(tmp_path / "policy.json")
    policy, mu = mf.load_policy(tmp_path), {"mean": [0.0, 5.0], "cost": -15.0}
    (line,) = policy.plot(times=0.5, coordinate=1, mu=mu).get_lines()
    prices = line.get_xdata()
    assert 3.5 < prices.min() < 4.5 and 5.5 < prices.max() < 6.5  # the price's deviation grows to 0.4
    wealth = policy.plot(mu=mu).get_lines()[0].get_xdata().mean()
    x, mean = (np.transpose([np.full_like(prices, first), prices]) for first in (wealth, 0))
    np.testing.assert_allclose(line.get_ydata(), policy(0.5, x, {"mean": mean, "cost": -3 * prices}), atol=1e-9)


@pytest.mark.parametrize(("low", "high"), [(-1, 2), (0, None), (None, -3), slow(5, 6)])
@pytest.mark.parametrize("temperature", [0, 0.1])
def test_it_keeps_its_bounds(low, high, temperature):
    policy = shaken(mf.FreePolicy(steered(temperature=temperature), LINE, low=low, high=high), 30)
    actions = policy(0.3, np.linspace(-1000, 1000, 2001) ** 3 / 1e6)
    assert (-np.inf if low is None else low) <= actions.min() < actions.max() <= (np.inf if high is None else high)


def test_it_places_itself_where_the_population_goes():
    """Its knots can then draw a feedback that bends on the population's own scale."""
    policy = mf.FreePolicy(steered(volatility=lambda t, x, mu, a, p: 1e-3), mf.Normal(500, 1e-6))
    x = policy.plot().get_lines()[0].get_xdata()
    assert 499.99 < x.min() < 499.998 and 500.002 < x.max() < 500.01


@pytest.mark.parametrize(("model", "initial"), [(steered(discount=0.3), LINE), (in_space(3, discount=0.3), SPACE)])
@pytest.mark.ci
def test_its_code_does_not_grow_with_its_parameters(model, initial, monkeypatch):
    lengths, addresses = [], jit.addresses

    def measured(functions):
        lengths.append(sum(len(function.text("kernel")) for function in functions))
        return addresses(functions)

    def length(size):
        policy, simulator = mf.FreePolicy(model, initial, size=size), mf.ParticleSimulator(model, 8, 4)
        simulator.run(policy, initial)
        lengths.clear()
        simulator.gradient(policy, initial, 1)
        return max(lengths)

    monkeypatch.setattr(jit, "addresses", measured)
    assert length(401) < 1.05 * length(41)


def test_it_is_refused_by_a_model_that_it_does_not_fit():
    policy = mf.FreePolicy(steered(**COMMON, **WAVE), LINE)
    with pytest.raises(mf.ModelError, match="reads mu.wave"):
        mf.ParticleSimulator(steered(), 4, 2).run(policy, LINE)
    with pytest.raises(mf.ModelError, match="states of shape"):
        mf.ParticleSimulator(in_space(2), 4, 2).run(policy, PLANE)
    with pytest.raises(mf.InputError, match="reads mu.mean"):
        policy(0.0, 1.0)


def test_its_gradient_is_refused_on_a_circle_that_is_not_its_own():
    policy = shaken(mf.FreePolicy(steered(), LINE))
    with pytest.raises(mf.ModelError, match="biased.*torus"):
        mf.ParticleSimulator(steered(**CIRCLE), 4, 2).gradient(policy, 0.0)


DAMAGE = {
    "needs .* policy_parameters": lambda content: content["policy_parameters"].pop(),
    "upgrade": lambda content: content["free_policy"].update(version=3),
    "has no 'times'": lambda content: content["free_policy"].pop("times"),
    "times must rise": lambda content: content["free_policy"]["times"].reverse(),
    "a low below a high": lambda content: content["free_policy"].update(low=[1], high=[0]),
    "scale": lambda content: content["free_policy"]["features"][0].update(scale=0),
    "one feature for each": lambda content: content["free_policy"].update(features=[]),
    "policy_parameters": lambda content: content["policy_parameters"].__setitem__(0, float("nan")),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_a_damaged_file_is_refused(cause, tmp_path):
    content = json.loads((ROOT / "data/free_policy_v1/spline.json").read_text())
    DAMAGE[cause](content)
    (tmp_path / "policy.json").write_text(json.dumps(content))
    with pytest.raises(mf.StorageError, match=cause) as caught:
        mf.load_policy(tmp_path)
    assert isinstance(caught.value, mf.InputError)  # as which earlier programs catch it


@pytest.mark.parametrize(("version", "name"), [(1, "spline.json"), (1, "network.json"), (2, "spline.json")])
def test_a_stored_file_gives_the_actions_that_it_gave_when_it_was_saved(version, name, tmp_path):
    folder = ROOT / f"data/free_policy_v{version}"
    t, x, actions = json.loads((folder / "actions.json").read_text())[name].values()
    mf.load_policy(folder / name).save(tmp_path / "policy.json")
    for file in (folder / name, tmp_path):
        np.testing.assert_allclose(mf.load_policy(file)(t, x), actions, rtol=1e-10)


def in_units(unit, **changes):
    parts = {"drift": lambda t, x, mu, a, p: a / unit, "reward": lambda t, x, mu, a, p: x - (a / unit) ** 2}
    return steered(**parts | changes)


@pytest.mark.parametrize("temperature", [0, 0.1])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.ci
def test_the_same_weights_give_the_same_feedback_in_other_units(unit, temperature):
    x = np.linspace(-2, 4, 13)
    ours, plain = (
        shaken(mf.FreePolicy(in_units(each, temperature=temperature), LINE, low=0, high=20 * each))
        for each in (unit, 1)
    )
    np.testing.assert_allclose(ours(0.4, x) / unit, plain(0.4, x), rtol=1e-6, atol=1e-9)


def test_a_loose_bound_changes_no_action():
    loose, free = (shaken(mf.FreePolicy(in_units(1), LINE, **bounds)) for bounds in ({"low": -50, "high": 1e3}, {}))
    x = np.linspace(-2, 4, 13)
    assert loose(0.4, x).tolist() == free(0.4, x).tolist()


def test_it_reaches_a_bound_unless_the_model_is_singular_there():
    model = steered(reward=lambda t, x, mu, a, p: np.log(a) - x)
    actions = shaken(mf.FreePolicy(model, LINE, low=0, high=1), 30)(0.3, np.linspace(-9, 9, 201))
    assert 0 < actions.min() < 0.01 and actions.max() == 1


def test_it_is_built_from_a_spec_and_a_sample():
    simulator, initial = mf.ParticleSimulator(mf.Model(volatility=lambda *_: 1.0), 64, 16), mf.Normal(5, 1)
    public = mf.FreePolicy(simulator.model, initial)
    blank = mf.FreePolicy._from_spec("model", simulator._setup.spec(), public._layout.link)
    sample = pilot_run(simulator, blank, initial, paths=64, points=2048)
    assert blank._layout != public._layout == blank._framed(sample, sample.system.policy_input)._layout
