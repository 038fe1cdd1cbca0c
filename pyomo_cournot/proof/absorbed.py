"""Constraints on a single variable, turned into bounds.

Rounding leaves a thin *rim* between the values that surely satisfy such a constraint and those that
surely do not. A bound on the gain must cover the rim, since a jump may lie in it. A better strategy
that is reported must not rest on it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import NO_ENTRIES, Mask, Vector, marked
from pyomo_cournot.algebra.intervals import TINY, Interval
from pyomo_cournot.game.bounds import LinearRows, absorb, whole
from pyomo_cournot.game.game import Game

_NONE = np.zeros(0)
_HALVINGS = 64  # take any rim down to neighbouring floats
_WELL_INSIDE = 4  # times its distance from the plain bound: a point that surely passes


class Absorbed(NamedTuple):
    """The constraints that became bounds, and those bounds as plain division gives them."""

    rows: LinearRows
    lb: Vector
    ub: Vector

    def off_the_rim(self, x: Vector) -> Vector:
        """x within the plain bounds."""
        return np.clip(x, self.lb, self.ub)

    def as_far_as_allowed(self, x: Vector) -> Vector:
        """x within the last floats that pass the constraints as floating point evaluates them."""
        plain = self.off_the_rim(x)
        inside, outside = x + _WELL_INSIDE * (plain - x), x
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            passes = self._passes(middle)
            inside, outside = np.where(passes, middle, inside), np.where(passes, outside, middle)
        return np.where(self._passes(x), x, np.where(self._passes(inside), inside, plain))

    def _passes(self, x: Vector) -> Mask:
        rows, a = self.rows, self.rows.matrix
        values = rows.constant[a.row] + a.value * x[a.col]
        fails = ~((rows.low[a.row] <= values) & (values <= rows.high[a.row]))
        return ~marked(a.col[fails], len(x))


def _past_zero(program: Game, rows: LinearRows, least: Vector, most: Vector) -> Interval:
    """A sum that leaves no room still absorbs the least floats, beyond a jump at 0."""
    a, jumps = rows.matrix, np.zeros(program.width, bool)
    for terms in (*program.cost.terms, *program.rows.terms):
        jumps[terms.index] |= any(switch.may_jump for switch in terms.shape.switches)
    rim = TINY * (jumps[a.col] & (rows.folded[a.row] != 0))
    return least - rim, most + rim


def with_bounds(program: Game, x: Vector) -> tuple[Game, Mask, Absorbed]:
    """The program with bounds that hold x and the rim; which of its rows remain; and the rest."""
    lb, ub, kept = program.lb, program.ub, np.zeros(0, bool)
    plain, rows = (lb, ub), LinearRows(NO_ENTRIES, _NONE, _NONE, _NONE, _NONE)
    if len(program.rows):
        limits, body = absorb(program, np.zeros(program.size, bool), x), program.rows
        rows = LinearRows(
            limits.entries, body.constant, body.folded(), program.row_low, program.row_high
        )
        least, most = rows.limits(lb, ub)
        least, most = _past_zero(program, rows, least, most)
        plain, lb, ub = (limits.lb, limits.ub), lb.copy(), ub.copy()
        np.fmax.at(lb, rows.matrix.col, least)
        np.fmin.at(ub, rows.matrix.col, most)
        kept = ~limits.absorbed & marked(body.incidence().row, len(body))
        program = program.with_rows(kept)
    lb, ub = whole(program, lb, ub)
    lb, ub = np.minimum(lb, x), np.maximum(ub, x)
    inner_lb = np.where(program.integer, lb, np.minimum(plain[0], x))
    inner_ub = np.where(program.integer, ub, np.maximum(plain[1], x))
    return replace(program, lb=lb, ub=ub), kept, Absorbed(rows, inner_lb, inner_ub)
