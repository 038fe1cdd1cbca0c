"""The search for a feasible point at which a cost or constraint is undefined."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Indices, Vector
from pyomo_cournot.algebra.function import Terms
from pyomo_cournot.algebra.points import STRICT

_MOST_BOXES = 2000  # followed beyond one for each term


class Hole(NamedTuple):
    """Values of a term's coordinates at which it has no finite value."""

    row: int
    coordinates: Indices
    at: Vector


def holes(terms: Terms, low: Vector, high: Vector, size: Vector, integer: Vector) -> list[Hole]:
    """Points of the box at which some of the terms are undefined; a few, if there are any.

    Interval arithmetic says where to look, and only a point that fails is reported.
    """
    plan, found = terms.shape.value, []
    term = np.arange(len(terms.row))
    a, b = low[terms.index], high[terms.index]
    for _ in range(70 * min(terms.shape.arity, 3)):
        doubt = terms.shape.ordinary.may_fail(list(zip(a, b, strict=True)), terms.params[:, term])
        keep = np.flatnonzero(doubt)[: _MOST_BOXES + len(terms.row)]
        if not len(keep):
            break
        term, a, b = term[keep], a[:, keep], b[:, keep]
        unit, whole = size[terms.index[:, term]], integer[terms.index[:, term]]
        left = np.where(np.isfinite(a), a, np.minimum(b, 0.0) * 4 - unit)
        right = np.where(np.isfinite(b), b, np.maximum(a, 0.0) * 4 + unit)
        middle = np.where((left < 0) & (right > 0), 0.0, (left + right) / 2)
        middle = np.where(whole, np.floor(middle), middle)
        for at in (left, right, middle):
            bad = _fails(terms, term, at, middle)
            found += [Hole(terms.row[term[k]], terms.index[:, term[k]], at[:, k]) for k in bad[:3]]
        if found:
            break
        widest = (right - left) / unit
        split = np.arange(len(a))[:, None] == widest.argmax(0)
        tiny = widest.max(0) <= 1e-13
        if tiny.any() and not terms.shape.switches:  # a pole between two floating-point numbers
            box = list(zip(a[:, tiny], b[:, tiny], strict=True))
            ((least, most),) = plan.enclose(box, terms.params[:, term[tiny]])
            for k in np.flatnonzero(tiny)[
                ~np.isfinite(most - least) & np.isfinite(b - a)[:, tiny].all(0)
            ][:3]:
                found.append(Hole(terms.row[term[k]], terms.index[:, term[k]], middle[:, k]))
        go = np.tile(~tiny, 2)
        term = np.tile(term, 2)[go]
        a, b = (
            np.hstack([a, np.where(split, middle + whole, a)])[:, go],
            np.hstack([np.where(split, middle, b), b])[:, go],
        )
    return found


def _fails(terms: Terms, term: Indices, at: Vector, inside: Vector) -> Indices:
    """The points that fail by more than the rounding of a bound, and not by overflow."""
    plan, params = terms.shape.value, terms.params[:, term]
    finite = {**STRICT, **{name: _capped(name) for name in ("exp", "sinh", "cosh")}}
    bad = ~np.isfinite(plan.run(at, params, finite)[0] + np.zeros(len(term)))
    nudged = plan.run(at + 1e-13 * (inside - at), params, finite)[0]
    return np.flatnonzero(bad & ~(np.isfinite(nudged) & np.isfinite(plan.run(at, params)[0])))


def _capped(name: str) -> Callable[[Vector], Vector]:
    return lambda u: STRICT[name](np.clip(u, -200.0, 200.0))
