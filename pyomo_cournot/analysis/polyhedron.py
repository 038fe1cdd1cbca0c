"""The least value of each of many coordinates on a polyhedron, in few linear programs.

A program for each coordinate would do. Most are saved in three ways. Coordinates that have one
value only are taken out. What is left falls into independent blocks, which share a program. And
where each row of a block ties two coordinates so that they fall together, the block is a lattice:
one point has the least value of them all.

Coordinates and rows are expected in units in which they are of ordinary size.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import (
    NO_ENTRIES,
    Entries,
    Indices,
    Mask,
    Vector,
    components,
    marked,
    renumber,
)
from pyomo_cournot.clock import Clock
from pyomo_cournot.subsolvers.highs import configure, load, run
from pyomo_cournot.subsolvers.qp import QP

_NARROW = 1e-8  # a range that counts as one value: slopes at a solved point agree this closely
_FENCE = 1e7  # keeps each program bounded; any further, and rounding would pass HiGHS's tolerance
_ENDLESS = 1e4  # a coordinate that falls by this much is following the fence
_LOWERING = 1e3  # the penalty on passing a row's lower side, where that on its upper side is 1


class Polyhedron(NamedTuple):
    """The points with low <= u <= high and row_low <= matrix u <= row_high."""

    matrix: Entries
    row_low: Vector
    row_high: Vector
    low: Vector
    high: Vector

    def mirrored(self) -> Polyhedron:
        """That of the points -u."""
        return Polyhedron(self.matrix, -self.row_high, -self.row_low, -self.high, -self.low)

    def around(self, point: Vector) -> Polyhedron:
        """That of the steps from a point, with its sides moved out as far as the point needs."""
        values = self.matrix.dot(point, len(self.row_low))
        return Polyhedron(
            self.matrix,
            np.minimum(self.row_low - values, 0.0),
            np.maximum(self.row_high - values, 0.0),
            np.clip(self.low - point, -_FENCE, 0.0),
            np.clip(self.high - point, 0.0, _FENCE),
        )

    def blocks(self) -> Indices:
        """A label for each coordinate, shared by those that rows tie together."""
        a, width = self.matrix, len(self.low)
        return components(a.col, width + a.row, width + len(self.row_low))[:width]

    def part(self, keep: Mask) -> Polyhedron:
        """Only these coordinates, which are whole blocks."""
        a = self.matrix.where(keep[self.matrix.col])
        rows = marked(a.row, len(self.row_low))
        matrix = Entries(renumber(rows)[a.row], renumber(keep)[a.col], a.value)
        sides = self.row_low[rows], self.row_high[rows]
        return Polyhedron(matrix, *sides, self.low[keep], self.high[keep])


class _Program:
    """Linear programs on one polyhedron. Each starts from the basis of the one before."""

    def __init__(self, region: Polyhedron, clock: Clock) -> None:
        self.clock, self.qp = clock, QP(np.zeros(len(region.low)), NO_ENTRIES, *region)
        self.highs = load(self.qp, clock.left)

    def minimiser(self, gradient: Vector) -> Vector | None:
        if self.clock.expired:
            return None
        configure(self.highs, self.qp, self.clock.left)
        self.highs.changeColsCost(len(gradient), np.arange(len(gradient), dtype=np.int32), gradient)
        answer = run(self.highs)
        return None if answer is None else answer.d


def nearest_point(region: Polyhedron, clock: Clock) -> Vector | None:
    """A point of the polyhedron; if it is empty, one that passes upper sides as little as it can.

    None if the time ran out.
    """
    width, rows = len(region.low), len(region.row_low)
    if (point := _Program(region, clock).minimiser(np.zeros(width))) is not None:
        return point
    excess = Entries.diagonal(-np.ones(rows)).moved(0, width)
    shortfall = Entries.diagonal(np.ones(rows)).moved(0, width + rows)
    elastic = region._replace(
        matrix=Entries.join([region.matrix, excess, shortfall]),
        low=np.append(region.low, np.zeros(2 * rows)),
        high=np.append(region.high, np.full(2 * rows, np.inf)),
    )
    penalty = np.repeat([0.0, 1.0, _LOWERING], [width, rows, rows])
    point = _Program(elastic, clock).minimiser(penalty)
    return None if point is None else point[:width]


def least_sum(region: Polyhedron, summed: Mask, near: Mask, clock: Clock) -> Vector | None:
    """In the blocks of the coordinates `near`, a point with the least sum; elsewhere zero."""
    block = region.blocks()
    keep = np.isin(block, block[near])
    found = _Program(region.part(keep), clock).minimiser(summed[keep] * 1.0)
    if found is None:
        return None
    point = np.zeros(len(keep))
    point[keep] = found
    return point


def least_values(region: Polyhedron, wanted: Mask, clock: Clock) -> Vector:
    """The least value of each wanted coordinate on a polyhedron of steps, as `around` gives it.

    It is -inf where there is none, and NaN where it was not wanted or the time ran out.
    """
    region = _without_constants(region, clock)
    alone = ~marked(region.matrix.col, len(wanted))
    least = np.where(wanted & alone, region.low, np.nan)
    block = region.blocks()
    group = _falling_together(region, block)
    todo = wanted & np.isnan(least)
    while todo.any() and not clock.expired:
        keep = np.isin(block, block[todo])
        found = _minimise(region.part(keep), todo[keep], block[keep], group[keep], clock)
        if found is None:
            break
        least[keep] = np.where(todo[keep], found, least[keep])
        todo &= np.isnan(least)
    return np.where(least < -_ENDLESS, -np.inf, least)


def _minimise(
    region: Polyhedron, todo: Mask, block: Indices, group: Indices, clock: Clock
) -> Vector | None:
    """Least values, for one group of each block at a time, until a smaller program would do."""
    program, least = _Program(region, clock), np.full(len(todo), np.nan)
    while np.isin(block, block[todo]).mean() > 1 / 2:
        waiting = np.flatnonzero(todo)
        leaders = waiting[np.unique(block[waiting], return_index=True)[1]]
        chosen = todo & np.isin(group, group[leaders])
        point = program.minimiser(chosen * 1.0)
        if point is None:
            return None if np.isnan(least).all() else least
        settled = chosen | (todo & ((point <= region.low + _NARROW) | (point < -_ENDLESS)))
        least[settled] = point[settled]
        todo = todo & ~settled
    return least


def _without_constants(region: Polyhedron, clock: Clock) -> Polyhedron:
    """Turn rows of one coordinate into bounds, and take out the coordinates that cannot move."""
    a, low, high = region.matrix, region.low.copy(), region.high.copy()
    row_low, row_high = region.row_low, region.row_high
    while not clock.expired:
        constant = (high - low <= _NARROW)[a.col]
        share = a.where(constant).dot(np.clip(0.0, low, high), len(row_low))
        a, row_low, row_high = a.where(~constant), row_low - share, row_high - share
        single = np.bincount(a.row)[a.row] == 1
        if not single.any():
            break
        bound, a = a.where(single), a.where(~single)
        ends = row_low[bound.row] / bound.value, row_high[bound.row] / bound.value
        np.maximum.at(low, bound.col, np.minimum(*ends))
        np.minimum.at(high, bound.col, np.maximum(*ends))
    return Polyhedron(a, row_low, row_high, low, high)


def _falling_together(region: Polyhedron, block: Indices) -> Indices:
    """A label for each coordinate, shared by those that have their least values at one point.

    Each coordinate is a node, and so is its negative. A row of two entries joins the nodes that
    it lets fall together. A block is a lattice unless that joins a node to its own negative.
    """
    a, width = region.matrix.summed(), len(block)
    length = np.bincount(a.row)[a.row]
    two = a.where(length == 2)
    first, second = (two.where(np.arange(k, len(two.row), 2)) for k in (0, 1))
    opposed = first.value * second.value > 0
    label = components(
        np.concatenate([first.col, width + first.col]),
        np.concatenate([second.col + width * opposed, second.col + width * ~opposed]),
        2 * width,
    )
    itself, negative = label[:width], label[width:]
    tangled = np.isin(block, np.concatenate([block[a.col[length > 2]], block[itself == negative]]))
    return np.where(tangled, 2 * width + np.arange(width), itself)
