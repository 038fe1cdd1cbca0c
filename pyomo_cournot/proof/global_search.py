"""The global best responses of the parts that have several variables and are not convex."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Indices, Mask, Vector, marked, scatter_max
from pyomo_cournot.clock import Clock
from pyomo_cournot.game.game import Game
from pyomo_cournot.proof import boxes, scip_bound, spatial
from pyomo_cournot.proof.best_response import Parts
from pyomo_cournot.proof.certificate import Certificate
from pyomo_cournot.proof.hints import Means
from pyomo_cournot.proof.incumbent import Incumbent
from pyomo_cournot.proof.tolerances import SAME_PART, SAME_PART_SLACK
from pyomo_cournot.proof.zoom import zoomed_bound

PATIENCE = 120.0  # without a time limit: seconds for the global searches that prove nothing
# Of the allowance: the gaps that our two searches aim for, and one that will do.
_BOX_GAP, _NODE_GAP, _SETTLED = 0.1, 0.2, 0.25


class Response(NamedTuple):
    """The result of a global search of one part."""

    bound: float
    gain: float
    best: Vector


def best_response(
    found: Incumbent, allowance: float, clock: Clock, hasty: bool, sold: Mask | None
) -> Response:
    """Bound a part's gain by one search after another, until one closes the gap.

    With `sold`, the part is taxed, and its allowance may be too small for SCIP to resolve at once.
    """
    program, x, bound = found.program, found.x, np.inf

    def settled() -> bool:
        return bound <= found.gain + _SETTLED * allowance or (hasty and found.gain > allowance)

    if boxes.suits(program):
        gap, enough = _BOX_GAP * allowance, found.now - allowance if hasty else -np.inf
        bound = found.now - boxes.lower_bound(program, x, gap, found.polish, clock, enough)
    if not settled() and spatial.suits(program):
        least = spatial.lower_bound(found, _NODE_GAP * allowance, clock, hasty)
        bound = min(bound, found.now - least)
    if not settled():
        if sold is not None and not allowance >= scip_bound.resolution(program) > 0:
            proved = zoomed_bound(found, sold, allowance, clock)
        else:
            proved = scip_bound.gain_bound(program, x, allowance, found.gain_after, clock, hasty)
        if proved.doubt:
            found.means.doubts.add(proved.doubt)
        bound = min(bound, proved.bound)
    return Response(max(bound, found.gain), found.gain, found.best)


class _Remembered(NamedTuple):
    turn: int
    likeness: _Likeness
    allowance: float
    response: Response
    rough: bool  # whether the search stopped early, at a deviation


class GlobalSearches:
    """Searches the open parts of point after point of one game, and remembers the results."""

    def __init__(self, game: Game, means: Means, taxed: bool) -> None:
        self.game, self.means, self.taxed = game, means, taxed
        self.count = 0
        self._patience = PATIENCE
        self._memory: dict[int, _Remembered] = {}  # by the part's last variable

    def run(self, found: Certificate, chosen: Mask, x: Vector, hasty: bool) -> None:
        """Search the chosen parts that are open, those first that have waited longest.

        A `hasty` run skips the parts whose market or constraint another is about to disturb.
        """
        program, todo = found.parts.program, np.flatnonzero(found.gap_open & chosen)
        if not len(todo):
            return
        key = scatter_max(program.owner, np.arange(program.size) * 1.0, program.firms).astype(int)
        touches = _footprints(self.game, found.parts, todo)
        disturbed: set[int] = set()
        turn = sorted(todo.tolist(), key=lambda part: self._memory.get(key[part], (0,))[0])
        for position, part in enumerate(turn):
            left = self.means.clock.left if self.means.clock.limited else self._patience
            if left <= 0:
                return
            if not found.gap_open[part] or (hasty and touches[part] & disturbed):
                continue
            # One hard part must leave the others their turn.
            clock = self.means.clock.within(left * max(0.5, 1 / (len(turn) - position)))
            self._search(found, part, key[part], x, hasty, clock)
            if found.gap_open[part] and not found.movers[part]:
                self._patience -= clock.elapsed
            if found.movers[part]:
                disturbed |= touches[part]

    def _search(
        self, found: Certificate, part: int, key: int, x: Vector, hasty: bool, clock: Clock
    ) -> None:
        chosen = np.arange(len(found.bound)) == part
        mine = chosen[found.parts.program.owner]
        program, here = found.parts.program.problems(chosen), x[mine]
        allowance, hasty = (
            found.allowance[part],
            hasty or self.taxed,
        )  # any deviation fails that test
        likeness, earlier = _Likeness.of(program, here), self._memory.get(key)
        if earlier and (hasty or not earlier.rough) and _serves(earlier, likeness, allowance):
            response = earlier.response
            response = response._replace(bound=response.bound + SAME_PART_SLACK * allowance)
        else:
            self.count += 1
            sold = marked(self.game.sold.col, self.game.size)[mine] if self.taxed else None
            incumbent = Incumbent(program, here, self.means)
            response = best_response(incumbent, allowance, clock, hasty, sold)
            rough = hasty and response.gain > allowance
            self._memory[key] = _Remembered(self.count, likeness, allowance, response, rough)
        found.offer(chosen, np.array([response.gain]), response.best)
        bound = max(response.bound, 0.0)
        # A bound that a known point beats is a numerical failure, not a proof.
        if found.gain[part] - allowance / 2 <= bound < found.bound[part]:
            found.bound[part], found.flat[part] = bound, False


class _Likeness(NamedTuple):
    """Everything in a part that depends on the point."""

    smooth: Vector  # numbers whose rounding only rounds the result
    sharp: Vector  # those that may decide the side of a jump

    @staticmethod
    def of(program: Game, x: Vector) -> _Likeness:
        functions = (program.cost, program.rows, program.links)
        groups = [terms for function in functions for terms in function.terms]
        limits = [x, program.lb, program.ub, program.row_low, program.row_high]
        limits += [function.constant for function in functions]
        smooth = [program.cost.linear.value, *(terms.weight for terms in groups)]
        sharp = [np.zeros(0)]
        for terms in groups:
            jumps = any(switch.may_jump for switch in terms.shape.switches)
            (sharp if jumps else smooth).append(terms.params.ravel())
        (sharp if len(sharp) > 1 else smooth).extend(limits)
        return _Likeness(np.concatenate(smooth), np.concatenate(sharp))


def _serves(earlier: _Remembered, new: _Likeness, allowance: float) -> bool:
    """Whether the part is the one searched before, with each number the same up to its rounding."""
    old = earlier.likeness
    return (
        earlier.allowance <= 2 * allowance
        and old.smooth.shape == new.smooth.shape
        and np.array_equal(old.sharp, new.sharp)
        and bool(np.isclose(old.smooth, new.smooth, SAME_PART, 0.0).all())
    )


def _footprints(game: Game, parts: Parts, chosen: Indices) -> dict[int, set[int]]:
    """For each chosen part, the markets and shared constraints through which it affects others."""
    sold = game.sold
    shared = game.row_owner[parts.source] < 0
    part = np.concatenate([parts.program.owner[sold.col], parts.program.row_owner[shared]])
    place = np.concatenate([sold.row, len(game.price) + parts.source[shared]])
    touches: dict[int, set[int]] = {int(p): set() for p in chosen}
    for p, where in zip(part.tolist(), place.tolist(), strict=True):
        if p in touches:
            touches[p].add(where)
    return touches
