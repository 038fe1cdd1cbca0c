"""The smooth pieces of a game on which the loop runs, with the discrete variables held."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Indices, Mask, Vector, marked, scatter
from pyomo_cournot.algebra.function import Function
from pyomo_cournot.game.bounds import absorb, box
from pyomo_cournot.game.game import Game
from pyomo_cournot.game.kinks import HAIR, Group, Kinks
from pyomo_cournot.game.point import Point
from pyomo_cournot.game.scale import cautious, row_sizes
from pyomo_cournot.proof.feasibility import violations
from pyomo_cournot.proof.tolerances import LEAST_TOL

_ROUNDING = 1e-14  # relative: by how much a sum or a bound computed from a constraint may be off
_STEEPEST = 1e3  # times the price level: a steeper change of cost over a hair counts as a jump


class Held:
    """A game with its discrete variables held, and constraints on one variable turned to bounds."""

    def __init__(self, whole: Game, x: Vector) -> None:
        self.whole, self.consistent = whole, not whole.crossed
        self.game, self.limits = whole, None
        if not len(whole.rows) and not whole.integer.any():
            return
        self.limits = limits = absorb(whole, whole.integer, x)
        unit = cautious(whole.scale.size[: whole.size], np.clip(0.0, limits.lb, limits.ub))
        self.consistent &= bool((limits.lb - limits.ub <= 1e-10 * unit).all())
        # A point on a jump must not be pushed off it by the rounding of a bound.
        here = np.clip(x, whole.lb, whole.ub)
        near = np.abs(np.clip(x, limits.lb, limits.ub) - here) <= _ROUNDING * np.abs(here)
        lb = np.where(near, np.minimum(limits.lb, here), limits.lb)
        ub = np.maximum(limits.ub, np.where(near, here, whole.lb))
        bounded = replace(whole, lb=np.minimum(lb, ub), ub=ub, integer=whole.integer & False)
        uses = whole.rows.incidence()
        moves = np.ones(whole.width, bool)
        moves[: whole.size] = ~whole.integer
        self.kept = marked(uses.row[moves[uses.col]], len(whole.rows)) & ~limits.absorbed
        # A held big M moves into the bounds, or it would swamp the row's other coefficients.
        a, count = whole.rows.linear, len(whole.rows)
        rest = whole.rows.constant + a.where(~moves[a.col]).dot(x, count)
        rows = Function(np.zeros(count), a.where(moves[a.col]), whole.rows.terms)
        bounded = replace(
            bounded, rows=rows, row_low=whole.row_low - rest, row_high=whole.row_high - rest
        )
        self.game = bounded.with_rows(self.kept)
        if not (self.kept | limits.absorbed).all():
            constant = whole.with_rows(~self.kept & ~limits.absorbed)
            self.consistent &= bool((violations(constant, whole.expand(x)) <= LEAST_TOL).all())

    def duals(self, point: Point) -> Vector:
        """The multipliers of all the game's constraints, from a point of one of its pieces."""
        duals = np.zeros(len(self.whole.rows))
        if self.limits is None:
            return duals
        duals[self.kept] = point.multipliers[: len(self.game.rows)]
        (row, col, coef), force = self.limits.entries, point.reduced
        gap = np.where(
            force[col] > 0, point.x[col] - self.limits.least, self.limits.most - point.x[col]
        )
        binds = np.flatnonzero(
            gap <= point.tol * cautious(self.whole.scale.size[col], point.x[col])
        )
        first = binds[np.unique(col[binds], return_index=True)[1]]  # of several, one takes it all
        duals[row[first]] = -force[col[first]] / coef[first]
        return duals + 0.0


class _Edge(NamedTuple):
    """The beginning of a piece."""

    inside: Vector  # by handle, a value inside the piece
    z: Vector


class Junction:
    """Where a point lies among the breakpoints, and into which pieces it may go.

    A piece is chosen by a side for each handle that has breakpoints: -1 or +1 for the piece to the
    left or right of the nearest one, and 0 for that point alone, as for a fixed cost not paid.
    """

    def __init__(self, kinks: Kinks, game: Game, x: Vector, reach: float) -> None:
        self.kinks, self.game, self.z = kinks, game, game.expand(x)
        low, high = box(game, game.lb, game.ub)
        self.values, sizes = kinks.measure(self.z, low < high)
        order = np.lexsort((np.abs(kinks.at - self.values[kinks.handle]), kinks.handle))
        self.handles, first = np.unique(kinks.handle[order], return_index=True)
        self.nearest = order[first]
        self.size, self.at = sizes[self.handles], kinks.at[self.nearest]
        self.size = np.where(self.by_row, self.size, cautious(self.size, self.at))
        spare = np.full(kinks.count - game.width, np.inf)
        self.low = np.maximum(np.concatenate([low, -spare]), kinks.low)[self.handles]
        self.high = np.minimum(np.concatenate([high, spare]), kinks.high)[self.handles]

        offset, hair = self.values[self.handles] - self.at, HAIR * self.size
        self.actual = np.sign(offset).astype(int)
        self.rigid = self.size == 0
        self.touches = (np.abs(offset) <= reach * self.size) & ~self.rigid
        inside = (self.at >= self.low - hair) & (self.at <= self.high + hair)
        self.touches &= inside
        # By side -1, 0 and +1.
        self.allowed = np.array([self.at - hair > self.low, inside, self.at + hair < self.high])
        self.unattained = np.zeros(len(self.at), bool)
        if (kinks.open_left | kinks.open_right)[self.nearest][self.touches].any():
            self._weigh_jumps()
        self.free = self.touches & self.allowed[0] & self.allowed[2]

    def _weigh_jumps(self) -> None:
        """Allow only the sides on which the cost is lowest and the constraints still hold."""
        kinks, game, count = self.kinks, self.game, self.kinks.count
        now = self._edge(self.actual)
        options = [self._edge(np.where(self.touches, side, self.actual)) for side in (-1, 0, 1)]
        change, blocked = np.zeros((3, count)), np.zeros((3, count), bool)
        noise = np.full(count, _STEEPEST * HAIR * game.scale.money)
        on = self.handles < game.width
        level = game.scale.level[self.handles[on]]
        noise[self.handles[on]] = _STEEPEST * HAIR * self.size[on] * level
        values = game.rows.value(self.z)
        slack = (
            1e-9 * row_sizes(game, self.z, game.rows.jacobian(self.z)) if len(values) else values
        )
        for group in kinks.groups:
            before = kinks.held(group.terms, kinks.sides(group, now.inside)).values(now.z)
            for k, handle in enumerate(group.handle):
                first = ~(group.handle[:k] == handle).any(0)
                if group.in_cost:
                    noise += scatter(handle, _ROUNDING * np.nan_to_num(np.abs(before)), count)
                for side, edge in enumerate(options):
                    jump = self._across(group, handle, now, edge) - before
                    jump = np.where(first, np.nan_to_num(jump, nan=0.0), 0.0)
                    if group.in_cost:
                        change[side] += scatter(handle, jump, count)
                    else:
                        row, after = group.terms.row, values[group.terms.row] + jump
                        broken = (
                            np.maximum(game.row_low[row] - after, after - game.row_high[row])
                            > slack[row]
                        )
                        blocked[side, handle[broken & (np.abs(jump) > slack[row])]] = True
        change = np.where(self.allowed & ~blocked[:, self.handles], change[:, self.handles], np.inf)
        self.allowed = (change <= change.min(0) + noise[self.handles]) & (change < np.inf)
        self.unattained = self.touches & ~self.allowed[1] & (self.actual != 0)

    def _edge(self, sides: Vector) -> _Edge:
        """Where the chosen pieces begin. A guarded formula has no value on its breakpoint."""
        kinks, k = self.kinks, self.nearest
        short = np.where(sides < 0, kinks.open_left[k], kinks.open_right[k])
        z, snap = self.z.copy(), self.touches & (self.handles < self.game.width)
        z[self.handles[snap]] = (self.at + sides * short * HAIR * self.size)[snap]
        return _Edge(self._inside(sides), z)

    def _across(self, group: Group, handle: Indices, now: _Edge, other: _Edge) -> Vector:
        """The value of each term when this one of its handles moves to the other edge."""
        kinks, terms = self.kinks, group.terms
        sides = np.where(
            group.handle == handle, kinks.sides(group, other.inside), kinks.sides(group, now.inside)
        )
        moved = replace(terms, index=terms.index + len(now.z) * (terms.index == handle))
        return kinks.held(moved, sides).values(np.concatenate([now.z, other.z]))

    @property
    def jumps_down(self) -> bool:
        """Whether a step across a breakpoint next to the point lowers the cost at once."""
        return bool((self.touches & ~self.allowed[self.actual + 1, np.arange(len(self.at))]).any())

    def choose(self, wish: Vector | int) -> Vector:
        """The sides nearest to `wish` that are allowed."""
        left, right = self.allowed[0], self.allowed[2]
        sides = np.where(self.free, np.where(np.asarray(wish) < 0, -1, 1), right * 1 - left)
        return np.where(self.touches, sides, self.actual)

    def _cells(self, sides: Vector) -> tuple[Vector, Vector, Vector]:
        """The ends of each chosen piece, and a value inside it."""
        kinks, k, hair = self.kinks, self.nearest, HAIR * self.size
        ends = []
        for step, opening in ((-1, kinks.open_right), (1, kinks.open_left)):
            other = np.where(sides == step, k + step, k)
            exists = (other >= 0) & (other < len(kinks.at))
            other = np.where(exists, other, k)
            exists &= kinks.handle[other] == self.handles
            end = kinks.at[other] - step * hair * (opening[other] & (sides != 0))
            ends.append(np.where(exists & ~self.rigid, end, step * np.inf))
        low, high = np.maximum(ends[0], self.low), np.minimum(ends[1], self.high)
        near = np.where(
            sides > 0, np.minimum(high, low + self.size), np.maximum(low, high - self.size)
        )
        inside = np.where(sides == 0, self.at, (np.where(sides > 0, low, high) + near) / 2)
        return ends[0], ends[1], np.where(self.rigid, self.values[self.handles], inside)

    def _inside(self, sides: Vector) -> Vector:
        inside = self.values.copy()
        inside[self.handles] = self._cells(sides)[2]
        return inside

    def middle(self, sides: Vector) -> Vector:
        """By handle with breakpoints, a value inside the chosen piece."""
        return self._cells(sides)[2]

    @property
    def by_row(self) -> Mask:
        """The handles that are no variables, and so are kept on their piece by a constraint."""
        return self.handles >= self.game.size

    def piece(self, sides: Vector) -> Game:
        """The smooth game on these sides. Its last rows are those of the handles `by_row`."""
        game, by_row = self.game, self.by_row
        low, high, _ = self._cells(sides)
        cost, rows, conditions = self.kinks.smooth(self._inside(sides))
        lb, ub, j = game.lb.copy(), game.ub.copy(), self.handles[~by_row]
        lb[j], ub[j] = np.clip(low[~by_row], lb[j], ub[j]), np.clip(high[~by_row], lb[j], ub[j])
        links = self.handles[by_row & (self.handles < game.width)]
        on_links = Function(
            np.zeros(len(links)), Entries(np.arange(len(links)), links, np.ones(len(links)))
        )
        return replace(
            game,
            lb=lb,
            ub=ub,
            cost=cost,
            rows=rows.stacked(on_links).stacked(conditions),
            row_low=np.concatenate([game.row_low, low[by_row]]),
            row_high=np.concatenate([game.row_high, high[by_row]]),
            row_owner=np.concatenate([game.row_owner, np.full(by_row.sum(), -1)]),
        )

    def tidied(self, x: Vector) -> Vector:
        """x with the variables that stop a hair short of a harmless breakpoint put on it."""
        snap = self.touches & self.allowed[1] & ~self.by_row
        x = x.copy()
        x[self.handles[snap]] = self.at[snap]
        return np.clip(x, self.game.lb, self.game.ub)
