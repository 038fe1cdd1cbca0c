"""A large scaled QP with a diagonal Hessian, by Mehrotra's interior-point method.

The variables are eliminated by division, which leaves one small system in the rows' multipliers.
That, and a start from the last step's multipliers, make it several times faster than HiGHS's
interior-point solver on a network market.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_matrix, diags

from pyomo_cournot.algebra.arrays import Entries, Vector, scatter
from pyomo_cournot.clock import Clock
from pyomo_cournot.subsolvers.factor import sparse
from pyomo_cournot.subsolvers.qp import QP, Answer

_MOST_STEPS = 60  # a QP that has a solution needs far fewer
_COLD, _WARM = 1e-1, 2e-2  # the least distance of the first iterate from a bound
_ACCURACY = 1e-10  # enough to show the active set, on which the caller refines
_REGULARISATION = 1e-9  # for a variable with neither curvature nor a bound
_ROW_REGULARISATION = 1e-11  # for rows that are redundant
_NO_BOUND = 1e9  # a bound this far off never binds, and its slack would swamp the others
_COLLAPSED = 1e-22  # a mean of slack times multiplier at which the steps are only rounding
_TINY = 1e-300  # keeps that mean positive, so that it can divide
_SHORT = 0.1  # a predictor of less than this length is too poor a guide for a full correction
_TO_BOUNDARY = 0.995  # of the way to the nearest bound: the least that a step goes


def applies(qp: QP) -> bool:
    """Whether the Hessian is diagonal."""
    return not qp.hessian.value[qp.hessian.row != qp.hessian.col].any()


def solve_interior(qp: QP, y: Vector | None, clock: Clock) -> Answer:
    """A candidate, from these multipliers if there are any. The caller checks it."""
    size, rows = len(qp.gradient), len(qp.row_low)
    ranged = np.flatnonzero(qp.row_low < qp.row_high)
    slacks = Entries(ranged, size + np.arange(len(ranged)), -np.ones(len(ranged)))
    entries, width = Entries.join([qp.matrix, slacks]), size + len(ranged)
    a = csr_matrix((entries.value, (entries.row, entries.col)), (rows, width))
    transposed, weighted = a.T.tocsr(), a.copy()
    b = np.where(qp.row_low < qp.row_high, 0.0, qp.row_low)
    low, high = np.append(qp.low, qp.row_low[ranged]), np.append(qp.high, qp.row_high[ranged])
    gradient = np.append(qp.gradient, np.zeros(len(ranged)))
    h, moves = scatter(qp.hessian.row, qp.hessian.value, width), low < high

    # The k-th finite bound is sign[k] (d[at[k]] - bound[k]) = s[k] >= 0, with multiplier z[k].
    lower, upper = (
        np.flatnonzero(moves & (low > -_NO_BOUND)),
        np.flatnonzero(moves & (high < _NO_BOUND)),
    )
    at, bound = np.append(lower, upper), np.append(low[lower], high[upper])
    sign = np.append(np.ones(len(lower)), -np.ones(len(upper)))
    margin = _COLD if y is None else _WARM
    y = np.zeros(rows) if y is None else y
    d = np.clip(0.0, low, high)
    s = np.maximum(sign * (d[at] - bound), margin)
    z = np.maximum(sign * (gradient + transposed @ y)[at] * (s == margin), margin**2 / s)

    for _ in range(_MOST_STEPS):
        force = (gradient + h * d + transposed @ y - scatter(at, sign * z, width)) * moves
        excess, gap = a @ d - b, sign * (d[at] - bound) - s
        error = max(
            np.abs(part).max(initial=0.0) for part in (force, excess, gap, np.minimum(s, z))
        )
        mean = float(s @ z) / max(len(s), 1)
        if not error > _ACCURACY or mean < _COLLAPSED or clock.expired:
            break
        rate = moves / (h + scatter(at, z / s, width) + _REGULARISATION)
        weighted.data = a.data * rate[a.indices]
        solve = sparse(weighted @ transposed + diags(np.full(rows, _ROW_REGULARISATION)))
        aim = np.zeros(len(s))
        for corrector in (False, True):
            pull = force + scatter(at, sign * (z + (z * gap - aim) / s), width)
            dy = solve(excess - weighted @ pull)
            dd = -rate * (pull + transposed @ dy)
            ds = sign * dd[at] + gap
            dz = (aim - z * ds) / s - z
            length = 1 / max(1.0, (-ds / s).max(initial=0.0), (-dz / z).max(initial=0.0))
            if not corrector:
                reached = float((s + length * ds) @ (z + length * dz)) / max(len(s), 1)
                centring = (reached / max(mean, _TINY)) ** 3  # Mehrotra's rule
                aim = centring * mean - ds * dz * (length if length < _SHORT else 1.0)
        length *= max(_TO_BOUNDARY, 1 - error)
        d, y, s, z = d + length * dd, y + length * dy, s + length * ds, z + length * dz
    d[at[z > s]] = bound[z > s]
    return Answer(d[:size], y)
