"""Interval branch and bound on many functions of one variable at once.

On a box, bounds m <= f'' <= M give three parabolas below f: one from each end with curvature m,
and the chord lowered by M. Near a smooth minimum they close the gap in a few rounds. Where a kink,
a jump or an infinite slope leaves no curvature bound, plain interval bounds on f and f' take over.
"""

from __future__ import annotations

import time
from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Indices, Mask, Vector
from pyomo_cournot.algebra.breakpoints import roots
from pyomo_cournot.algebra.curves import Curves

# As multiples of a variable's typical size: the search ends this far out, and this near zero.
HORIZON, NEAREST = 1e30, 1e-60
_ENDLESS = 1e22  # a gain of this many times the tolerance is unbounded
_CHUNK = 4096  # curves at a time, which keeps the arrays in the cache
_MOST_ROUNDS = 300
_MOST_BOXES = 2_000_000  # evaluated for one chunk


class Domains(NamedTuple):
    """Where each curve is to be minimised, and how closely."""

    low: Vector
    high: Vector
    integer: Mask
    size: Vector
    tolerance: Vector
    flat: Vector  # a slope that counts as zero where the curve is linear and has no bound


class Minima(NamedTuple):
    """By curve, what can be gained by leaving the anchor."""

    bound: Vector  # proved: no more than this
    gain: Vector  # found: this much, or infinity where there is no limit
    at: Vector
    flat: Mask  # whether the proof took a slope as zero


def minimise(curves: Curves, domains: Domains, wanted: Mask, deadline: float) -> Minima:
    """Bound the minimum of each wanted curve. The others get a bound of zero."""
    count = len(curves)
    found = Minima(np.zeros(count), np.zeros(count), curves.anchor.copy(), np.zeros(count, bool))
    chosen = np.flatnonzero(wanted & (domains.low < domains.high))
    if len(chosen) > _CHUNK:  # a chunk of few shapes takes few NumPy calls
        shape = np.zeros(count, np.intp)
        for number, terms in enumerate(curves.terms):
            shape[terms.index[0]] = number
        chosen = chosen[np.argsort(shape[chosen], kind="stable")]
    for start in range(0, len(chosen), _CHUNK):
        some = np.sort(chosen[start : start + _CHUNK])
        if time.monotonic() >= deadline:
            found.bound[some] = np.inf
            continue
        search = _Search(curves.take(some), Domains(*(field[some] for field in domains)))
        for whole, part in zip(found, search.run(deadline), strict=True):
            whole[some] = part
    return found


class _Boxes(NamedTuple):
    """Intervals [a, b], with lower bounds on the value and on the inward slope at each end."""

    curve: Indices
    a: Vector
    fa: Vector
    ga: Vector
    b: Vector
    fb: Vector
    gb: Vector

    def where(self, keep: Indices) -> _Boxes:
        return _Boxes(*(field[keep] for field in self))


def _parabola(f: Vector, g: Vector, m: Vector, length: Vector) -> tuple[Vector, Vector]:
    """The least of f + g d + m d^2/2 for d from 0 to `length`, and the d at which it is."""
    d = np.where(m > 0, np.minimum(np.maximum(-g / m, 0.0), length), length)
    rate = g + np.where(m == 0, 0.0, m * d / 2)
    falls = ~((rate >= 0) | (d <= 0))  # so that NaN, from infinite coefficients, proves nothing
    return np.where(falls, f + rate * d, f), np.where(falls, d, 0.0)


class _Search:
    def __init__(self, curves: Curves, domains: Domains) -> None:
        self.curves, self.domains = curves, domains
        self.at = curves.anchor.copy()
        self.best, self.floor = np.full(len(curves), np.inf), np.full(len(curves), np.inf)
        self.flat, self.endless = np.zeros((2, len(curves)), bool)

    def run(self, deadline: float) -> Minima:
        boxes, (here_low, here_high) = self._first_boxes()
        tolerance = self.domains.tolerance + 2 * (here_high - here_low)
        endless, spent = self.endless, 0
        for round_ in range(_MOST_ROUNDS + 1):
            spent += len(boxes.curve)
            bound, cut = self._examine(boxes)
            gain = here_low - self.best
            endless |= gain > _ENDLESS * tolerance
            enough = np.where(endless, -np.inf, self.best - np.maximum(tolerance, 1e-9 * gain))
            open_ = (bound < enough[boxes.curve]) & (cut > boxes.a) & (cut < boxes.b)
            if round_ == _MOST_ROUNDS or spent > _MOST_BOXES or time.monotonic() >= deadline:
                open_[:] = False
            np.minimum.at(self.floor, boxes.curve, np.where(open_, np.inf, bound))
            keep = np.flatnonzero(open_)
            if not len(keep):
                break
            boxes = self._divide(boxes.where(keep), cut[keep])
        gain = np.where(endless, np.inf, np.maximum(here_low - self.best, 0.0))
        bound = np.nan_to_num(here_high - self.floor, nan=np.inf, posinf=np.inf)
        return Minima(
            np.maximum(bound, gain), np.nan_to_num(gain, posinf=np.inf), self.at, self.flat
        )

    def _evaluate(self, curve: Indices, u: Vector) -> tuple[Vector, Vector, Vector, Vector]:
        """Bounds on value and slope at these points, the best of which are remembered."""
        finite = np.isfinite(u)
        (low, high), (least, most) = self.curves.tangent(
            curve, np.where(finite, u, self.curves.anchor[curve])
        )
        if not finite.all():
            low, high = np.where(finite, low, np.inf), np.where(finite, high, np.inf)
        # An infinite slope, or one at infinity, says nothing about the points near it.
        finite &= np.maximum(np.abs(least), np.abs(most)) < 1e290
        better = np.flatnonzero(high < self.best[curve])
        if len(better):
            np.minimum.at(self.best, curve[better], high[better])
            better = better[high[better] == self.best[curve[better]]]
            self.at[curve[better]] = u[better]
        return low, high, np.where(finite, least, -np.inf), np.where(finite, -most, -np.inf)

    def _first_boxes(self) -> tuple[_Boxes, tuple[Vector, Vector]]:
        """Boxes between the bounds, the anchor and the breakpoints; and the anchors' values."""
        low, high, integer, size = self.domains[:4]
        anchor, count = self.curves.anchor, len(low)
        curve, u = np.arange(count).repeat(3), np.stack([low, anchor, high], 1).ravel()
        own = np.tile([False, True, False], count)
        knots = [
            (terms.index[0][term], at + side * 1e-12 * size[terms.index[0][term]])
            for terms in self.curves.terms
            for switch in terms.shape.switches
            for term, at, _ in [roots(terms, switch, low, high)]
            for side in (-1, 0, 1)
        ]
        if knots:
            extra, at = (np.concatenate(column) for column in zip(*knots, strict=True))
            at = np.clip(np.where(integer[extra], np.round(at), at), low[extra], high[extra])
            curve, u = np.concatenate([curve, extra]), np.concatenate([u, at])
            order = np.lexsort((u, curve))
            curve, u, own = curve[order], u[order], np.concatenate([own, at < at])[order]
        fresh = np.ones(len(u), bool)
        fresh[1:] = (u[1:] != u[:-1]) | (curve[1:] != curve[:-1])
        place = (np.cumsum(fresh) - 1)[own]
        curve, u = curve[fresh], u[fresh]
        f, f_high, right, left = self._evaluate(curve, u)
        stays = f_high[place] <= self.best
        self.at[stays] = anchor[stays]
        i = np.flatnonzero(curve[1:] == curve[:-1])
        boxes = _Boxes(curve[i], u[i], f[i], right[i], u[i + 1], f[i + 1], left[i + 1])
        return boxes, (f[place], f_high[place])

    def _divide(self, boxes: _Boxes, cut: Vector) -> _Boxes:
        f, _, right, left = self._evaluate(boxes.curve, cut)
        first = (boxes.curve, boxes.a, boxes.fa, boxes.ga, cut, f, left)
        second = (boxes.curve, cut, f, right, boxes.b, boxes.fb, boxes.gb)
        return _Boxes(*(np.concatenate(halves) for halves in zip(first, second, strict=True)))

    def _examine(self, boxes: _Boxes) -> tuple[Vector, Vector]:
        """A lower bound on each box, and the point at which to divide it."""
        curve, a, fa, ga, b, fb, gb = boxes
        m, most = self.curves.curvature(curve, a, b)
        width, ends = b - a, np.minimum(fa, fb)
        meet = (fb - fa + (gb + m * width / 2) * width) / (ga + gb + m * width)
        meet = np.where(meet == meet, np.minimum(np.maximum(meet, 0.0), width), width / 2)
        meet = np.where(gb == -np.inf, width, np.where(ga == -np.inf, 0.0, meet))
        from_a, d = _parabola(fa, ga, m, meet)
        from_b, e = _parabola(
            fb, gb, m, np.where(gb == -np.inf, 0.0, np.where(meet == 0, width, width - meet))
        )
        most = np.maximum(most, 0.0)
        rise = (fb - fa) / width
        chord = np.minimum(
            _parabola(ends, np.abs(rise) * (1 - 1e-15) - most * width / 2, most, width)[0], ends
        )
        bound = np.fmax(
            np.minimum(from_a, from_b), np.where(np.isfinite(rise + width), chord, np.nan)
        )
        bound = np.where(bound == bound, bound, -np.inf)
        cut = a + np.clip(np.where(from_a < from_b, d, width - e), width / 8, width * 7 / 8)

        size = self.domains.size[curve]
        odd = np.flatnonzero(~np.isfinite(m + most + cut + bound) | (width > 1e3 * size))
        if len(odd):
            bound[odd], cut[odd] = self._examine_roughly(
                boxes.where(odd), bound[odd], m[odd], most[odd]
            )
        integer = self.domains.integer[curve]
        if integer.any():
            cut = np.where(integer, np.clip(np.round(cut), a + 1, b - 1), cut)
        # Between neighbouring integers or floating-point numbers there is nothing.
        empty = width <= np.where(integer, 1.0, 4e-16 * np.minimum(np.abs(a), np.abs(b)))
        return np.where(empty, ends, bound), np.where(empty, a, cut)

    def _examine_roughly(
        self, boxes: _Boxes, bound: Vector, m: Vector, most: Vector
    ) -> tuple[Vector, Vector]:
        """The same for boxes that are very long, or have no bound on their curvature."""
        curve, a, fa, ga, b, fb, gb = boxes
        size, anchor, width = self.domains.size[curve], self.curves.anchor[curve], b - a
        lowest, (least, steepest) = self.curves.rough(curve, a, b)
        for f, slope in ((fa, least), (fb, -steepest)):
            lowest = np.fmax(
                lowest, np.where(f < np.inf, _parabola(f, slope, 0 * width, width)[0], np.nan)
            )
        bound = np.fmax(bound, lowest)

        outward = a >= anchor
        near, f, g = np.where(outward, a, b), np.where(outward, fa, fb), np.where(outward, ga, gb)
        level = np.isinf(width) & (m == 0) & (most == 0) & (np.abs(g) <= self.domains.flat[curve])
        self.flat[curve[level]] = True
        distance = np.abs(near - anchor) + size
        beyond = np.isinf(width) & (distance > HORIZON * size)
        still_falls = beyond & (bound == -np.inf) & (g < 0) & (g > -np.inf)
        self.endless[curve[still_falls & (self.at[curve] == near)]] = True
        vanishing = ((a == 0) | (b == 0)) & (width < NEAREST * size)
        bound = np.where(level | (beyond & (g >= 0)), np.fmax(bound, f), bound)
        # Next to zero the curve must have levelled out, as a revenue under elastic demand does.
        steep = vanishing & (np.where(a == 0, gb, ga) * width < -self.domains.tolerance[curve])
        self.endless[curve[steep & (bound == -np.inf) & (self.at[curve] == a + b)]] = True
        bound = np.where(vanishing & ~steep, np.fmax(bound, np.minimum(fa, fb)), bound)

        stride = distance * np.clip(np.sqrt(distance / size), 2.0, 1e3)
        cut = np.where(width > 4 * stride, near + np.where(outward, stride, -stride), a + width / 2)
        singular = ~np.isfinite(m) & ~np.isfinite(most) & (width <= 4 * stride)
        cut = np.where(singular & (a == 0), b / 64, np.where(singular & (b == 0), a / 64, cut))
        return bound, np.where(beyond | vanishing, a, cut)
