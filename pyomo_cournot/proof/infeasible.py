"""Proofs that no point meets a game's constraints.

Each is made for the game with every side moved out by a share of its row's own terms. So a game
that misses only by rounding, as 0.1 + 0.2 <= 0.3 does, is never called infeasible.
"""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

import numpy as np

from pyomo_cournot.algebra.arrays import Vector, marked, scatter
from pyomo_cournot.algebra.function import Function
from pyomo_cournot.clock import Clock
from pyomo_cournot.game.bounds import box as box_of
from pyomo_cournot.game.game import Game
from pyomo_cournot.proof.dominance import dominant_box
from pyomo_cournot.proof.propagation import Box, Constraints, integers, narrowed
from pyomo_cournot.proof.tolerances import INFEASIBLE_BY
from pyomo_cournot.subsolvers import scip
from pyomo_cournot.subsolvers.linear import least_violation

_MOST_ROUNDS = 30  # of propagation; the ray follows longer chains of linear rows
_ALIKE = 1e3  # scales within this factor show HiGHS the same coefficients
_NOISE = 1e-9  # of its summands: a ray's coefficient that HiGHS meant to be zero
_MOST_CANCELLED = 400  # coefficients of a ray that are made exactly zero; fractions grow with each

Row = dict[int, Fraction]


class Infeasibility:
    """The proofs for one game, with its rows' terms measured at x and where it misses least."""

    def __init__(self, game: Game, x: Vector, clock: Clock) -> None:
        self.rays: list[Vector] = []
        crossed = game.lb > game.ub
        margin = INFEASIBLE_BY * (np.abs(game.lb) + np.abs(game.ub))
        self.crossed = bool((crossed & ~(game.lb - game.ub < margin)).any())
        lb, ub = np.minimum(game.lb, game.ub), np.maximum(game.lb, game.ub)
        game = replace(game, lb=lb, ub=ub, cost=Function(np.zeros(1)))
        free = np.full(len(game.links), np.inf)
        self.box = Box(np.append(lb, -free), np.append(ub, free))
        points = [game.expand(np.clip(np.nan_to_num(x), lb, ub))]
        self.linear = _linear(Constraints.of(game))
        if not self.crossed and len(game.rows) and game.width:
            rows = self.linear.rows
            sides = self.linear.low - rows.constant, self.linear.high - rows.constant
            for size in _scales(game):
                left = clock.left
                if answer := least_violation(rows.linear, sides, self.box, size, left):
                    self.rays.append(answer.y)
                    points.append(answer.d)
        self.game = _loosened(game, points[:2])

    def is_plain(self) -> bool:
        """Whether crossed bounds or sides, propagation or a Farkas ray show it."""
        game = self.game
        if self.crossed or (game.row_low > game.row_high).any():
            return True
        constraints, box, integer = Constraints.of(game), self.box, integers(game)
        box = box.within(box.low, box.high, integer)
        for _ in range(_MOST_ROUNDS):
            before, box = box, narrowed(constraints, box, integer, game.scale.size)
            if before.empty or box.empty:
                return True
            if not box.is_much_smaller(before):
                break
        return any(_refutes(ray, _linear(constraints), box) for ray in self.rays)

    def is_proved_by_scip(self, clock: Clock) -> bool:
        """Whether SCIP finds no point in a box that has one if the game has."""
        return scip.rules_out(self.game, dominant_box(self.game, np.inf), clock)


def _scales(game: Game) -> list[Vector]:
    """The typical sizes and, where they differ, the bounds. Either may hide a coefficient."""
    typical, reach = game.scale.size, Box(*box_of(game, game.lb, game.ub)).reach
    bounds = np.where((reach > 0) & (reach < np.inf), reach, typical)
    return [typical, bounds] if (bounds > _ALIKE * typical).any() else [typical]


def _linear(constraints: Constraints) -> Constraints:
    """The constraints, with no sides on those that have a nonlinear term."""
    rows = constraints.rows
    curved = marked(np.concatenate([rows.linear.row[:0], *(t.row for t in rows.terms)]), len(rows))
    return Constraints(
        Function(rows.constant, rows.linear),
        np.where(curved, -np.inf, constraints.low),
        np.where(curved, np.inf, constraints.high),
    )


def _loosened(game: Game, points: list[Vector]) -> Game:
    """The game with each side moved out by the tolerance, at the point where that is most."""
    rows, a, terms = game.rows, game.rows.linear, np.zeros(len(game.rows))
    for z in points:
        size = rows.folded() + scatter(a.row, np.abs(a.value * z[a.col]), len(rows))
        for group in rows.terms:
            values = np.nan_to_num(np.abs(group.values(z)), posinf=0.0)
            size = size + scatter(group.row, values, len(rows))
        terms = np.fmax(terms, size)
    low, high = (
        side + sign * INFEASIBLE_BY * (terms + np.nan_to_num(np.abs(side), posinf=0.0))
        for side, sign in ((game.row_low, -1), (game.row_high, 1))
    )
    return replace(game, row_low=low, row_high=high)


def _refutes(ray: Vector, constraints: Constraints, box: Box) -> bool:
    """Whether this sum of multiples of the rows exceeds its side everywhere in the box.

    At a feasible z, the sum of y (row - side) is at most 0, where the side is the upper one for a
    positive y. It is computed in fractions, without any rounding, so HiGHS is not trusted.
    """
    usable = np.isfinite(np.where(ray > 0, constraints.high, constraints.low) + ray) & (ray != 0)
    y = {i: Fraction(ray[i]) for i in np.flatnonzero(usable).tolist()}
    a = constraints.rows.linear
    columns: dict[int, Row] = {}
    for i, j, value in zip(*(part.tolist() for part in a.where(usable[a.row])), strict=True):
        column = columns.setdefault(j, {})
        column[i] = column.get(i, 0) + Fraction(value)
    cancelled: dict[int, Row] = {}
    while True:
        slopes = {j: _dot(column, y) for j, column in columns.items()}
        ends = {j: box.low[j] if slope > 0 else box.high[j] for j, slope in slopes.items() if slope}
        sides = {i: constraints.high[i] if y[i] > 0 else constraints.low[i] for i in y if y[i]}
        noise = {j for j in ends if abs(slopes[j]) <= _NOISE * _magnitude(columns[j], y)}
        firm = [j for j in ends if j not in noise]
        if not np.isfinite([*(ends[j] for j in firm), *sides.values()]).all():
            return False
        constant = constraints.rows.constant
        gaps = {i: Fraction(constant[i]) - Fraction(side) for i, side in sides.items()}
        excess = _dot(gaps, y) + _dot({j: Fraction(ends[j]) for j in firm}, slopes)
        if excess <= 0:
            return False
        endless = [j for j in noise if np.isinf(ends[j])]
        if not endless and excess + _dot({j: Fraction(ends[j]) for j in noise}, slopes) > 0:
            return True
        # Times a far end, the noise outweighs the rest, so the ray is changed to cancel it.
        worst = endless or [j for j in noise if ends[j]]
        if len(cancelled) + len(worst) > _MOST_CANCELLED:
            return False
        cancelled |= {j: columns[j] for j in worst}
        y = _cancelling(y, list(cancelled.values()))


def _dot(row: Row, y: Row) -> Fraction:
    return sum((value * y[i] for i, value in row.items()), Fraction(0))


def _magnitude(row: Row, y: Row) -> Fraction:
    return sum((abs(value * y[i]) for i, value in row.items()), Fraction(0))


def _cancelling(y: Row, equations: list[Row]) -> Row:
    """y with one entry changed for each equation, so that its product with each is exactly zero."""
    pivots: dict[int, Row] = {}
    for equation in map(dict, equations):
        for i, earlier in pivots.items():
            if factor := equation.pop(i, 0):
                for k, value in earlier.items():
                    equation[k] = equation.get(k, 0) + factor * value
        equation = {i: value for i, value in equation.items() if value}
        if equation:
            pivot = max((abs(value * y[i]), i) for i, value in equation.items())[1]
            lead = equation.pop(pivot)
            pivots[pivot] = {i: -value / lead for i, value in equation.items()}
    y = dict(y)
    for i in reversed(pivots):
        y[i] = _dot(pivots[i], y)
    return y
