"""What buyers get: areas under the inverse demand, and how concentrated its sellers are."""

from __future__ import annotations

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Vector, marked, scatter
from pyomo_cournot.algebra.points import STRICT
from pyomo_cournot.game.game import Game

UNEQUAL_SLOPES = (
    "The cross-price slopes are unequal, so the area under demand depends on the path taken: "
    "consumer surplus and welfare are not defined."
)
_DEPTH = 200.0  # the integral is followed until e^-200 of the way is left


def shares(game: Game, z: Vector) -> Vector:
    """By pair, its share of its market; NaN where nothing is sold or some sales are negative."""
    sales, market = game.sales(z), game.pairs.market
    total, noise = z[game.totals], 1e-9 * game.scale.size[game.totals]
    undefined = (total <= noise) | marked(market[sales < -noise[market]], len(total))
    return sales / np.where(undefined, np.nan, total)[market]


def concentration(game: Game, z: Vector) -> Vector:
    """By market, the Herfindahl-Hirschman index from 0 to 10,000; NaN where there are no shares."""
    index = scatter(game.pairs.market, 1e4 * shares(game, z) ** 2, len(game.price))
    return np.where(index > 0, index, np.nan)


def independent(game: Game) -> bool:
    """Whether each price depends on its own market's total alone."""
    uses = game.price.incidence()
    return bool((uses.row == uses.col).all())


def integrable(game: Game, totals: Vector) -> bool:
    """Whether the prices are the gradient of a utility. Nonlinear ones are tested at 20 points."""
    if independent(game) or not game.price.terms:
        return independent(game) or game.has_potential
    reach = np.where(totals > 0, totals, game.scale.size[game.totals])
    for share in np.random.default_rng(0).uniform(0.05, 1.5, (20, len(totals))):
        slopes = game.price.jacobian(share * reach)
        skew = Entries.join([slopes, slopes.transposed().having(-slopes.value)]).summed()
        size = Entries.join([slopes, slopes.transposed()]).summed()
        if (np.abs(skew.value) > 1e-10 * np.abs(size.value)).any():
            return False
    return True


def strict_prices(game: Game, totals: Vector) -> Vector:
    """The prices, with NaN outside their domain."""
    prices = game.price.constant + game.price.linear.dot(totals, len(totals))
    for terms in game.price.terms:
        values = terms.shape.value.run([*totals[terms.index]], [*terms.params], STRICT)[0]
        prices += scatter(terms.row, terms.weight * values, len(totals))
    return prices


def area(game: Game, start: Vector, end: Vector) -> float:
    """The integral of the prices between two vectors of totals; NaN if it has no finite value."""
    way = end - start
    if not game.price.terms:
        return float(game.price.value(start + way / 2) @ way)
    from scipy.integrate import quad

    # A price may have a pole at the start. In the logarithm of the distance to it, a power of
    # the total becomes an exponential, whose tail is known.
    def height(u: float) -> float:
        left = np.exp(-u)
        return float(left * np.where(way == 0, 0.0, strict_prices(game, start + left * way)) @ way)

    cuts = [1.0, 3.0, 10.0, 30.0]
    body, error = quad(height, 0, _DEPTH, points=cuts, epsabs=0, epsrel=1e-12, full_output=True)[:2]
    far, farther, last = (height(share * _DEPTH) for share in (0.8, 0.9, 1.0))
    scale = abs(body) + abs(height(0.0))
    if not error <= 1e-8 * scale:
        return np.nan
    if abs(last) <= 1e-14 * scale:
        return float(body)
    earlier, rate = np.log(np.divide([far, farther], [farther, last])) / (0.1 * _DEPTH)
    return float(body + last / rate) if 1e-9 < rate >= earlier * (1 - 1e-3) else np.nan


def consumer_surplus(game: Game, z: Vector) -> float:
    """The area under demand, less what buyers pay."""
    totals = z[game.totals]
    return area(game, 0 * totals, totals) - float(game.revenue(z).sum())


def welfare_gain(game: Game, before: Vector, after: Vector) -> float:
    """The rise in total surplus between two points, which is finite even if the surplus is not."""
    spent = game.cost.value(game.expand(after)) - game.cost.value(game.expand(before))
    start, end = (game.expand(x)[game.totals] for x in (before, after))
    if start.sum() > end.sum():  # only the start may be a pole
        return -area(game, end, start) - float(spent.sum())
    return area(game, start, end) - float(spent.sum())
