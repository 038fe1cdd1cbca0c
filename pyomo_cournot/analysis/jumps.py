"""Where a curve jumps, so that no picture draws a line there. None of this is proved.

A curve that can be computed anywhere is bisected. A sweep has only its scenarios to go by.
A step is the stretch between two neighbouring points.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyomo_cournot.algebra.arrays import Indices, Mask, Vector, scatter
from pyomo_cournot.clock import Clock
from pyomo_cournot.results.equilibrium import Equilibrium

_VISIBLE = 2e-3  # of a curve's height: about a pixel
_NOISE = 1e-6  # of a figure's size: the solver's own error is below it
_CUT = 0.4  # of a step; at its middle, two equal jumps would pass for a straight line
_CUTS = 11  # leave a step too narrow to see, and too wide for SCIP's tolerances to blur
_ONE_SIDED = 0.95  # of a step's rise in one of its parts: more than even q**0.1 has at zero
_SECONDS = 20.0  # for bisecting one curve
_LARGE = 0.02  # of a curve's height: a smaller step of a sweep is not told from a bend
_STEEPER = 2.0  # by so many times their slope, a jump in a sweep departs from the steps beside it
_ALIKE = 0.1  # the relative difference up to which two slopes or margins continue each other


def traced(curve: Callable[[Vector], Vector], x: Vector, y: Vector) -> tuple[Vector, Vector]:
    """The curve through these points, with more where it bends or ends, and NaN at each jump.

    A step that is still in doubt when the time is up counts as a jump.
    """
    visible, clock = _least(y, _VISIBLE), Clock(_SECONDS)
    slope, before, after = _slopes(x, y)
    bend = np.maximum(np.abs(slope - before), np.abs(slope - after)) * np.diff(x)
    doubtful = np.flatnonzero(~(bend <= visible) & ~(np.isnan(y[:-1]) & np.isnan(y[1:])))
    points = dict(zip(x.tolist(), y.tolist(), strict=True))
    steps = [(x[k], x[k + 1]) for k in doubtful]
    for cut in range(1, _CUTS + 1):
        parts = []
        for low, high in steps:
            middle = low + _CUT * (high - low)
            if not low < middle < high:
                continue
            points[middle] = np.nan if clock.expired else float(curve(np.array([middle]))[0])
            left, right = points[middle] - points[low], points[high] - points[middle]
            if abs(left - _CUT * (left + right)) <= _CUT * visible or clock.expired:
                continue
            for part, rise in (((low, middle), left), ((middle, high), right)):
                if cut < _CUTS:
                    if not all(np.isnan(points[end]) for end in part):
                        parts.append(part)
                elif abs(rise) > _ONE_SIDED * abs(left + right):
                    points[sum(part) / 2] = np.nan
        steps = parts
    x, y = np.array(sorted(points.items())).T
    kept = ~(np.isnan(y) & np.isnan(np.append(0.0, y[:-1])))  # one NaN is enough for a gap
    return x[kept], y[kept]


def ends(y: Vector) -> Indices:
    """The first and the last point of each unbroken piece. A point on its own is listed twice."""
    gap = np.pad(np.isnan(y), 1, constant_values=True)
    first, last = (np.flatnonzero(~gap[1:-1] & beside) for beside in (gap[:-2], gap[2:]))
    return np.column_stack([first, last]).ravel()


def between_equilibria(x: Vector, points: Sequence[Equilibrium | None]) -> Mask:
    """By step of a sweep, whether some firm's sales jump, or start or stop other than gradually."""
    shifts = np.zeros(len(x) - 1, bool)
    sellers: dict[Any, Any] = {}  # by key of `sales`, its firm
    for eq in filter(None, points):
        firms = list(eq.profit)
        sellers.update(zip(eq.sales, (firms[f] for f in eq._sellers[0]), strict=True))
    sales = _table([eq.sales if eq else {} for eq in points], list(sellers))
    profit = _table([eq.profit if eq else {} for eq in points], list(sellers.values()))
    volume = _table([_volumes(eq) if eq else {} for eq in points], list(sellers.values()))
    dust = _NOISE * np.nan_to_num(np.abs(sales)).max(axis=0, initial=0.0)
    for sold, earned, total in zip(sales, profit, volume, strict=True):
        idle, active = np.abs(sold) <= dust, np.abs(sold) > dust
        shifts |= _outliers(x, np.where(idle, 0.0, sold))
        for k in np.flatnonzero((idle[:-1] & active[1:]) | (active[:-1] & idle[1:])):
            out, near, far = (k, k + 1, k + 2) if idle[k] else (k + 1, k, k - 1)
            if not (0 <= far < len(x) and active[far]):
                shifts[k] = True
                continue
            three = [out, near, far]
            quits = total[out] <= dust[out]
            shifts[k] |= not _fades(x[three], sold[three], earned[three] if quits else None)
    return shifts


def in_figure(x: Vector, y: Vector, shifts: Mask) -> Mask:
    """By step, whether a figure jumps: on its own, or with an equilibrium that it depends on."""
    slope, before, after = _slopes(x, y)
    noise = _least(y, 0.0)
    straight = np.maximum(np.abs(slope - before), np.abs(slope - after)) * np.diff(x) <= noise
    moves = np.abs(np.diff(y)) > noise
    return moves & ((shifts & ~straight) | _outliers(x, y) | (np.diff(x) == 0))


def _table(figures: list[dict[Any, float]], keys: list[Any]) -> Vector:
    """A row for each key, and a column for each scenario."""
    rows = [[figure.get(key, np.nan) for figure in figures] for key in keys]
    return np.reshape(rows, (len(keys), len(figures)))


def _volumes(eq: Equilibrium) -> dict[Any, float]:
    sold = scatter(eq._sellers[0], np.abs(list(eq.sales.values())), len(eq.profit))
    return dict(zip(eq.profit, sold.tolist(), strict=True))


def _fades(x: Vector, sales: Vector, profit: Vector | None) -> bool:
    """Whether sales run down to zero, from the third of these points by the second to the first.

    Their trend must get there in time. And where the firm quits altogether, its margin must fall
    in proportion to its sales: under a set-up cost it falls faster.
    """
    (out, near, far), (_, last, earlier) = x, np.abs(sales)
    if (earlier - last) * abs(out - near) < (1 - _ALIKE) * last * abs(near - far):
        return False
    if profit is None:
        return True
    ratio = (profit[1:] - profit[0]) / sales[1:] ** 2
    return bool(abs(ratio[0] - ratio[1]) <= _ALIKE * ratio[1])


def _outliers(x: Vector, y: Vector) -> Mask:
    """By step, whether it is large, and its slope is far from those beside it."""
    slope, before, after = _slopes(x, y)
    # A step at the end of a piece has one neighbour, which counts if the curve is straight there.
    steady = np.abs(after - slope) <= _ALIKE * np.abs(slope)  # by step: the next one continues it
    steady = np.pad(steady, 2)
    before = np.where(np.isnan(before) & steady[3:-1], after, before)
    after = np.where(np.isnan(after) & steady[:-4], before, after)
    excess = np.maximum(slope - np.maximum(before, after), np.minimum(before, after) - slope)
    steep = excess > _STEEPER * np.maximum(np.abs(before), np.abs(after))
    return steep & (excess * np.diff(x) > _least(y, _LARGE))


def _slopes(x: Vector, y: Vector) -> tuple[Vector, Vector, Vector]:
    """By step: its slope, that of the step before, and that of the step after, or NaN."""
    width = np.diff(x)
    slope = np.pad(np.diff(y) / np.where(width > 0, width, np.nan), 1, constant_values=np.nan)
    return slope[1:-1], slope[:-2], slope[2:]


def _least(y: Vector, share: float) -> float:
    """That share of a curve's height, or its noise if that is more."""
    known = y[np.isfinite(y)]
    return float(max(share * np.ptp(known), _NOISE * np.abs(known).max())) if len(known) else 0.0
