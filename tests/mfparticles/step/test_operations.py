"""Each row of the table of operations: its machine code against its meaning, and its derivative against differences."""

import inspect

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mfparticles._compiler.derivatives.pullback import gradient
from mfparticles._compiler.graph.arrays import average, leaves
from mfparticles._compiler.graph.expression import apply, leaf
from mfparticles._compiler.graph.interpreter import evaluate
from mfparticles._compiler.graph.operations import OPERATIONS, Reach
from mfparticles._compiler.graph.tables import Entries
from mfparticles._compiler.kernel import launch
from mfparticles._compiler.kernel.function import CompiledFunction
from mfparticles._compiler.kernel.program import compile_step
from mfparticles._compiler.machine.noise import Purpose
from mfparticles._compiler.step.interpreter import interpret
from mfparticles._compiler.step.step import Inputs, Phases, Schedule, Stage, Step
from mfparticles._support.fields import MEAN, SNAPSHOTS, Field

X, Z, C = leaf("x", varying=True), leaf("z", varying=True), leaf("c")
ROW = np.linspace(0, 3, 20) ** 2
OF_TABLES = {
    "lookup": lambda x: Entries(ROW).at(apply("floor", 9 * x)),
    "count_below": lambda x: Entries(ROW).count(x, equal=False),
    "count_at_most": lambda x: Entries(ROW).count(x, equal=True),
}
POINTWISE = [name for name, operation in OPERATIONS.items() if operation.reach is Reach.PARTICLE]


def node_and_points(name):
    """Operands by (operand, point), within the domain and away from the jumps."""
    parameters = inspect.signature(OPERATIONS[name].partials).parameters
    arity = getattr(OPERATIONS[name].meaning, "nin", None) or (
        len(parameters) - 2 if "operands" not in parameters else 2
    )
    inputs = list(leaves("u", (1 if name in OF_TABLES else arity,)))
    points = np.random.default_rng(0).uniform(0.1, 0.9, (len(inputs), 12))
    points = points * (9 if OPERATIONS[name].discontinuous and name not in OF_TABLES else 1) + (name == "acosh")
    return OF_TABLES[name](*inputs) if name in OF_TABLES else apply(name, *inputs), inputs, points


def value_of(node, inputs, points):
    return evaluate([node], dict(zip(inputs, points, strict=True)))[node]


@pytest.mark.parametrize("name", POINTWISE)
def test_machine_code_and_derivative(name):
    node, inputs, points = node_and_points(name)
    found, *slopes = CompiledFunction([node, *gradient(node, inputs)], shared=[], by_row=inputs)(np.empty(0), points.T)
    np.testing.assert_allclose(found, value_of(node, inputs, points), rtol=OPERATIONS[name].error)
    if name == "spare":  # it jumps from each single-precision number to the next
        return
    if name == "held":
        assert not np.any(slopes)
        return
    step = 1e-2 if name == "single" else 1e-6
    for slope, axis in zip(slopes, np.eye(len(inputs))[:, :, None], strict=True):
        up, down = (value_of(node, inputs, points + side * step * axis) for side in (1, -1))
        np.testing.assert_allclose(slope, (up - down) / (2 * step), rtol=1e-5, atol=1e-8)


def pairs(kernel, u):
    return apply("pair_average", kernel(u, apply("other", u)))


OVER_ALL = {
    "average": (lambda u: u * average(u * u), lambda u: u * np.mean(u * u)),
    "pair_average": (
        lambda u: pairs(lambda own, other: np.sin(own * C + other * other), u),
        lambda u: np.sin(u[:, None] * 0.7 + u * u).mean(axis=1),
    ),
    "rank": (lambda u: u * apply("rank", u), lambda u: u * (1 + np.argsort(np.argsort(u))) / len(u)),
    "quantile": (lambda u: u * apply("quantile", u, 0.3), lambda u: u * np.quantile(u, 0.3, method="inverted_cdf")),
}


@pytest.mark.parametrize("name", OVER_ALL)
def test_operations_over_the_population(name):
    """Twice over, on values that are not in memory yet, and with the derivative through both."""
    (build, by_numpy), x = OVER_ALL[name], np.random.default_rng(1).normal(size=41)
    output, scale = average(np.cos(build(X + build(leaf("s") * X * X)))), leaf("s")
    function = CompiledFunction([output, *gradient(output, scale)], shared=[C], by_row=[scale], by_atom=[X])
    value, slope = function(np.array([0.7]), np.array([[0.4]]), x[None, None])[:, 0]
    down, expected, up = (np.cos(by_numpy(x + by_numpy(s * x * x))).mean() for s in (0.4 - 1e-6, 0.4, 0.4 + 1e-6))
    assert [value, evaluate([output], {X: x, C: 0.7, scale: 0.4}, len(x))[output].item()] == pytest.approx(
        [expected] * 2
    )
    assert slope == pytest.approx((up - down) / 2e-6, rel=1e-6)


def test_every_operation_is_tested():
    assert {*POINTWISE, *OVER_ALL, "other"} == OPERATIONS.keys()


@given(st.integers(0, 2**32))
@pytest.mark.ci
def test_any_nesting_in_a_stage(seed):
    """All assignments read the old state, however their operations over the population are nested."""
    random, y = np.random.default_rng(seed), leaf("y", varying=True)
    builders = [build for build, _ in OVER_ALL.values()]
    builders += [lambda u: apply("rank", u), lambda u: pairs(lambda own, other: other * y - own, u)]
    nodes = [X, y, Z]
    for _ in range(4):
        first, second = (nodes[i] for i in random.integers(len(nodes), size=2))
        nodes.append(
            builders[random.integers(len(builders))](first if random.random() < 0.5 else first + np.sin(second))
        )
    stage = Stage({X: nodes[-1], y: nodes[random.integers(len(nodes))], C: average(nodes[-2])})
    outputs = {Field(SNAPSHOTS): np.array([X, y]), Field(MEAN): C}
    step = Step(Inputs([C], [], [X, y]), Phases(first=[stage]), outputs).drawing(Z, "normal", Purpose.IDIOSYNCRATIC)
    size = int(random.choice([5, 40, 1100]))
    schedule = Schedule(size, steps=2, fine_steps=2, common_steps=2, samples=size, sampled_times=3)
    inputs = Inputs(np.array([0.7]), np.empty((1, 0)), random.normal(size=(1, 2, size)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(launch, "_WORTH_THREADS", 0)
        patch.setattr(launch, "_BLOCKS_EACH", 1)
        found = launch.launch(compile_step(step), schedule, inputs, threads=2)
    for ours, expected in zip(found[:2], interpret(step, schedule, inputs), strict=False):
        np.testing.assert_allclose(ours, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: apply("add", apply("exp", x), 1),  # newer Pythons' `sum` subtracts infinities
        lambda x: apply("mul", apply("exp", x), 0),
        lambda x: apply("mul", x**4, x**4),
    ],
)
def test_an_infinite_bound_is_no_error_of_a_loop_over_nodes(build):
    with np.errstate(all="raise"):
        (node,) = np.frompyfunc(build, 1, 1)(np.array([leaf("unused elsewhere")], object))
    assert node.bound == np.inf
