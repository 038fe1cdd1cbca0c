"""The stacked KKT conditions of all firms, in the user's own variables.

For each continuous variable x[j], with one multiplier λ[i] on each row for all firms,

    marginal[j] + Σ λ[i] · rows[i].slopes[j]

is zero between the bounds, not negative at the lower and not positive at the upper. λ[i] is not
negative at the row's upper bound, not positive at its lower, and zero between them.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import value

from pyomo_cournot.clock import Clock
from pyomo_cournot.kkt.derivative import add, gradient, is_number, times
from pyomo_cournot.kkt.evaluator import Point
from pyomo_cournot.kkt.smooth_piece import Edge, Piece
from pyomo_cournot.translate.compile_game import CompiledGame
from pyomo_cournot.translate.sos import runs


@dataclass(eq=False)
class Row:
    """`lower <= body <= upper`. The source is a constraint, a total, or the edge of a piece."""

    source: Any
    lower: Any
    body: Any
    upper: Any
    equality: bool = False
    slopes: dict[int, Any] = field(default_factory=dict)

    def limits(self) -> tuple[float, float]:
        lower = -math.inf if self.lower is None else value(self.lower)
        return lower, math.inf if self.upper is None else value(self.upper)


class System:
    """The game's expressions and their derivatives.

    Given a point `x`, the system holds its discrete values and its smooth piece (see `Piece` for
    `cross`). Without one, the game must be smooth and continuous. Once the `clock` has run out,
    work on the system ends in a TimeoutError.

    Attributes:
        free: whether each variable has a condition, that is, is not held.
        start: `x` within its bounds, with its discrete values made exact.
        sales: by firm, then by market.
        sold: by variable, the derivative of its owner's sales in each market it is sold in.
        price_slopes: by market, the derivative of its price by each total that it depends on.
        marginal: by variable, marginal cost less the marginal revenue that its owner expects.
        edges: the rows that bound the piece, each with its place among its switch's edges.
    """

    def __init__(
        self,
        compiled: CompiledGame,
        x: Any = None,
        cross: Mapping[int, int] | None = None,
        clock: Clock | None = None,
    ) -> None:
        self.clock = clock or Clock(None)
        block, n = compiled.block, len(compiled.variables)
        self.variables = list(compiled.variables)
        self.lb, self.ub = compiled.game.lb[:n], compiled.game.ub[:n]
        self.totals = list(block.total.values())
        self.free = ~np.asarray(compiled.game.integer[:n], dtype=bool)
        self._position = {id(v): j for j, v in enumerate(self.variables)}
        self._market = {id(total): t for t, total in enumerate(self.totals)}
        sales, markets = list(block.sales.values()), len(self.totals)
        self.sales = [sales[k : k + markets] for k in range(0, len(sales), markets)]
        self.supply = [add(of_firm[t] for of_firm in self.sales) for t in range(markets)]
        given = block.component("conduct")
        self.conduct = [1] * len(self.sales) if given is None else list(given.values())

        piece = None
        if x is not None:
            self.start = self._settle(compiled, np.asarray(x, dtype=float))
            piece = Piece(self.point(self.start), cross)
        smooth = piece or (lambda expression: expression)
        self.sales = [[smooth(s) for s in of_firm] for of_firm in self.sales]
        self.supply = [smooth(total) for total in self.supply]
        self.prices = [smooth(price) for price in block.price.values()]
        self.costs = [smooth(cost) for cost in block.cost.values()]
        self.rows = [*_constraint_rows(compiled, smooth), *_total_rows(self.totals)]
        self._differentiate()
        self.edges: list[tuple[int, int, Edge]] = []
        for k, edge in piece.edges if piece else ():
            if slopes := self.slopes(edge.gap):
                self.edges.append((len(self.rows), k, edge))
                upper = 0 if edge.exact else None
                self.rows.append(Row(edge, 0, edge.gap, upper, edge.exact, slopes))

    def point(self, x: np.ndarray) -> Point:
        point = Point(dict(zip(self._position, x.tolist(), strict=True)))
        for total, supply in zip(self.totals, self.supply, strict=True):
            point.define(total, supply)
        return point

    def slopes(self, expression: Any) -> dict[int, Any]:
        """The derivatives by the free variables, with the totals moving as they really do."""
        self.clock.check()
        terms: dict[int, list[Any]] = {}
        for key, slope in gradient(expression, self._moving).items():
            if key in self._market:
                for j, amount in self._sellers[self._market[key]]:
                    terms.setdefault(j, []).append(times(slope, amount))
            else:
                terms.setdefault(self._position[key], []).append(slope)
        return {j: add(parts) for j, parts in terms.items()}

    def stationarity(self, multipliers: list[Any]) -> list[Any]:
        """The left-hand side of each variable's condition, for these multipliers of the rows."""
        terms = [[marginal] for marginal in self.marginal]
        for row, multiplier in zip(self.rows, multipliers, strict=True):
            for j, slope in row.slopes.items():
                terms[j].append(times(slope, multiplier))
        return [add(parts) for parts in terms]

    def _settle(self, compiled: CompiledGame, x: np.ndarray) -> np.ndarray:
        start = x[: len(self.variables)]
        start = np.clip(np.where(self.free, start, np.round(start)), self.lb, self.ub)
        selectors = x[len(start) :]
        for sos, count in zip(compiled.sos, runs(compiled.structure), strict=True):
            members = sorted(sos.get_items(), key=lambda item: item[1])
            places = [self._position.get(id(member)) for member, _ in members]
            first, selectors = int(np.argmax(selectors[:count])), selectors[count:]
            outside = [j for j in places[:first] + places[first + sos.level :] if j is not None]
            self.free[outside], start[outside] = False, 0.0
        return start

    def _differentiate(self) -> None:
        self._moving = {key for key, j in self._position.items() if self.free[j]}
        self._moving.update(self._market)
        self.sold: list[dict[int, Any]] = [{} for _ in self.variables]
        self._sellers: list[list[tuple[int, Any]]] = [[] for _ in self.totals]
        self.price_slopes = [
            {self._market[key]: slope for key, slope in gradient(price, self._market).items()}
            for price in self.prices
        ]
        terms: list[list[Any]] = [[] for _ in self.variables]
        for f, of_firm in enumerate(self.sales):
            self.clock.check()
            revenue = self._marginal_revenue(f)
            for t, sales in enumerate(of_firm):
                for key, amount in gradient(sales, self._position).items():
                    j = self._position[key]
                    self.sold[j][t] = amount
                    if self.free[j]:
                        self._sellers[t].append((j, amount))
                        terms[j].append(times(times(-1, amount), revenue[t]))
        for cost in self.costs:
            for j, slope in self.slopes(cost).items():
                terms[j].append(slope)
        self.marginal = [add(parts) for parts in terms]
        for row in self.rows:
            row.slopes = self.slopes(row.body)

    def _marginal_revenue(self, f: int) -> list[Any]:
        """By market: its price, and the effect that firm f expects to have on all its prices."""
        effects: list[list[Any]] = [[] for _ in self.totals]
        for sales, slopes in zip(self.sales[f], self.price_slopes, strict=True):
            if not _is_zero(sales):
                for t, slope in slopes.items():
                    effects[t].append(times(slope, sales))
        conduct = 0 if _is_zero(self.conduct[f]) else self.conduct[f]
        pairs = zip(self.prices, effects, strict=True)
        return [add([price, times(conduct, add(effect))]) for price, effect in pairs]


def _is_zero(entry: Any) -> bool:
    if not is_number(entry) and entry.is_named_expression_type():
        entry = entry.expr
    return (is_number(entry) or entry.is_constant()) and value(entry) == 0


def _constraint_rows(compiled: CompiledGame, smooth: Any) -> list[Row]:
    rows = []
    for constraint in compiled.constraints:
        lower, body, upper = constraint.to_bounded_expression()
        rows.append(Row(constraint, lower, smooth(body), upper, constraint.equality))
    return rows


def _total_rows(totals: list[Any]) -> list[Row]:
    return [
        Row(total, total.value, total, total.value, equality=True)
        if total.fixed
        else Row(total, total.lower, total, total.upper)
        for total in totals
        if total.fixed or total.has_lb() or total.has_ub()
    ]
