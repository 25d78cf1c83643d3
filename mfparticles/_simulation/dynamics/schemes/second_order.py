"""Weak order 2 without derivatives, after Platen's explicit scheme: Kloeden and Platen, "Numerical Solution of
Stochastic Differential Equations", section 15.1.

With L0 the generator, Lr the derivative along the loading s_r of noise r, and I_rj the iterated integrals,

    x' = x + (b + b(Euler's x')) dt / 2 + sum_j (s_j + L0 s_j dt / 2) dW_j + sum_rj Lr s_j I_rj.

Rates are averaged as the drift is. The derivatives are differences between *trial* populations. In each of those all
particles move at once and the law is found anew, so they include the derivatives in the law. A coefficient that reads
neither the state nor the law comes out the same in each, and costs nothing more.

Time stands still at the substep's middle. That keeps the order, also if a coefficient is discontinuous at grid times.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._compiler.graph.arrays import Graph, entries, like, plain, shaped
from ...._compiler.graph.calculus import pair_up, replaced
from ...._compiler.graph.expression import ONE, ZERO, Expr, apply, is_zero, lift, select, walk
from ...._compiler.step.equations import DRIFT, DT, Brownian, Equation, Time, coefficient_nodes
from ...._compiler.step.step import END, TIME, Assignments, Step
from . import euler
from .scheme import Scheme, closed

_FOR_TURNS, _FOR_SIDES = 0x85EBCA6B, 0xC2B2AE35  # MurmurHash3's multipliers, which mix the last digits well
Placing = Callable[[Graph], Assignments]


class _NoiseComponent(NamedTuple):
    """One scalar Brownian motion, with its `loading` on each coordinate.
    turn: a random sign. The product of two noises' turns, times dt / 2, stands in for their Levy area.
    side: another. Half of the particles try each side of an idiosyncratic noise, or the whole law would be shifted.
    """

    loading: np.ndarray
    increment: Expr
    turn: Expr
    side: Expr


def _sign(draw: Expr, multiplier: int) -> Expr:
    """Return a random sign from a draw's last digits, which are independent of it on every scale above a millionth."""
    return select(apply("spare", draw, multiplier) < 2 * math.log(2), -1, 1)


def _noises(equation: Equation, reads_law: bool) -> list[_NoiseComponent]:
    """Return the noises that move anything. Only products of turns count, so the first common noise's can be 1."""
    noises: list[_NoiseComponent] = []
    for term in sorted(equation.noises, key=lambda term: not term.driver.is_common):
        for loading, increment, draw in zip(term.matrix.T, entries(term.increment), entries(term.draws), strict=True):
            turn = ONE if term.driver.is_common and not noises else _sign(draw, _FOR_TURNS)
            side = _sign(draw, _FOR_SIDES) if reads_law and not term.driver.is_common else ONE
            noises.append(_NoiseComponent(loading, increment, turn, side))
    return [noise for noise in noises if not all(map(is_zero, entries(noise.loading)))]


def _iterated(noises: list[_NoiseComponent], r: int, j: int) -> Expr:
    """Return a stand-in for the integral of W_r dW_j, which has the moments that weak order 2 needs."""
    area = -DT if r == j else (DT if r < j else -DT) * noises[r].turn * noises[j].turn
    return lift((noises[r].increment * noises[j].increment + area) / 2)


def _corrections(equation: Equation, placed: Placing) -> np.ndarray:
    """Return what the change of the loadings within the substep adds to each coordinate's move."""
    x, read = plain(entries(equation.x)), set(walk(coefficient_nodes(equation.noises)))
    of_law = set(placed(equation.x)) - set(x)
    noises = _noises(equation, any(node in of_law or node.op in ("average", "quantile") for node in read))
    loadings = plain([noise.loading for noise in noises])

    def change(move: np.ndarray) -> np.ndarray:
        trial = placed(shaped(list(x + move), equation.x.shape))
        return plain(like(loadings, replaced(entries(loadings), trial))) - loadings  # type: ignore[no-any-return]

    total = x * 0
    for r, noise in enumerate(noises):
        # The first pair of trials also serves for the drift's part of L0.
        carried = plain(entries(equation[DRIFT].coefficient)) * (ZERO if r else DT)
        up, down = (change(carried + noise.loading * (sign * np.sqrt(DT)) * noise.side) for sign in (1, -1))
        for j, moving in enumerate(noises):
            total = total + (up[j] + down[j]) * (moving.increment / 4)
            total = total + (up[j] - down[j]) * (0.5 / np.sqrt(DT)) * (noise.side * _iterated(noises, r, j))
    return total


def _meanings(equation: Equation, placed: Placing) -> Assignments:
    equation = equation.defining({TIME: (TIME + END) / 2})
    first = euler.advance(equation)
    there = equation.defining(placed(first))
    moved = first + (there[DRIFT].coefficient - equation[DRIFT].coefficient) * (DT / 2)
    moved = moved + shaped(list(_corrections(equation, placed)), first.shape)
    rates = {
        node: rate if there.rates[node] is rate else (rate + there.rates[node]) / 2
        for node, rate in equation.rates.items()
    }
    return pair_up(equation.variable.moved, moved) | rates


def _close(step: Step) -> Step:
    assert step.placed
    return closed(step, functools.partial(_meanings, placed=step.placed))


SCHEME = Scheme(_close, weak_order=2, drivers=(Time, Brownian), tries_states=True, is_exact_for_constants=True)
