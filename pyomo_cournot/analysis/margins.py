"""Each firm's marginal cost in each market.

It is what the firm saves by selling one unit less there, with its other sales and its discrete
variables held and its own constraints kept. So with several plants it is that of the dearest one
that runs, and the rent of a full capacity is no part of it. Where the firm cannot sell less, it is
the cost of one unit more. Where a full capacity forbids that too, the unit is taken from another
market, and valued at its marginal cost there.

Where constraints tie a firm's variables together, these are the least and the greatest shadow
price of its sales among all those that explain its dispatch.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import (
    Entries,
    Mask,
    Vector,
    marked,
    scatter_max,
    scatter_min,
)
from pyomo_cournot.analysis.polyhedron import Polyhedron, least_sum, least_values, nearest_point
from pyomo_cournot.clock import Clock
from pyomo_cournot.game.epigraph import epigraph
from pyomo_cournot.game.game import Game
from pyomo_cournot.game.kinks import Kinks
from pyomo_cournot.game.point import Point
from pyomo_cournot.splitting.pieces import Held

_NEAR = 1e-7  # of its size: how near a bound or a kink counts as on it


class _Slopes(NamedTuple):
    """By variable, the cost's slope below the point and above it; infinite at a bound."""

    saved: Vector
    spent: Vector


class _Ties(NamedTuple):
    """The firms' own constraints that bind."""

    slopes: Entries  # by the variables that can move
    at_top: Mask
    at_bottom: Mask


def marginal_costs(whole: Game, x: Vector, clock: Clock) -> Vector:
    """By pair, the marginal cost: infinite where there is none, and NaN if it was not found."""
    lifted = epigraph(whole)  # a kink between variables then ties them like a constraint
    whole, x = lifted.game, lifted.complete(x)
    pairs, count = whole.pairs, len(whole.pairs.firm)
    sold = whole.in_variables(Entries(np.arange(count), pairs.index, pairs.coef))
    sold = sold.where(sold.value != 0)
    # Sales that come only in whole units still have the slope of their cost.
    lumpy = ~marked(sold.row[~whole.integer[sold.col]], count)
    held = whole.integer & ~marked(sold.col[lumpy[sold.row]], whole.size)
    game = Held(replace(whole.with_rows(whole.row_owner >= 0), integer=held), x).game
    slopes, ties = _slopes(game, x), _ties(game, x)

    rises, saved, spent = sold.value > 0, slopes.saved[sold.col], slopes.spent[sold.col]
    less = scatter_max(sold.row, np.where(rises, saved, spent) / sold.value, count, -np.inf)
    more = scatter_min(sold.row, np.where(rises, spent, saved) / sold.value, count)
    found = np.where(less > -np.inf, less, more)

    joint = np.bincount(sold.col, minlength=game.size) > 1
    tied = marked(sold.row[(joint | marked(ties.slopes.col, game.size))[sold.col]], count)
    if tied.any():
        region, unit = _shadow_prices(game, sold.where(tied[sold.row]), ties, slopes)
        wanted = np.append(tied, np.zeros(len(game.rows), bool))
        found[tied] = (unit * _extremes(region, wanted, clock))[wanted]
    return found


def _slopes(game: Game, x: Vector) -> _Slopes:
    near, z, found = _NEAR * game.scale.size[: game.size], game.expand(x), []
    kinks = None if game.cost.smooth else Kinks(game, x)
    for sign, room in ((-1, x - game.lb), (1, game.ub - x)):
        cost = game.cost
        if kinks is not None:
            beside = game.expand(np.clip(x + sign * near, game.lb, game.ub))
            handles, _ = kinks.measure(beside, np.ones(game.width, bool))
            cost, _, _ = kinks.smooth(handles)
        slope = game.collapse(cost.gradient(z))
        found.append(np.where((room > near) & np.isfinite(slope), slope, sign * np.inf))
    return _Slopes(*found)


def _ties(game: Game, x: Vector) -> _Ties:
    point = Point(game, x, None, _NEAR)
    top = game.row_high - point.values <= _NEAR * point.row_size
    bottom = point.values - game.row_low <= _NEAR * point.row_size
    a = game.in_variables(point.jacobian.where((top | bottom)[point.jacobian.row])).summed()
    return _Ties(a.where((game.lb < game.ub)[a.col] & (a.value != 0)), top, bottom)


def _shadow_prices(
    game: Game, sold: Entries, ties: _Ties, slopes: _Slopes
) -> tuple[Polyhedron, Vector]:
    """The prices of the pairs' sales, then of the constraints, at which no variable would move.

    At these prices each variable earns at least what it saves, and at most what it spends. Each
    price comes with its unit.
    """
    count, level = len(game.pairs.firm), game.scale.level[: game.size]
    charged = ties.slopes.having(-ties.slopes.value).moved(count)
    earns = Entries.join([sold, charged]).transposed()
    earns = earns.where((np.isfinite(slopes.saved) | np.isfinite(slopes.spent))[earns.row])
    earns = earns.having(earns.value / level[earns.row])
    largest = scatter_max(earns.col, np.abs(earns.value), count + len(game.rows))
    unit = 1 / np.where(largest > 0, largest, 1.0)
    used, free = marked(earns.row, game.size), np.full(count, np.inf)
    region = Polyhedron(
        earns.having(earns.value * unit[earns.col]),
        row_low=np.where(used, slopes.saved / level, -np.inf),
        # At a concave kink no price would do. The last unit's saving counts.
        row_high=np.where(used, np.maximum(slopes.saved, slopes.spent) / level, np.inf),
        low=np.append(-free, np.where(ties.at_bottom, -np.inf, 0.0)),
        high=np.append(free, np.where(ties.at_top, np.inf, 0.0)),
    )
    return region, unit


def _extremes(region: Polyhedron, wanted: Mask, clock: Clock) -> Vector:
    """The least of each wanted price; or else its greatest; or that while the rest are least."""
    # If no prices explain the dispatch, as when a shared cap holds back a cheap plant, then
    # such plants are charged a rent for expanding, and the dearest one still sets the price.
    origin = nearest_point(region, clock)
    if origin is None:
        return np.full(len(wanted), np.nan)
    steps = region.around(origin)
    found = origin + least_values(steps, wanted, clock)
    selling, idle = np.isfinite(found), np.isinf(found)
    if idle.any():
        found[idle] = (origin - least_values(steps.mirrored(), idle, clock))[idle]
    if (full := np.isinf(found)).any():
        lowest = least_sum(steps, selling, full, clock)
        if lowest is None:
            return np.where(full, np.nan, found)
        steps = steps._replace(high=np.where(selling, lowest, steps.high))
        found[full] = (origin - least_values(steps.mirrored(), full, clock))[full]
    return found
