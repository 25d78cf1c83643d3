"""Inputs as people type them, edges, and requests that are too large."""

import numpy as np
import pytest

import mfparticles as mf
from mfparticles import models
from tests.helpers import ENVIRONMENT, POLICY, START, assert_identical, banks, python, z_score


def run(model=None, particles=100, steps=4, policy=POLICY, initial=START, **how):
    return mf.ParticleSimulator(model or banks(), particles, steps).run(policy, initial, **how)


@pytest.mark.parametrize("particles", [1e2, "100", "1e2", " 1_00 ", np.int32(100), np.float32(100)])
def test_counts(particles):
    assert_identical(run(particles=particles), run())


@pytest.mark.parametrize(
    "convert", [list, tuple, np.float32, np.int8, lambda x: np.repeat(x, 2)[::2], lambda x: x.astype(">f8")]
)
def test_arrays(convert):
    x, phi = np.arange(100.0), np.array([1.0, 2.0])
    assert_identical(
        run(initial=convert(x), policy=POLICY.with_parameters(convert(phi))), run(initial=x, policy_parameters=phi)
    )


def test_names_in_other_spellings():
    assert models.get("Mean_Variance", **{"Sigma-O": 1}).model.parameters["sigma_o"] == 1.0


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: run(particles=0), "particles must be a whole number of at least 1, not 0"),
        (lambda: run(steps=-3), "steps must be"),
        (lambda: run(steps=0.1), "steps must be"),
        (lambda: run(paths=True), "paths must be"),
        (lambda: run(seed=-1), "seed must be"),
        (lambda: run(common_steps=6), "4 does not divide"),
        (lambda: run(initial=[[1, 2, 3]]), r"\(1, 3\).*\(100,\)"),
        (lambda: run(initial=np.nan), "finite"),
        (lambda: run(initial=None), "initial="),
        (lambda: run(policy_parameters=[1, 2, 3]), r"\(3,\).*\(2,\)"),
        (lambda: mf.Normal(0, -1), "variance cannot be negative"),
        (
            lambda: run(mf.Model(dimension=2), policy=None, initial=mf.Normal([0, 0], [[1, 2], [2, 1]])),
            "negative variance",
        ),
        (lambda: banks(horizon=0), "horizon must be above 0"),
        (lambda: banks(drift=1.0), "must be a function"),
        (lambda: banks().with_parameters(kapa=1), "did you mean 'kappa'"),
        (lambda: models.get("mean-varaince"), "did you mean 'mean-variance'"),
        (lambda: run(particles=1e12), "noise counter's range for particles"),
        (lambda: run(paths=1e10), "noise counter's range for paths"),
        (lambda: run(steps=1e10), "noise counter's range for steps"),
        (lambda: run(paths=4e9, steps=1e5), r"GB of memory.*lower paths or steps"),
        (lambda: run(particles=1e7, steps=1e7, record=mf.Record(snapshots=True)), r"GB of memory.*lower the snapshots"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(mf.InputError, match=message):
        attempt()


def test_a_policy_with_a_negative_variance():
    with pytest.raises(mf.SimulationError, match="variance.*must be positive"):
        run(policy_parameters=[1, -0.1])


def test_one_particle_and_one_path():
    episodes = run(particles=1)
    assert not episodes.variance.any()
    assert np.isnan(episodes.value().standard_error)
    assert "no standard error" in repr(episodes.value())


def test_no_noise_temperature_or_discount():
    model = banks(temperature=0, drift=lambda t, x, mu, a, p: a, parameters={"sigma": 0, "sigma_o": 0})
    value = run(model, 2, 2, initial=[-1, 1], policy_parameters=[1, 0], paths=2).value()
    assert (value.estimate, value.standard_error) == (-(0.5 + 0.125) / 2 - 0.0625, 0)


@pytest.mark.parametrize("horizon", [1e-12, 1e12])
def test_extreme_horizons(horizon):
    model = mf.Model(volatility=lambda t, x, mu, a, p: 1, reward=lambda t, x, mu, a, p: 1, horizon=horizon, discount=2)
    episodes = run(model, 10_000, policy=None, initial=0, paths=30)
    assert z_score(episodes.variance[:, -1] / horizon, 1) < 4
    assert episodes.value().estimate == pytest.approx(min(horizon, 0.5), rel=1e-9)


def test_states_far_from_the_origin():
    near, far = (run(particles=5000, initial=mf.Normal(mean, 0.5)) for mean in (0, 1e9))
    np.testing.assert_allclose(far.variance, near.variance, rtol=1e-6)


def test_plotting_takes_and_returns_axes():
    from matplotlib.figure import Figure

    ax, episodes = Figure().subplots(), run(paths=2)
    assert episodes.plot(ax) is ax
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), episodes.mean[1])


@pytest.mark.slow
def test_no_home_no_display_and_nowhere_to_cache(tmp_path):
    """Even root cannot write under /dev/null, and Numba is told to look nowhere else."""
    hostile = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "NUMBA_CACHE_DIR"), "/dev/null/none")
    hostile["NUMBA_CACHE_LOCATOR_CLASSES"] = "UserProvidedCacheLocator"
    environment = {k: v for k, v in ENVIRONMENT.items() if k not in ("DISPLAY", "MPLBACKEND")} | hostile
    python(
        "from studies.cli import main; assert not main('simulate --paths 2 --out .'.split())",
        env=environment,
        cwd=tmp_path,
    )
    assert (tmp_path / "simulate.png").stat().st_size > 10_000
