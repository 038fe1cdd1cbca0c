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
from pyomo_cournot.game.bounds import implied_box
from pyomo_cournot.game.game import Game
from pyomo_cournot.game.scale import cautious

_WINDOW = 8.0  # times a coordinate's size
HAIR = 1e-11  # of a handle's size: how far a point stays from a jump that it may not touch


class Group(NamedTuple):
    """Terms with switches, and the handle of each switch (by row) in each term (by column)."""

    terms: Terms
    handle: Indices
    in_cost: bool


class Kinks:
    """Breakpoints in the order of handle and position."""

    def __init__(self, game: Game, x: Vector) -> None:
        self.game = game
        low, high = implied_box(game)
        # A wave has kinks without end, so those of a curved condition are sought only around x.
        z, reach = game.expand(x), _WINDOW * game.scale.size
        self._window = np.full((2, game.width), np.inf) * [[-1], [1]]
        near = (
            np.maximum(low, np.minimum(z, high) - reach),
            np.minimum(high, np.maximum(z, low) + reach),
        )
        self.groups: list[Group] = []
        self.count = game.width
        found = []
        for function in (game.cost, game.rows):
            for terms in (t for t in function.terms if t.shape.switches):
                handles = []
                for switch in terms.shape.switches:
                    term, at, listed = roots(terms, switch, *near)
                    g = Terms.of(switch.condition, terms.row, 1.0, terms.index, terms.params)
                    if listed.any() and (g.shape.pairs or g.shape.switches):
                        j = g.index[0, listed]
                        self._window[:, j] = (z - reach)[j], (z + reach)[j]
                    own = np.flatnonzero(~listed)
                    handle = g.index[0].copy() if listed.any() else np.zeros(len(listed), np.intp)
                    handle[own] = self.count + np.arange(len(own))
                    self.count += len(own)
                    handles.append(handle)
                    jumps = np.full(len(own), switch.may_jump)
                    found.append((handle[own], np.zeros(len(own)), jumps, jumps))
                    term, at = term[listed[term]], at[listed[term]]
                    at = _at_zero(g.where(term), at, game.scale.size)
                    found.append(
                        (handle[term], at, *self._open(g.where(term), at, switch.may_jump))
                    )
                self.groups.append(Group(terms, np.array(handles), function is game.cost))
        self._tabulate(low, high, *(np.concatenate(column) for column in zip(*found, strict=True)))

    def covers(self, z: Vector) -> bool:
        """Whether the table is complete as far as this point."""
        return bool(((z >= self._window[0]) & (z <= self._window[1])).all())

    def _open(self, g: Terms, at: Vector, may_jump: bool) -> tuple[Mask, Mask]:
        """Whether the pieces to the left and to the right must stop short of these breakpoints."""
        if not may_jump or not len(at):
            return np.zeros(len(at), bool), np.zeros(len(at), bool)
        hair = HAIR * cautious(self.game.scale.size[g.index[0]], at)
        left, right = (g.shape.value.run([at + s * hair], g.params)[0] < 0 for s in (-1, 1))
        # Elsewhere a sum, or a second spelling of the same threshold, may round the other way.
        exact = (at == 0) | ((at * 2**20 % 1 == 0) & (g.index[0] < self.game.size))
        return left | ~exact, right | ~exact

    def _tabulate(
        self, low: Vector, high: Vector, handle: Indices, at: Vector, left: Mask, right: Mask
    ) -> None:
        spare = np.full(self.count - self.game.width, np.inf)
        self.low, self.high = np.concatenate([low, -spare]), np.concatenate([high, spare])
        size = np.concatenate([self.game.scale.size, np.zeros(len(spare))])[handle]
        margin = 1e-13 * cautious(size, at)
        order = np.lexsort((at, handle))
        order = order[
            ((at >= self.low[handle] - margin) & (at <= self.high[handle] + margin))[order]
        ]
        handle, at, left, right, margin = (a[order] for a in (handle, at, left, right, margin))
        fresh = np.ones(len(at), bool)
        fresh[1:] = (handle[1:] != handle[:-1]) | (np.diff(at) > margin[1:])
        same = np.cumsum(fresh) - 1
        self.handle, self.at = handle[fresh], at[fresh]
        self.at[same[left | right]] = at[left | right]
        self.open_left, self.open_right = (
            marked(same[side], len(self.at)) for side in (left, right)
        )

    def conditions(self, sides: list[Vector] | None = None) -> Function:
        """The handles that are no coordinates; with `sides`, the switches inside them are held."""
        width, groups = self.game.width, []
        for number, (terms, handles, _) in enumerate(self.groups):
            for switch, handle in zip(terms.shape.switches, handles, strict=True):
                if (handle >= width).any():
                    part = switch.condition if sides is None else switch.held_condition
                    params = (
                        terms.params if sides is None else np.vstack([terms.params, sides[number]])
                    )
                    groups.append(
                        Terms.of(part, handle - width, 1.0, terms.index, params).where(
                            handle >= width
                        )
                    )
        return Function(np.zeros(self.count - width), terms=tuple(groups))

    def measure(self, z: Vector, movable: Mask) -> tuple[Vector, Vector]:
        """Each handle's value, and its typical size, which is 0 if nothing `movable` moves it."""
        conditions, size = self.conditions(), self.game.scale.size * movable
        slopes = conditions.jacobian(z)
        reach = np.nan_to_num(np.abs(slopes.value), posinf=0.0) * size[slopes.col]
        moves = marked(slopes.row[movable[slopes.col]], len(conditions))
        own = np.maximum(scatter(slopes.row, reach, len(conditions)), 1e-100) * moves
        return np.concatenate([z, conditions.value(z)]), np.concatenate([size, own])

    def sides(self, group: Group, inside: Vector) -> Vector:
        """+1 or -1 for each switch of a group, when each handle has the value `inside`."""
        sides = np.empty(group.handle.shape)
        for k, switch in enumerate(group.terms.shape.switches):
            g, handle = inside[group.handle[k]], group.handle[k]
            if switch.condition.shape.arity == 1:
                params = group.terms.params[switch.condition.parameters]
                g = np.where(
                    handle < self.game.width, switch.condition.shape.value.run([g], params)[0], g
                )
            sides[k] = np.where(g >= 0, 1.0, -1.0)
        return sides

    @staticmethod
    def held(terms: Terms, sides: Vector) -> Terms:
        """The smooth terms in which each switch stays on its side."""
        params = np.vstack([terms.params, sides])
        return Terms.of(terms.shape.held, terms.row, terms.weight, terms.index, params)

    def smooth(self, inside: Vector) -> tuple[Function, Function, Function]:
        """The cost, constraints and conditions on the piece that holds these handle values."""
        sides = [self.sides(group, inside) for group in self.groups]
        functions = []
        for function, in_cost in ((self.game.cost, True), (self.game.rows, False)):
            kept = [terms for terms in function.terms if not terms.shape.switches]
            kept += [
                self.held(g.terms, s)
                for g, s in zip(self.groups, sides, strict=True)
                if g.in_cost == in_cost
            ]
            functions.append(replace(function, terms=tuple(kept)))
        return functions[0], functions[1], self.conditions(sides)


def _at_zero(g: Terms, at: Vector, size: Vector) -> Vector:
    """Roots that only rounding keeps from zero, as that of `q / 2 > 0`, put on zero."""
    tiny = (at != 0) & (np.abs(at) <= HAIR * size[g.index[0]])
    if not tiny.any():
        return at
    at_zero, halfway = (g.shape.value.run([share * at], g.params)[0] for share in (0.0, 0.5))
    return np.where(tiny & (at_zero == 0) & (halfway == 0), 0.0, at)
