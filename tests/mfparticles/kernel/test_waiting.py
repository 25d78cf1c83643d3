"""A long compilation is announced and can be interrupted, and a very long one is refused before it begins."""

import functools
import logging
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import learners
import mfparticles as mf
from mfparticles._compiler.machine import jit
from mfparticles._compiler.machine.child import in_child
from mfparticles._support import progress as _progress
from tests.helpers import ENVIRONMENT, POLICY, START, banks

STEERED = mf.Model(drift=lambda t, x, mu, a, p: a, reward=lambda t, x, mu, a, p: -a * a - x * x)


class Began(BaseException):
    pass


@pytest.fixture
def no_compiling(monkeypatch):
    def begin(*arguments):
        raise Began

    monkeypatch.setattr("mfparticles._simulation.setup.verify", begin)
    monkeypatch.setattr(_progress, "_announced", {})


def run_in(dimension):
    model = mf.Model(drift=lambda t, x, mu, a, p: mu.mean - x, dimension=dimension)
    initial = mf.Normal(np.zeros(dimension), np.eye(dimension))
    return mf.ParticleSimulator(model, 8, 2).run(None, initial, record=mf.Record(covariance=True))


def with_terms(count, term):
    centres = np.linspace(-2, 2, count)
    return mf.GaussianPolicy(
        mean=lambda t, x, mu, phi: phi @ term(x - centres), variance=lambda *_: 0.1, parameters=np.zeros(count)
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda: run_in(100),
        lambda: run_in(64),
        lambda: mf.solve(STEERED, with_terms(1000, np.tanh), START),
        lambda: learners.learn(mf.ParticleSimulator(STEERED, 500, 2), with_terms(1000, np.tanh), START),
        lambda: mf.ParticleSimulator(STEERED, 8, 2).gradient(with_terms(1000, np.abs), START),
    ],
    ids=["100 dimensions", "64 dimensions", "solve", "learn", "gradient"],
)
def test_minutes_of_compiling_are_refused_before_any_of_it(no_compiling, call):
    with pytest.raises(mf.ModelError, match="the limit is 80 s.*fewer dimensions"):
        call()


@pytest.mark.parametrize(("dimension", "notices"), [(3, 0), (50, 1)])
def test_a_wait_is_announced_once_before_it_begins(no_compiling, caplog, dimension, notices):
    for _ in range(2):
        with pytest.raises(Began):
            run_in(dimension)
    assert [record.levelno for record in caplog.records] == [logging.WARNING] * notices


def test_a_child_makes_the_same_machine_code():
    text = "define double @kernel(double %x) {\n%y = fadd double %x, %x\nret double %y\n}"
    task = functools.partial(jit._object_code, text, *jit.processor())
    assert in_child(task) == task()


def test_without_a_child_this_process_compiles(monkeypatch):
    monkeypatch.setattr(sys, "executable", os.devnull)
    monkeypatch.setattr(jit, "_LONG", 0)
    model = banks(terminal_reward=lambda x, mu, p: np.floor(x * x / (1 + x * x)) + 7)
    assert mf.ParticleSimulator(model, 8, 2).run(POLICY, START).terminal_reward == 7


@pytest.mark.slow
def test_ctrl_c_ends_a_compilation_and_its_process():
    """The interrupt comes once LLVM has been given the step. Afterwards the same process compiles another model."""
    code = """
import os, signal, subprocess, threading
from mfparticles._compiler.machine import jit
from tests.mfparticles.kernel.test_waiting import run_in
run_in(2)
children, start = [], subprocess.Popen
def started(*args, **options):
    children.append(start(*args, **options))
    threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
    return children[-1]
subprocess.Popen = started
try:
    run_in(50)
except KeyboardInterrupt:
    print(children[-1].wait(), run_in(3).mean.shape)
"""
    done = subprocess.run([sys.executable, "-c", code], env=ENVIRONMENT, capture_output=True, text=True, timeout=100)
    assert done.stdout == f"{-signal.SIGKILL} (1, 3, 3)\n"
    assert done.stderr.count("compiling a large model") == 1
