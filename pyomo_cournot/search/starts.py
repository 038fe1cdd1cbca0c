"""Points from which to run the loop."""

from __future__ import annotations

import numpy as np

from pyomo_cournot.algebra.arrays import Vector, scatter
from pyomo_cournot.game.bounds import implied_box
from pyomo_cournot.game.game import Game


def default_start(game: Game) -> Vector:
    """Each market's typical total split evenly among its sellers, with every binary on."""
    size = game.scale.size
    sold = game.sold
    sellers = np.bincount(sold.row, minlength=len(game.price))
    even = size[game.totals][sold.row] / sellers[sold.row] / np.abs(sold.value)
    amount = np.minimum(size[: game.size] / 2, scatter(sold.col, even, game.size))
    amount = np.where(amount > 0, amount, size[: game.size] / 2 / max(sellers.max(), 1))
    base = np.clip(0.0, game.lb, game.ub)
    x = base + np.where(base < game.ub, amount, -amount)
    return np.clip(np.where(game.integer, np.ceil(x), x), game.lb, game.ub)


def complete(game: Game, guess: Vector) -> Vector:
    """The guess inside the bounds, with the default where it has no value or no price."""
    default = default_start(game)
    x = np.where(np.isfinite(guess), guess, default)
    x = game.nearest(x)
    for _ in range(60):
        if np.isfinite(game.marginal_revenue(game.expand(x))).all():
            break
        x = np.where(game.integer, x, (x + default) / 2)
        default = (default + np.clip(0.0, game.lb, game.ub)) / 2
    return x


def random_starts(game: Game, count: int, seed: int | None) -> list[Vector]:
    """Points drawn uniformly within the bounds, or within twice the typical size of a variable."""
    rng = np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        low, high = (side[: game.size] for side in implied_box(game))
        size, base = game.scale.size[: game.size], np.clip(0.0, low, high)
        low = np.where(base - low > 1e2 * size, base - 2 * size, low) - 0.49 * game.integer
        high = np.where(high - base > 1e2 * size, base + 2 * size, high) + 0.49 * game.integer
        return [complete(game, low + (high - low) * rng.random(game.size)) for _ in range(count)]
