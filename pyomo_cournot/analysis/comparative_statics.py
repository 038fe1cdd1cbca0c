"""How a stationary point moves with a parameter, from the linearised KKT system."""

from __future__ import annotations

import enum
from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Mask, Vector, scatter
from pyomo_cournot.algebra.function import Function
from pyomo_cournot.game.game import Game
from pyomo_cournot.game.point import Point
from pyomo_cournot.game.scale import cautious
from pyomo_cournot.splitting.descent import Descent
from pyomo_cournot.splitting.newton import LinearisedKKT

_NEAR = 1e-7  # of its size: how near a bound counts as on it
_WEAK = 1e-6  # of the price level: a shadow price that counts as zero
_FIRM = 1e-4  # of the price level: a shadow price that no solver's tolerance explains
_SAME = 1e-5  # relative: derivatives that count as equal
_NOISE = 1e-13  # of what a parameter moves by itself: the rounding of a response that should be 0
_ENDLESS = 1e7  # market volumes: under an ordinary force, only the regularisation ends such a step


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
    KINK = (
        "the Param is at a kink of its own, so the derivatives to the left and to the right "
        "differ. These figures are for a rise"
    )
    JUMP = (
        "the game jumps at this very value of the Param. There is no derivative, and the figures "
        "are NaN"
    )
    STEEP = (
        "the Param has no finite effect, as under a root of zero. There is no derivative, and the "
        "figures are NaN"
    )


class Response(NamedTuple):
    """The derivatives by one parameter."""

    sales: Vector
    price: Vector
    profit: Vector
    doubt: Doubt | None = None


def no_response(parametric: ParametricGame, doubt: Doubt) -> Response:
    """NaN for every figure, where there is no derivative."""
    functions = parametric.sales, parametric.price, parametric.conduct
    sales, price, profit = (np.full(len(function), np.nan) for function in functions)
    return Response(sales, price, profit, doubt)


class Statics:
    """The responses of the stationary point `found` to the parameters."""

    def __init__(self, parametric: ParametricGame, found: Descent) -> None:
        self.parametric, self.point = parametric, found.point
        self._main = _System(parametric, found.point, *_touching(found.point))
        # What binds without a shadow price may as well let go. If no figure changes, all is well.
        self._released = _released(parametric, found.point)
        self._across = None
        if found.across is not None:
            self._across = _released(parametric, _refitted(found.across))
        self._indeterminate = self._main.indeterminate()

    def response(self, k: int) -> Response:
        """The response to the k-th parameter."""
        if self._main.is_steep(k):
            return no_response(self.parametric, Doubt.STEEP)
        first = self._main.response(k)
        others = [system.response(k) for system in (self._released, self._across) if system]
        if first is None:
            if self._released is not None and others[0] is not None:
                return others[0]._replace(doubt=Doubt.TIED_LIMITS)
            return no_response(self.parametric, Doubt.SINGULAR)
        if not all(np.isfinite(figures).all() for figures in (first.sales, first.profit)):
            return no_response(self.parametric, Doubt.STEEP)
        if self._indeterminate:
            return first._replace(doubt=Doubt.NOT_UNIQUE)
        if not all(other is not None and self.agree(k, first, other) for other in others):
            return first._replace(doubt=Doubt.ONE_SIDED)
        return first

    def agree(self, k: int, a: Response, b: Response) -> bool:
        """Whether two responses to the k-th parameter are the same."""
        game = self.point.game
        volume = game.scale.size[game.totals][game.pairs.market]
        first, second = (
            np.concatenate([r.sales / volume, r.profit / game.scale.money]) for r in (a, b)
        )
        gap = np.abs(first - second).max()
        return bool(gap <= _SAME * np.abs(first).max() + self._main.noise(k))


def idle_variables(game: Game, point: Point) -> Mask:
    """The variables that a loss, a jump or a closed plant holds firmly at a lower bound of zero."""
    at_zero = (game.lb == 0) & (point.x <= _NEAR * cautious(game.scale.size[: game.size], point.x))
    return at_zero & ((point.reduced > _FIRM * point.level) | (point.game.ub == 0))


def _on_bound(point: Point) -> Mask:
    game = point.game
    room = np.minimum(point.x - game.lb, game.ub - point.x)
    return room <= _NEAR * game.scale.size[: game.size]


def _touching(point: Point) -> tuple[Mask, Mask]:
    """The variables that are on a bound, and the constraints that hold with equality."""
    game = point.game
    slack = np.minimum(point.values - game.row_low, game.row_high - point.values)
    # Another solver's point may stop a little short of a bound that it presses on.
    held = _on_bound(point) | (np.abs(point.reduced) > _FIRM * point.level)
    return held, (slack <= _NEAR * point.row_size) | (point.multipliers != 0)


def _refitted(point: Point) -> Point:
    """The point with the multipliers that balance it on its piece."""
    if not len(point.y):
        return point
    game = point.game
    solve = LinearisedKKT(point, _on_bound(point), _touching(point)[1]).solve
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


def _along(matrix: Entries, direction: Vector, rows: int) -> Vector:
    """The product with a vector, in which an infinite slope counts only if it is moved along."""
    return matrix.where(direction[matrix.col] != 0).dot(direction, rows)


class _System:
    """The KKT conditions on one smooth piece, with one choice of what binds."""

    def __init__(self, parametric: ParametricGame, point: Point, held: Mask, binding: Mask) -> None:
        self.parametric, self.point, self.game = parametric, point, point.game
        self.held, self.binding = held, binding
        self.solve = LinearisedKKT(point, held, binding).solve
        game, z = self.game, point.z
        self.matrix = Entries.join([point.curvature, *game.price_response(z)])
        self.sales, self.prices = game.sales(z), game.prices(z)
        self.cost_slopes, self.row_slopes = game.cost.jacobian(z), game.rows.jacobian(z)
        self.first = game.size - parametric.params  # the first parameter's place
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
        effects = self.game.together(slopes.row, slopes.col)
        change = slopes.value[effects.entry] * self.sales[effects.priced]
        return scatter(effects.moving, change, len(self.sales))

    def _pushed(self, k: int) -> Vector:
        """By coordinate, what a unit of the k-th parameter moves while the variables stay."""
        game = self.game
        step = np.zeros(game.size)
        step[self.first + k] = 1.0
        return np.append(step, game.links.linear.dot(step, len(game.links)))

    def noise(self, k: int) -> float:
        """The rounding of a response to the k-th parameter, relative to the typical sizes."""
        return _NOISE * float(np.abs(self._pushed(k) / self.game.scale.size).max())

    def is_steep(self, k: int) -> bool:
        """Whether the k-th parameter moves a binding constraint at no finite rate."""
        rates = _along(self.row_slopes, self._pushed(k), len(self.binding))
        return not np.isfinite(rates[self.binding]).all()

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
        if not self._balanced(k, force, d, dy):
            return None
        sales = pairs.coef * d[pairs.index]
        moved = np.concatenate([d[game.totals], outside[markets:]])
        price = _along(self.price_slopes, moved, markets)
        revenue = sales * self.prices[pairs.market] + self.sales * price[pairs.market]
        cost = _along(self.cost_slopes, d, game.firms)
        return Response(sales, price, scatter(pairs.firm, revenue, game.firms) - cost)

    def _balanced(self, k: int, force: Vector, d: Vector, dy: Vector) -> bool:
        """Whether the step solves the system, and not only its regularised form."""
        game, a, scale = self.game, self.point.jacobian, self.game.scale
        pushed = self._pushed(k)
        cause = game.collapse(np.abs(force + _along(self.matrix, pushed, game.width)), True)
        error = force + _along(self.matrix, d, game.width) + a.transposed().dot(dy, game.width)
        free, level, size = ~self.held, self.point.level, self.point.row_size
        errors = [np.abs(game.collapse(error) / level)[free]]
        errors.append(np.abs(_along(a, d, len(size)) / size)[self.binding])
        causes = [(cause / level)[free], np.abs(_along(a, pushed, len(size)) / size)[self.binding]]
        causes.append(np.abs(pushed / scale.size)[game.totals])
        largest = np.concatenate(causes).max(initial=0.0)
        return bool(np.concatenate(errors).max(initial=0.0) <= _SAME * largest + self.noise(k))

    def indeterminate(self) -> bool:
        """Whether some firms' sales can shift with no force against it."""
        game = self.game
        force = np.zeros(game.width)
        force[: game.size] = np.random.default_rng(0).uniform(-1, 1, game.size) * self.point.level
        d = self.solve(force, np.zeros(game.size), np.zeros(len(game.rows)))[0]
        volume = game.scale.size[game.totals][game.pairs.market]
        return bool((np.abs(game.pairs.coef * d[game.pairs.index]) > _ENDLESS * volume).any())
