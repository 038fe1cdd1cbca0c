"""Each firm's marginal cost in each market.

It is what the firm saves by selling one unit less there, with its other sales and its discrete
variables held and its own constraints kept. So with several plants it is that of the dearest one
that runs, and the rent of a full capacity is no part of it. Where the firm cannot sell less, it is
the cost of one unit more.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_cournot.algebra.arrays import (
    Entries,
    Mask,
    Vector,
    components,
    marked,
    scatter_max,
    scatter_min,
)
from pyomo_cournot.game.epigraph import epigraph
from pyomo_cournot.game.game import Game
from pyomo_cournot.game.kinks import Kinks
from pyomo_cournot.game.point import Point
from pyomo_cournot.splitting.pieces import Held

_NEAR = 1e-7  # of its size: how near a bound or a kink counts as on it
_FRICTION = 1e-5  # of the price level: keeps rounding from passing for a cheaper dispatch


def marginal_costs(whole: Game, x: Vector) -> Vector:
    """By pair, the marginal cost; NaN or infinite where there is none."""
    lifted = epigraph(whole)  # a kink between variables then ties them like a constraint
    whole, x = lifted.game, lifted.complete(x)
    pairs, count = whole.pairs, len(whole.pairs.firm)
    sold = whole.in_variables(Entries(np.arange(count), pairs.index, pairs.coef))
    sold = sold.where(sold.value != 0)
    # Sales that come only in whole units still have the slope of their cost.
    lumpy = ~marked(sold.row[~whole.integer[sold.col]], count)
    held = whole.integer & ~marked(sold.col[lumpy[sold.row]], whole.size)
    game = Held(replace(whole.with_rows(whole.row_owner >= 0), integer=held), x).game
    saved, spent = _slopes(game, x)
    point = Point(game, x, None, _NEAR)
    top = game.row_high - point.values <= _NEAR * point.row_size
    bottom = point.values - game.row_low <= _NEAR * point.row_size
    ties = game.in_variables(point.jacobian.where((top | bottom)[point.jacobian.row])).summed()
    ties = ties.where((game.lb < game.ub)[ties.col])

    rises = sold.value > 0
    less = np.where(rises, saved[sold.col], spent[sold.col]) / sold.value
    more = np.where(rises, spent[sold.col], saved[sold.col]) / sold.value
    last = scatter_max(sold.row, less, count, -np.inf)
    found = np.where(last > -np.inf, last, scatter_min(sold.row, more, count))

    tied = marked(ties.col, game.size) | (np.bincount(sold.col, minlength=game.size) > 1)
    rows = Entries.join([sold, ties.moved(count)])
    part = components(rows.col, game.size + rows.row, game.size + count + len(game.rows))
    # By row, whether it may not rise and whether it may not fall.
    capped, floored = (np.concatenate([np.ones(count, bool), side]) for side in (top, bottom))
    for p in np.unique(sold.row[tied[sold.col]]):
        mine = rows.where(part[rows.col] == part[game.size + p])
        found[p] = _redispatch(game, mine, p, capped, floored, saved, spent)
    return found


def _slopes(game: Game, x: Vector) -> tuple[Vector, Vector]:
    """By variable, the cost's slope below x and above it; infinite where a bound is in the way."""
    near, z, found = _NEAR * game.scale.size[: game.size], game.expand(x), []
    kinks = None if game.cost.smooth else Kinks(game, x)
    for sign, room in ((-1, x - game.lb), (1, game.ub - x)):
        cost = game.cost
        if kinks is not None:
            beside = game.expand(np.clip(x + sign * near, game.lb, game.ub))
            cost = kinks.smooth(kinks.measure(beside, np.ones(game.width, bool))[0])[0]
        slope = game.collapse(cost.gradient(z))
        found.append(np.where((room > near) & np.isfinite(slope), slope, sign * np.inf))
    return found[0], found[1]


def _redispatch(
    game: Game,
    rows: Entries,
    pair: int,
    capped: Mask,
    floored: Mask,
    saved: Vector,
    spent: Vector,
) -> float:
    """The marginal cost of a pair whose variables are tied to others, by a linear program."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    (used, row), (moved, col) = (np.unique(a, return_inverse=True) for a in rows[:2])
    size = game.scale.size[moved]
    value = rows.value * size[col]
    unit = np.maximum(scatter_max(row, np.abs(value), len(used)), 1e-300)
    up = Entries(row, col, value / unit[row])
    matrix = Entries.join([up, up.having(-up.value).moved(0, len(moved))])
    cost = np.concatenate([spent[moved] * size, -saved[moved] * size])
    barred = np.isinf(cost)
    cost[barred] = 0.0
    money = (game.scale.level[moved] * size).max()
    for change in (-1.0, 1.0):
        wanted = np.where(used == pair, change, 0.0)
        sides = np.where(floored[used], wanted, -np.inf), np.where(capped[used], wanted, np.inf)
        result = milp(
            cost / money + _FRICTION,
            constraints=LinearConstraint(matrix.matrix(len(used), len(cost)), *sides),
            bounds=Bounds(0.0, np.where(barred, 0.0, np.inf)),
        )
        if result.success:
            return float(change * (cost @ result.x) / unit[used == pair][0])
    return np.nan
