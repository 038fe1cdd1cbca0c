"""What the two methods of Quoc and Muu share: their QP and their Lipschitz bound.

Their prox step, the minimiser of z'Bz/2 + |z - y|^2/(2c) at y = x - c (the smooth gradient), is
x + d for the d that minimises F(x) d + d'(B + I/c)d/2, with F the firms' marginal losses.
"""

from __future__ import annotations

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Vector, scatter
from pyomo_cournot.game.bounds import implied_box
from pyomo_cournot.game.game import Game
from pyomo_cournot.game.point import Point


def _own_slopes(point: Point) -> Vector:
    """Each market's beta at this point."""
    slopes = point.game.price.jacobian(point.z[point.game.totals])
    own, _ = slopes.having(-slopes.value).split(len(point.game.price))
    return np.maximum(own, 0.0)


def prox_hessian(point: Point, c: float) -> Entries:
    """B + I/c, where B is each firm's own effect on its marginal revenue: 2 beta for Cournot."""
    game, pairs = point.game, point.game.pairs
    own = (1 + game.conduct[pairs.firm]) * _own_slopes(point)[pairs.market] * pairs.coef**2
    diagonal = scatter(pairs.index, own, game.width)
    diagonal[: game.size] += 1 / c
    return Entries.diagonal(diagonal)


def lipschitz(point: Point) -> float:
    """L_h + |B~|, by row sums: a bound on the rate of change of what the forward step linearises.

    L_h comes from interval bounds on the costs' second derivatives, and may be infinite. The
    prices' part is taken at this point.
    """
    of_costs, of_prices = _cost_row_sums(point.game), _price_row_sums(point)
    return float(of_costs.max(initial=0.0) + of_prices.max(initial=0.0))


def _cost_row_sums(game: Game) -> Vector:
    """By variable, a bound on its row sum of the costs' |Hessian| over the strategy set."""
    low, high = implied_box(game)
    bounds = [terms.hessian_bounds(low, high) for terms in game.cost.terms]
    least = Entries.join([lower for lower, _ in bounds]).summed()
    most = Entries.join([upper for _, upper in bounds]).summed()
    magnitudes = least.having(np.maximum(np.abs(least.value), np.abs(most.value)))
    return game.collapse(magnitudes.dot(_spread(game), game.width), absolute=True)


def _price_row_sums(point: Point) -> Vector:
    """By variable, its row sum of |B~|: the effect of rivals, and of other markets' totals."""
    game, pairs = point.game, point.game.pairs
    slopes = game.price.jacobian(point.z[game.totals])
    weight = np.abs(pairs.coef) * _spread(game)[pairs.index]
    volume = scatter(pairs.market, weight, len(game.price))
    rivals = _own_slopes(point)[pairs.market] * (volume[pairs.market] - weight)
    cross = slopes.having(np.abs(slopes.value)).where(slopes.row != slopes.col)
    others = (1 + game.conduct[pairs.firm]) * cross.dot(volume, len(volume))[pairs.market]
    by_coordinate = scatter(pairs.index, np.abs(pairs.coef) * (rivals + others), game.width)
    return game.collapse(by_coordinate, absolute=True)


def _spread(game: Game) -> Vector:
    """By coordinate, the most that it moves when every variable moves by at most 1."""
    w = game.links.linear
    return np.concatenate([np.ones(game.size), scatter(w.row, np.abs(w.value), len(game.links))])


def plain_step(point: Point) -> float:
    """A step for a game whose forward step is exact, where any would do."""
    return 1 / float(point.ordinary_curvature[: point.game.size].min(initial=np.inf))
