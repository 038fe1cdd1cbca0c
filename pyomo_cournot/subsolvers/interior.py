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

_MOST_STEPS = 60
_COLD, _WARM = 1e-1, 2e-2  # the least distance of the first iterate from a bound
_ACCURACY = 1e-10
_REGULARISATION = 1e-9  # for a variable with neither curvature nor a bound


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
    lower, upper = np.flatnonzero(moves & (low > -1e9)), np.flatnonzero(moves & (high < 1e9))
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
        if not error > _ACCURACY or mean < 1e-22 or clock.expired:
            break
        rate = moves / (h + scatter(at, z / s, width) + _REGULARISATION)
        weighted.data = a.data * rate[a.indices]
        solve = sparse(weighted @ transposed + diags(np.full(rows, 1e-11)))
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
                aim = (reached / max(mean, 1e-300)) ** 3 * mean - ds * dz * (
                    length if length < 0.1 else 1.0
                )
        length *= max(0.995, 1 - error)
        d, y, s, z = d + length * dd, y + length * dy, s + length * ds, z + length * dz
    d[at[z > s]] = bound[z > s]
    return Answer(d[:size], y)
