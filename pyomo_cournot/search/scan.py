"""The price scan: a start at which nearly every firm already plays its global best response.

At a trial total Q, each variable minimises its cost less its revenue, to second order in its own
effect on the price, over a grid. Bisection finds the Q that these choices add up to, and the grid
is then refined around each variable's two best wells.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_cournot.algebra.arrays import Indices, Vector, scatter
from pyomo_cournot.game.game import Game
from pyomo_cournot.splitting.pieces import Held

_POINTS, _FINER = 33, 5
_CHUNK = 1024  # variables at a time, which keeps the arrays in the cache


def scan(whole: Game, fallback: Vector) -> Vector | None:
    """The start, or None for a game whose variables are tied by more than their market."""
    if whole.integer.any():
        return None
    held = Held(whole, fallback)
    game, slopes = held.game, whole.price.incidence()
    sold = game.sold
    if (
        not held.consistent
        or len(game.rows)
        or not len(sold.row)
        or (slopes.row != slopes.col).any()
        or np.bincount(sold.col).max() > 1
        or any(t.shape.arity > 1 or (t.index >= game.size).any() for t in game.cost.terms)
        or all(
            t.shape.quadratic and (t.derivatives(t.shape.hessian, game.expand(fallback)) >= 0).all()
            for t in game.cost.terms
        )
    ):
        return None
    return _Scan(game, fallback).run()


def _chunks(count: int) -> Iterator[slice]:
    return (slice(start, start + _CHUNK) for start in range(0, count, _CHUNK))


class _Scan:
    def __init__(self, game: Game, fallback: Vector) -> None:
        self.game, markets, n = game, len(game.price), game.size
        sold = game.sold
        self.market, self.coef = np.zeros(n, np.intp), np.zeros(n)
        self.market[sold.col], self.coef[sold.col] = sold.row, sold.value
        reach = 3 * game.scale.size[:n]
        self.low = np.maximum(game.lb, np.minimum(fallback, game.ub) - 2 * reach)
        self.high = np.minimum(
            game.ub, self.low + np.where(game.ub - self.low < 1e2 * reach, np.inf, reach)
        )
        # A firm with several plants is taken to have a market share like its share of capacity.
        pair = (
            np.unique(game.owner * markets + self.market, return_inverse=True)[1]
            if n > len(game.pairs.firm)
            else np.arange(n)
        )
        capacity = np.abs(self.coef) * (self.high - self.low)
        several = np.bincount(pair, self.coef != 0)[pair] > 1
        share = (
            np.bincount(pair, capacity)[pair]
            / np.maximum(scatter(self.market, capacity, markets), 1e-300)[self.market]
        )
        conduct = game.conduct[game.owner]
        self.markup = conduct * share * several
        self.own = conduct * ~several * self.coef**2 / 2
        self.linear = scatter(game.cost.linear.col, game.cost.linear.value, n)

    def run(self) -> Vector:
        n = self.game.size
        spacing = (self.high - self.low) / (_POINTS - 1)
        # The more sellers, the less a wrong well is forgiven, and the finer the grid has to be.
        sellers = n / len(self.game.price)
        levels = int(np.log(max(sellers, 1)) / np.log(14))
        grid = np.empty((n, _POINTS), np.float32 if levels > 1 else float)  # it is most of the work
        for some in _chunks(n):
            grid[some] = self.low[some, None] + spacing[some, None] * np.arange(_POINTS)
        grid[:, -1] = self.high
        cost, typical = self._costs(grid), self.game.scale.size[self.game.totals]
        x, totals = self._clear(grid, cost, [typical * 2, typical], 4e-3)
        for level in range(levels):
            offsets = spacing[:, None, None] * np.linspace(-2, 2, _FINER) / 3 ** (level + 1)
            grid = (self._wells(grid, cost, totals)[:, :, None] + offsets).reshape(n, -1)
            np.clip(grid, self.low[:, None], self.high[:, None], out=grid)
            cost = self._costs(grid)
            if level >= min(2, levels - 1):
                x, totals = self._clear(
                    grid, cost, [totals * 0.995, totals * 1.005], 0.02 / sellers
                )
        return x

    def _costs(self, grid: Vector) -> Vector:
        cost = self.linear.astype(grid.dtype)[:, None] * grid
        for terms in self.game.cost.terms:
            (index,) = terms.index
            one_each = len(index) == len(grid) and (index == np.arange(len(grid))).all()
            for some in _chunks(len(index)):
                at = grid[some] if one_each else grid[index[some]]
                (values,) = terms.shape.value.run([at], terms.params[:, some, None])
                if one_each:
                    cost[some] += terms.weight[some, None] * values
                else:
                    np.add.at(cost, index[some], terms.weight[some, None] * values)
        cost[cost != cost] = np.inf
        return cost

    def _coefficients(
        self, totals: Vector, which: Indices | slice, like: Vector
    ) -> tuple[Vector, Vector]:
        """The linear and quadratic coefficient of what these variables lose besides their cost."""
        price, slopes = self.game.price.value(totals), self.game.price.jacobian(totals)
        slope, market = scatter(slopes.row, slopes.value, len(totals)), self.market[which]
        revenue = price[market] + (slope * totals)[market] * self.markup[which]
        linear, square = -revenue * self.coef[which], -slope[market] * self.own[which]
        return linear.astype(like.dtype), square.astype(like.dtype)

    def _choose(self, grid: Vector, cost: Vector, totals: Vector, which: Indices) -> Vector:
        """The best grid point of these variables."""
        everyone = len(which) == len(grid)
        linear, square = self._coefficients(totals, slice(None) if everyone else which, grid)
        chosen = np.empty(len(which))
        for some in _chunks(len(which)):
            rows = some if everyone else which[some]
            points = grid[rows]
            loss = square[some, None] * points
            loss += linear[some, None]
            loss *= points
            loss += cost[rows]
            chosen[some] = points[np.arange(len(points)), loss.argmin(1)]
        return chosen

    def _clear(
        self, grid: Vector, cost: Vector, bracket: list[Vector], precision: float
    ) -> tuple[Vector, Vector]:
        """The choices that add up to the totals at which they are made, and those totals."""
        markets, market, coef = len(self.game.price), self.market, self.coef
        half = grid.shape[1] // 2  # each half of a row is in rising order
        ends = np.array(
            [np.minimum(grid[:, 0], grid[:, half]), np.maximum(grid[:, half - 1], grid[:, -1])],
            float,
        )
        most, least = np.where(coef > 0, ends[1], ends[0]), np.where(coef > 0, ends[0], ends[1])
        base = self.game.links.constant[:markets] + scatter(market, coef * least, markets)
        below, above = base.copy(), base + scatter(market, coef * (most - least), markets)
        torn = np.arange(len(grid))
        for step in range(40):
            totals = (below + above) / 2
            if step < len(bracket):  # a likely bracket settles most variables at once
                near = bracket[step]
                totals = np.where((below < near) & (near < above), near, totals)
            chosen, where = self._choose(grid, cost, totals, torn), market[torn]
            extra = scatter(where, coef[torn] * (chosen - least[torn]), markets)
            glut = base + extra > totals
            below, above = np.where(glut, totals, below), np.where(glut, above, totals)
            base = np.where(glut, base, base + extra)
            settled = coef[torn] == 0
            most[torn] = np.where(glut[where] | settled, chosen, most[torn])
            least[torn] = np.where(glut[where] & ~settled, least[torn], chosen)
            torn = torn[most[torn] != least[torn]]
            if (above - below <= precision * np.abs(totals)).all():
                break
        # Firms torn between two outputs are admitted in order until the total is met.
        torn = torn[np.argsort(market[torn], kind="stable")]
        extra, totals = coef[torn] * (most[torn] - least[torn]), (below + above) / 2
        wanted = scatter(market[torn], extra, markets)
        queue = np.cumsum(extra) - (np.cumsum(wanted) - wanted)[market[torn]]
        admitted = torn[queue - extra / 2 <= (totals - base)[market[torn]]]
        least[admitted] = most[admitted]
        return least, totals

    def _wells(self, grid: Vector, cost: Vector, totals: Vector) -> Vector:
        """Each variable's two lowest local minima on the grid."""
        wells = np.empty((len(grid), 2))
        linear, square = self._coefficients(totals, slice(None), grid)
        for some in _chunks(len(grid)):
            points = grid[some]
            loss = (square[some, None] * points + linear[some, None]) * points + cost[some]
            rows, first = np.arange(len(points)), loss.argmin(1)
            if points.shape[1] == _POINTS:
                other = np.zeros(loss.shape, bool)
                other[:, 1:] = loss[:, 1:] > loss[:, :-1]
                other[:, :-1] |= loss[:, :-1] > loss[:, 1:]
                other[rows, first] = True
            else:
                other = (np.arange(2 * _FINER) < _FINER) == (first < _FINER)[:, None]
            loss[other] = np.inf
            second = loss.argmin(1)
            wells[some, 0] = points[rows, first]
            wells[some, 1] = points[rows, np.where(other[rows, second], first, second)]
        return wells
