"""Which of the firms that would deviate get to move, and how they keep what they moved for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Vector, marked
from pyomo_cournot.game.bounds import linear_rows
from pyomo_cournot.game.game import Game
from pyomo_cournot.proof.best_response import best_responses
from pyomo_cournot.proof.certificate import Certificate
from pyomo_cournot.search.runaway import feasible
from pyomo_cournot.search.starts import complete
from pyomo_cournot.splitting.descent import Descent, descend, probe
from pyomo_cournot.splitting.driver import Run, Stop

_NOTICEABLE = 1e-9  # relative: a smaller loss along a descent may be its rounding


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
    movers = np.flatnonzero(certificate.movers)
    part = movers[np.argsort(-certificate.gain[movers], kind="stable")[rank]]
    return np.where(certificate.parts.program.owner == part, certificate.better, x)


def move_many(game: Game, x: Vector, certificate: Certificate) -> Vector:
    """x with the deviations made, best first, that still pay and fit after those before them.

    With Cournot conduct and linear demand, the potential falls by what each then gains.
    """
    movers, part = certificate.movers, certificate.parts.program.owner
    if movers.sum() == 1:
        return move_one(x, certificate, 0)
    d, z, markets = (
        np.where(movers[part], certificate.better - x, 0.0),
        game.expand(x),
        len(game.price),
    )

    def by_part(matrix: Entries) -> dict[int, list[tuple[int, float]]]:
        """What each part's move adds to each row of the matrix."""
        matrix = matrix.where(d[matrix.col] != 0)
        return _lists(Entries(part[matrix.col], matrix.row, matrix.value * d[matrix.col]).summed())

    sales = by_part(game.sold)
    shared = game.in_variables(game.rows.incidence())
    usage = by_part(shared.where(game.row_owner[shared.row] < 0))
    effects = _lists(game.price.jacobian(z[game.totals]).transposed())
    values, straight = game.rows.value(z), linear_rows(game).tolist()
    below, above = (
        (np.minimum(game.row_low - values, 0.0)).tolist(),
        (np.maximum(game.row_high - values, 0.0)).tolist(),
    )

    shift, used = [0.0] * markets, dict[int, float]()
    accepted: list[int] = []
    gains = certificate.gain.tolist()
    order = np.flatnonzero(movers)
    for p in order[np.argsort(-certificate.gain[order], kind="stable")].tolist():
        sold, rows = sales.get(p, ()), usage.get(p, ())
        pays = gains[p] + sum(amount * shift[t] for t, amount in sold) > 0.1 * gains[p]
        fits = all(
            i not in used or (straight[i] and below[i] <= used[i] + more <= above[i])
            for i, more in rows
        )
        if not accepted or (pays and fits):
            accepted.append(p)
            used.update({i: used.get(i, 0.0) + more for i, more in rows})
            for t, amount in sold:
                for other, slope in effects.get(t, ()):
                    shift[other] += slope * amount
    return np.where(marked(np.array(accepted), len(gains))[part], certificate.better, x)


def _lists(matrix: Entries) -> dict[int, list[tuple[int, float]]]:
    rows: dict[int, list[tuple[int, float]]] = {}
    for i, j, value in zip(*(a.tolist() for a in matrix), strict=True):
        rows.setdefault(i, []).append((j, value))
    return rows
