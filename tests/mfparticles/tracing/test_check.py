"""The check against the user's own function, and random programs against NumPy."""

import gc
import math

import numpy as np
import pytest

import mfparticles as mf
from learners import ParametricCritic, learn
from mfparticles._compiler.graph import expression
from mfparticles._compiler.graph.expression import apply
from mfparticles._compiler.kernel import instructions
from mfparticles._compiler.tracing import array, meanings, number, rebinding, searching, stand_ins, tracing, ufuncs
from mfparticles._simulation import job as _job
from mfparticles._support.recent import Recent
from tests.helpers import POLICY, START, banks, slow_but
from tests.mfparticles.tracing import programs, test_meaning
from tests.mfparticles.tracing.helpers import on_particles, pair_averages, total_drift

DIFFERS = r"it gives .* in Python, but .* compiled"


@pytest.fixture(autouse=True)
def nothing_remembered(monkeypatch):
    monkeypatch.setattr(tracing, "_outcomes", Recent(20))
    monkeypatch.setattr(_job, "_compiled", Recent(4))


def is_traced(value):
    return "Number" in type(value).__name__


def test_a_difference_names_the_function_the_point_and_both_values():
    model = mf.Model(reward=lambda t, x, mu, a, p: p.c * x + is_traced(x), parameters={"c": 2})
    with pytest.raises(
        mf.ModelError, match=r"reward \(test_check.py.* x = 3.0.*p.c = 2.0 it gives 6.0 in Python, but 7.0"
    ):
        mf.ParticleSimulator(model, 4, 2).run(None, 3.0)


@pytest.mark.parametrize(
    "branch",
    [
        lambda t, x, p: x > 700,
        lambda t, x, p: 3 < x < 3.01,
        lambda t, x, p: x == -1.25,
        lambda t, x, p: t == 0.617,
        lambda t, x, p: p.kappa < 0,
        lambda t, x, p: x * x > 50 and t > 0.9,
    ],
)
def test_it_looks_on_both_sides_of_a_branch(branch):
    model = banks(drift=lambda t, x, mu, a, p: 1.0 + is_traced(x) if branch(t, x, p) else 0.0)
    with pytest.raises(mf.ModelError, match=DIFFERS):
        mf.ParticleSimulator(model, 4, 1000).run(POLICY, START)


def test_every_kind_of_function_is_checked():
    def wrong(*arguments):
        return 1.0 + is_traced(arguments[0])

    def run(policy=POLICY, record=mf.Record(), **parts):  # noqa: B008
        return lambda: mf.ParticleSimulator(banks(**parts), 4, 2).run(policy, START, record=record)

    critic = ParametricCritic(
        value=lambda t, mu, theta: theta[0], q=lambda t, mu, h, psi: h.average(wrong) * psi[0], theta=[0], psi=[1]
    )
    moments = banks(statistics={}, moments={"own": lambda t, mu, h, p, dt, dB: (h.average(wrong), 1)})
    for name, attempt in {
        "terminal_reward": run(terminal_reward=wrong),
        "statistic f": run(statistics={"f": wrong}),
        "interaction f": run(interactions={"f": wrong}),
        "step": run(step=lambda t, x, mu, a, p, s: s.average(wrong(x))),
        "the policy's variance": run(mf.GaussianPolicy(mean=lambda t, x, mu, phi: x, variance=wrong)),
        "feature f": run(record=mf.Record(features={"f": wrong})),
        "moment step own": lambda: mf.MomentSimulator(moments, steps=2).run(POLICY, START),
        "the critic's q": lambda: learn(mf.ParticleSimulator(banks(), 8, 2), POLICY, START, critic=critic),
    }.items():
        with pytest.raises(mf.ModelError, match=f"{name} .*{DIFFERS}"):
            attempt()


def fuse_products(patch):
    usual = instructions._operation

    def fused(e, node, values):
        if node.op == "sub" and node.args[0].op == "mul" and all(arg in values for arg in node.args[0].args):
            return e.fma(*(values[arg] for arg in node.args[0].args), e.negative(values[node.args[1]]))
        return usual(e, node, values)

    patch.setattr(instructions, "_operation", fused)


def drop_keywords(patch):
    usual = ufuncs._reduce
    patch.setitem(ufuncs._METHODS, "reduce", lambda ufunc, value, axis=0, **rest: usual(ufunc, value, axis))


def hash_by_identity(patch):
    patch.setattr(number.Number, "__hash__", object.__hash__)
    patch.delattr(stand_ins._Keyed, "__contains__")


def lose_writes(patch):
    patch.setattr(rebinding.Copies, "_container", lambda self, value: value)
    patch.setattr(array, "LOST", np.array([0.0, -10.0]))


def meaning(table, name, function):
    return lambda patch: patch.setitem(table, name, function)


def inexact_remainder(a, b):
    return apply("sub", a, apply("mul", b, apply("floor", apply("mul", a, 1 / b.value))))


def telescoped(patch):
    def interp(x, xp, fp):
        return fp[0] + sum(
            np.clip((x - a) / (b - a), 0, 1) * dy for a, b, dy in zip(xp, xp[1:], np.diff(fp), strict=False)
        )

    patch.setitem(searching.FUNCTIONS, np.interp, interp)


UNDONE = {
    "fusing": (fuse_products, lambda: pair_averages(test_meaning.guarded(lambda x, y: x**2 - y**2), [0.7, 1.1, 2.3])),
    "remainder": (
        meaning(meanings._OF_FLOATS, "remainder", inexact_remainder),
        lambda: on_particles(lambda x: x % 49, [49, 98]),
    ),
    "where": (drop_keywords, lambda: on_particles(lambda x: x * np.sum(x, where=x > 0), [[-2, 0.25]])),
    "sets": (hash_by_identity, lambda: total_drift(lambda t, p: int(t) % 7 in {5, 6}, 8)),
    "writes": (lose_writes, lambda: on_particles(test_meaning.falling, [[1, 2]])),
    "masks": (
        meaning(meanings._OF_INTEGERS, "bitwise_and", meanings.both),
        lambda: on_particles(lambda x: int(x) & 1, [2, 3]),
    ),
    "sign": (
        meaning(meanings._OF_FLOATS, "sign", lambda x: (x > 0) - (x < 0)),
        lambda: on_particles(lambda x: np.sign(np.sqrt(x)), [1, 4]),
    ),
    "interp": (telescoped, lambda: on_particles(lambda x: np.interp(x, [0, 1, 1, 2], [0, 0, 1, 1]), [0, 1])),
}


@pytest.mark.parametrize("fix", UNDONE)
def test_with_a_fix_undone_the_check_alone_refuses(fix, monkeypatch):
    undo, attempt = UNDONE[fix]
    with monkeypatch.context() as patch, pytest.raises(mf.ModelError, match=DIFFERS):
        undo(patch)
        attempt()
    monkeypatch.setattr(tracing, "_outcomes", Recent(20))
    attempt()


def test_a_wrong_graph_is_caught_though_another_function_has_it_rightly():
    assert total_drift(lambda t, p: 1.0, 2) == 2
    with pytest.raises(mf.ModelError, match=DIFFERS):
        total_drift(lambda t, p: 1.0 * is_traced(t), 2)


@pytest.mark.parametrize("function", [np.exp, np.sin, np.tanh, lambda x: x**3, lambda x: np.array([x, 1]) @ [0.1, 0.7]])
def test_rounding_at_a_threshold_is_no_reason_to_refuse(function):
    """Each particle sits on its own threshold, so wherever the two round otherwise, they branch otherwise."""
    points = np.linspace(0.1, 2, 24)
    thresholds = [float(function(x)) for x in points]
    counts = on_particles(lambda x: sum(function(x) >= c for c in thresholds), points)
    assert np.abs(counts - np.greater_equal.outer(thresholds, thresholds).sum(axis=1)).max() <= 1


def test_nor_is_the_sine_of_what_has_no_digits_left():
    assert np.abs(on_particles(lambda x: np.sin(np.exp(x)) + np.exp(x) % 3, np.linspace(36, 44, 24))).max() < 4


def test_a_repeated_run_calls_nothing_on_plain_numbers(capsys):
    def drift(t, x, mu, a, p):
        print("traced" if is_traced(x) else "plain")
        return math.sin(x)

    calls = []
    for seed in range(2):
        mf.ParticleSimulator(banks(drift=drift), 10 + seed, 3).run(POLICY, START, seed=seed)
        calls.append(capsys.readouterr().out.split())
    assert calls[0].count("plain") >= 24
    assert calls[1] == ["traced"]


def test_a_sweep_over_a_captured_constant_leaves_nothing_behind():
    def nodes_after(constants):
        for c in constants:
            total_drift(lambda t, p, c=c: c * t + np.arange(c, c + 20)[int(t)], 2)
        gc.collect()
        return len(expression._nodes)

    full = nodes_after(np.arange(25) + 100.3)
    assert nodes_after(np.arange(50) + 200.3) < full + 50  # each constant makes ten nodes


@pytest.mark.parametrize("first", slow_but(range(0, 200, 50), 0, 50))
def test_random_programs_give_numpys_values(first):
    verdicts = {}
    for start in range(first, first + 50, 5):
        verdicts |= programs.compare(range(start, start + 5))
    assert {seed: outcome for seed, outcome in verdicts.items() if outcome.startswith("differs")} == {}
    assert list(verdicts.values()).count("agrees") >= 45


def test_random_programs_show_a_wrong_meaning(monkeypatch):
    monkeypatch.setitem(meanings._OF_FLOATS, "less", meanings.le)
    assert any(outcome.startswith("differs") for outcome in programs.compare(range(40)).values())


@pytest.mark.parametrize("seeds", [range(30), pytest.param(range(30, 2000), marks=pytest.mark.slow)])
def test_the_check_refuses_no_right_random_program(seeds):
    assert [complaint for seed in seeds if (complaint := programs.wrongly_refused(seed))] == []
