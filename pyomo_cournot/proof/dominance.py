"""Bounds beyond which a variable only loses."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_cournot.algebra import enclosure
from pyomo_cournot.algebra.arrays import Mask, Vector
from pyomo_cournot.algebra.intervals import Interval
from pyomo_cournot.game.bounds import implied_box, linear_rows
from pyomo_cournot.game.game import Game


def bounded(program: Game) -> Game:
    """The part with a bound on each variable beyond which it only loses, and can safely retreat."""
    low, high = (side[: program.size] for side in implied_box(program))
    bounds = [program.lb.copy(), program.ub.copy()]
    steps = 2.0 ** np.arange(-1, 12)
    for side, sign in ((1, 1.0), (0, -1.0)):
        for j in np.flatnonzero(np.isinf((low, high)[side]) & _may_retreat(program, sign))[:200]:
            ends = [np.repeat(end[:, None], len(steps), 1) for end in (low, high)]
            start = sign * np.clip(0.0, low[j], high[j]) + steps * program.scale.size[j]
            ends[1 - side][j] = sign * (np.ceil(start) if program.integer[j] else start)
            losing = np.flatnonzero(sign * _slopes(program, *ends)[1 - side][j] >= 0)
            if len(losing):
                bounds[side][j] = (low, high)[side][j] = ends[1 - side][j, losing[0]]
    return replace(program, lb=bounds[0], ub=bounds[1])


def _may_retreat(program: Game, sign: float) -> Mask:
    """The variables that can move against `sign` without breaking any constraint."""
    a, linear = program.in_variables(program.rows.linear).summed(), linear_rows(program)
    uses = program.in_variables(program.rows.incidence())
    free = np.ones(program.size, bool)
    free[uses.col[~linear[uses.row]]] = False
    side = np.where(sign * a.value > 0, program.row_low[a.row], program.row_high[a.row])
    free[a.col[np.isfinite(side) & (a.value != 0)]] = False
    return free


def _slopes(program: Game, low: Vector, high: Vector) -> Interval:
    """Bounds on the cost's gradient by variable."""
    n, links = len(low), program.links
    least, most = enclosure.affine(links.linear, links.constant, low, high)
    least, most = enclosure.slopes(program.cost, np.vstack([low, least]), np.vstack([high, most]))
    through = enclosure.affine(links.linear.transposed(), np.zeros(n), least[n:], most[n:])
    return least[:n] + through[0], most[:n] + through[1]
