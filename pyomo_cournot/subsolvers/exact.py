"""The prox QP of a simple game in linear time: clip, and one scalar equation for each market."""

from __future__ import annotations

import numpy as np

from pyomo_cournot.algebra.arrays import Vector, scatter
from pyomo_cournot.game.game import Game
from pyomo_cournot.subsolvers.qp import QP, Answer


def obstacle(game: Game) -> str | None:
    """What keeps this game's QP from having the exact solution, if anything does."""
    slopes, sold = game.price.incidence(), game.links.linear
    if len(game.rows):
        return "constraints or kinks that tie several variables"
    if any(terms.shape.arity > 1 for terms in game.cost.terms):
        return "costs that are not separable"
    if (slopes.row != slopes.col).any():
        return "prices that depend on other markets"
    if (sold.row >= len(game.price)).any() or np.bincount(sold.col).max(initial=0) > 1:
        return "sums of a firm's variables in its sales or cost"
    return None


def solve_exactly(game: Game, qp: QP) -> Answer:
    """The step, for a game without an `obstacle`.

    With y the multiplier of a market's total, each variable's step is a clipped linear function
    of y, and y = g + b (sum of the steps) has one root.
    """
    n, links, w = game.size, len(game.links), game.links.linear
    curvature = scatter(qp.hessian.row, qp.hessian.value, game.width)
    g, b = qp.gradient[n:], curvature[n:]
    market, coef = np.zeros(n, np.intp), np.zeros(n)
    market[w.col], coef[w.col] = w.row, w.value
    low, high = qp.low[:n], qp.high[:n]
    free, rate = -qp.gradient[:n] / curvature[:n], coef / curvature[:n]
    if not links:
        return Answer(np.clip(free, low, high), np.zeros(0))

    def total(values: Vector) -> Vector:
        return scatter(market, values, links) if links > 1 else values.sum(keepdims=True)

    y, below, above = g.copy(), np.full(links, -np.inf), np.full(links, np.inf)
    for round_ in range(200):
        wanted = free - rate * (y[market] if links > 1 else y)
        d = np.clip(wanted, low, high)
        inside = d == wanted
        excess = y - g - b * total(coef * d)
        slope = 1 + b * total(coef * rate * inside)
        shift = -excess / slope
        # The excess rises with slope at least 1, so the root lies between y and y - excess.
        below = np.maximum(below, np.minimum(y, y - excess))
        above = np.minimum(above, np.maximum(y, y - excess))
        done = np.minimum(np.abs(shift), above - below) <= 4e-16 * (np.abs(y) + np.abs(g))
        if done.all():
            break
        newton = y + shift
        trusted = (newton > below) & (newton < above) & (round_ % 3 != 2)
        y = np.where(done, y, np.where(trusted | (round_ == 0), newton, (below + above) / 2))
    # A flat variable magnifies the last digit of y, so the last correction goes to d directly.
    d = np.clip(d - inside * rate * shift[market], low, high)
    return Answer(np.concatenate([d, w.dot(d, links)]), y + shift)
