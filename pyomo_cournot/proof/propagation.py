"""Interval propagation: the part of a box in which some constraints can hold.

A row is a sum of pieces. No piece can exceed the row's side less the least that the others add.
That bounds a coordinate by division where its piece is linear, and otherwise rules out some of the
cells into which its range is cut. The cells span every decade, so no guess of a size limits them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Indices, Mask, Vector, marked, scatter
from pyomo_cournot.algebra.function import Function, Terms
from pyomo_cournot.algebra.intervals import HUGE, ROUNDING, Interval, add, mul, widen
from pyomo_cournot.algebra.shape import Plan
from pyomo_cournot.game.bounds import WHOLE
from pyomo_cournot.game.game import Game

_NO_BOUND = 1e20  # as for a bound that the user writes
_MOST_NUMBERS = 2e7  # held while terms are enclosed; past it, a range is one cell

# The edges of the cells, in units of the range: finest near its end, and on to 1e30 times it.
_RUNGS = 2.0 ** np.r_[-48:-6:3, -6:-2, -2:0:0.25, 0:4, 4:101:4]
_LADDER = np.concatenate([[-np.inf], -_RUNGS[::-1], [0.0], _RUNGS, [np.inf]])
_WORTHWHILE = 1.25  # a range that shrinks by less ends the propagation


class Box(NamedTuple):
    """A range for each coordinate."""

    low: Vector
    high: Vector

    @property
    def reach(self) -> Vector:
        """The largest magnitude in each range."""
        return np.maximum(np.abs(self.low), np.abs(self.high))

    @property
    def empty(self) -> bool:
        """Whether some range has no point."""
        return bool((self.low > self.high).any())

    def at(self, index: Indices) -> Box:
        """The ranges of these coordinates."""
        return Box(self.low[index], self.high[index])

    def within(self, low: Vector, high: Vector, integer: Mask) -> Box:
        """The box with these bounds too. NaN is no bound."""
        low = np.fmax(self.low, np.where(np.abs(low) < _NO_BOUND, low, -np.inf))
        high = np.fmin(self.high, np.where(np.abs(high) < _NO_BOUND, high, np.inf))
        return Box(
            np.where(integer, np.ceil(low - WHOLE) + 0.0, low),
            np.where(integer, np.floor(high + WHOLE), high),
        )

    def is_much_smaller(self, before: Box) -> bool:
        """Whether some range has lost an infinite end, or a fifth of its width."""
        closed = (np.isinf(before) & np.isfinite(self)).any()
        return bool(
            closed or (_WORTHWHILE * (self.high - self.low) < before.high - before.low).any()
        )


class Constraints(NamedTuple):
    """low <= rows <= high."""

    rows: Function
    low: Vector
    high: Vector

    @staticmethod
    def of(game: Game) -> Constraints:
        """A game's constraints, and then the equations that define its links."""
        links = np.arange(len(game.links))
        itself = Entries(links, game.size + links, -np.ones(len(links)))
        equations = Function(game.links.constant, Entries.join([game.links.linear, itself]))
        own = Constraints(game.rows, game.row_low, game.row_high)
        return own.stacked(Constraints(equations, np.zeros(len(links)), np.zeros(len(links))))

    def stacked(self, below: Constraints) -> Constraints:
        """These constraints, and then those `below`."""
        return Constraints(
            self.rows.stacked(below.rows),
            np.concatenate([self.low, below.low]),
            np.concatenate([self.high, below.high]),
        )


def integers(game: Game) -> Mask:
    """The coordinates that are integer variables."""
    return np.concatenate([game.integer, np.zeros(len(game.links), bool)])


def sums(group: Indices, summands: Interval, count: int) -> Interval:
    """Bounds on each group's sum. A sum of n floats errs by under n roundings of their sizes."""
    share = ROUNDING * np.bincount(group, minlength=count)
    ends = []
    for sign, end in zip((1, -1), summands, strict=True):
        least = np.minimum(np.fmax(sign * end, -np.inf), HUGE)
        total = np.zeros((count, *least.shape[1:]))
        np.add.at(total, group, least - (share[group] * np.abs(least).T).T)
        ends.append(sign * total)
    return ends[0], ends[1]


def others(group: Indices, summands: Interval, count: int) -> Interval:
    """By summand, bounds on the sum of the other summands of its group.

    The largest of a group is kept apart, so that its own rounding does not blur its answer.
    """
    share, ends = ROUNDING * np.bincount(group, minlength=count)[group], []
    for sign, end in zip((1, -1), summands, strict=True):
        least = np.minimum(np.fmax(sign * end, -np.inf), HUGE)
        largest = np.zeros(count, np.intp)
        order = np.argsort(np.abs(least))
        largest[group[order]] = order
        apart = largest[group] == np.arange(len(group))
        small, big = np.where(apart, 0.0, least), np.where(apart, 0.0, least[largest[group]])
        total = scatter(group, small, count)[group] - small + big
        error = share * (scatter(group, np.abs(small), count)[group] + np.abs(big))
        ends.append(sign * np.fmax(total - error, -np.inf))
    return ends[0], ends[1]


def cell_edges(box: Box, size: Vector, steps: int) -> Vector:
    """For each range, a row of rising edges from one end to the other.

    `size` places them where the range has no end. `steps` operations will run on each cell.
    """
    if steps * len(_LADDER) > _MOST_NUMBERS:
        return np.stack(box, 1)
    near = np.where(np.isfinite(box), np.abs(box), 0.0).max(0)
    unit = np.where(np.isfinite(box.reach), near, np.maximum(near, size))
    edges = (np.where(unit > 0, unit, 1.0)[:, None] * _LADDER).clip(*np.array(box)[:, :, None])
    fresh = (edges[:, 1:-1] != edges[:, :-2]).any(0)
    return edges[:, np.concatenate([[True], fresh, [True]])]


def enclose(terms: Terms, plan: Plan, box: list[Interval]) -> list[Interval]:
    """Bounds on the plan's outputs with their weights, by term and cell."""
    weight = terms.weight[:, None] + np.zeros(np.broadcast(*(low for low, _ in box)).shape)
    return [mul(weight, output) for output in plan.enclose(box, terms.params[:, :, None])]


def term_ranges(terms: Terms, box: Box) -> Interval:
    """Bounds on each term over the whole box."""
    ends = [(box.low[index, None], box.high[index, None]) for index in terms.index]
    ((least, most),) = enclose(terms, terms.shape.value, ends)
    return least[:, 0], most[:, 0]


def work(groups: list[Terms]) -> int:
    """The operations in these terms."""
    return sum(len(terms.row) * len(terms.shape.nodes) for terms in groups)


class Pieces:
    """A function's rows as sums, with bounds on each summand over a box.

    First comes a piece for each row and coordinate: its linear entry and its terms of that
    coordinate alone. Then come the terms of several coordinates, and the constants.
    """

    def __init__(self, function: Function, box: Box, size: Vector) -> None:
        a, width = function.linear, len(size)
        single = [terms for terms in function.terms if terms.shape.arity == 1]
        keys = np.concatenate(
            [a.row * width + a.col, *(t.row * width + t.index[0] for t in single)]
        )
        keys, piece = np.unique(keys, return_inverse=True)
        row, self.col = np.divmod(keys, width)
        self.slope = sums(piece[: len(a.row)], (a.value, a.value), len(keys))
        self.curved = np.flatnonzero(marked(piece[len(a.row) :], len(keys)))
        least, most = mul(self.slope, tuple(box.at(self.col)))
        if single:
            own = self.col[self.curved]
            self.edges = cell_edges(box.at(own), size[own], work(single))
            self.cells = self._on_cells(single, np.searchsorted(self.curved, piece[len(a.row) :]))
            least[self.curved], most[self.curved] = self.cells[0].min(1), self.cells[1].max(1)
        rows, ranges = [row], [(least, most)]
        for terms in function.terms:
            if terms.shape.arity != 1:
                rows.append(terms.row)
                ranges.append(term_ranges(terms, box))
        self.row = np.concatenate([*rows, np.arange(len(function))])
        self.range = tuple(np.hstack([*ranges, (function.constant, function.constant)]))

    def _on_cells(self, single: list[Terms], piece: Indices) -> Interval:
        left, right = self.edges[:, :-1], self.edges[:, 1:]
        parts = [mul(tuple(end[self.curved, None] for end in self.slope), (left, right))]
        starts = np.cumsum([len(terms.row) for terms in single])[:-1]
        for terms, own in zip(single, np.split(piece, starts), strict=True):
            parts += enclose(terms, terms.shape.value, [(left[own], right[own])])
        group = np.concatenate([np.arange(len(left)), piece])
        least, most = sums(group, tuple(np.concatenate(parts, 1)), len(left))
        return self._continued(least), -self._continued(-most)

    def _continued(self, least: Vector) -> Vector:
        """A piece that is rising at 1e30 times its coordinate's size is taken to fall no more."""
        for edges, cells in ((self.edges, least), (self.edges[:, ::-1], least[:, ::-1])):
            if cells.shape[1] > 2:
                rising = np.isinf(edges[:, -1]) & (cells[:, -2] > cells[:, -3])
                cells[rising, -1] = np.maximum(cells[rising, -1], cells[rising, -2])
        return least


def narrowed(constraints: Constraints, box: Box, integer: Mask, size: Vector) -> Box:
    """A box that holds every point of `box` that meets the constraints; empty if none can.

    Each sum, product and quotient is rounded outwards, so the room of a piece is never too small.
    """
    pieces, count = Pieces(constraints.rows, box, size), len(constraints.rows)
    least, most = sums(pieces.row, pieces.range, count)
    nothing = Box(np.ones(len(size)), np.zeros(len(size)))
    if (least > constraints.high).any() or (most < constraints.low).any():
        return nothing
    own = slice(len(pieces.col))
    least, most = (end[own] for end in others(pieces.row, pieces.range, count))
    sides = widen(constraints.low[pieces.row[own]], constraints.high[pieces.row[own]])
    room = add(sides, (-most, -least))
    steep = (pieces.slope[0] > 0) | (pieces.slope[1] < 0)
    bottom, top = mul(room, widen(1 / pieces.slope[1], 1 / pieces.slope[0]))
    bottom, top = np.where(steep, bottom, -np.inf), np.where(steep, top, np.inf)
    if len(curved := pieces.curved):
        out = (pieces.cells[0] > room[1][curved, None]) | (pieces.cells[1] < room[0][curved, None])
        if out.all(1).any():
            return nothing
        bottom[curved] = np.where(out, np.inf, pieces.edges[:, :-1]).min(1)
        top[curved] = np.where(out, -np.inf, pieces.edges[:, 1:]).max(1)
    low, high = np.full(len(size), -np.inf), np.full(len(size), np.inf)
    np.fmax.at(low, pieces.col, bottom)
    np.fmin.at(high, pieces.col, top)
    return box.within(low, high, integer)
