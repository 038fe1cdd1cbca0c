"""Bounds on a function of a few coordinates over many boxes at once.

Boxes are arrays with a row for each coordinate and a column for each box.
"""

from __future__ import annotations

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Indices, Vector
from pyomo_cournot.algebra.function import Function, Terms
from pyomo_cournot.algebra.intervals import EPSILON, HUGE, Interval, mul
from pyomo_cournot.algebra.shape import Plan
from pyomo_cournot.algebra.sums import off_grid, order_error


class _Sums:
    """Sums of intervals, each in a row of its own."""

    def __init__(self, rows: int, boxes: int) -> None:
        self._sides = np.zeros((2, 2, rows, boxes))  # by side: the sum, and that of magnitudes
        self._count = np.zeros((rows, 1))

    def add(self, row: Indices, summand: Interval) -> None:
        sides = np.minimum(summand[0], HUGE), np.maximum(summand[1], -HUGE)
        stacked = np.array([[side, np.abs(side)] for side in sides])
        for k, i in enumerate(row.tolist()):
            self._sides[:, :, i] += stacked[:, :, k]
            self._count[i] += 1

    def bounds(self) -> Interval:
        """Adding n numbers errs by less than n EPSILON times the sum of their magnitudes."""
        total, error = self._sides[:, 0], self._count * EPSILON * self._sides[:, 1]
        return total[0] - error[0], total[1] + error[1]


def _outputs(terms: Terms, plan: Plan, low: Vector, high: Vector) -> list[Interval]:
    box = list(zip(low[terms.index], high[terms.index], strict=True))
    weight = terms.weight[:, None] + np.zeros(low.shape[1])
    return [mul(weight, output) for output in plan.enclose(box, terms.params[:, :, None])]


def affine(matrix: Entries, constant: Vector, low: Vector, high: Vector) -> Interval:
    """Bounds on constant + matrix z as floating point computes it, in any order of addition.

    Rounding is monotone, so the extremes are at the corners, and a zero stays zero.
    """
    summands: list[list[Vector]] = [[np.full((2, low.shape[1]), c)] for c in constant.tolist()]
    for i, j, value in zip(*(part.tolist() for part in matrix), strict=True):
        if value:
            summands[i].append(value * np.array([low[j], high[j]][:: 1 if value > 0 else -1]))
    sides = np.zeros((2, len(constant), low.shape[1]))
    for i, listed in enumerate(summands):
        row = np.array(listed)
        sides[:, i] = row.sum(0)
        if len(row) - (constant[i] == 0) > 2:
            error = order_error((row != 0).sum(0), np.abs(row).sum(0), off_grid(row).any(0))
            sides[:, i] += error * [[-1], [1]]
    return sides[0], sides[1]


def values(function: Function, low: Vector, high: Vector) -> Interval:
    """Bounds on each row."""
    sums, a = _Sums(len(function), low.shape[1]), function.linear
    constant = function.constant[:, None]
    sums.add(np.arange(len(function)), (constant, constant))
    sums.add(a.row, mul(a.value[:, None], (low[a.col], high[a.col])))
    for terms in function.terms:
        sums.add(terms.row, _outputs(terms, terms.shape.value, low, high)[0])
    return sums.bounds()


def slopes(function: Function, low: Vector, high: Vector) -> Interval:
    """Bounds on the gradient of the sum of the rows."""
    sums, a = _Sums(len(low), low.shape[1]), function.linear
    sums.add(a.col, (a.value[:, None], a.value[:, None]))
    for terms in function.terms:
        for index, slope in zip(
            terms.index, _outputs(terms, terms.shape.gradient, low, high), strict=True
        ):
            sums.add(index, slope)
    return sums.bounds()


def curvatures(function: Function, low: Vector, high: Vector) -> Interval:
    """Bounds on the Hessian of the sum of the rows, by coordinate, coordinate and box."""
    width, boxes = low.shape
    sums = _Sums(width * width, boxes)
    for terms in function.terms:
        for (i, j), bend in zip(
            terms.shape.pairs, _outputs(terms, terms.shape.hessian, low, high), strict=True
        ):
            sums.add(terms.index[i] * width + terms.index[j], bend)
            if i != j:
                sums.add(terms.index[j] * width + terms.index[i], bend)
    least, most = sums.bounds()
    return least.reshape(width, width, boxes), most.reshape(width, width, boxes)
