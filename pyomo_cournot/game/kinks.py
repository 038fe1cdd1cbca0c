"""The table of a game's kinks and jumps.

A kink lies along a *handle*: the coordinate on which its condition depends or, if it depends on
several, the value of that condition itself. Handles of the second sort are numbered after the
coordinates, and have their one breakpoint at zero.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Indices, Mask, Vector, marked, scatter
from pyomo_cournot.algebra.breakpoints import roots
from pyomo_cournot.algebra.function import Function, Terms
from pyomo_cournot.algebra.shape import Switch
from pyomo_cournot.algebra.sums import off_grid
from pyomo_cournot.game.bounds import implied_box
from pyomo_cournot.game.game import Game
from pyomo_cournot.game.scale import cautious

_WINDOW = 8.0  # times a coordinate's size: how far from the point a wave's kinks are listed
_SAME_PLACE = 1e-13  # of a handle's size: breakpoints this close are one, rounded in two ways
_LEAST_SIZE = 1e-100  # of a condition that can move but is level here, since 0 means rigid
HAIR = 1e-11  # of a handle's size: how far a point stays from a jump that it may not touch


class Group(NamedTuple):
    """Terms with switches, and the handle of each switch (by row) in each term (by column)."""

    terms: Terms
    handle: Indices
    in_cost: bool


class _Breakpoints(NamedTuple):
    """Some lines of the table."""

    handle: Indices
    at: Vector
    open_left: Mask  # the piece to the left must stop a hair short of it
    open_right: Mask

    def where(self, keep: Mask | Indices) -> _Breakpoints:
        return _Breakpoints(*(column[keep] for column in self))


class Kinks:
    """Breakpoints in the order of handle and position, with the columns of `_Breakpoints`."""

    def __init__(self, game: Game, x: Vector) -> None:
        self.game = game
        self.groups: list[Group] = []
        self.count = game.width  # of handles
        low, high = implied_box(game)
        # A wave has kinks without end, so those of a curved condition are sought only around x.
        z, reach = game.expand(x), _WINDOW * game.scale.size
        self._window = z - reach, z + reach
        self._windowed = np.zeros(game.width, bool)
        self._sought = (
            np.maximum(low, np.minimum(z, high) - reach),
            np.minimum(high, np.maximum(z, low) + reach),
        )
        self._found: list[_Breakpoints] = []
        for function in (game.cost, game.rows):
            for terms in function.terms:
                if terms.shape.switches:
                    handles = [self._enter(terms, switch) for switch in terms.shape.switches]
                    self.groups.append(Group(terms, np.array(handles), function is game.cost))
        self.low, self.high = self.by_handle(low, -np.inf), self.by_handle(high, np.inf)
        self.handle, self.at, self.open_left, self.open_right = self._tabulate()

    def _enter(self, terms: Terms, switch: Switch) -> Indices:
        """Note the breakpoints of one switch, and return its handle in each term."""
        term, at, listed = roots(terms, switch, *self._sought)
        condition = Terms.of(switch.condition, terms.row, 1.0, terms.index, terms.params)
        handle = np.zeros(len(listed), np.intp)
        if listed.any():
            handle[listed] = condition.index[0, listed]
            if condition.shape.pairs or condition.shape.switches:
                self._windowed[handle[listed]] = True

        # Where the roots are not listed, the condition is a handle of its own.
        own = self.count + np.arange(np.count_nonzero(~listed))
        handle[~listed] = own
        self.count += len(own)
        jumps = np.full(len(own), switch.may_jump)
        self._found.append(_Breakpoints(own, np.zeros(len(own)), jumps, jumps))

        term, at = term[listed[term]], at[listed[term]]
        by_root = condition.where(term)
        at = _at_zero(by_root, at, self.game.scale.size)
        open_sides = self._open(by_root, at, switch.may_jump)
        self._found.append(_Breakpoints(handle[term], at, *open_sides))
        return handle

    def _open(self, condition: Terms, at: Vector, may_jump: bool) -> tuple[Mask, Mask]:
        """Whether the pieces to the left and to the right must stop short of these breakpoints."""
        if not may_jump or not len(at):
            return np.zeros(len(at), bool), np.zeros(len(at), bool)
        coordinate = condition.index[0]
        hair = HAIR * cautious(self.game.scale.size[coordinate], at)
        left, right = _value(condition, at - hair) < 0, _value(condition, at + hair) < 0
        # Elsewhere a sum, or a second spelling of the same threshold, may round the other way.
        exact = (at == 0) | (np.isfinite(at) & ~off_grid(at) & (coordinate < self.game.size))
        return left | ~exact, right | ~exact

    def _tabulate(self) -> _Breakpoints:
        """The breakpoints within their handles' ranges, in order, and each only once."""
        found = _Breakpoints(*map(np.concatenate, zip(*self._found, strict=True)))
        found = found.where(np.lexsort((found.at, found.handle)))
        size = self.by_handle(self.game.scale.size, 0.0)[found.handle]
        margin = _SAME_PLACE * cautious(size, found.at)
        low, high = self.low[found.handle] - margin, self.high[found.handle] + margin
        in_range = (found.at >= low) & (found.at <= high)
        found, margin = found.where(in_range), margin[in_range]

        fresh = np.ones(len(found.at), bool)
        fresh[1:] = (np.diff(found.handle) != 0) | (np.diff(found.at) > margin[1:])
        line, at = np.cumsum(fresh) - 1, found.at[fresh]
        jumps = found.open_left | found.open_right
        at[line[jumps]] = found.at[jumps]  # a jump's place is exact, and a kink's need not be
        left, right = (
            marked(line[found.open_left], len(at)),
            marked(line[found.open_right], len(at)),
        )
        return _Breakpoints(found.handle[fresh], at, left, right)

    def by_handle(self, by_coordinate: Vector, otherwise: float) -> Vector:
        """These values, and `otherwise` for the handles that are no coordinates."""
        return np.concatenate([by_coordinate, np.full(self.count - self.game.width, otherwise)])

    def covers(self, z: Vector) -> bool:
        """Whether the table is complete as far as this point."""
        low = np.where(self._windowed, self._window[0], -np.inf)
        high = np.where(self._windowed, self._window[1], np.inf)
        return bool(((z >= low) & (z <= high)).all())

    def nearest(self, values: Vector) -> tuple[Indices, Indices]:
        """The handles that have breakpoints, and the place of the one nearest to their values."""
        order = np.lexsort((np.abs(self.at - values[self.handle]), self.handle))
        handles, first = np.unique(self.handle[order], return_index=True)
        return handles, order[first]

    def conditions(self, sides: list[Vector] | None = None) -> Function:
        """The handles that are no coordinates; with `sides`, the switches inside them are held."""
        width, found = self.game.width, []
        for number, (terms, handles, _) in enumerate(self.groups):
            for switch, handle in zip(terms.shape.switches, handles, strict=True):
                own = handle >= width
                if not own.any():
                    continue
                part, params = switch.condition, terms.params
                if sides is not None:
                    part, params = switch.held_condition, np.vstack([params, sides[number]])
                found.append(Terms.of(part, handle - width, 1.0, terms.index, params).where(own))
        return Function(np.zeros(self.count - width), terms=tuple(found))

    def measure(self, z: Vector, movable: Mask) -> tuple[Vector, Vector]:
        """Each handle's value, and its typical size, which is 0 if nothing `movable` moves it."""
        conditions, size = self.conditions(), self.game.scale.size * movable
        slopes = conditions.jacobian(z)
        reach = np.nan_to_num(np.abs(slopes.value), posinf=0.0) * size[slopes.col]
        moves = marked(slopes.row[movable[slopes.col]], len(conditions))
        own = np.maximum(scatter(slopes.row, reach, len(conditions)), _LEAST_SIZE) * moves
        return np.concatenate([z, conditions.value(z)]), np.concatenate([size, own])

    def sides(self, group: Group, inside: Vector) -> Vector:
        """+1 or -1 for each switch of a group, when each handle has the value `inside`."""
        sides = np.empty(group.handle.shape)
        for number, switch in enumerate(group.terms.shape.switches):
            handle, condition = group.handle[number], switch.condition
            value = inside[handle]
            if condition.shape.arity == 1:
                params = group.terms.params[condition.parameters]
                at_coordinate = condition.shape.value.run([value], params)[0]
                value = np.where(handle < self.game.width, at_coordinate, value)
            sides[number] = np.where(value >= 0, 1.0, -1.0)
        return sides

    @staticmethod
    def held(terms: Terms, sides: Vector) -> Terms:
        """The smooth terms in which each switch stays on its side."""
        params = np.vstack([terms.params, sides])
        return Terms.of(terms.shape.held, terms.row, terms.weight, terms.index, params)

    def smooth(self, inside: Vector) -> tuple[Function, Function, Function]:
        """The cost, constraints and conditions on the piece that holds these handle values."""
        sides = [self.sides(group, inside) for group in self.groups]
        cost = [terms for terms in self.game.cost.terms if not terms.shape.switches]
        rows = [terms for terms in self.game.rows.terms if not terms.shape.switches]
        for group, side in zip(self.groups, sides, strict=True):
            (cost if group.in_cost else rows).append(self.held(group.terms, side))
        return (
            replace(self.game.cost, terms=tuple(cost)),
            replace(self.game.rows, terms=tuple(rows)),
            self.conditions(sides),
        )


def _value(condition: Terms, at: Vector) -> Vector:
    """By term, a condition of one coordinate at this value of it."""
    return condition.shape.value.run([at], condition.params)[0]


def _at_zero(condition: Terms, at: Vector, size: Vector) -> Vector:
    """Roots that only rounding keeps from zero, as that of `q / 2 > 0`, put on zero."""
    tiny = (at != 0) & (np.abs(at) <= HAIR * size[condition.index[0]])
    if not tiny.any():
        return at
    level = (_value(condition, 0.0 * at) == 0) & (_value(condition, at / 2) == 0)
    return np.where(tiny & level, 0.0, at)
