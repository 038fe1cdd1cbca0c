"""Piecewise-linear costs as plain Pyomo expressions, with no extra variables."""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple

from pyomo.core.expr import DivisionExpression, Expr_if, SumExpression
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_cournot.errors import CournotError, shorten

_STEEP = 1e4  # a term this many times the others would drown their digits where it is cancelled


class _Segment(NamedTuple):
    """A stretch of the table, seen from the knot at which the expression is anchored."""

    near: float
    far: float
    slope: float
    height: float  # the larger magnitude of the costs at its ends


def piecewise_linear(x: Any, points: Iterable[Any]) -> Any:
    """The function through the (x, cost) `points`, as a Pyomo expression in `x`.

    The first and last segments continue beyond the points, and a single point is a constant.
    Two points with the same x make a jump; at that x the function takes the lower cost.
    """
    knots = _knots(x, points)
    # Terms are added outwards from the knot of least size, and are exactly 0 until reached.
    anchor = min(range(len(knots)), key=lambda k: abs(knots[k][1]))
    left, right = _segments(knots[anchor::-1]), _segments(knots[anchor:])
    span = knots[-1][0] - knots[0][0]
    ramps = _steep(left, span) | _steep(right, span)
    slope = min(
        (0.0 if s in ramps else s.slope for s in left[:1] + right[:1]), key=abs, default=0.0
    )

    terms = []
    for direction, segments, behind in ((-1, left, right), (1, right, left)):
        before = slope
        for segment in segments:
            beyond = x - segment.near if direction > 0 else segment.near - x
            after = 0.0 if segment in ramps else segment.slope
            if after != before:
                terms.append(direction * (after - before) * _positive_part(beyond))
            if segment in ramps:
                continues_back = segment is segments[0] and not behind
                along = beyond if continues_back else MaxExpression((beyond, 0))
                length = abs(segment.far - segment.near)
                terms.append(direction * segment.slope * MinExpression((along, length)))
            before = after
    at, cost = knots[anchor]
    return sum(terms + _jumps(x, knots, anchor), cost - slope * at + slope * x)


def _segments(knots: list[tuple[float, float]]) -> list[_Segment]:
    return [
        _Segment(near, far, (last - first) / (far - near), max(abs(first), abs(last)))
        for (near, first), (far, last) in pairwise(knots)
        if near != far
    ]


def _steep(segments: list[_Segment], span: float) -> set[_Segment]:
    """The segments that must be clipped at their far end, since a kink there would cancel them."""
    steep, flattest = set(), math.inf
    for segment in reversed(segments):
        if abs(segment.slope) > _STEEP * max(flattest, segment.height / span):
            steep.add(segment)
        flattest = min(flattest, abs(segment.slope))
    return steep


def _positive_part(u: Any) -> Any:
    """max(u, 0) as one summand. It is spelt with `abs`, which Pyomo's writers and GDP accept."""
    return DivisionExpression((SumExpression([abs(u), u]), 2))


def _jumps(x: Any, knots: list[tuple[float, float]], anchor: int) -> list[Any]:
    terms = []
    for k, ((at, left), (same, right)) in enumerate(pairwise(knots)):
        if at == same and left != right:
            passed = x > at if right > left else x >= at
            then, otherwise = (right - left, 0) if k >= anchor else (0, left - right)
            terms.append(Expr_if(passed, then, otherwise))
    return terms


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
