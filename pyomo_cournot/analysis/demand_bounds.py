"""Proved bounds on prices that depend on their own market's total alone, by bisection."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Indices, Mask, Vector, matches, scatter
from pyomo_cournot.algebra.function import Function
from pyomo_cournot.algebra.intervals import ROUNDING, Interval, mul
from pyomo_cournot.clock import Clock
from pyomo_cournot.proof.tolerances import HORIZON

_MOST_PANELS = 200_000  # at a time; each round then takes about a tenth of a second
_MOST_ROUNDS = 60  # of bisection, which exhaust the digits of a float
_RISE_NOISE = 1e-12  # of the price: a rise that is rounding, over the whole of a total


class Panels(NamedTuple):
    """Stretches start <= total <= end, each in one market."""

    market: Indices
    start: Vector
    end: Vector

    def where(self, keep: Mask) -> Panels:
        """Only the selected ones."""
        return Panels(self.market[keep], self.start[keep], self.end[keep])

    def split(self, at: Vector) -> Panels:
        """All the parts below `at`, and then all those above."""
        return Panels(np.tile(self.market, 2), np.append(self.start, at), np.append(at, self.end))

    @property
    def middle(self) -> Vector:
        """The midpoints."""
        return (self.start + self.end) / 2


def _enclose(price: Function, panels: Panels, order: int) -> Interval:
    """Bounds on the price (order 0), its slope (1) or its curvature (2) on each panel."""
    count = len(panels.market)
    slope = scatter(price.linear.row, price.linear.value, len(price))[panels.market]
    every, constant = np.arange(count), price.constant[panels.market]
    summands: list[tuple[Indices, Interval]] = []
    if order == 0:
        summands += [(every, (constant, constant)), (every, mul(slope, (panels.start, panels.end)))]
    elif order == 1:
        summands.append((every, (slope, slope)))
    for terms in price.terms:
        panel, term = matches(panels.market, terms.row)
        plan = (terms.shape.value, terms.shape.gradient, terms.shape.hessian)[order]
        span = panels.start[panel], panels.end[panel]
        for output in plan.enclose([span], terms.params[:, term]):
            summands.append((panel, mul(terms.weight[term], output)))
    low, high, rounding = np.zeros(count), np.zeros(count), ROUNDING * len(summands)
    for panel, (least, most) in summands:
        low += scatter(panel, least - rounding * np.abs(least), count)
        high += scatter(panel, most + rounding * np.abs(most), count)
    return np.fmax(low, -np.inf), np.fmin(high, np.inf)


def _areas(price: Function, panels: Panels) -> Interval:
    """The mean price on a panel is that at its middle, plus some curvature times width^2 / 24.

    Where the curvature has no bound, the mean is off by at most the range of the slope times
    width / 8, and in any case it lies within the range of the price.
    """
    width, middle = panels.end - panels.start, panels.middle
    around = Panels(panels.market, np.nextafter(middle, -np.inf), np.nextafter(middle, np.inf))
    low, high = _enclose(price, around, 0)
    (floor, ceiling), (steep, flat), (least, most) = (_enclose(price, panels, k) for k in range(3))
    off = (flat - steep) * width / 8
    low = np.fmax(low + np.fmax(least * width**2 / 24, -off), floor)
    high = np.fmin(high + np.fmin(most * width**2 / 24, off), ceiling)
    return np.where(width > 0, low * width, 0.0), np.where(width > 0, high * width, 0.0)


def areas(price: Function, stretches: Panels, accuracy: float, clock: Clock) -> Interval:
    """Bounds on the area under the price on each stretch, `accuracy` apart if the limits allow."""
    count = len(stretches.market)
    panels, stretch, allowed = stretches, np.arange(count), np.full(count, accuracy)
    lows, highs = np.zeros(count), np.zeros(count)
    for remaining in reversed(range(_MOST_ROUNDS)):
        low, high = _areas(price, panels)
        gap = high - low
        total = highs - lows + scatter(stretch, gap, count)
        loose = ~(gap <= allowed) & ~(total <= accuracy)[stretch]
        if not remaining or clock.expired or 2 * loose.sum() > _MOST_PANELS:
            loose[:] = False
        lows += scatter(stretch[~loose], low[~loose], count)
        highs += scatter(stretch[~loose], high[~loose], count)
        if not loose.any():
            break
        panels = panels.where(loose)
        panels, stretch = panels.split(panels.middle), np.tile(stretch[loose], 2)
        allowed = np.tile(allowed[loose] / 2, 2)
    return lows, highs


def falls(price: Function, ranges: Panels, knots: Interval, size: Vector, clock: Clock) -> bool:
    """Whether it is proved that no price rises between its first and its last knot.

    In the rest of its range, up to the horizon, it need only stay above its value at the first
    knot, and below that at the last. `size` holds the typical totals.
    """
    first, last = knots
    highest, lowest = price.value(first), price.value(last)
    level = np.abs(price.value(np.clip(size, first, last)))
    far = HORIZON * np.maximum(size, 1.0)
    panels = Panels(ranges.market, np.maximum(ranges.start, -far), np.minimum(ranges.end, far))
    panels = panels.split(first)
    panels = panels.split(np.clip(last[panels.market], panels.start, panels.end))
    for _ in range(_MOST_ROUNDS):
        market, start, end = panels
        (floor, ceiling), (_, rise) = _tightly(price, panels, 0), _tightly(price, panels, 1)
        reach = np.maximum(np.maximum(-start, end), size[market])
        sound = rise * reach <= _RISE_NOISE * level[market]
        sound |= (end <= first[market]) & (floor >= highest[market])
        sound |= (start >= last[market]) & (ceiling <= lowest[market])
        panels = panels.where(~sound & (start < end))
        if not len(panels.market):
            return True
        if clock.expired or 2 * len(panels.market) > _MOST_PANELS:
            break
        panels = panels.split(_cut(panels, size[panels.market]))
    return False


def _tightly(price: Function, panels: Panels, order: int) -> Interval:
    """`_enclose`, narrowed by the mean value theorem."""
    middle = panels.middle
    low, high = _enclose(price, Panels(panels.market, middle, middle), order)
    least, most = _enclose(price, panels, order + 1)
    change = np.maximum(-least, most) * (panels.end - panels.start)
    floor, ceiling = _enclose(price, panels, order)
    return np.fmax(floor, low - change), np.fmin(ceiling, high + change)


def _cut(panels: Panels, size: Vector) -> Vector:
    """The middle of a panel near zero, and the geometric middle of one far out."""
    cut = size * np.sinh((np.arcsinh(panels.start / size) + np.arcsinh(panels.end / size)) / 2)
    return np.clip(cut, panels.start, panels.end)
