"""Points from which to run the loop."""

from __future__ import annotations

import numpy as np

from pyomo_cournot.algebra.arrays import Vector, scatter
from pyomo_cournot.game.bounds import implied_box
from pyomo_cournot.game.game import Game

_MOST_RETREATS = 60  # towards a point that has a price; each halves the way, down to the last digit
_NEAR_BOUND = 1e2  # times a variable's size: a bound that is further off only stands for "none"
_SPREAD = 2  # times a variable's size: how far the draws then go
_ROUNDS_TO_BOUND = 0.49  # beyond an integer's bounds, so that they are drawn as often as the rest


def default_start(game: Game) -> Vector:
    """Each market's typical total split evenly among its sellers, with every binary on."""
    sold, half = game.sold, game.typical / 2
    sellers = np.bincount(sold.row, minlength=len(game.price))
    even = game.scale.size[game.totals][sold.row] / sellers[sold.row] / np.abs(sold.value)
    amount = np.minimum(half, scatter(sold.col, even, game.size))
    amount = np.where(amount > 0, amount, half / max(sellers.max(), 1))
    base = game.origin
    x = base + np.where(base < game.ub, amount, -amount)
    return np.clip(np.where(game.integer, np.ceil(x), x), game.lb, game.ub)


def complete(game: Game, guess: Vector) -> Vector:
    """The guess inside the bounds, with the default where it has no value or no price."""
    default = default_start(game)
    x = np.where(np.isfinite(guess), guess, default)
    x = game.nearest(x)
    for _ in range(_MOST_RETREATS):
        if np.isfinite(game.marginal_revenue(game.expand(x))).all():
            break
        x = np.where(game.integer, x, (x + default) / 2)
        default = (default + game.origin) / 2
    return x


def random_starts(game: Game, count: int, seed: int | None) -> list[Vector]:
    """Points drawn uniformly within the bounds, or within twice the typical size of a variable."""
    rng = np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        low, high = (side[: game.size] for side in implied_box(game))
        size, base = game.typical, np.clip(0.0, low, high)
        low = np.where(base - low > _NEAR_BOUND * size, base - _SPREAD * size, low)
        high = np.where(high - base > _NEAR_BOUND * size, base + _SPREAD * size, high)
        margin = _ROUNDS_TO_BOUND * game.integer
        low, high = low - margin, high + margin
        return [complete(game, low + (high - low) * rng.random(game.size)) for _ in range(count)]
