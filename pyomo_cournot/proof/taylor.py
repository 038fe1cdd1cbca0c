"""A lower bound on a function of a few variables over many boxes, by Taylor's theorem.

On each box a variable is treated in one of three ways:

    monotone   the minimum lies on one face, to which it is moved
    smooth     it has bounded curvature, and is expanded to second order around its middle
    rough      it is expanded to first order from an end, or else left as an interval
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pyomo_cournot.algebra import enclosure
from pyomo_cournot.algebra.arrays import Entries, Mask, Vector
from pyomo_cournot.algebra.function import Function
from pyomo_cournot.algebra.intervals import HUGE, ROUNDING, Interval
from pyomo_cournot.algebra.sums import constant_summands
from pyomo_cournot.game.game import Game

NARROW = 1e-11  # of a variable's size: a narrower interval is neither expanded nor divided
_OVERFLOWED = 1e-10 * HUGE


class Box(NamedTuple):
    """Boxes, with a row for each variable or coordinate and a column for each box."""

    low: Vector
    high: Vector

    def where(self, keep: Any) -> Box:
        """Only the selected boxes."""
        return Box(self.low[:, keep], self.high[:, keep])


class Bounded(NamedTuple):
    """By box."""

    bound: Vector
    at: Vector  # a promising point
    face: Box  # a part of the box that holds the minimum


def coordinates(program: Game, box: Box) -> Box:
    """The ranges of the variables and the links."""
    links = program.links
    least, most = enclosure.affine(links.linear, links.constant, *box)
    if len(links.written.row):  # several numbers in one sum may be added in between its variables
        numbers = constant_summands(links)[:, None]
        several = np.where(numbers > 1, numbers * ROUNDING, 0.0)
        size = links.folded()[:, None] + _times(_sizes(links.linear), _finite(box), len(links))
        least, most = least - several * size, most + several * size
    return Box(np.vstack([box.low, least]), np.vstack([box.high, most]))


def slopes(program: Game, function: Function, box: Box) -> Interval:
    """Bounds on the gradient by variable."""
    n = program.size
    least, most = enclosure.slopes(function, *coordinates(program, box))
    if not len(program.links):
        return least, most
    # The slopes' own outward rounding leaves room for that of these few products and sums.
    through = enclosure.affine(program.links.linear.transposed(), np.zeros(n), least[n:], most[n:])
    return least[:n] + through[0], most[:n] + through[1]


def lower_bound_on(program: Game, function: Function, box: Box) -> Bounded:
    """A bound that the function, of one row, does not fall below on each box."""
    low, high = box
    width, (least, most) = high - low, slopes(program, function, box)
    rising = (least >= 0) & np.isfinite(low)
    falling = (most <= 0) & np.isfinite(high) & ~rising
    face = Box(np.where(falling, high, low), np.where(rising, low, high))

    curvature = _Curvature(program, function, box)
    wide = (width > NARROW * program.scale.size[: program.size, None]) & ~rising & ~falling
    rough = wide & (curvature.unbounded(wide) | np.isinf(width))
    smooth = wide & ~rough

    # Moving a rough variable away from an end lowers the function by at most its slope times width.
    losses = np.nan_to_num([-least * width, most * width], nan=np.inf, posinf=np.inf)
    pinned = rough & (losses.min(0) < np.inf)
    first_order = np.where(pinned, losses.min(0), 0.0).sum(0)
    point = np.where(smooth, low / 2 + high / 2, np.where(losses[0] <= losses[1], low, high))
    centre = Box(*(np.where(smooth | pinned, point, side) for side in face))

    radius = np.where(smooth, np.maximum(high - point, point - low), 0.0)
    least, most = slopes(program, function, centre)
    pull = np.where(smooth, np.maximum(-least, most) * radius, 0.0)
    drop = (first_order + curvature.drop(pull, radius)) * (1 + ROUNDING)
    expanded = _least(program, function, centre) - drop
    bound = np.fmax(expanded, _least(program, function, face))
    middle = centre.low / 2 + centre.high / 2
    at = np.where(np.isfinite(middle), middle, np.clip(0.0, *centre))
    return Bounded(np.where(bound == bound, bound, -np.inf), np.clip(at, *centre), face)


def _least(program: Game, function: Function, box: Box) -> Vector:
    return enclosure.values(function, *coordinates(program, box))[0][0]


class _Curvature:
    """Bounds on the Hessian by coordinate, on each box."""

    def __init__(self, program: Game, function: Function, box: Box) -> None:
        self.n, self.links = program.size, len(program.links)
        self.weights = _sizes(program.links.linear)
        least, most = enclosure.curvatures(function, *coordinates(program, box))
        self.own = np.einsum("iib->ib", least)  # the least second derivative along each
        self.mixed = np.maximum(np.abs(least), np.abs(most))  # the largest across two
        diagonal = np.arange(program.width)
        self.mixed[diagonal, diagonal] = 0.0

    def _reach(self, moves: Vector) -> Vector:
        """By coordinate, the most that it moves when the variables move this much."""
        return np.vstack([moves, _times(self.weights, moves, self.links)])

    def unbounded(self, moves: Mask) -> Mask:
        """The variables that move a coordinate without bounded curvature, when these move."""
        moving = self._reach(moves * 1.0) > 0
        across = np.where(moving[None], self.mixed, 0.0).sum(1)
        bad = moving & ~((self.own > -_OVERFLOWED) & (across < _OVERFLOWED))
        return bad[: self.n] | (_times(self.weights.transposed(), bad[self.n :] * 1.0, self.n) > 0)

    def drop(self, pull: Vector, radius: Vector) -> Vector:
        """The most that g d + d'Hd/2 falls below zero for |d| <= radius and |g| radius <= pull.

        With r the coordinates' reach and t = d/r, |d_i d_j| <= r_i r_j (t_i^2 + t_j^2)/2.
        So d'Hd >= the sum of bend_i t_i^2, and each variable's parabola is minimised on its own.
        A link's upward bend is given away.
        """
        reach = self._reach(radius)
        both = (reach[None] > 0) & (reach[:, None] > 0)
        across = np.where(both, self.mixed * reach[None], 0.0).sum(1)
        bend = np.where(reach > 0, self.own * reach**2 - across * reach, 0.0)
        own, of_links = bend[: self.n], np.minimum(bend[self.n :], 0.0)
        falls = np.where(own > pull, pull**2 / (2 * own), pull - own / 2)
        return falls.sum(0) - of_links.sum(0) / 2


def _sizes(matrix: Entries) -> Entries:
    return matrix.having(np.abs(matrix.value))


def _finite(box: Box) -> Vector:
    """The largest magnitude of a finite end."""
    return np.nan_to_num(np.abs(box), posinf=0.0).max(0)


def _times(matrix: Entries, columns: Vector, rows: int) -> Vector:
    return matrix.dense(rows, len(columns)) @ columns
