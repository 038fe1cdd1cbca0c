"""Sums by row, with their rounding: what the order of addition can do, and sums less a share."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_cournot.algebra.arrays import Indices, Mask, Vector, scatter
from pyomo_cournot.algebra.function import Function
from pyomo_cournot.algebra.intervals import EPSILON

# Multiples of _GRID add up without rounding while their magnitudes sum to less than _GRID_END.
_GRID, _GRID_END = 2.0**-20, 2.0**32
_ROUND_BITS = 43  # of a float's 53: a number that needs no more is round


def off_grid(values: Vector) -> Mask:
    """The numbers that are not round in binary, so that a sum with them may be rounded."""
    steps = values / _GRID
    return steps != np.floor(steps)


def is_round(values: Vector) -> Mask:
    """The numbers whose last ten bits are zero, as those of a rounded result hardly ever are."""
    digits = np.ldexp(np.frexp(values)[0], _ROUND_BITS)
    return digits == np.floor(digits)


def order_error(count: Vector, magnitude: Vector, inexact: Any) -> Vector:
    """The most by which two orders of adding up the same floats can differ.

    `count` of them are not zero, `magnitude` is the sum of their absolute values, and `inexact`
    says whether one is off the grid. Each of the count - 1 additions errs by at most
    EPSILON/2 magnitude, in each of the two orders. Two numbers have one order only.
    """
    exact = (count <= 2) | (~inexact & (magnitude < _GRID_END)) | ~np.isfinite(magnitude)
    return np.where(exact, 0.0, count * EPSILON * magnitude)


def constant_summands(function: Function) -> Vector:
    """By row, how many numbers are added up for its constant, as far as the order is on record."""
    written = function.written
    listed = scatter(written.row, (written.col < 0) & (written.value != 0), len(function))
    return np.maximum(listed, function.folded() != 0)


def order_error_by_row(row: Indices, values: Vector, function: Function) -> Vector:
    """`order_error` of each row of a linear function, whose summands have these values."""
    rows, constant = len(function), function.constant
    numbers = constant_summands(function)
    return order_error(
        scatter(row, values != 0, rows) + numbers,
        scatter(row, np.abs(values), rows) + function.folded(),
        (scatter(row, off_grid(values), rows) > 0) | off_grid(constant) | (numbers > 1),
    )


class Summands:
    """Numbers that add up by row, from whose sums a share can be taken out accurately.

    The plain difference of two sums keeps the rounding of the larger. So each number is split into
    a coarse part, on a grid so wide that its row adds up exactly, and the small rest.
    """

    def __init__(self, row: Indices, values: Vector, rows: int) -> None:
        self.row, self.rows = row, rows
        shift = np.ldexp(4.0, np.frexp(scatter(row, np.abs(values), rows))[1])[row]
        coarse = np.where(np.isfinite(shift + values), (values + shift) - shift, 0.0)
        self._parts = coarse, values - coarse

    def totals(self) -> Vector:
        """The sum of each row."""
        coarse, fine = (scatter(self.row, part, self.rows) for part in self._parts)
        return coarse + fine

    def others(self) -> Vector:
        """By summand, the sum of the rest of its row."""
        coarse, fine = (scatter(self.row, p, self.rows)[self.row] - p for p in self._parts)
        return coarse + fine

    def without(self, row: Indices, share: Indices, member: Indices) -> Vector:
        """By share, the sum of `row[share]` without the summands `member` that are in the share."""
        coarse, fine = (
            scatter(self.row, part, self.rows)[row] - scatter(share, part[member], len(row))
            for part in self._parts
        )
        return coarse + fine


def accurate_values(function: Function, z: Vector) -> Vector:
    """The value of each row, with no summand absorbed by large ones that cancel."""
    a, groups = function.linear, function.terms
    row = np.concatenate([np.arange(len(function)), a.row, *(terms.row for terms in groups)])
    values = [function.constant, a.value * z[a.col], *(terms.values(z) for terms in groups)]
    return Summands(row, np.concatenate(values), len(function)).totals()
