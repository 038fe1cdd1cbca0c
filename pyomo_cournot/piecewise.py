"""Piecewise-linear costs as plain Pyomo expressions, with no extra variables."""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

from pyomo.core.expr import Expr_if
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_cournot.errors import CournotError, shorten

_STEEP = 1e6  # times the mean slope: a steeper one would drown the others' digits where it cancels


def piecewise_linear(x: Any, points: Iterable[Any]) -> Any:
    """The function through the (x, cost) `points`, as a Pyomo expression in `x`.

    The first and last segments continue beyond the points, and a single point is a constant.
    Two points with the same x make a jump; at that x the function takes the lower cost.
    """
    knots = _knots(x, points)
    slopes = [(a[0], (b[1] - a[1]) / (b[0] - a[0])) for a, b in pairwise(knots) if a[0] < b[0]]
    ramps = _ramps(x, knots, slopes)
    slopes = [(at, 0.0 if at in ramps else slope) for at, slope in slopes]
    first = slopes[0][1] if slopes else 0.0
    constant, linear, terms = knots[0][1] - first * knots[0][0], first, list(ramps.values())
    for (_, before), (at, after) in pairwise(slopes):
        if after != before:
            half = (after - before) / 2  # max(0, u) is (u + |u|) / 2
            constant, linear = constant - half * at, linear + half
            terms.append(half * abs(x - at))
    for (at, left), (same, right) in pairwise(knots):
        if at == same and left != right:
            terms.append(Expr_if(x > at if right > left else x >= at, right - left, 0))
    return sum(terms, constant + linear * x)


def _ramps(
    x: Any, knots: list[tuple[float, float]], slopes: list[tuple[float, float]]
) -> dict[float, Any]:
    """By their starts, the rises along the segments that are too steep to write with `abs`."""
    places, costs = zip(*knots, strict=True)
    most = _STEEP * (max(costs) - min(costs))
    ends = sorted(set(places))[1:]
    ramps = {}
    for (start, slope), end in zip(slopes, ends, strict=True):
        if abs(slope) * (places[-1] - places[0]) > most > 0:
            along = x - start if start == places[0] else MaxExpression((x - start, 0))
            if end < places[-1]:
                along = MinExpression((along, end - start))
            ramps[start] = slope * along
    return ramps


def _knots(x: Any, points: Iterable[Any]) -> list[tuple[float, float]]:
    def refuse(trouble: str) -> CournotError:
        return CournotError(f"piecewise_linear({shorten(x)}, points): {trouble}")

    try:
        knots = [(float(at), float(cost)) for at, cost in points]
    except (TypeError, ValueError) as error:
        raise refuse(
            "the points must be (x, cost) pairs of plain numbers. "
            "Write a breakpoint that is a mutable Param with abs or Expr_if instead."
        ) from error
    if not knots:
        raise refuse("there are no points. Give at least one (x, cost) pair.")
    for knot in knots:
        if not all(map(math.isfinite, knot)):
            raise refuse(f"the point {knot} is not finite. Correct the data.")
    for (before, _), (after, _) in pairwise(knots):
        if after < before:
            raise refuse(f"x falls from {before:g} to {after:g}. Sort the points by x.")
    for (before, _), (after, _) in zip(knots, knots[2:], strict=False):
        if after == before:
            raise refuse(f"three points have x = {after:g}. A jump takes two.")
    return knots
