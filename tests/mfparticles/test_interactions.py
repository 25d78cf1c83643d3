"""Interactions on a grid, by the tree and in random batches, against sums over all pairs by NumPy."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mfparticles as mf
from mfparticles._compiler.graph import intervals
from mfparticles._compiler.graph.expression import apply, leaf, lift
from mfparticles._compiler.graph.interpreter import evaluate
from mfparticles._compiler.graph.intervals import enclosures
from mfparticles._compiler.graph.operations import OPERATIONS
from mfparticles._compiler.kernel import launch
from mfparticles._compiler.machine import jit
from mfparticles._simulation import job as _job
from mfparticles._support.recent import Recent
from tests.helpers import EXAMPLES, POLICY, START, assert_identical, banks, slow, z_score
from tests.mfparticles.helpers import interpreted

pytestmark = pytest.mark.filterwarnings("error:the interaction")
NOTE = "the interaction k is summed directly"


def squared(gap):
    """Coordinates come first, so that these kernels serve for one pair and for arrays of all."""
    return gap[0] ** 2 + gap[1] ** 2


SMOOTH = {
    "Gaussian": (1, lambda x, y, p: (y - x) * np.exp(-((y - x) ** 2))),
    "Cucker-Smale": (1, lambda x, y, p: 1 / np.hypot(1, x - y)),
    "not of the gap": (1, lambda x, y, p: np.sin(x * y) * np.exp(-y * y / 4) + np.logaddexp(x, y)),
    "narrow": (1, lambda x, y, p: (y - x) * np.exp(-25 * (y - x) ** 2)),
    "linear": (1, lambda x, y, p: y - x),
    "in the plane": (2, lambda x, y, p: (y - x) * np.exp(-squared(y - x) / 2)),
    "of crossed coordinates": (2, lambda x, y, p: (y[1] - x[1]) * np.cos(x[0] - y[1]) / (4 + squared(y - x))),
}
ROUGH = {
    "singular": (1, lambda x, y, p: np.where(x != y, 1 / np.where(x != y, x - y, 1), 0)),
    "logarithmic": (2, lambda x, y, p: np.log(squared(x - y) + 1e-30)),
    "a step": (1, lambda x, y, p: 1.0 * (x < y)),
    "a tiny step": (1, lambda x, y, p: np.exp(-((x - y) ** 2)) + 1e-9 * (x < y)),
    "a thin band": (1, lambda x, y, p: 1 + (abs(x - y - 0.5) < 1e-6)),
    "without the diagonal": (1, lambda x, y, p: np.where(x == y, 0, np.exp(-((x - y) ** 2)))),
    "a kink": (1, lambda x, y, p: np.exp(-abs(x - y))),
    "three coordinates": (3, lambda x, y, p: np.exp(-squared(x - y) - (x[2] - y[2]) ** 2)),
}
CUT_OFF = {
    "a ball": (1, lambda x, y, p: np.where(abs(y - x) <= 0.1, y - x, 0)),
    "a tent": (1, lambda x, y, p: np.maximum(0, 0.1 - abs(y - x))),
    "one side": (1, lambda x, y, p: np.cos(y) * (y > x) * (y < x + 0.1)),
    "on a circle": (1, lambda x, y, p: 1.0 * (abs((y - x + 1) % 2 - 1) < 0.05)),
    "a disc": (2, lambda x, y, p: (y - x) * (np.sqrt(squared(y - x)) < 0.2)),
    "in space": (3, lambda x, y, p: np.where(squared(x - y) + (x[2] - y[2]) ** 2 < 0.01, np.tan(y[0]), 0)),
}
POPULATIONS = {
    "normal": lambda random, shape: random.normal(size=shape),
    "two humps": lambda random, shape: random.normal(size=shape) / 2 + random.choice([-2, 2], (shape[0], 1)),
    "Student": lambda random, shape: random.standard_t(3, shape),
    "clusters": lambda random, shape: random.choice([-1, 0, 0.3, 2], shape) + 1e-3 * random.normal(size=shape),
    "one point": lambda random, shape: np.full(shape, 0.7),
    "sorted": lambda random, shape: np.sort(random.uniform(-3, 3, shape), axis=0),
}


def population(name, size, d):
    x = POPULATIONS[name](np.random.default_rng(size), (size, d))
    return x if d > 1 else x[:, 0]


def felt(kernel, x, paths=1, **options):
    """By (path, particle, ...). The drift reads it, and is too weak to move anything."""
    model = mf.Model(
        drift=lambda t, x, mu, a, p: 1e-300 * np.sum(mu.k) * x,
        interactions={"k": kernel},
        dimension=(*x.shape, None)[1],
    )
    episodes = mf.ParticleSimulator(model, len(x), 1, **options).run(
        None, x, paths, record=mf.Record(snapshots=True, transitions=True)
    )
    return episodes.arrays["own_interaction_k"][:, 0]


def by_numpy(kernel, x, chosen=slice(None)):
    return kernel(x[chosen].T[..., None], x.T[..., None, :], None).mean(axis=-1).T


def error_of(kernel, x, **options):
    """The largest, as `interaction_error` measures it, on every seventh particle and on the outermost."""
    chosen = np.r_[np.arange(0, len(x), 7), np.argsort(np.abs(x).reshape(len(x), -1).max(axis=1))[-30:]]
    found, expected = felt(kernel, x, **options)[0], by_numpy(kernel, x, chosen)
    return np.max(np.abs(found[chosen] - expected) / np.maximum(np.abs(found).mean(axis=0) + 1e-300, np.abs(expected)))


@pytest.mark.parametrize(
    ("name", "law"),
    [
        (name, law) if d == 1 or law in ("two humps", "Student") else slow(name, law)
        for name, (d, _) in SMOOTH.items()
        for law in POPULATIONS
    ],
)
def test_a_smooth_kernel_is_within_the_bound_and_not_summed_directly(name, law):
    d, kernel = SMOOTH[name]
    assert error_of(kernel, population(law, 4001 * d, d)) <= 1e-6


def test_the_error_follows_the_bound():
    kernel, x = SMOOTH["Cucker-Smale"][1], population("Student", 3000, 1)
    bounds = np.array([1e-2, 1e-6, 1e-11])
    errors = np.array([error_of(kernel, x, interaction_error=bound) for bound in bounds])
    assert (errors <= bounds).all()
    assert (errors[:-1] > bounds[1:]).all()
    assert error_of(kernel, x, interaction_error=0) < 1e-13


def test_a_bound_below_rounding_is_met_as_far_as_doubles_allow():
    with pytest.warns(UserWarning, match="no grid meets interaction_error=1e-20"):
        assert error_of(SMOOTH["Gaussian"][1], population("normal", 2000, 1), interaction_error=1e-20) < 1e-13


def test_a_population_that_has_collapsed_to_rounding_keeps_its_grid():
    x = 1 + 2.0**-52 * np.random.default_rng(0).integers(3, size=3000)
    np.testing.assert_allclose(felt(SMOOTH["linear"][1], x)[0], (x - 1).mean() - (x - 1), atol=1e-15)


@pytest.mark.parametrize("name", ROUGH)
def test_a_rough_kernel_is_summed_exactly_with_a_note(name):
    d, kernel = ROUGH[name]
    with pytest.warns(UserWarning, match=NOTE):
        assert error_of(kernel, population("normal", 3000, d)) < 1e-12


def test_a_spike_between_the_nodes_is_found_by_the_sample():
    def kernel(x, y, p):
        return np.exp(-((x - y) ** 2)) + np.exp(-(((x - y - 0.37) / 1e-3) ** 2))

    with pytest.warns(UserWarning, match="no grid meets"):
        assert error_of(kernel, population("normal", 3000, 1)) < 1e-12


@pytest.mark.parametrize("law", ["normal", "Student", "sorted"])
@pytest.mark.parametrize("name", CUT_OFF)
def test_a_cut_off_is_exact_and_spares_most_pairs(name, law):
    """With more than 1,024 pairs for each of these particles there would be a note."""
    d, kernel = CUT_OFF[name]
    assert error_of(kernel, population(law, 4003, d)) < 1e-12


def test_a_cut_off_among_equal_particles():
    x = np.round(population("normal", 1000, 1), 1)
    assert error_of(CUT_OFF["a ball"][1], x) < 1e-12


@settings(max_examples=200)
@given(st.integers(0, 2**32))
def test_interval_arithmetic_encloses_every_value(seed):
    random, x, y = np.random.default_rng(seed), leaf("x", varying=True), leaf("y", varying=True)
    arities = dict.fromkeys(("add", "sub", "mul", "div", "pow", "fmod", "copysign", "lt", "le", "eq", "ne"), 2)
    nodes = [x, y, lift(0), lift(0.7), lift(-2)]
    for op in random.choice([*intervals._RULES, "tan"], 6):
        operands = random.integers(len(nodes), size=3 if op in ("fma", "select") else arities.get(op, 1))
        nodes.append(apply(str(op), *(nodes[i] for i in operands)))
    ends = np.sort(np.round(random.normal(size=(2, 1)) + random.normal(size=(2, 2)) / 2, 1))
    box = {node: (lift(low), lift(high)) for node, (low, high) in zip((x, y), ends, strict=True)}
    points = np.meshgrid(*(np.linspace(*each, 11) for each in ends))
    values = evaluate(nodes, dict(zip((x, y), points, strict=True)))
    for node, interval in zip(nodes, enclosures(nodes, box), strict=True):
        low, high = (evaluate([end], {})[end] for end in interval)
        if np.isfinite([low, high]).all():
            slack = OPERATIONS["exp"].error * max(abs(low), abs(high))
            assert np.all((low - slack <= values[node]) & (values[node] <= high + slack)), node


def test_random_batches_give_the_sum_on_average():
    kernel, x = SMOOTH["not of the gap"][1], population("normal", 23, 1)
    found = felt(kernel, x, paths=20_000, interaction_batch=4)
    assert z_score(found, by_numpy(kernel, x)) < 4.5
    with_itself_as_any_other = 0.75 * by_numpy(kernel, x) + 0.25 * kernel(x, x, None)
    assert z_score(found, with_itself_as_any_other) > 10


def test_the_bias_of_random_batches_is_as_documented():
    """Under the pull y - x, batches of B add dt^2 v (N - B) / (N (B - 1)) to the variance v in a step."""
    model = mf.Model(drift=lambda t, x, mu, a, p: mu.k, interactions={"k": SMOOTH["linear"][1]}, horizon=0.5)
    x = population("normal", 4000, 1)
    after = mf.ParticleSimulator(model, 4000, 1, interaction_batch=4).run(None, x, 200).variance[:, 1] / x.var()
    assert z_score(after, 0.25 + 0.25 * 3996 / (4000 * 3)) < 4 < z_score(after, 0.25)


def pulled(kernel, **changes):
    parameters = {"width": 1.5, "sigma": 1.0, "sigma_o": 0.5}
    return banks(drift=lambda t, x, mu, a, p: mu.k + a, interactions={"k": kernel}, parameters=parameters, **changes)


def smooth(x, y, p):
    return np.sin(y - x / 2) * np.exp(-(((y - x) / p.width) ** 2))


WAYS = {
    "grid": (smooth, {}),
    "tree": (lambda x, y, p: np.sin(y) * np.maximum(0, 1 - (5 * (y - x) / p.width) ** 2) ** 2, {}),
    "batches": (smooth, {"interaction_batch": 7}),
    "second order": (smooth, {"scheme": "second-order"}),
}


@pytest.mark.parametrize("way", WAYS)
def test_runs_and_gradients_agree_with_the_interpreter_and_with_differences(way):
    kernel, options = WAYS[way]
    model, h = pulled(kernel), 1e-5

    def simulator(width=0.0):
        changed = model.with_parameters(width=1.5 + width)
        return mf.ParticleSimulator(changed, 450, 3, interaction_error=1e-10, **options)

    def run():
        return simulator().run(POLICY, START, 2, mirrored=True)

    def value(gain=0.0, width=0.0):
        return simulator(width).run(POLICY.with_parameters([1 + gain, 0.1]), START, 2).value().estimate

    compiled, expected = run(), interpreted(run)
    for name, values in compiled.arrays.items():
        np.testing.assert_allclose(values, expected.arrays[name], rtol=1e-8, atol=1e-10, err_msg=name)
    found = simulator().gradient(POLICY, START, 2)
    slopes = [(value(**{name: h}) - value(**{name: -h})) / (2 * h) for name in ("gain", "width")]
    assert [found.policy[0], found.parameters["width"]] == pytest.approx(slopes, rel=1e-5)


def test_a_gradient_in_the_plane_is_that_over_all_pairs():
    model = mf.Model(
        drift=lambda t, x, mu, a, p: mu.k,
        volatility=lambda t, x, mu, a, p: p.sigma * np.eye(2),
        terminal_reward=lambda x, mu, p: x[0] * x[1] + x[0] ** 2,
        interactions={"k": lambda x, y, p: (y - x) * np.exp(-p.c * np.linalg.norm(y - x) ** 2)},
        parameters={"c": 0.2, "sigma": 0.3},
        dimension=2,
    )
    start = mf.Normal(np.zeros(2), np.array([[1, 0.5], [0.5, 1]]))
    fast, direct = (
        mf.ParticleSimulator(model, 2500, 2, interaction_error=error).gradient(None, start, 1) for error in (1e-6, 0)
    )
    assert dict(fast.parameters) == pytest.approx(dict(direct.parameters), rel=1e-6)


@pytest.mark.parametrize("way", WAYS)
def test_threads_and_workers_change_no_bit(way, monkeypatch):
    monkeypatch.setattr(launch, "_WORTH_THREADS", 0)
    monkeypatch.setattr(launch, "available_threads", lambda: 3)
    kernel, options = WAYS[way]

    def run(threads, **more):
        return mf.ParticleSimulator(pulled(kernel), 2100, 3, threads=threads, **options).run(POLICY, START, 2, **more)

    with ThreadPoolExecutor(2) as pool:
        for other in (run(2), run(3), run(1, executor=pool)):
            assert_identical(run(1), other)


def test_the_note_comes_back_from_workers():
    simulator = mf.ParticleSimulator(pulled(ROUGH["a step"][1]), 3000, 1)
    with ThreadPoolExecutor(2) as pool, warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        simulator.run(POLICY, START, 2, executor=pool)
    assert "since it may be discontinuous" in str(notes[0].message)


def test_files_regenerate_with_their_own_sum():
    """One of an earlier release names none, and was summed over all pairs."""
    model = pulled(smooth)
    for options in ({}, {"interaction_error": 1e-2}, {"interaction_batch": 8}, {"interaction_error": 0}):
        episodes = mf.ParticleSimulator(model, 600, 3, **options).run(POLICY, START)
        np.testing.assert_array_equal(mf.regenerate(episodes, model, POLICY).mean, episodes.mean)
    earlier = mf.Episodes(episodes.arrays, {k: v for k, v in episodes.settings.items() if "interaction" not in k})
    np.testing.assert_array_equal(mf.regenerate(earlier, model, POLICY).mean, episodes.mean)


def test_a_kernel_that_raises_stops_the_run_and_one_that_might_keeps_its_grid():
    def guarded(limit):
        def kernel(x, y, p):
            assert y - x < limit, "too far"
            return np.tanh(y - x)

        return mf.ParticleSimulator(pulled(kernel), 3000, 2)

    assert np.isfinite(guarded(99).run(POLICY, START).mean).all()
    with pytest.raises(mf.SimulationError, match="too far"), pytest.warns(UserWarning, match=NOTE):
        guarded(3).run(POLICY, START)


@pytest.mark.parametrize("way", WAYS)
def test_a_state_that_blows_up_is_blamed(way):
    kernel, options = WAYS[way]
    model = pulled(kernel, volatility=lambda t, x, mu, a, p: np.sqrt(2 - x))
    with pytest.raises(mf.SimulationError, match="a state is NaN or infinite"):
        mf.ParticleSimulator(model, 1000, 3, **options).run(POLICY, START)


@pytest.mark.parametrize(
    "options",
    [{"interaction_error": -1}, {"interaction_error": 1}, {"interaction_error": np.nan}, {"interaction_batch": 1}],
)
def test_bad_options_are_named(options):
    with pytest.raises(mf.InputError, match=next(iter(options))):
        mf.ParticleSimulator(pulled(smooth), 10, 2, **options)


@pytest.mark.usefixtures("no_figures")
def test_the_commands_pass_their_options_on(cli, tmp_path):
    file = tmp_path / "idle.py"
    file.write_text((EXAMPLES / "smooth_confidence.py").read_text() + "policy = None\n")
    line = f"simulate --model {file} --particles 500 --paths 2 --steps 2"
    usual, batched = (cli(line, *more).summary for more in ([], ["--interaction-batch", 8]))
    assert (usual["settings"]["interaction_error"], batched["settings"]["interaction_batch"]) == (1e-6, 8)
    assert usual["value"] != batched["value"]


@pytest.mark.parametrize("way", WAYS)
def test_the_width_of_the_vectors_changes_no_bit(way, monkeypatch):
    """The code for AVX-512 also runs without it, only more slowly."""
    kernel, options = WAYS[way]
    runs = []
    for is_wide in (False, True):
        monkeypatch.setattr(jit, "wide", lambda is_wide=is_wide: is_wide)
        monkeypatch.setattr(_job, "_compiled", Recent(4))
        runs.append(mf.ParticleSimulator(pulled(kernel), 1001, 2, **options).run(POLICY, START))
    assert_identical(*runs)
