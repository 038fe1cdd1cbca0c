"""What a game's linear constraints say about the range of each coordinate.

`box` and `implied_box` err outwards: they hold every point that satisfies the constraints, whether
these are evaluated exactly or in floating point.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Mask, Vector, marked, scatter
from pyomo_cournot.algebra.intervals import EPSILON
from pyomo_cournot.algebra.sums import Summands, is_round, order_error_by_row
from pyomo_cournot.game.game import Game

WHOLE = 1e-9  # an integer may miss a bound by this much, so that 3 satisfies 0.1 n <= 0.3
CANCELLING = 1e3  # terms that cancel by more than this are taken to be added up first
_MOST_ROUNDS = 8  # of propagation; each follows a chain of constraints one step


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
        np.where(game.integer, np.ceil(lb - WHOLE) + 0.0, lb),
        np.where(game.integer, np.floor(ub + WHOLE), ub),
    )


def box(game: Game, lb: Vector, ub: Vector) -> tuple[Vector, Vector]:
    """The range of every coordinate while the variables stay between `lb` and `ub`."""
    w, constant = game.links.linear, game.links.constant
    if not len(constant):
        return lb, ub
    ends = []
    for own, summands, outwards in zip((lb, ub), _extremes(w, lb, ub), (-1, 1), strict=True):
        error = order_error_by_row(w.row, summands, game.links)
        links = constant + scatter(w.row, summands, len(constant)) + outwards * error
        ends.append(np.concatenate([own, links]))
    return ends[0], ends[1]


def implied_box(game: Game) -> tuple[Vector, Vector]:
    """The range of every coordinate, narrowed by propagation through the linear constraints."""
    low, high = box(game, game.lb, game.ub)
    if not linear_rows(game)[game.rows.linear.row].any():
        return low, high
    rows = LinearRows.of(game)
    for _ in range(_MOST_ROUNDS):
        before, (low, high) = (low, high), rows.narrowed(low, high)
        low[: game.size], high[: game.size] = whole(game, low[: game.size], high[: game.size])
        crossed = low > high  # in a game that is infeasible, or feasible only within tolerance
        low[crossed], high[crossed] = before[0][crossed], before[1][crossed]
        if (low == before[0]).all() and (high == before[1]).all():
            break
    return low, high


class LinearRows(NamedTuple):
    """The constraints low <= constant + matrix z <= high."""

    matrix: Entries
    constant: Vector
    folded: Vector  # the magnitudes of the numbers that make up the constant
    low: Vector
    high: Vector

    @staticmethod
    def of(game: Game) -> LinearRows:
        """The game's linear constraints, and the equations of its links."""
        a, count, links = game.rows.linear, len(game.rows), np.arange(len(game.links))
        a = a.where(linear_rows(game)[a.row] & (a.value != 0))
        itself = Entries(links, game.size + links, -np.ones(len(links)))
        return LinearRows(
            Entries.join([a, game.links.linear.moved(count), itself.moved(count)]),
            np.concatenate([game.rows.constant, game.links.constant]),
            np.concatenate([game.rows.folded(), game.links.folded()]),
            np.concatenate([game.row_low, np.zeros(len(links))]),
            np.concatenate([game.row_high, np.zeros(len(links))]),
        )

    def narrowed(self, low: Vector, high: Vector) -> tuple[Vector, Vector]:
        """The box after one round of propagation."""
        (least, most), low, high = self.limits(low, high), low.copy(), high.copy()
        np.fmax.at(low, self.matrix.col, least)
        np.fmin.at(high, self.matrix.col, most)
        return low, high

    def limits(self, low: Vector, high: Vector) -> tuple[Vector, Vector]:
        """By entry, the range that its row leaves its coordinate while the rest are in a box."""
        a = self.matrix
        least, most = _extremes(a, low, high)
        top = self._room(self.high, self.constant, least) / a.value
        bottom = -self._room(-self.low, -self.constant, -most) / a.value
        rising = a.value > 0
        return np.where(rising, bottom, top) + 0.0, np.where(rising, top, bottom) + 0.0

    def _room(self, side: Vector, constant: Vector, least: Vector) -> Vector:
        """By entry: an upper bound on side - constant - (the least that the other entries add).

        The difference is taken without cancellation, and two errors are added. A number that is
        not round may be a rounded one. And floating point can misjudge a row of n summands by
        n EPSILON times their magnitudes, which counts up to CANCELLING times the room: a big M
        that is switched off leaves no more room than was written. The side always counts, since a
        sum that reaches it absorbs what is below its last digit. Neither error arises in
        z <= side, or in z + one number <= 0.
        """
        entries, rows = len(least), np.arange(len(side))
        row = np.concatenate([self.matrix.row, rows, rows])
        numbers = np.concatenate([-least, side, -constant])
        endless = np.isinf(numbers)
        numbers[endless] = 0.0
        sizes = np.concatenate([np.abs(numbers[: -len(rows)]), self.folded])

        def of_the_others(values: Vector) -> Vector:
            return Summands(row, values, len(rows)).others()[:entries]

        room, count = of_the_others(numbers), of_the_others((sizes != 0) * 1.0)
        size = np.minimum(of_the_others(sizes), CANCELLING * np.abs(room))
        error = of_the_others(sizes * ~is_round(numbers)) + 2 * (count + 2) * size
        error += count * sizes[entries : -len(rows)][self.matrix.row]
        one_number = (count <= 1) & (self.folded == np.abs(constant))[self.matrix.row]
        error[one_number & (np.abs(self.matrix.value) == 1)] = 0.0
        return np.where(of_the_others(endless * 1.0) > 0, np.inf, room + EPSILON * error)


def _extremes(a: Entries, low: Vector, high: Vector) -> tuple[Vector, Vector]:
    """By entry, the least and the most that it adds to its row."""
    ends = a.value * low[a.col], a.value * high[a.col]
    return np.minimum(*ends), np.maximum(*ends)
