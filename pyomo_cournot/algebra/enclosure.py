"""Bounds on a function of a few coordinates over many boxes at once.

Boxes are arrays with a row for each coordinate and a column for each box.
"""

from __future__ import annotations

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Indices, Vector
from pyomo_cournot.algebra.function import Function, Terms
from pyomo_cournot.algebra.intervals import ROUNDING, Interval, mul
from pyomo_cournot.algebra.shape import Plan


class _Sums:
    """Sums of intervals, each in a row of its own, with their rounding covered."""

    def __init__(self, rows: int, boxes: int) -> None:
        self.sides = np.zeros((2, rows, boxes))

    def add(self, row: Indices, summand: Interval) -> None:
        for total, side, sign in zip(self.sides, summand, (-1, 1), strict=True):
            side = sign * np.maximum(sign * side, -1e300)
            side = side + sign * 4 * ROUNDING * np.abs(side)
            for k, i in enumerate(row.tolist()):
                total[i] += side[k]


def _outputs(terms: Terms, plan: Plan, low: Vector, high: Vector) -> list[Interval]:
    box = list(zip(low[terms.index], high[terms.index], strict=True))
    weight = terms.weight[:, None] + np.zeros(low.shape[1])
    return [mul(weight, output) for output in plan.enclose(box, terms.params[:, :, None])]


def affine(matrix: Entries, constant: Vector, low: Vector, high: Vector) -> Interval:
    """Bounds on constant + matrix z, as floating point computes it, so that a zero stays zero."""
    sides = np.zeros((2, len(constant), low.shape[1])) + constant[:, None]
    for i, j, value in zip(*(part.tolist() for part in matrix), strict=True):
        if value:
            sides[0, i] += value * (low if value > 0 else high)[j]
            sides[1, i] += value * (high if value > 0 else low)[j]
    return sides[0], sides[1]


def values(function: Function, low: Vector, high: Vector) -> Interval:
    """Bounds on each row."""
    sums, a = _Sums(len(function), low.shape[1]), function.linear
    sums.sides += function.constant[:, None]
    sums.add(a.row, mul(a.value[:, None], (low[a.col], high[a.col])))
    for terms in function.terms:
        sums.add(terms.row, _outputs(terms, terms.shape.value, low, high)[0])
    return sums.sides[0], sums.sides[1]


def slopes(function: Function, low: Vector, high: Vector) -> Interval:
    """Bounds on the gradient of the sum of the rows."""
    sums, a = _Sums(len(low), low.shape[1]), function.linear
    sums.add(a.col, (a.value[:, None], a.value[:, None]))
    for terms in function.terms:
        for index, slope in zip(
            terms.index, _outputs(terms, terms.shape.gradient, low, high), strict=True
        ):
            sums.add(index, slope)
    return sums.sides[0], sums.sides[1]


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
    least, most = sums.sides.reshape(2, width, width, boxes)
    return least, most
