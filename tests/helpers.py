import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mfparticles as mf

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
COMMAND = [sys.executable, "-m", "studies.cli"]
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT)}


def slow(*values, **options):
    """Return a case for `parametrize` that runs only with `-m slow`."""
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def slow_but(cases, *default, mark=pytest.mark.slow):
    """Return the cases of one parameter, with all but those in `default` given the `mark`."""
    assert all(case in cases for case in default)
    return [case if case in default else pytest.param(case, marks=mark) for case in cases]


def z_score(samples, expected):
    """How many standard errors the mean of independent samples lies from `expected`, at the worst."""
    samples = np.asarray(samples)
    return np.max(np.abs(samples.mean(axis=0) - expected) / (samples.std(axis=0, ddof=1) / np.sqrt(len(samples))))


def scores(series, expected, share=0.0):
    """How many standard errors each point of a study's series lies from `expected`, which may err by this share."""
    errors = np.hypot(series["standard_error"], share * np.asarray(expected))
    return np.abs(np.array(series["estimate"]) - expected) / errors


def assert_identical(first, second):
    assert first.arrays.keys() == second.arrays.keys()
    for name, values in first.arrays.items():
        np.testing.assert_array_equal(values, second.arrays[name], err_msg=name, strict=True)


def python(code, **options):
    options.setdefault("env", ENVIRONMENT)
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=200, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def banks(**changes):
    """A model that uses every kind of scalar coefficient."""
    parts = {
        "drift": lambda t, x, mu, a, p: p.kappa * (mu.mean - x) + a,
        "volatility": lambda t, x, mu, a, p: p.sigma,
        "common_volatility": lambda t, x, mu, a, p: p.sigma_o * a,
        "reward": lambda t, x, mu, a, p: -0.5 * a**2,
        "terminal_reward": lambda x, mu, p: -((x - mu.mean) ** 2),
        "statistics": {"fourth": lambda x, p: x**4},
        "parameters": {"kappa": 0.6, "sigma": 1.0, "sigma_o": 0.5},
        "temperature": 0.1,
    }
    return mf.Model(**(parts | changes))


POLICY = mf.GaussianPolicy(
    mean=lambda t, x, mu, phi: phi[0] * (mu.mean - x), variance=lambda t, x, mu, phi: phi[1], parameters=[1.0, 0.1]
)
START = mf.Normal(0.0, 0.5)
