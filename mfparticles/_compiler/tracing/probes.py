"""The points at which a function is checked: real ones, scattered ones, and some on each side of each branch."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..graph.expression import Expr, walk
from ..graph.interpreter import evaluate

REAL = 24  # points of a run's own start, which are always checked
_SCATTERED = 24  # further points that are always checked, for what the graph has missed and so cannot point to
_CANDIDATES = 2048  # among which the sides of branches are sought
_MOST_VALUES = 2e7  # of nodes at candidates, held at once: 160 MB
_MOST_SIDES = 96  # points for the branches of one function; each is a call in Python
Points = dict[Expr, np.ndarray]


class TestPoints(NamedTuple):
    """Where functions are about to be used.

    values: of the inputs, each one number or `REAL` of them. Any other input is between 0.1 and 1.
    grids: inputs that take only these values, such as the time.
    ties: inputs that equal another at every second point, such as the second particle of a pair.
    """

    values: Mapping[Expr, np.ndarray | float]
    grids: Mapping[Expr, np.ndarray] = {}
    ties: Mapping[Expr, Expr] = {}


def _moved(values: np.ndarray, landmarks: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Half of them stay. The others are shifted, scaled, or put on or beside a number that the graph holds."""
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
    """Points for the `inputs` of the graphs that have these `nodes`, and how many of the first are always checked.

    A helper that is called may never end far from its domain, so with one only the real points are used.
    """
    random, cautious = np.random.default_rng(0), any(node.op == "call" and node.data.gated for node in nodes)
    always = REAL if cautious else REAL + _SCATTERED
    count = always if cautious else max(always, min(_CANDIDATES, int(_MOST_VALUES / len(nodes))))
    numbers = [
        node.value if node.op == "const" else known[node] for node in nodes if node.op == "const" or node in known
    ]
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
            marked = grid[np.searchsorted(grid, landmarks).clip(0, len(grid) - 1)]
            values[:] = np.resize([*spaced, *random.choice(grid, _SCATTERED), *marked, *_some(grid, random)], count)
        elif node not in known:
            values[REAL:] = _moved(values[REAL:], landmarks, random)
            values[REAL + len(points) % _SCATTERED :][:1] = -values[0]  # by chance alone, one in six keeps its sign
        elif "[" not in node.label:  # last of all, other parameters; an array of them may have become a table
            late = max(always, 3 * count // 4)
            values[late:] = _moved(values[late:], landmarks, random)
    for node, other in test_points.ties.items():
        if node in points and other in points:
            points[node][::2] = points[other][::2]
    return points, always


def _some(grid: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return grid[random.permutation(len(grid))[:_CANDIDATES]]


def sides(roots: Iterable[Expr], points: Points) -> list[int]:
    """For each side of each branch, the first point at which the result comes from that side."""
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
