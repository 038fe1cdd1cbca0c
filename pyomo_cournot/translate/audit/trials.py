"""A few moves for one firm: to its bounds, jumps and room, across its range, and a little way."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

from pyomo_cournot.translate.audit.books import Account, Books, Choice, Condition
from pyomo_cournot.translate.audit.evaluation import Move
from pyomo_cournot.translate.audit.operations import Cell
from pyomo_cournot.translate.audit.sample import some

_CHOICES = 16  # variables that are moved, shared out among the audited firms; it bounds the trials
_LEAST_CHOICES = 3  # for each firm all the same: an output, its plant and its switch
_SWITCHES = 6  # jumps and kinks that are tried along one variable; it bounds them too
_FOLLOWERS = 3  # variables that may follow a move, to mend the conditions that it breaks
_CANDIDATES = 3  # variables that are tried as each follower
_STEPS = (1e-2, 1e-5)  # shares of a variable's length: one for a curve, one for a slope
_ACROSS = (0.25, 0.5, 0.75)  # shares of a variable's range, for a second peak
_FAR = 1e3  # lengths: how far jumps and room are sought where there is no bound
_WIDEST = 8.0  # lengths: the range for `_ACROSS` where there is no bound
_PAST = 1e-11  # of a length: past a jump whose condition rounds to a tie over many floats
_ROOT_STEPS = 40  # of false position, which needs one on a line and about ten on a curve
# Shares of a value that may restore a condition: from one float to well past any tolerance.
_NUDGES = tuple(2.0**power for power in range(-52, -11, 2))


class Trial(NamedTuple):
    """A move that is feasible up to rounding, and what the firm expects to gain by it."""

    move: Move
    gain: float


class _Limit(NamedTuple):
    """One side of a condition after a move. An equation has two."""

    body: Cell
    side: float
    outwards: int  # the sign of the changes of the body that break it
    error: float  # of the body

    def excess(self) -> float:
        return self.outwards * (self.body.value - self.side)


class Trials:
    """The moves of one firm, by at most `radius` in each variable.

    A variable's length is its magnitude or, at zero, the lesser of its range and `typical`.
    """

    def __init__(self, books: Books, account: Account, radius: float, typical: float) -> None:
        books.sheet.restore()
        self._books, self._sheet, self._account = books, books.sheet, account
        self._radius, self._typical, self._profit = radius, typical, account.profit.value
        self._by_cell = {choice.cell: choice for choice in account.choices}
        self._touched: dict[tuple[Cell, ...], list[Condition]] = {}
        self._followers: dict[Condition, list[Choice]] = {}
        most = max(_CHOICES // len(books.accounts), _LEAST_CHOICES)
        self.choices = [account.choices[k] for k in some(len(account.choices), most, account.firm)]

    def profitable(self) -> list[Trial]:
        """The trials that gain something, best first."""
        moves = [{c.cell: value} for c in self.choices for value in self._destinations(c)]
        if len(self._account.choices) > 1:
            moves.append({c.cell: self._least(c) for c in self._account.choices})
        found = [trial for move in moves if (trial := self.attempt(move)) and trial.gain > 0]
        return sorted(found, key=lambda trial: -trial.gain)

    def step(self, choice: Choice, share: float) -> Trial | None:
        """The move of one variable by a signed share of its length, if that is feasible."""
        low, high = self._range(choice)
        value = choice.start + share * self._length(choice)
        trial = self.attempt({choice.cell: value}) if low <= value <= high else None
        # No move of an integer is small, even if it only follows.
        return None if trial and any(self._by_cell[c].integer for c in trial.move) else trial

    def attempt(self, move: Move) -> Trial | None:
        """The move, with other variables following where it breaks a condition, if feasible."""
        for followers in range(_FOLLOWERS + 1):
            conditions = self.touched(move)
            self._sheet.move(move)
            for broken in conditions:
                if not broken.floor <= broken.body.value <= broken.ceiling:
                    break
            else:
                return Trial(move, self._account.profit.value - self._profit)
            mended = self._mended(move, broken) if followers < _FOLLOWERS else None
            if mended is None:
                break
            move = mended
        return None

    def assured(self, trial: Trial) -> float:
        """What is left of a trial's gain once it owes nothing to the rounding of a condition.

        Each side that holds only up to rounding is restored by nudging a variable, and the least
        gain counts. So an equation is passed both ways, and its exact solution lies in between.
        """
        move, nudges = trial.move, []
        conditions = self.touched(move)
        self._sheet.move(move, measured=True)
        doubtful = [
            (limit, limit.excess() > max(outwards * (c.start - side), 0.0))
            for c in conditions
            if c.body not in move or c.low == c.high  # a variable is compared without rounding
            for side, outwards in ((c.low, -1), (c.high, 1))
            if (limit := _Limit(c.body, side, outwards, c.body.error)).excess() > -limit.error
        ]
        for limit, worse in doubtful:
            if nudge := self._restoring(move, limit):
                nudges.append(nudge)
            elif worse:
                return -math.inf
        # One condition's rounding is passed on to the variables that follow it in others.
        widest = max((abs(share) for _, share in nudges), default=0.0)
        gains = [trial.gain]
        for choice, share in nudges:
            self._nudge(move, choice, math.copysign(widest, share))
            gains.append(self._account.profit.value - self._profit)
        self._sheet.restore()
        return -math.inf if any(map(math.isnan, gains)) else min(gains)

    def touched(self, move: Move) -> list[Condition]:
        """The conditions on the variables of a move."""
        key, by_body = tuple(move), self._books.by_body
        if key not in self._touched:
            cells = self._sheet.cone(key).saved if by_body else []
            self._touched[key] = [c for cell, *_ in cells for c in by_body.get(cell, ())]
        return self._touched[key]

    def _restoring(self, move: Move, limit: _Limit) -> tuple[Choice, float] | None:
        """A variable of the move, if possible a follower, and its least nudge to within a side."""
        for choice in (self._by_cell[cell] for cell in reversed(move)):
            for sign in () if choice.integer else (-1, 1):
                for share in _NUDGES:
                    self._nudge(move, choice, sign * share)
                    if limit.excess() <= -limit.error:
                        return choice, sign * share
        return None

    def _nudge(self, move: Move, choice: Choice, share: float) -> None:
        """Make the move, with one variable off by a signed share of its value or length."""
        value = move[choice.cell]
        value += share * max(abs(value), self._length(choice))
        self._sheet.move({**move, choice.cell: min(max(value, choice.low), choice.high)})

    def _range(self, choice: Choice) -> tuple[float, float]:
        low = max(choice.low, choice.start - self._radius)
        high = min(choice.high, choice.start + self._radius)
        if choice.integer:
            low = float(math.ceil(low)) if math.isfinite(low) else low
            high = float(math.floor(high)) if math.isfinite(high) else high
        return low, high

    def _length(self, choice: Choice) -> float:
        return abs(choice.start) or min(choice.high - choice.low, self._typical)

    def _least(self, choice: Choice) -> float:
        low, high = self._range(choice)
        return min(max(0.0, low), high)

    def _destinations(self, choice: Choice) -> list[float]:
        start, length, (low, high) = choice.start, self._length(choice), self._range(choice)
        values = [low, high, self._least(choice)]
        reach = max(length, self._typical)
        ends = max(low, start - _FAR * reach), min(high, start + _FAR * reach)
        room = [self._room(choice, end) for end in ends]
        for edge in (r for r in room if r not in (*ends, start)):
            values += [edge, edge - _PAST * (edge - start)]
        for edge in self._jumps(choice, ends):
            past = _PAST * max(abs(edge), length)
            values += [edge, edge - past, edge + past]
            values += [math.nextafter(edge, -math.inf), math.nextafter(edge, math.inf)]
        # Where a condition leaves no room, another variable may still make some.
        left, right = ends if room[0] == room[1] else room
        left = left if left > ends[0] or left == low else start - _WIDEST * reach
        right = right if right < ends[1] or right == high else start + _WIDEST * reach
        values += [left + share * (right - left) for share in _ACROSS]
        if choice.integer:
            values += [start - 1, start + 1]
            whole = (math.floor, math.ceil)
            values = [float(to(v)) for v in values if math.isfinite(v) for to in whole]
        else:
            values += [start + sign * share * length for share in _STEPS for sign in (-1, 1)]
        return [
            v for v in dict.fromkeys(values) if low <= v <= high and v != start and math.isfinite(v)
        ]

    def _gap(self, choice: Choice, a: Cell, b: Cell, move: Move) -> Callable[[float], float]:
        """The difference of two cells along one variable, after a move of others."""

        def gap(value: float) -> float:
            self._sheet.move({**move, choice.cell: value})
            return a.value - b.value

        return gap

    def _jumps(self, choice: Choice, ends: tuple[float, float]) -> Iterator[float]:
        """Where the conditions of `Expr_if`, `abs`, `max` and `min` flip along a variable."""
        steps = self._sheet.cone([choice.cell]).steps
        switches = [pair for _, how, args in steps if how.switches for pair in how.switches(args)]
        if not switches:
            return
        probes = sorted({*ends, choice.start, self._least(choice)})
        gaps = []
        for probe in probes:
            self._sheet.move({choice.cell: probe})
            gaps.append([a.value - b.value for a, b in switches])
        brackets = [
            (switch, (u, at_u), (v, at_v))
            for (u, at_us), (v, at_vs) in pairwise(zip(probes, gaps, strict=True))
            for switch, at_u, at_v in zip(switches, at_us, at_vs, strict=True)
            if at_u <= 0 <= at_v or at_v <= 0 <= at_u
        ]
        for k in some(len(brackets), _SWITCHES):
            (a, b), first, second = brackets[k]
            yield _root(self._gap(choice, a, b, {}), first, second)

    def _room(self, choice: Choice, end: float) -> float:
        """How far towards `end` the inequalities let one variable go on its own."""
        move = {choice.cell: end}
        conditions = [c for c in self.touched(move) if c.low < c.high]
        if not conditions or end == choice.start:
            return end
        self._sheet.move(move)
        broken = [c for c in conditions if c.body.value < c.floor or c.body.value > c.ceiling]
        if not broken:
            return end
        first = min(broken, key=lambda c: (_side(c) - c.start) / (c.body.value - c.start))
        side = _side(first)
        if side not in (first.low, first.high) or abs(side - first.start) <= first.body.error:
            return choice.start  # it binds already
        gap = self._gap(choice, first.body, Cell(side), {})
        return _root(gap, (choice.start, first.start - side), (end, first.body.value - side))

    def _mended(self, move: Move, broken: Condition) -> Move | None:
        """The move with one more variable, which a secant takes to where the condition holds."""
        target = broken.start if broken.low == broken.high else _side(broken)
        excess = broken.body.value - target
        candidates = [c for c in self._may_follow(broken) if c.cell not in move]
        for choice in candidates[:_CANDIDATES]:
            gap = self._gap(choice, broken.body, Cell(target), move)
            probe = 1.0 if choice.integer else max(self._length(choice), abs(excess))
            change = gap(choice.start + probe) - excess
            value = choice.start - excess * probe / change if change else math.nan
            if choice.integer and math.isfinite(value):
                value = float(math.ceil(value) if value > choice.start else math.floor(value))
            low, high = self._range(choice)
            if low <= value <= high and math.isfinite(value):
                return {**move, choice.cell: value}
        return None

    def _may_follow(self, condition: Condition) -> list[Choice]:
        """A few of the firm's variables in a condition, first any that is a side of its own."""
        if len(self._by_cell) == 1:
            return []
        if condition not in self._followers:
            cells = self._sheet.sources(condition.body)
            mine = [self._by_cell[cell] for cell in cells if cell in self._by_cell]
            relation = getattr(condition.component, "expr", None)
            alone = set(map(id, getattr(relation, "args", ())))
            mine.sort(key=lambda choice: id(choice.variable) not in alone)
            self._followers[condition] = mine[: _FOLLOWERS + _CANDIDATES]
        return self._followers[condition]


def _side(broken: Condition) -> float:
    return broken.floor if broken.body.value < broken.floor else broken.ceiling


def _root(
    gap: Callable[[float], float], first: tuple[float, float], second: tuple[float, float]
) -> float:
    """A zero of `gap` between two (argument, value) pairs of opposite signs, by Illinois' rule."""
    (a, at_a), (b, at_b) = first, second
    if at_a == 0:
        return a
    for _ in range(_ROOT_STEPS):
        if at_b == 0 or at_b == at_a:
            break
        guess = b - at_b * (b - a) / (at_b - at_a)
        if not min(a, b) < guess < max(a, b):
            return a if guess == a else b
        at_guess = gap(guess)
        a, at_a = (b, at_b) if (at_guess < 0) != (at_b < 0) else (a, at_a / 2)
        b, at_b = guess, at_guess
    return b
