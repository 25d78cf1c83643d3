"""The test points at which a function is checked: a run's own, scattered ones, and one on each side of a branch."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..graph.expression import Expr, walk
from ..graph.interpreter import evaluate

REAL = 24  # test points from the start of the actual run, which are always checked
_SCATTERED = 24  # further points that are always checked, in case the graph has missed a branch altogether
_CANDIDATES = 2048  # points that are searched for one on each side of each branch
_MOST_VALUES = 2e7  # nodes times candidates, whose values are held at once: 160 MB
_MOST_SIDES = 96  # points for the branches of one function; each is a call in Python
Points = dict[Expr, np.ndarray]


class TestPoints(NamedTuple):
    """The inputs at which functions are about to be used.

    values: for each input, one number or `REAL` of them. Any other input is between 0.1 and 1.
    grids: inputs that take only these values, such as the time.
    ties: inputs that equal another at every second point, such as the second particle of a pair.
    """

    values: Mapping[Expr, np.ndarray | float]
    grids: Mapping[Expr, np.ndarray] = {}
    ties: Mapping[Expr, Expr] = {}


def _moved(values: np.ndarray, landmarks: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Scatter half of the values: shift them, scale them, or put them at or near the graph's own `landmarks`."""
    size = len(values)
    scale = 10 ** random.uniform(-2, 2, size)
    landmark = random.choice(landmarks, size) * random.choice([1, 1, -1], size)
    choices = [
        values + scale * random.normal(size=size),
        values * scale,
        landmark,
        landmark + 1e-3 * (np.abs(landmark) + 1e-3) * random.normal(size=size),
        (landmark + random.choice(landmarks, size)) / 2,
    ]
    return np.choose(random.integers(10, size=size), [*choices, *[values] * 5])


def candidates(
    inputs: Sequence[Expr], nodes: Sequence[Expr], test_points: TestPoints, known: Mapping[Expr, float]
) -> tuple[Points, int]:
    """Return points for the `inputs` of the graph with these `nodes`, and how many of the first are always checked.

    A helper that is called may never end far from its domain, so with one only the run's own points are used.
    """
    random = np.random.default_rng(0)
    cautious = any(node.op == "call" and node.data.gated for node in nodes)
    always = REAL if cautious else REAL + _SCATTERED
    count = always if cautious else max(always, min(_CANDIDATES, int(_MOST_VALUES / len(nodes))))
    constants = (node for node in nodes if node.op == "const" or node in known)
    numbers = [node.value if node.op == "const" else known[node] for node in constants]
    # Python's integers and the special functions can take for ever on a huge exponent or order.
    largest = 1e5 if any(node.op in ("pow", "call") for node in nodes) else 1e15
    landmarks = np.array([0.0, 1.0, *(number for number in numbers if abs(number) < largest)])
    points: Points = {}
    for node in inputs:
        start = known[node] if node in known else test_points.values.get(node, random.uniform(0.1, 1, REAL))
        values = points[node] = np.resize(start, count) * 1.0 if np.ndim(start) else np.full(count, float(start))
        if node in test_points.grids:
            grid = test_points.grids[node]
            spaced = grid[np.linspace(0, len(grid) - 1, REAL).round().astype(int)]
            nearest = grid[np.searchsorted(grid, landmarks).clip(0, len(grid) - 1)]
            drawn = [*random.choice(grid, _SCATTERED), *nearest, *grid[random.permutation(len(grid))[:_CANDIDATES]]]
            values[:] = np.resize([*spaced, *drawn], count)
        elif node not in known:
            values[REAL:] = _moved(values[REAL:], landmarks, random)
            values[REAL + len(points) % _SCATTERED :][:1] = -values[0]  # make sure of one change of sign
        elif "[" not in node.label:  # scalar parameters move only in the last points; arrays may be tables
            late = max(always, 3 * count // 4)
            values[late:] = _moved(values[late:], landmarks, random)
    for node, other in test_points.ties.items():
        if node in points and other in points:
            points[node][::2] = points[other][::2]
    return points, always


def sides(roots: Iterable[Expr], points: Points) -> list[int]:
    """Return, for each side of each branch, the index of the first point at which the result comes from that side."""
    roots = list(roots)
    order = walk(roots)
    conditions = [node.args[0] for node in order if node.op == "select"]
    if not conditions or not points:
        return []
    values, count = evaluate(conditions, points), len(next(iter(points.values())))
    reached = dict.fromkeys(roots, np.ones(count, bool))
    found: dict[int, None] = {}
    for node in reversed(order):
        here = reached.pop(node)
        ways = [here] * len(node.args)
        if node.op == "select":
            holds = values[node.args[0]] != 0
            ways[1:] = here & holds, here & ~holds
            found.update({int(way.argmax()): None for way in ways[1:] if way.any()})
        for arg, way in zip(node.args, ways, strict=True):
            reached[arg] = reached[arg] | way if arg in reached else way
    return list(found)[:_MOST_SIDES]
