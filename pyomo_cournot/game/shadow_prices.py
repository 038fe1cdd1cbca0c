"""The shadow prices of bounds: the marginal profit of raising one that binds.

Away from kinks it is what the constraints' duals leave of the variable's marginal profit. On a
kink the slope above the point counts, whichever piece the loop ended on.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Mask, Vector, marked, scatter
from pyomo_cournot.algebra.function import Function, Terms
from pyomo_cournot.game.bounds import absorb
from pyomo_cournot.game.game import Game
from pyomo_cournot.game.point import Point
from pyomo_cournot.game.scale import cautious

_ON_BOUND = 1e-6  # of its size: how far from a binding bound other solvers leave a variable
_BESIDE = 1e-9  # of its size: a step that clears a breakpoint's rounding, and little curvature
_KINK = 1e-6  # of the slopes: a smaller difference between the two sides is curvature
_JUMP = 1e3  # times the slope beyond it: a steeper change over that step is a jump
_DUST = 1e-9  # of the prices and costs that it is made of: a smaller marginal profit is rounding


def bound_prices(game: Game, x: Vector, duals: Vector, reduced: Vector) -> Vector:
    """By variable, the shadow price of its binding bound at a stationary point, or else 0.

    `reduced` is the marginal loss on the loop's last piece. Integer variables are held, and a
    bound whose move makes the profit jump has no finite price, so both get 0.
    """
    near = _ON_BOUND * cautious(game.scale.size[: game.size], x)
    at_low, at_high = x - game.lb <= near, game.ub - x <= near
    binding = (at_low | at_high) & ~game.integer
    if not binding.any():
        return np.zeros(game.size)
    point = Point(game, x, duals, _ON_BOUND)
    # The loop takes a constraint on one variable for a bound, but it has a dual of its own.
    single = absorb(game, game.integer, x).entries
    loss = reduced + scatter(single.col, single.value * duals[single.row], game.size)
    if not (game.cost.smooth and game.rows.smooth):
        loss = _loss_above(point, loss, binding)
    price = np.where(at_low, np.minimum(-loss, 0.0), 0.0)
    price += np.where(at_high, np.maximum(-loss, 0.0), 0.0)
    known = binding & np.isfinite(price) & ~point.trapped[: game.size]
    return np.where(known & (np.abs(price) > _DUST * game.price_level(point.z)), price, 0.0)


class _Slopes(NamedTuple):
    """A group's one-sided derivatives, by argument (row) and term (column); NaN at a jump."""

    below: Vector
    above: Vector

    @property
    def kinked(self) -> Mask:
        """Where the two sides differ."""
        size = np.abs(self.below) + np.abs(self.above)
        return ~(np.abs(self.above - self.below) <= _KINK * size)


def _loss_above(point: Point, loss: Vector, binding: Mask) -> Vector:
    """`loss`, with the slope above the point for the variables that sit on a kink.

    A kink that they share with a variable between its bounds acts like a constraint, since that
    variable can make up for their move. There the loop's multiplier, and so `loss`, stands.
    """
    game = point.game
    smooth = replace(game, cost=_smooth_part(game.cost), rows=_smooth_part(game.rows))
    a = smooth.rows.jacobian(point.z)
    pull = scatter(a.col, a.value * point.y[a.row], game.width)
    above = game.collapse(Point(smooth, point.x, point.y, point.tol).gradient + pull)
    on_kink, tied = np.zeros(game.size, bool), np.zeros(game.size, bool)
    between = ~binding & ~game.integer
    for terms in _switching_terms(game, point.y):
        slopes, count = _slopes(terms, point), len(terms.row)
        argument = np.arange(terms.index.size)
        uses = game.in_variables(Entries(argument, terms.index.ravel(), np.ones(len(argument))))
        rising = uses.value > 0
        slope = np.where(rising, slopes.above.ravel()[uses.row], slopes.below.ravel()[uses.row])
        above += scatter(uses.col, uses.value * slope, game.size)
        kinks = uses.where(slopes.kinked.ravel()[uses.row])
        term = kinks.row % count
        on_kink[kinks.col] = True
        tied[kinks.col[marked(term[between[kinks.col]], count)[term]]] = True
    return np.where(on_kink & ~tied, above, loss)


def _smooth_part(function: Function) -> Function:
    return replace(function, terms=tuple(t for t in function.terms if not t.shape.switches))


def _switching_terms(game: Game, duals: Vector) -> list[Terms]:
    """The Lagrangian's terms that have kinks or jumps."""
    priced = [replace(t, weight=t.weight * duals[t.row]) for t in game.rows.terms]
    groups = [t.where(t.weight != 0) for t in (*game.cost.terms, *priced) if t.shape.switches]
    return [terms for terms in groups if len(terms.row)]


def _slopes(terms: Terms, point: Point) -> _Slopes:
    at = point.z[terms.index]
    step = _BESIDE * cautious(point.game.scale.size[terms.index], at)
    level = point.game.scale.level[terms.index]
    apart = replace(terms, index=np.arange(at.size).reshape(at.shape))  # no shared coordinates
    here = apart.values(at.ravel())
    found = _Slopes(np.empty(at.shape), np.empty(at.shape))
    for side, slopes in ((-1, found.below), (1, found.above)):
        for k in range(len(at)):
            beside = at.copy()
            beside[k] += side * step[k]
            slope = apart.derivatives(terms.shape.gradient, beside.ravel())[k]
            change = np.abs(apart.values(beside.ravel()) - here)
            jumps = change > _JUMP * step[k] * (np.abs(slope) + level[k])
            slopes[k] = np.where(jumps, np.nan, slope)
    return found
