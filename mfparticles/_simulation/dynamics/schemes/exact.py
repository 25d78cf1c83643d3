"""The model's own step: x' = step(t, x, mu, a, p, s).

The model sets its order. Each level of population averages in the step costs one more pass over the particles.
"""

from ...._compiler.graph.arrays import Graph
from ...._compiler.graph.calculus import pair_up, substitute
from ...._compiler.step.equations import COMMON, IDIOSYNCRATIC, Brownian, Equation, Time, action_leaves
from . import euler
from .scheme import Scheme, one_stage


def advance(equation: Equation) -> Graph:
    if equation.own_step is None:  # The model's step cannot run these relaxed dynamics
        return euler.advance(equation)
    values = {term.driver.coefficient: term.coefficient for term in equation.terms}
    values |= {"dW": equation[IDIOSYNCRATIC].increment, "dB": equation[COMMON].increment}
    replacements = pair_up(action_leaves(equation.a.shape), equation.a)
    for name, inputs in equation.step_inputs().items():
        replacements |= pair_up(inputs, values[name])
    return substitute(equation.own_step, replacements)


SCHEME = Scheme(one_stage(advance), weak_order=None, drivers=(Time, Brownian), takes_own_step=True)
