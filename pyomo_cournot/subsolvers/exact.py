"""The prox QP of a simple game in linear time: clip, and one scalar equation for each market."""

from __future__ import annotations

import numpy as np

from pyomo_cournot.algebra.arrays import Vector, scatter
from pyomo_cournot.game.game import Game
from pyomo_cournot.subsolvers.qp import QP, Answer

_MOST_ROUNDS = 200  # with a bisection in every third, more than a float has digits for
_BISECT_EVERY = 3  # rounds, since Newton's steps alone can creep from one clipped end to the other
_LAST_DIGITS = 4e-16  # of the multiplier and the gradient: two units in the last place


def obstacle(game: Game) -> str | None:
    """What keeps this game's QP from having the exact solution, if anything does."""
    sold = game.links.linear
    if len(game.rows):
        return "constraints or kinks that tie several variables"
    if any(terms.shape.arity > 1 for terms in game.cost.terms):
        return "costs that are not separable"
    if not game.independent_prices:
        return "prices that depend on other markets"
    if (sold.row >= len(game.price)).any() or np.bincount(sold.col).max(initial=0) > 1:
        return "sums of a firm's variables in its sales or cost"
    return None


def solve_exactly(game: Game, qp: QP) -> Answer:
    """The step, for a game without an `obstacle`.

    With y the multiplier of a market's total, each variable's step is a clipped linear function
    of y, and y = (the total's gradient) + (its curvature) (sum of the steps) has one root. That is
    found for all markets at once, by Newton's method inside a bracket.
    """
    size, links = game.size, len(game.links)
    curvature = scatter(qp.hessian.row, qp.hessian.value, game.width)
    total_gradient, total_curvature = qp.gradient[size:], curvature[size:]
    market, coef = game.outlets()
    low, high = qp.low[:size], qp.high[:size]
    free, rate = -qp.gradient[:size] / curvature[:size], coef / curvature[:size]
    if not links:
        return Answer(np.clip(free, low, high), np.zeros(0))

    def total(values: Vector) -> Vector:
        return scatter(market, values, links) if links > 1 else values.sum(keepdims=True)

    y, below, above = total_gradient, np.full(links, -np.inf), np.full(links, np.inf)
    for round_ in range(_MOST_ROUNDS):
        wanted = free - rate * (y[market] if links > 1 else y)
        d = np.clip(wanted, low, high)
        inside = d == wanted
        excess = y - total_gradient - total_curvature * total(coef * d)
        slope = 1 + total_curvature * total(coef * rate * inside)
        shift = -excess / slope
        # The excess rises with slope at least 1, so the root lies between y and y - excess.
        below = np.maximum(below, np.minimum(y, y - excess))
        above = np.minimum(above, np.maximum(y, y - excess))
        rounding = _LAST_DIGITS * (np.abs(y) + np.abs(total_gradient))
        done = np.minimum(np.abs(shift), above - below) <= rounding
        if done.all():
            break
        newton = y + shift
        must_bisect = (round_ + 1) % _BISECT_EVERY == 0
        trusted = (newton > below) & (newton < above) & (not must_bisect)
        y = np.where(done, y, np.where(trusted | (round_ == 0), newton, (below + above) / 2))
    # A flat variable magnifies the last digit of y, so the last correction goes to d directly.
    d = np.clip(d - inside * rate * shift[market], low, high)
    return Answer(np.concatenate([d, game.links.linear.dot(d, links)]), y + shift)
