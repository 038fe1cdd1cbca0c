"""How a stationary point moves with a parameter, from the linearised KKT system."""

from __future__ import annotations

import enum
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Mask, Vector, scatter
from pyomo_cournot.algebra.function import Function
from pyomo_cournot.game.game import Game
from pyomo_cournot.game.point import Point
from pyomo_cournot.splitting.descent import Descent
from pyomo_cournot.splitting.newton import linearise

_NEAR = 1e-7  # of its size: how near a bound counts as on it
_WEAK = 1e-6  # of the price level: a shadow price that counts as zero
_SAME = 1e-5  # relative: derivatives that count as equal


class ParametricGame(NamedTuple):
    """A game whose last `params` variables are parameters, pinned to their values in x.

    A game's sales are linear, and its prices and conducts use no variable, so the true ones are
    kept beside it.
    """

    game: Game
    x: Vector
    params: int
    sales: Function  # of the variables
    price: Function  # of the totals, followed by the parameters
    conduct: Function  # of the same


class Doubt(enum.Enum):
    """Why a derivative is not to be trusted."""

    ONE_SIDED = (
        "a bound, constraint or kink only just binds, so the derivatives to the left and to the "
        "right differ. These figures take it to go on binding"
    )
    TIED_LIMITS = (
        "limits coincide that the change moves apart, so these figures hold for a change in one "
        "direction only. They let go of the limits that have no shadow price"
    )
    NOT_UNIQUE = "it is one of a continuum of stationary points, so the figures are not unique"
    SINGULAR = (
        "the linearised conditions have no solution, as when the change breaks a tie between "
        "plants or between constraints. There is no derivative, and the figures are NaN"
    )


class Response(NamedTuple):
    """The derivatives by one parameter."""

    sales: Vector
    price: Vector
    profit: Vector
    doubt: Doubt | None = None


def responses(parametric: ParametricGame, found: Descent) -> Iterator[Response]:
    """The response to each parameter of the stationary point `found`."""
    point = found.point
    held, binding = _touching(point)
    main = _System(parametric, point, held, binding)
    # What binds without a shadow price may as well let go. If that changes nothing, all is well.
    released = _released(parametric, point)
    across = None if found.across is None else _released(parametric, _refitted(found.across))
    others = [system for system in (released, across) if system is not None]
    loose = main.indeterminate()
    for k in range(parametric.params):
        first, rest = main.response(k), [system.response(k) for system in others]
        if first is None and released is not None and rest[0] is not None:
            yield rest[0]._replace(doubt=Doubt.TIED_LIMITS)
        elif first is None:
            sales, price, profit = (
                np.full(len(f), np.nan)
                for f in (parametric.sales, parametric.price, parametric.conduct)
            )
            yield Response(sales, price, profit, Doubt.SINGULAR)
        elif loose:
            yield first._replace(doubt=Doubt.NOT_UNIQUE)
        elif not all(other is not None and _agree(point, first, other) for other in rest):
            yield first._replace(doubt=Doubt.ONE_SIDED)
        else:
            yield first


def _touching(point: Point) -> tuple[Mask, Mask]:
    """The variables that are on a bound, and the constraints that hold with equality."""
    game = point.game
    room = np.minimum(point.x - game.lb, game.ub - point.x)
    slack = np.minimum(point.values - game.row_low, game.row_high - point.values)
    held = room <= _NEAR * game.scale.size[: game.size]
    # Another solver's point may stop a little short of a bound that it presses on.
    held |= np.abs(point.reduced) > 100 * _WEAK * point.level
    return held, (slack <= _NEAR * point.row_size) | (point.multipliers != 0)


def _refitted(point: Point) -> Point:
    """The point with the multipliers that balance it on its piece."""
    if not len(point.y):
        return point
    game = point.game
    room = np.minimum(point.x - game.lb, game.ub - point.x)
    solve = linearise(point, room <= _NEAR * game.scale.size[: game.size], _touching(point)[1])
    pull = point.jacobian.transposed().dot(point.y, game.width)
    return point.to(point.x, point.y + solve(point.gradient + pull, 0 * point.x, 0 * point.y)[1])


def _released(parametric: ParametricGame, point: Point) -> _System | None:
    """The system without what binds at no shadow price, if there is any such thing."""
    game, (held, binding) = point.game, _touching(point)
    idle = held & (game.lb < game.ub) & (np.abs(point.reduced) <= _WEAK * point.level)
    a = game.in_variables(point.jacobian)
    a = a.where((game.lb < game.ub)[a.col])
    pull = scatter(a.row, np.abs(a.value * point.y[a.row]) / point.level[a.col], len(binding))
    slack = binding & (game.row_low < game.row_high) & (pull <= _WEAK)
    if not idle.any() and not slack.any():
        return None
    return _System(parametric, point, held & ~idle, binding & ~slack)


def _agree(point: Point, a: Response, b: Response) -> bool:
    volume = point.game.scale.size[point.game.totals][point.game.pairs.market]
    first, second = (
        np.concatenate([r.sales / volume, r.profit / point.game.scale.money]) for r in (a, b)
    )
    return bool(np.abs(first - second).max() <= _SAME * np.abs(first).max())


def _along(matrix: Entries, direction: Vector, rows: int) -> Vector:
    """The product with a vector, in which an infinite slope counts only if it is moved along."""
    return matrix.where(direction[matrix.col] != 0).dot(direction, rows)


class _System:
    """The KKT conditions on one smooth piece, with one choice of what binds."""

    def __init__(self, parametric: ParametricGame, point: Point, held: Mask, binding: Mask) -> None:
        self.parametric, self.point, self.game = parametric, point, point.game
        self.held, self.binding = held, binding
        self.solve = linearise(point, held, binding)
        game, z = self.game, point.z
        self.matrix = Entries.join([point.curvature, *game.price_response(z)])
        self.sales, self.prices = game.sales(z), game.prices(z)
        self.cost_slopes = game.cost.jacobian(z)
        self.first = game.size - parametric.params
        outside = np.concatenate([z[game.totals], point.x[self.first :]])
        self.price_slopes = parametric.price.jacobian(outside)
        self.price_bends = parametric.price.hessians(outside)
        self.conduct_slopes = parametric.conduct.jacobian(outside)
        self.fall = self._own_effect(game.price.jacobian(z[game.totals]))
        pull = point.jacobian.transposed().dot(point.y, game.width)[game.totals]
        # By pair, what one more unit of sales loses the firm, apart from its cost.
        loss = (pull - self.prices)[game.pairs.market] - game.conduct[game.pairs.firm] * self.fall
        self.sales_bends = parametric.sales.hessian(point.x, loss)

    def _own_effect(self, slopes: Entries) -> Vector:
        """By pair, the change in its firm's revenue when its market's total moves the prices."""
        k, p, q = self.game.together(slopes.row, slopes.col)
        return scatter(q, slopes.value[k] * self.sales[p], len(self.sales))

    def response(self, k: int) -> Response | None:
        """The response to the k-th parameter, or None if the system has no solution."""
        game, pairs, markets = self.game, self.game.pairs, len(self.prices)
        given, outside = np.zeros(game.size), np.zeros(markets + self.parametric.params)
        given[self.first + k] = outside[markets + k] = 1.0

        shift = _along(self.price_slopes, outside, markets)
        priced, bends = self.price_bends
        tilt = Entries(priced, bends.row, bends.value)
        tilt = tilt.where((bends.col == markets + k) & (bends.row < markets))
        bolder = _along(self.conduct_slopes, outside, game.firms)[pairs.firm]
        earned = shift[pairs.market] + game.conduct[pairs.firm] * self._own_effect(tilt)
        force = -scatter(pairs.index, pairs.coef * (earned + bolder * self.fall), game.width)
        force += _along(self.sales_bends, given, game.width)

        d, dy = self.solve(force, given, np.zeros(len(game.rows)))
        if not self._balanced(force, d, dy):
            return None
        sales = pairs.coef * d[pairs.index]
        moved = np.concatenate([d[game.totals], outside[markets:]])
        price = _along(self.price_slopes, moved, markets)
        revenue = sales * self.prices[pairs.market] + self.sales * price[pairs.market]
        cost = _along(self.cost_slopes, d, game.firms)
        return Response(sales, price, scatter(pairs.firm, revenue, game.firms) - cost)

    def _balanced(self, force: Vector, d: Vector, dy: Vector) -> bool:
        """Whether the step solves the system, and not only its regularised form."""
        game, a, scale = self.game, self.point.jacobian, self.game.scale
        pushed = np.zeros(game.width)
        pushed[self.first : game.size] = d[self.first : game.size]
        pushed = game.expand(pushed[: game.size]) - game.expand(np.zeros(game.size))
        cause = game.collapse(np.abs(force + _along(self.matrix, pushed, game.width)), True)
        error = force + _along(self.matrix, d, game.width) + a.transposed().dot(dy, game.width)
        free, level, size = ~self.held, self.point.level, self.point.row_size
        errors = [np.abs(game.collapse(error) / level)[free]]
        errors.append(np.abs(_along(a, d, len(size)) / size)[self.binding])
        causes = [(cause / level)[free], np.abs(_along(a, pushed, len(size)) / size)[self.binding]]
        causes.append(np.abs(pushed / scale.size)[game.totals])
        largest = np.concatenate(causes).max(initial=0.0)
        return bool(np.concatenate(errors).max(initial=0.0) <= _SAME * largest)

    def indeterminate(self) -> bool:
        """Whether some firms' sales can shift with no force against it."""
        game = self.game
        force = np.zeros(game.width)
        force[: game.size] = np.random.default_rng(0).uniform(-1, 1, game.size) * self.point.level
        d = self.solve(force, np.zeros(game.size), np.zeros(len(game.rows)))[0]
        volume = game.scale.size[game.totals][game.pairs.market]
        return bool((np.abs(game.pairs.coef * d[game.pairs.index]) > 1e7 * volume).any())
