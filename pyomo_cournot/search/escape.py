"""Which of the firms that would deviate get to move."""

from __future__ import annotations

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Vector, marked
from pyomo_cournot.game.bounds import linear_rows
from pyomo_cournot.game.game import Game
from pyomo_cournot.proof.certificate import Certificate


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
