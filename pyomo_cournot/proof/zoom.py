"""A bound for an idle or tiny firm, finer than SCIP can resolve on the firm's whole range.

The strategies are divided by how much is sold. In the *shell*, where that is at least a share of
the range, a firm that rightly stays out loses the tax on its revenue, more than SCIP's error.
The *core* that remains is a smaller problem of the same kind, and is scaled anew. Shell and core
together hold every strategy of the dominant box, so the larger of their bounds holds for the part.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Mask, Vector
from pyomo_cournot.algebra.function import Function
from pyomo_cournot.clock import Clock
from pyomo_cournot.game.bounds import whole
from pyomo_cournot.game.game import Game
from pyomo_cournot.proof import scip_bound
from pyomo_cournot.proof.dominance import dominant_box
from pyomo_cournot.proof.incumbent import Incumbent
from pyomo_cournot.proof.lagrangian import Accuracy, relax
from pyomo_cournot.proof.scip_bound import ScipBound

_CORE = 1e-3  # of the range of sales; times the tax, it is still well above SCIP_RESOLUTION
_OVERLAP = 1.01  # the core reaches this far into the shell, whatever the rounding
_MOST_ZOOMS = 9  # take the core below a NEGLIGIBLE share of any threshold


def zoomed_bound(found: Incumbent, sold: Mask, allowance: float, clock: Clock) -> ScipBound:
    """Bound the gain from the incumbent's point. `sold` marks the variables that earn revenue."""
    program, x, worst = found.program, found.x, 0.0
    for zoom in range(_MOST_ZOOMS):
        box = dominant_box(program, found.now + allowance)
        cheap = found.now - scip_bound.least_cost(program, box)
        if zoom and not cheap <= allowance:
            cheap = _by_lagrangian(program, found, allowance, clock)
        if cheap <= allowance:
            return ScipBound(max(worst, cheap), None)

        low, high = np.minimum(box.low[: len(x)], x), np.maximum(box.high[: len(x)], x)
        weight = program.scale.level[: len(x)] * (sold & (low < high))
        core = _CORE * weight @ np.where(weight > 0, high - low, 0.0)
        if not weight @ np.where(weight > 0, x - low, 0.0) < core < np.inf:
            last = scip_bound.gain_bound(program, x, allowance, found.gain_after, clock, True)
            return last._replace(bound=max(worst, last.bound))

        shell = _with_least(program, weight, core + weight @ np.where(weight > 0, low, 0.0))
        outside = scip_bound.bound_on_box(shell, box, found.now, found.gain_after, clock)
        if not outside.bound <= allowance or found.gain > allowance:
            return ScipBound(np.inf, outside.doubt)
        worst = max(worst, outside.bound)
        program = _within(program, low, np.fmin(high, low + _OVERLAP * core / weight))
    return ScipBound(np.inf, None)


def _by_lagrangian(program: Game, found: Incumbent, allowance: float, clock: Clock) -> float:
    """Near the point the costs are nearly straight, and its own multipliers close the gap."""
    duals = found.means.polish(program, found.x, False).duals
    each = np.full(program.width, allowance / program.width / 2)
    accuracy = Accuracy(each, found.means.tol, clock, taxed=True)
    return float(relax(program, found.x, duals, accuracy).bound[0])


def _with_least(program: Game, weight: Vector, least: float) -> Game:
    """The part with the constraint weight x >= least."""
    used = np.flatnonzero(weight)
    return replace(
        program,
        rows=program.rows.stacked(Function(np.zeros(1), Entries(0 * used, used, weight[used]))),
        row_low=np.append(program.row_low, least),
        row_high=np.append(program.row_high, np.inf),
        row_owner=np.append(program.row_owner, 0),
    )


def _within(program: Game, low: Vector, high: Vector) -> Game:
    """The part within these bounds, and with no size beyond them."""
    low, high = whole(program, low, high)
    size = program.scale.size.copy()
    reach = np.maximum(np.abs(low), np.abs(high))
    size[: len(low)] = np.where(reach > 0, np.minimum(size[: len(low)], reach), size[: len(low)])
    return replace(program, lb=low, ub=high, scale=program.scale._replace(size=size))
