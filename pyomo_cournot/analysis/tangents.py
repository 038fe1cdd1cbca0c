"""A game with linear revenue whose welfare lies above that of one with nonlinear demand.

Where the price falls, the area under it lies below each of its tangents. The least of some
tangents is the area under a staircase of prices, and each step of that is a kink in a cost.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_cournot.algebra.arrays import Vector
from pyomo_cournot.algebra.function import Function, Terms, merged
from pyomo_cournot.algebra.shape import cut
from pyomo_cournot.algebra.tape import Tape
from pyomo_cournot.analysis.demand_bounds import Panels, areas, falls
from pyomo_cournot.analysis.surplus import strict_prices
from pyomo_cournot.clock import Clock
from pyomo_cournot.game.bounds import implied_box
from pyomo_cournot.game.game import Game

# Of a total: how far from it the tangents touch. They crowd where the bound has to be tight.
_NEAR_STEPS = 0.75 / 3.0 ** np.arange(8)
_STEPS = np.concatenate([-_NEAR_STEPS, [0.0], _NEAR_STEPS, [2.0, 8.0]])


def with_tangents(
    game: Game, totals: Vector, visited: list[Vector], accuracy: float, clock: Clock
) -> Game | None:
    """The game in which a move from `totals` adds no less area than it does in this one.

    At the `visited` totals it adds at most `accuracy` more. None unless the prices surely fall.
    """
    low, high = (side[game.totals] for side in implied_box(game))
    low, high = np.minimum(low, totals), np.maximum(high, totals)
    size = game.scale.size[game.totals]
    reach = np.where(totals > 0, totals, size)
    knots = np.clip([*(totals + step * reach for step in _STEPS), *visited], low, high)
    defined = np.isfinite([strict_prices(game, knot) for knot in knots])
    knots = np.sort(np.where(defined, knots, totals), axis=0)
    ranges = Panels(np.arange(len(totals)), low, high)
    if not falls(game.price, ranges, (knots[0], knots[-1]), size, clock):
        return None

    prices = np.array([game.price.value(knot) for knot in knots])
    step, market = np.nonzero(prices[:-1] > prices[1:])
    start, end = knots[step, market], knots[step + 1, market]
    upper, lower = prices[step, market], prices[step + 1, market]
    least, most = areas(game.price, Panels(market, start, end), accuracy / max(len(step), 1), clock)
    # A move to the right gains a stretch's area, and one to the left loses it.
    area = np.where(start >= totals[market], most, least)
    # Two tangents meet where the step between their slopes has the same area as the demand.
    meet = np.clip(start + (area - lower * (end - start)) / (upper - lower), start, end)

    tape = Tape()
    excess = tape.add(tape.push("z", 0), tape.push("p", 0))
    hinge = cut(tape, tape.push("max", excess, tape.push("p", 1)))
    kinks = Terms.of(hinge, 0 * market, upper - lower, [game.size + market], [-meet, 0.0])
    cost = replace(game.cost, terms=merged([*game.cost.terms, kinks]))
    return replace(game, price=Function(prices[0]), cost=cost)
