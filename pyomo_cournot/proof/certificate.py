"""For each firm, a proved bound on what it can gain, and the better strategy where there is one.

Each part of each firm's problem goes through up to three stages, cheapest first: its Lagrangian,
which settles parts of one variable and convex ones; a local search; and a global one.
"""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Indices, Mask, Vector, marked, scatter, scatter_max
from pyomo_cournot.game.game import Game
from pyomo_cournot.proof.best_response import Parts, coordinate_parts
from pyomo_cournot.proof.global_search import best_response, gains
from pyomo_cournot.proof.lagrangian import Relaxation, relax
from pyomo_cournot.splitting.descent import descend
from pyomo_cournot.splitting.driver import Run

PATIENCE = 120.0  # without a time limit: seconds for the global searches that prove nothing
_ACCURACY = 0.02  # of a part's allowance: how closely its best response is bounded


@dataclass
class Certificate:
    """What is known about each part."""

    parts: Parts
    threshold: Vector  # by firm
    bound: Vector  # proved: the part gains no more than this
    gain: Vector  # found: it gains this much by moving to `better`
    better: Vector  # by variable
    flat: Mask  # its proof took a slope within tol as zero

    def by_firm(self, values: Vector) -> Vector:
        """The sum over each firm's parts."""
        return scatter(self.parts.firm, values * 1.0, len(self.threshold))

    @property
    def regret(self) -> Vector:
        """By firm, the proved bound on its gain."""
        return self.by_firm(np.maximum(self.bound, self.gain))

    @property
    def proved(self) -> bool:
        """Whether no firm can gain more than its threshold."""
        return bool((self.regret <= self.threshold).all())

    @property
    def allowance(self) -> Vector:
        """By part, its share of its firm's threshold."""
        return (self.threshold / np.maximum(self.by_firm(np.ones(len(self.bound))), 1))[
            self.parts.firm
        ]

    @property
    def unsettled(self) -> Mask:
        """The parts that keep their firm's regret above its threshold."""
        above = (self.regret > self.threshold)[self.parts.firm]
        return above & (np.maximum(self.bound, self.gain) > self.allowance)

    @property
    def movers(self) -> Mask:
        """The unsettled parts for which a better strategy is known."""
        return self.unsettled & (self.gain > self.allowance / 2)

    @property
    def open(self) -> Mask:
        """The unsettled parts whose best response is not yet pinned down."""
        gap = np.where(np.isinf(self.gain), 0.0, self.bound - self.gain)
        return self.unsettled & (gap > np.maximum(self.allowance / 2, 1e-6 * self.gain))

    def offer(self, chosen: Mask, gain: Vector, x: Vector) -> None:
        """Record the point x of the chosen parts, where it gains more than what is known."""
        more = np.zeros(len(chosen), bool)
        more[chosen] = gain > self.gain[chosen]
        self.gain[more] = gain[more[chosen]]
        owner = self.parts.program.owner
        self.better[more[owner]] = x[more[owner][chosen[owner]]]


class _Proof(NamedTuple):
    """The result of a global search of one part."""

    turn: int
    numbers: list[Vector]  # what the part looked like
    bound: float
    gain: float
    best: Vector
    rough: bool  # whether the search stopped early, at a deviation


class Certifier:
    """Certifies point after point of one game, and remembers its global searches."""

    def __init__(self, game: Game, run: Run) -> None:
        self.game, self.run = game, run
        self.searches = 0
        self._patience = PATIENCE
        self._memory: dict[int, _Proof] = {}

    def certify(
        self,
        parts: Parts,
        x: Vector,
        threshold: Vector,
        duals: Vector | None,
        known: Vector | None = None,
        hasty: bool = False,
    ) -> Certificate:
        """Bound every part's gain from x.

        `duals` are the game's multipliers if x is stationary: a hint that no proof relies on.
        `known` holds bounds that are proved already. A `hasty` certificate stops at the first
        firms that would move, and leaves their rivals' bounds loose.
        """
        program, count = parts.program, parts.program.firms
        bound = np.full(count, np.inf) if known is None else known.copy()
        found = Certificate(
            parts, threshold, bound, np.zeros(count), x.copy(), np.zeros(count, bool)
        )
        wanted = bound > _ACCURACY * found.allowance
        if not wanted.any():
            return found
        y = np.zeros(len(program.rows)) if duals is None else duals[parts.source]
        relaxed = self._relax(program, x, y, found.allowance, wanted)
        found.bound[wanted], found.flat = np.minimum(relaxed.bound, bound)[wanted], relaxed.flat
        single = np.bincount(coordinate_parts(program), minlength=count) == 1
        single &= ~marked(program.row_owner, count)
        alone = single[program.owner]
        found.better[alone] = relaxed.minima.at[: program.size][alone]
        found.gain[program.owner[alone]] = relaxed.minima.gain[: program.size][alone]

        boxed = ~single & ~marked(program.row_owner, count)
        # Under inelastic demand a lone seller's revenue has no limit as its sales go to zero.
        vanishes = np.isinf(relaxed.minima.gain) & (
            np.abs(relaxed.minima.at) < 1e-6 * program.scale.size
        )
        endless = boxed & marked(coordinate_parts(program)[vanishes], count)
        found.offer(
            endless,
            np.full(endless.sum(), np.inf),
            np.clip(1e-9 * x, program.lb, program.ub)[endless[program.owner]],
        )

        if (found.open & ~single).any():
            self._search_locally(found, found.open & ~single, x, x, None if duals is None else y)
        if (found.open & boxed).any():
            self._search_locally(
                found, found.open & boxed, x, _boldest_moves(program, x, relaxed), None
            )
        if not (hasty and found.movers.any()):
            self._search_globally(found, ~single, x, hasty)
        return found

    def _relax(
        self,
        program: Game,
        x: Vector,
        y: Vector,
        allowance: Vector,
        wanted: Mask | None = None,
        jointly: bool = False,
    ) -> Relaxation:
        part = coordinate_parts(program)
        tolerance = (_ACCURACY * allowance / np.bincount(part, minlength=program.firms))[part]
        return relax(
            program,
            x,
            y,
            tolerance,
            self.run.options.residual_tol,
            self.run.deadline,
            wanted,
            jointly,
        )

    def _search_locally(
        self, found: Certificate, chosen: Mask, x: Vector, start: Vector, y: Vector | None
    ) -> None:
        """Bound these parts again at a stationary point: `start` if its multipliers `y` are known,
        and otherwise where the loop leads from there."""
        whole = found.parts.program
        mine, program = chosen[whole.owner], whole.problems(chosen)
        if y is None:
            descent = descend(program, start[mine], self.run.inner(1e-11))
            point, duals = descent.x, descent.duals
        else:
            point, duals = start[mine], y[chosen[whole.row_owner]]
        gain = gains(program, x[mine], point)
        found.offer(chosen, gain, point)
        for jointly in (False, True)[y is not None :]:
            wanted = found.open[chosen] & np.isfinite(gain)
            if wanted.any():
                relaxed = self._relax(
                    program, point, duals, found.allowance[chosen], wanted, jointly
                )
                bound = np.where(wanted, np.maximum(gain + relaxed.bound, 0.0), np.inf)
                found.flat[chosen] = np.where(
                    bound < found.bound[chosen], relaxed.flat, found.flat[chosen]
                )
                found.bound[chosen] = np.minimum(found.bound[chosen], bound)

    def _search_globally(self, found: Certificate, coupled: Mask, x: Vector, hasty: bool) -> None:
        program = found.parts.program
        todo = np.flatnonzero(found.open & coupled)
        if not len(todo):
            return
        key = scatter_max(program.owner, np.arange(program.size) * 1.0, program.firms).astype(int)
        touches = _footprints(self.game, found.parts, todo)
        disturbed: set[int] = set()
        turn = sorted(todo.tolist(), key=lambda part: self._memory.get(key[part], (0,))[0])
        for position, part in enumerate(turn):
            now = time.monotonic()
            left = self.run.deadline - now if self.run.deadline < np.inf else self._patience
            if left <= 0:
                return
            if not found.open[part] or (hasty and touches[part] & disturbed):
                continue
            # One hard part must leave the others their turn.
            deadline = now + left * max(0.5, 1 / (len(turn) - position))
            self._search(found, part, key[part], x, hasty, deadline)
            if found.open[part] and not found.movers[part]:
                self._patience -= time.monotonic() - now
            if found.movers[part]:
                disturbed |= touches[part]

    def _search(
        self, found: Certificate, part: int, key: int, x: Vector, hasty: bool, deadline: float
    ) -> None:
        chosen = np.arange(len(found.bound)) == part
        program, here = found.parts.program.problems(chosen), x[chosen[found.parts.program.owner]]
        numbers, allowance = _numbers(program, here), found.allowance[part]
        earlier = self._memory.get(key)
        if earlier and (hasty or not earlier.rough) and _same(earlier.numbers, numbers):
            proof = earlier._replace(bound=earlier.bound + 1e-3 * allowance)
        else:
            self.searches += 1
            bound, gain, best = best_response(program, here, allowance, self.run, deadline, hasty)
            proof = _Proof(self.searches, numbers, bound, gain, best, hasty and gain > allowance)
            self._memory[key] = proof
        found.offer(chosen, np.array([proof.gain]), proof.best)
        if found.gain[part] - allowance / 2 <= proof.bound < found.bound[part]:
            found.bound[part], found.flat[part] = max(proof.bound, 0.0), False


def _boldest_moves(program: Game, x: Vector, relaxed: Relaxation) -> Vector:
    """x with, in each part, the one variable moved that gains most in the Lagrangian."""
    gain = np.nan_to_num(relaxed.minima.gain[: program.size], posinf=0.0)
    top = np.flatnonzero(
        (gain == scatter_max(program.owner, gain, program.firms)[program.owner]) & (gain > 0)
    )
    top = top[np.unique(program.owner[top], return_index=True)[1]]
    start = x.copy()
    start[top] = relaxed.minima.at[top]
    return start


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


def _numbers(program: Game, x: Vector) -> list[Vector]:
    """Everything in a part that depends on the point, as arrays of like magnitude."""
    size = program.scale.size
    functions = (program.cost, program.rows, program.links)
    arrays = [a / size[: program.size] for a in (x, program.lb, program.ub)]
    arrays += [program.row_low, program.row_high, *(f.constant for f in functions)]
    arrays.append(program.cost.linear.value * size[program.cost.linear.col])
    return arrays + [row for f in functions for t in f.terms for row in (t.weight, *t.params)]


def _same(old: list[Vector], new: list[Vector]) -> bool:
    def close(a: Vector, b: Vector) -> bool:
        reach = np.abs(a[np.isfinite(a)]).max(initial=0.0)
        return a.shape == b.shape and bool(((a == b) | (np.abs(a - b) <= 1e-13 * reach)).all())

    return len(old) == len(new) and all(map(close, old, new))
