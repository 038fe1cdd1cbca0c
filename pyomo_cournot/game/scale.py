"""Typical magnitudes, which make every tolerance independent of the user's units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Vector, marked, scatter, scatter_max, scatter_min
from pyomo_cournot.game.bounds import implied_box
from pyomo_cournot.game.game import Game, Scale

_WILD = 1e3  # times the price: a marginal cost which shows that a size is far too large
_AMOUNTS = 10.0 ** np.arange(-12, 15.5, 0.5)  # tried as a typical size
_VAST_AMOUNTS = 10.0 ** np.arange(16, 120)  # tried while trade still pays: very elastic demand
_NEARLY = 0.99  # of the best score: as good as the best


def cautious(size: Vector, value: Vector) -> Vector:
    """A guessed size for use in a test, which it may tighten but never loosen."""
    return np.minimum(size, np.maximum(np.abs(value), 1.0))


def measure(game: Game) -> Scale:
    """The scale of a game with markets, from its data alone."""
    scale = _by_demand(game)
    ub = _affordable(game, scale)
    return scale if (ub == game.ub).all() else _by_demand(replace(game, ub=ub))


def _affordable(game: Game, scale: Scale) -> Vector:
    """The upper bounds, cut to where marginal cost passes the price if the size is far beyond."""
    if not game.cost.terms:
        return game.ub

    def marginal_cost(x: Vector) -> Vector:
        return game.collapse(game.cost.gradient(game.expand(x)))

    x = np.clip(scale.size[: game.size], game.lb, game.ub)
    sold = marked(game.sold.col, game.size)
    price = scale.level[: game.size] * np.where(sold, 1, len(game.pairs.firm))
    shrinking = (marginal_cost(x) > _WILD * price) & (x > 0) & ~game.integer
    ub = game.ub.copy()
    for _ in _AMOUNTS:
        shrinking &= x / 10 > game.lb
        if not shrinking.any():
            break
        larger, x = x, np.where(shrinking, x / 10, x)
        pays = shrinking & (marginal_cost(x) <= price)
        ub[pays] = larger[pays]
        shrinking &= ~pays
    return ub


def _by_demand(game: Game) -> Scale:
    """The scale at which the markets' totals are typical of their demand curves."""
    low, high = implied_box(game)
    reach = np.maximum(np.abs(low), np.abs(high))
    volume = _volumes(game, low, high)
    price = np.abs(game.price.value(volume)) + np.abs(
        game.price.jacobian(volume).dot(volume, len(volume))
    )
    price = np.where(np.isfinite(price), price, 0.0)
    money = float(price @ volume) / max(len(game.pairs.firm), 1) or 1.0

    sold = game.sold
    size = np.zeros(game.width)
    size[: game.size] = scatter_max(sold.col, volume[sold.row] / np.abs(sold.value), game.size)
    size[game.totals] = volume
    size[: game.size][game.integer & (reach[: game.size] <= 1)] = 1.0
    size = _spread(game, np.minimum(size, reach), reach)
    if not size.all():
        size = _spread(game, np.minimum(_by_cost(game, size, low, high, money), reach), reach)
        usual = float(np.median(size[size > 0])) if size.any() else 1.0
        size = np.where(size > 0, size, np.where((reach > 0) & (reach < 1e6 * usual), reach, usual))
    size[: game.size] = np.maximum(size[: game.size], game.integer)
    size = np.maximum(size, np.maximum(low, -high))

    level = np.zeros(game.width)
    level[game.totals] = price
    level[: game.size] = game.collapse(level, absolute=True)
    pairs = game.pairs
    linked = (pairs.index >= game.totals.stop) & (pairs.coef != 0)
    level[pairs.index[linked]] = (price[pairs.market] * np.abs(pairs.coef))[linked]
    return Scale(size, np.where(level > 0, level, money / size), money)


def _volumes(game: Game, low: Vector, high: Vector) -> Vector:
    """A typical total for each market."""
    markets, slopes = len(game.price), game.price.linear
    own = scatter(slopes.row, np.where(slopes.row == slopes.col, slopes.value, 0.0), markets)
    volume = np.abs(game.price.constant / own) / 2
    for terms in game.price.terms:
        volume[terms.row] = np.nan
    unknown = ~(np.isfinite(volume) & (volume > 0))
    if unknown.any():
        volume = np.where(unknown, _worthwhile(game, low, high), volume)
    reach = np.maximum(np.abs(low), np.abs(high))[game.totals]
    volume = np.maximum(np.minimum(volume, reach), low[game.totals])
    return np.where(volume > 0, volume, 1.0)


def _worthwhile(game: Game, low: Vector, high: Vector) -> Vector:
    """The totals at which, with all variables alike, trade is both large and profitable."""
    lb, ub = low[: game.size], high[: game.size]
    idle = game.cost.value(game.expand(np.clip(0.0, lb, ub))).sum()
    volumes: list[Vector] = []
    scores: list[Vector] = []
    for amount in np.concatenate([_AMOUNTS, _VAST_AMOUNTS]):
        if amount > _AMOUNTS[-1] and not max(scores[-2][0], 0.0) < _NEARLY * scores[-1][0]:
            break
        z = game.expand(np.clip(amount, lb, ub))
        volumes.append(np.abs(z[game.totals]))
        revenue = game.revenue(z).sum()
        scores.append(
            np.array([revenue - game.cost.value(z).sum() + idle, revenue]) * volumes[-1].sum()
        )
    for score in np.fmax(scores, -np.inf).T:  # where trade never pays, go by revenue
        best = int((score >= _NEARLY * score.max()).argmax())  # the first, on a plateau
        if max(score[0] / _NEARLY, 0.0) < score[best] < np.inf and best < len(score) - 1:
            return volumes[best]
    return np.abs(game.expand(np.clip(1.0, lb, ub))[game.totals])


def _spread(game: Game, size: Vector, reach: Vector) -> Vector:
    """Sizes for the unsold variables, from the constraints and links that tie them to others."""
    links = np.arange(len(game.links))
    count = len(game.rows) + len(links)
    itself = Entries(links, game.size + links, np.ones(len(links)))
    a = Entries.join([game.rows.linear.moved(len(links)), game.links.linear, itself])
    switch = np.zeros(game.width, bool)
    switch[: game.size] = game.integer
    a = a.having(np.abs(a.value)).where(~switch[a.col] | (size[a.col] == 0))  # a big M is no size
    for _ in range(20):
        if size.all():
            return size
        known = scatter_max(a.row, a.value * size[a.col], count)
        found = np.minimum(scatter_max(a.col, known[a.row] / a.value, game.width), reach)
        if not found[size == 0].any():
            break
        size = np.where(size > 0, size, found)
    return size


def _by_cost(game: Game, size: Vector, low: Vector, high: Vector, money: float) -> Vector:
    """Sizes for the variables still without one: the amount at which they cost `money`."""
    size, n = size.copy(), game.size
    unknown = size[:n] == 0
    for amount in 10.0 ** np.arange(15, -13, -1):
        x = np.clip(np.where(unknown, amount, size[:n] / 2), low[:n], high[:n])
        dear = np.abs(game.collapse(game.cost.gradient(game.expand(x)))) * amount >= money
        size[:n][unknown & dear] = amount
    return np.where(size == 1e-12, 0.0, size)  # an infinite slope says nothing


def row_sizes(game: Game, z: Vector, jacobian: Entries) -> Vector:
    """By constraint, a generous magnitude by which to steer.

    Only what can move continuously counts: a big M that is switched off excuses nothing.
    """
    count, rigid = len(game.rows), np.zeros(game.width, bool)
    rigid[: game.size] = game.integer | (game.lb == game.ub)
    slope = np.nan_to_num(np.abs(jacobian.value), posinf=0.0)
    typical = np.where(slope > 0, slope * game.scale.size[jacobian.col], np.inf)
    least = np.nan_to_num(scatter_min(jacobian.row, typical, count), posinf=0.0)
    size = scatter(jacobian.row, slope * np.abs(z[jacobian.col]) * ~rigid[jacobian.col], count)
    return np.maximum(size + 1e-2 * least, 1e-300)


def row_floors(game: Game, z: Vector) -> Vector:
    """By constraint, a magnitude for when all its terms vanish: the least linear one's typical."""
    a = game.rows.linear
    typical = np.abs(a.value) * cautious(game.scale.size, z)[a.col]
    return np.nan_to_num(scatter_min(a.row, typical, len(game.rows)), posinf=0.0)


def term_sizes(game: Game, z: Vector) -> Vector:
    """By constraint, the summed magnitudes of the terms that can move continuously."""
    count, a, moves = len(game.rows), game.rows.linear, np.ones(game.width, bool)
    moves[: game.size] = ~game.integer & (game.lb < game.ub)
    size = scatter(a.row, np.abs(a.value * z[a.col]) * moves[a.col], count)
    for terms in game.rows.terms:
        size += scatter(terms.row, np.abs(terms.values(z)) * moves[terms.index].any(0), count)
    return size


def excesses(game: Game, z: Vector, values: Vector) -> Vector:
    """By constraint, by how much these values violate it beyond their own rounding."""
    a = game.rows.linear
    summands = scatter(a.row, np.abs(a.value * z[a.col]), len(values)) + np.abs(game.rows.constant)
    noise = 4e-16 * (summands + np.nan_to_num(np.abs(values), posinf=0.0))
    return np.maximum(np.maximum(game.row_low - values, values - game.row_high) - noise, 0.0)
