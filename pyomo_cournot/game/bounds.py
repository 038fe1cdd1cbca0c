"""What a game's linear constraints say about the range of each coordinate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Mask, Vector, marked, scatter
from pyomo_cournot.algebra.intervals import ROUNDING
from pyomo_cournot.game.game import Game


class Limits(NamedTuple):
    """Bounds that absorb the constraints on a single variable."""

    lb: Vector
    ub: Vector
    absorbed: Mask  # by row
    entries: Entries  # the one coefficient of each absorbed row
    least: Vector  # by entry, the bounds that it puts on its variable
    most: Vector


def linear_rows(game: Game) -> Mask:
    """The constraints without a nonlinear term."""
    linear = np.ones(len(game.rows), bool)
    for terms in game.rows.terms:
        linear[terms.row] = False
    return linear


def absorb(game: Game, held: Mask, x: Vector) -> Limits:
    """Turn into bounds the linear constraints that have one variable besides the held ones."""
    a, count = game.rows.linear, len(game.rows)
    free = ~np.concatenate([held, np.zeros(len(game.links), bool)])[a.col]
    absorbed = linear_rows(game) & (scatter(a.row, free * 1.0, count) == 1)
    absorbed &= ~marked(a.row[a.col >= game.size], count)
    lb, ub = np.where(held, x, game.lb), np.where(held, x, game.ub)
    single = a.where(free & absorbed[a.row])
    rest = (game.rows.constant + a.where(~free).dot(x, count))[single.row]
    ends = [(side[single.row] - rest) / single.value for side in (game.row_low, game.row_high)]
    least, most = np.minimum(*ends) + 0.0, np.maximum(*ends) + 0.0
    np.maximum.at(lb, single.col, least)
    np.minimum.at(ub, single.col, most)
    return Limits(lb, ub, absorbed, single, least, most)


def whole(game: Game, lb: Vector, ub: Vector) -> tuple[Vector, Vector]:
    """The bounds, rounded inwards for the integer variables."""
    if not game.integer.any():
        return lb, ub
    return (
        np.where(game.integer, np.ceil(lb - 1e-9) + 0.0, lb),
        np.where(game.integer, np.floor(ub + 1e-9), ub),
    )


def box(game: Game, lb: Vector, ub: Vector) -> tuple[Vector, Vector]:
    """The range of every coordinate while the variables stay between `lb` and `ub`."""
    w, count = game.links.linear, len(game.links)
    if not count:
        return lb, ub
    least, most = _extremes(w, lb, ub)
    return (
        np.concatenate([lb, game.links.constant + scatter(w.row, least, count)]),
        np.concatenate([ub, game.links.constant + scatter(w.row, most, count)]),
    )


def implied_box(game: Game, rounds: int = 8) -> tuple[Vector, Vector]:
    """The range of every coordinate, narrowed by propagation through the linear constraints."""
    low, high = box(game, game.lb, game.ub)
    a, count = game.rows.linear, len(game.rows)
    a = a.where(linear_rows(game)[a.row])
    if not len(a.row):
        return low, high
    links = np.arange(len(game.links))
    itself = Entries(links, game.size + links, -np.ones(len(links)))
    a = Entries.join([a, game.links.linear.moved(count), itself.moved(count)])
    row_low = np.concatenate([game.row_low - game.rows.constant, -game.links.constant])
    row_high = np.concatenate([game.row_high - game.rows.constant, -game.links.constant])
    low, high = low.copy(), high.copy()
    for _ in range(rounds):
        least, most = _extremes(a, low, high)
        top = _room(a, row_high, least) / a.value
        bottom = -_room(a, -row_low, -most) / a.value
        before = low.copy(), high.copy()
        np.maximum.at(low, a.col, np.where(a.value > 0, bottom, top) + 0.0)
        np.minimum.at(high, a.col, np.where(a.value > 0, top, bottom) + 0.0)
        low[: game.size], high[: game.size] = whole(game, low[: game.size], high[: game.size])
        crossed = low > high  # by rounding, or in a game that will be found infeasible
        low[crossed], high[crossed] = before[0][crossed], before[1][crossed]
        if (low == before[0]).all() and (high == before[1]).all():
            break
    return low, high


def _extremes(a: Entries, low: Vector, high: Vector) -> tuple[Vector, Vector]:
    ends = a.value * low[a.col], a.value * high[a.col]
    return np.minimum(*ends), np.maximum(*ends)


def _room(a: Entries, limit: Vector, least: Vector) -> Vector:
    """By entry: the most that it can add to its row when the row's other entries add `least`."""
    endless = np.isinf(least)
    finite = np.where(endless, 0.0, least)
    count = len(limit)
    others = scatter(a.row, finite, count)[a.row] - finite
    alone = scatter(a.row, (least != 0) * 1.0, count)[a.row] - (least != 0) == 0
    error = np.where(alone, 0.0, ROUNDING * scatter(a.row, np.abs(finite), count)[a.row])
    open_ = scatter(a.row, endless * 1.0, count)[a.row] - endless > 0
    return np.where(open_, np.inf, limit[a.row] - others + error)
