"""Which of the firms that would deviate get to move, and how they keep what they moved for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Indices, Vector, marked
from pyomo_cournot.game.bounds import linear_rows
from pyomo_cournot.game.game import Game
from pyomo_cournot.proof.best_response import best_responses
from pyomo_cournot.proof.certificate import Certificate
from pyomo_cournot.search.runaway import feasible
from pyomo_cournot.search.starts import complete
from pyomo_cournot.splitting.descent import Descent, descend, probe
from pyomo_cournot.splitting.driver import Run, Stop

_NOTICEABLE = 1e-9  # relative: a smaller loss along a descent may be its rounding
_STILL_PAYS = 0.1  # of a deviation's gain: what must be left of it after the earlier ones
_MOST_ROUNDS = 5000  # of escapes that each lower the potential: only a guard, since they must end
_MOST_WANDERING = 60  # of escapes that need not lower anything, and may go on for ever
_DIGITS = 6  # to which two points agree if they are the same; the loop gives about eight
_OFF_ROUND = 0.123  # keeps round numbers away from the places where rounding to digits flips


def most_rounds(game: Game) -> int:
    """Escapes must end where every profitable deviation lowers the potential."""
    descends = game.has_potential and (game.conduct == 1).all()
    return _MOST_ROUNDS if descends else _MOST_WANDERING


def fingerprint(game: Game, x: Vector) -> int:
    """The same for points that agree in their first digits and their zeros, whatever the size."""
    unit = np.minimum(game.typical, 1.0)
    digits = np.round(np.arcsinh(x / unit) + _OFF_ROUND, _DIGITS)
    return hash((digits.tobytes(), (x == 0).tobytes()))


def follow(game: Game, x: Vector, run: Run, duals: Vector) -> Descent:
    """The descent from a deviation. A market that it empties stays empty, if that is at rest."""
    priced = complete(game, x)
    if (priced != x).any() and np.isfinite(x).all():
        found = descend(game, x, run, duals)
        if found.stop is Stop.CONVERGED:
            return found
    return descend(game, priced, run, duals)


def insist(game: Game, x: Vector, found: Descent, run: Run) -> Descent | None:
    """A point with the strategies of x that the descent to `found` lost, if it lost any.

    The loop sees only smooth pieces, and may slide off a cheap point or a jump. So the parts that
    would rather be back at x are held there while the others settle. Failing that, x itself stands.
    """
    ends = [x]
    if feasible(game, found.x, run):
        program = best_responses(game, found.x).program
        before, after = (program.cost.value(program.expand(p)) for p in (x, found.x))
        lost = (before < after - _NOTICEABLE * np.abs(after))[program.owner]
        if not lost.any():
            return None
        held = replace(game, lb=np.where(lost, x, game.lb), ub=np.where(lost, x, game.ub))
        ends.insert(0, descend(held, x, run.inner()).x)
    return next((probe(game, end, run) for end in ends if feasible(game, end, run)), None)


def move_one(x: Vector, certificate: Certificate, rank: int) -> Vector:
    """x with only the deviation of this rank made, 0 being the most profitable."""
    part = _best_first(certificate)[rank]
    return np.where(certificate.parts.program.owner == part, certificate.better, x)


def move_many(game: Game, x: Vector, certificate: Certificate) -> Vector:
    """x with the deviations made, best first, that still pay and fit after those before them.

    With Cournot conduct and linear demand, the potential falls by what each then gains.
    """
    movers, gains = _best_first(certificate), certificate.gain.tolist()
    if len(movers) == 1:
        return move_one(x, certificate, 0)
    moves = _Moves(game, x, certificate)
    for part in movers:
        gain = gains[part]
        pays = gain + moves.windfall(part) > _STILL_PAYS * gain
        if not moves.made or (pays and moves.fits(part)):
            moves.make(part)
    moved = marked(np.array(moves.made), len(gains))
    return np.where(moved[certificate.parts.program.owner], certificate.better, x)


def _best_first(certificate: Certificate) -> list[int]:
    """The parts that would move, in the order of their gains."""
    movers = np.flatnonzero(certificate.movers)
    return movers[np.argsort(-certificate.gain[movers], kind="stable")].tolist()


class _Moves:
    """The deviations made so far, and what they do to prices and shared constraints.

    They are taken one at a time, for which lists are faster than arrays.
    """

    def __init__(self, game: Game, x: Vector, certificate: Certificate) -> None:
        part, z = certificate.parts.program.owner, game.expand(x)
        move = np.where(certificate.movers[part], certificate.better - x, 0.0)
        uses = game.in_variables(game.rows.incidence())
        self._sales = _by_part(game.sold, part, move)
        self._usage = _by_part(uses.where(game.row_owner[uses.row] < 0), part, move)
        self._price_slopes = _lists(game.price.jacobian(z[game.totals]).transposed())  # by total
        values = game.rows.value(z)
        self._is_linear = linear_rows(game).tolist()
        self._room_below = np.minimum(game.row_low - values, 0.0).tolist()
        self._room_above = np.maximum(game.row_high - values, 0.0).tolist()

        self.made: list[int] = []
        self._price_rise = [0.0] * len(game.price)
        self._used: dict[int, float] = {}  # by shared constraint that a move has touched

    def windfall(self, part: int) -> float:
        """What the change of prices so far adds to this part's gain."""
        sales = self._sales.get(part, ())
        return sum(amount * self._price_rise[market] for market, amount in sales)

    def fits(self, part: int) -> bool:
        """Whether the shared constraints surely have room for this part's move too."""
        return all(self._has_room(row, more) for row, more in self._usage.get(part, ()))

    def _has_room(self, row: int, more: float) -> bool:
        if row not in self._used:
            return True  # each deviation is feasible on its own
        total = self._used[row] + more
        return self._is_linear[row] and self._room_below[row] <= total <= self._room_above[row]

    def make(self, part: int) -> None:
        """Add this part's move."""
        self.made.append(part)
        for row, more in self._usage.get(part, ()):
            self._used[row] = self._used.get(row, 0.0) + more
        for market, amount in self._sales.get(part, ()):
            for priced, slope in self._price_slopes.get(market, ()):
                self._price_rise[priced] += slope * amount


def _by_part(matrix: Entries, part: Indices, move: Vector) -> dict[int, list[tuple[int, float]]]:
    """By part, the rows of the matrix that its move changes, and by how much."""
    row, variable, value = matrix.where(move[matrix.col] != 0)
    return _lists(Entries(part[variable], row, value * move[variable]).summed())


def _lists(matrix: Entries) -> dict[int, list[tuple[int, float]]]:
    """By row, its columns and their values."""
    rows: dict[int, list[tuple[int, float]]] = {}
    for row, col, value in zip(*(column.tolist() for column in matrix), strict=True):
        rows.setdefault(row, []).append((col, value))
    return rows
