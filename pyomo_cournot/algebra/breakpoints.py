"""Where, along each coordinate, a function has its kinks and jumps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Indices, Mask, Vector, marked
from pyomo_cournot.algebra.function import Terms
from pyomo_cournot.algebra.shape import Switch

_MOST_ROOTS = 256  # of one condition, while they are being separated


class Roots(NamedTuple):
    """The zeros of a switch's condition in each of a group's terms."""

    term: Indices
    at: Vector
    listed: Mask  # the terms whose condition has one coordinate, and whose zeros are all here


def roots(terms: Terms, switch: Switch, low: Vector, high: Vector) -> Roots:
    """The points of the box at which the condition changes sign, each on its side g >= 0."""
    count = len(terms.row)
    if switch.condition.shape.arity != 1:
        return Roots(np.zeros(0, np.intp), np.zeros(0), np.zeros(count, bool))
    g = Terms.of(switch.condition, terms.row, 1.0, terms.index, terms.params)
    if not g.shape.pairs and not g.shape.switches:
        return _of_lines(g)
    return _by_bisection(g, low[g.index[0]], high[g.index[0]])


def _of_lines(g: Terms) -> Roots:
    zero = np.zeros(len(g.row))
    offset, slope = (zero + part for part in g.shape.tangent.run([zero], g.params))
    term = np.flatnonzero(slope != 0)
    at, inward = -offset[term] / slope[term] + 0.0, slope[term] * np.inf
    for _ in range(3):
        short = g.shape.value.run([at], g.params[:, term])[0] < 0
        at = np.where(short, np.nextafter(at, inward), at)
    return Roots(term, at, np.ones(len(g.row), bool))


def _by_bisection(g: Terms, low: Vector, high: Vector) -> Roots:
    count = len(g.row)
    listed = np.isfinite(low) & np.isfinite(high)
    term = np.flatnonzero(listed)
    a, b = low[term], high[term]
    for _ in range(16):
        middle = (a + b) / 2
        term, a, b = np.tile(term, 2), np.concatenate([a, middle]), np.concatenate([middle, b])
        ((least, most),) = g.shape.value.enclose([(a, b)], g.params[:, term])
        open_ = (least < 0) & (most >= 0)
        listed &= np.bincount(term[open_], minlength=count) <= _MOST_ROOTS
        keep = open_ & listed[term]
        term, a, b = term[keep], a[keep], b[keep]

    def holds(at: Vector) -> Mask:
        return g.shape.value.run([at], g.params[:, term])[0] >= 0

    first = holds(a)
    crossing = first != holds(b)
    listed &= ~marked(term, count) | marked(term[crossing], count)  # a zero that is only touched
    inside, outside = np.where(first, a, b)[crossing], np.where(first, b, a)[crossing]
    term = term[crossing]
    for _ in range(44):
        middle = (inside + outside) / 2
        good = holds(middle)
        inside, outside = np.where(good, middle, inside), np.where(good, outside, middle)
    return Roots(term, inside, listed)
