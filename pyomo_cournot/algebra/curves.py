"""Many functions of one variable each, enclosed together."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_cournot.algebra.arrays import Indices, Vector, scatter, spans
from pyomo_cournot.algebra.function import Terms
from pyomo_cournot.algebra.intervals import EPSILON, HUGE, ROUNDING, Interval, mul, widen


def _at_least(low: Vector) -> Vector:
    """A lower bound that may be added to others: not NaN, and at most HUGE."""
    return np.minimum(np.fmax(low, -np.inf), HUGE)


@dataclass(frozen=True)
class Curves:
    """The k-th curve is slope[k] d + bend[k] d^2 / 2, with d = u - anchor[k], plus its terms at u.

    Each term has one coordinate, the number of its curve, and each group is in that order.
    """

    anchor: Vector
    slope: Vector
    slope_error: Vector  # the rounding of the sum that gave the slope
    bend: Vector
    terms: tuple[Terms, ...]

    def __len__(self) -> int:
        return len(self.anchor)

    def take(self, chosen: Indices) -> Curves:
        """Only these curves, which are in rising order."""
        groups = []
        for terms in self.terms:
            first = np.searchsorted(terms.index[0], chosen[0])
            terms = terms.where(slice(first, np.searchsorted(terms.index[0], chosen[-1], "right")))
            place = np.searchsorted(chosen, terms.index[0])
            mine = chosen[place] == terms.index[0]
            if mine.any():
                terms = Terms(terms.shape, terms.row, terms.weight, place[None], terms.params)
                groups.append(terms if mine.all() else terms.where(mine))
        return Curves(
            self.anchor[chosen],
            self.slope[chosen],
            self.slope_error[chosen],
            self.bend[chosen],
            tuple(groups),
        )

    @cached_property
    def _layout(self) -> list[tuple[Indices, Indices] | None]:
        """For each group, where each curve's terms start and their number; None if one each."""
        layout: list[tuple[Indices, Indices] | None] = []
        for terms in self.terms:
            count = np.bincount(terms.index[0], minlength=len(self))
            layout.append(None if (count == 1).all() else (np.cumsum(count) - count, count))
        return layout

    @cached_property
    def _rounding(self) -> float:
        """A share of each summand that covers its weighting and its addition to the others."""
        most = sum(1 if where is None else int(where[1].max()) for where in self._layout)
        return ROUNDING + most * EPSILON

    def _add_terms(
        self, plan: str, curve: Indices, a: Vector, b: Vector, sums: list[list[Vector]]
    ) -> None:
        for terms, where in zip(self.terms, self._layout, strict=True):
            box, term, span = None, curve, (a, b)
            if where is not None:
                box, term = spans(where[0][curve], where[1][curve])
                if not len(box):
                    continue
                span = a[box], b[box]
            weight = terms.weight[term]
            outputs = getattr(terms.shape, plan).enclose([span], terms.params.take(term, 1))
            for total, output in zip(sums, outputs, strict=False):
                low, high = mul(weight, output)
                low, high = np.minimum(low, HUGE), np.maximum(high, -HUGE)
                low, high = low - self._rounding * np.abs(low), high + self._rounding * np.abs(high)
                total[0] += low if box is None else scatter(box, low, len(curve))
                total[1] += high if box is None else scatter(box, high, len(curve))

    def tangent(self, curve: Indices, u: Vector) -> tuple[Interval, Interval]:
        """Bounds on the value and the slope of these curves at the points u."""
        d, slope, error = u - self.anchor[curve], self.slope[curve], self.slope_error[curve]
        turn = self.bend[curve] * d
        error = error + self._rounding * (np.abs(slope) + np.abs(turn))
        value, spread = (slope + turn / 2) * d, error * np.abs(d)
        sums = [[value - spread, value + spread], [slope + turn - error, slope + turn + error]]
        if not (spread + error < HUGE * self._rounding).all():  # the parabola overflows
            low, slopes = self._parabola(curve, u, u)
            high = -replace(self, slope=-self.slope, bend=-self.bend)._parabola(curve, u, u)[0]
            sums = [[low, high], slopes]
        self._add_terms("tangent", curve, u, u, sums)
        return (sums[0][0], sums[0][1]), (sums[1][0], sums[1][1])

    def rough(self, curve: Indices, a: Vector, b: Vector) -> tuple[Vector, Interval]:
        """A lower bound on the value, and bounds on the slope, between a and b."""
        low, slopes = self._parabola(curve, a, b)
        sums = [[low, low.copy()], slopes]
        self._add_terms("tangent", curve, a, b, sums)
        return sums[0][0], (sums[1][0], sums[1][1])

    def _parabola(self, curve: Indices, a: Vector, b: Vector) -> tuple[Vector, list[Vector]]:
        """The same without the terms."""
        slope, bend, error = self.slope[curve], self.bend[curve], self.slope_error[curve]
        ends = [end - self.anchor[curve] for end in (a, b)]
        at = np.array([*ends, np.clip(np.where(bend > 0, -slope / bend, 0.0), *ends)])
        turn = np.where(bend == 0, 0.0, bend * at)
        error = error + self._rounding * (np.abs(slope) + np.nan_to_num(np.abs(turn)))
        rate = slope + turn / 2 - error * np.sign(at)
        low = _at_least(np.where(rate == 0, 0.0, rate * at).min(0))
        least, most = widen((slope + turn - error).min(0), (slope + turn + error).max(0))
        return low, [_at_least(least), -_at_least(-most)]

    def curvature(self, curve: Indices, a: Vector, b: Vector) -> Interval:
        """Bounds on the second derivative between a and b; a kink makes one of them infinite."""
        bend = self.bend[curve]
        sums = [[bend - self._rounding * np.abs(bend), bend + self._rounding * np.abs(bend)]]
        self._add_terms("hessian", curve, a, b, sums)
        return sums[0][0], sums[0][1]
