"""The optimum of a scalar problem, and the loss of any feedback in it."""

import numpy as np
from scipy.optimize import minimize_scalar

from tests.random_control import diffusing, flowing, gibbs
from tests.random_control.grid import Feedback, Grid


class ScalarSolution:
    """The mean-field reward is concave in the mean, so it lies below its tangent, whose slope is the multiplier. The
    feedback that is best under the tangent is found first, and the target is then put where the two touch at that
    feedback's mean. So that feedback is the global optimum.

    best, idle: the values of the optimum and of the reference.
    target: at the middles of the grid's intervals.
    """

    def __init__(self, problem, fineness=1.0):
        self.problem, self.grid = problem, Grid(problem, fineness)
        self._scheme = diffusing if problem.noise else flowing
        self.feedback = self._scheme.optimum(self.grid)
        plain, means = self._scheme.score(self.grid, self.feedback)
        self.target = means + self.grid.multiplier / (problem.pull or 1.0)
        self.best = plain - self._penalty(self.grid, means)
        self.idle = self._value(self.grid, self._reference())

    def loss(self, mean, deviation):
        """The best value less that of a policy, and its standard error. The policy is two functions of (t, x, mean)."""
        grid, cost = self.grid, self.problem.cost
        where = (grid.middles[:, None], grid.x, None)
        action, bonus = mean(*where), 0.0
        if self.problem.temperature:
            spread = deviation(*where)
            bonus = self._bonus(spread, gibbs.entropy(action, spread, cost.low, cost.high))
        return self.best - self._value(grid, Feedback(action, bonus)), 0.0

    def _bonus(self, deviation, entropy):
        return self.problem.temperature * entropy - self.problem.cost.quadratic / 2 * deviation**2

    def _penalty(self, grid, means):
        target = np.interp(grid.middles, self.grid.middles, self.target)
        return self.problem.pull / 2 * (grid.weights @ (means - target) ** 2)

    def _value(self, grid, feedback):
        plain, means = self._scheme.score(grid, feedback)
        return plain - self._penalty(grid, means)

    def _reference(self):
        """The action nearest to 0. Under a temperature it is the best constant law that is located there."""
        problem, cost = self.problem, self.problem.cost
        if not problem.temperature:
            return self.grid.constant(cost.rest)

        def law(grid, logarithm):
            scale = np.sqrt(problem.temperature / cost.quadratic) * np.exp(logarithm)
            mean, deviation, entropy = gibbs.truncated(cost.rest, scale, cost.low, cost.high)
            return grid.constant(mean, self._bonus(deviation, entropy))

        if not cost.is_bounded:
            return law(self.grid, 0.0)
        coarse = Grid(problem, 0.15)
        found = minimize_scalar(lambda u: -self._value(coarse, law(coarse, u)), bounds=(-6, 4), options={"xatol": 0.01})
        return law(self.grid, found.x)
