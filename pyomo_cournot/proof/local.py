"""Whether a stationary point is a local equilibrium: no firm gains by a small move."""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space

from pyomo_cournot.algebra.arrays import (
    Entries,
    Mask,
    Vector,
    marked,
    renumber,
    scatter,
    scatter_max,
)
from pyomo_cournot.game.game import Game
from pyomo_cournot.game.point import Point
from pyomo_cournot.game.scale import stakes
from pyomo_cournot.proof.best_response import best_responses
from pyomo_cournot.proof.certificate import Certificate, Certifier
from pyomo_cournot.splitting.descent import Descent, probe
from pyomo_cournot.splitting.driver import Run, Stop

RADIUS = 1e-2  # of each variable's size: the neighbourhood that settles a degenerate case
_LARGEST_PART = 1500  # free variables in a dense second-order test


def examine_locally(
    game: Game, x: Vector, run: Run, duals: Vector | None, exempt: Mask | None = None
) -> tuple[bool, Certificate | None]:
    """Whether x is stationary for each firm on its own, and if so what small moves gain.

    `exempt` firms are already known to have no better strategy.
    """
    radius = np.where(
        game.integer, 0.5, RADIUS * np.maximum(game.scale.size[: game.size], np.abs(x))
    )
    parts = best_responses(game, x, radius)
    program = parts.program
    found = probe(program, x, run, None if duals is None else duals[parts.source])
    if found.stop is not Stop.CONVERGED:
        return False, None
    strict = _strict(program, found)
    if exempt is not None:
        strict |= exempt[parts.firm]
    # What the residual and rounding leave, and for SCIP its own tolerances.
    coupled = scatter_max(parts.firm, np.bincount(program.owner) * ~strict * 1.0, game.firms) > 1
    drift = np.minimum(found.point.imbalance, found.point.tol) * found.point.level * radius
    threshold = stakes(game, game.expand(x)) * np.where(coupled, 1e-9, 1e-12)
    threshold += 4 * scatter(game.owner, drift * ~game.integer, game.firms)
    return True, Certifier(game, run).certify(
        parts, x, threshold, None, np.where(strict, 0.0, np.inf)
    )


def _strict(program: Game, found: Descent) -> Mask:
    """The parts at which the second-order sufficient conditions hold."""
    point, count = found.point, program.firms
    piece, size = point.game, program.size
    pinned = _pinned(point)
    doubtful = marked(program.owner[size - program.selectors :], count)
    if found.across is not None:
        # A kink must hold its variable from both sides.
        kinked = (piece.lb != found.across.game.lb) | (piece.ub != found.across.game.ub)
        doubtful |= marked(program.owner[kinked & ~(pinned & _pinned(found.across))], count)
        extra = (piece.row_owner < 0) & (
            (piece.row_low != found.across.game.row_low)
            | (piece.row_high != found.across.game.row_high)
        )
        uses = piece.in_variables(point.jacobian.where(extra[point.jacobian.row]))
        doubtful |= marked(program.owner[uses.col], count)

    unit = np.sqrt(piece.scale.size / piece.scale.level)[:size]
    hessian = piece.in_variables(piece.in_variables(point.curvature).transposed())
    hessian = hessian.where(~pinned[hessian.row] & ~pinned[hessian.col])
    hessian = hessian.having(hessian.value * unit[hessian.row] * unit[hessian.col])
    rows = piece.in_variables(point.jacobian)
    pull = scatter_max(
        rows.row,
        np.abs(rows.value * point.multipliers[rows.row]) / point.level[rows.col],
        len(point.y),
    )
    binding = (pull > 1e2 * point.tol) | (piece.row_low == piece.row_high)
    rows = rows.where(binding[rows.row] & ~pinned[rows.col])
    rows = rows.having(rows.value * unit[rows.col])

    free = scatter(program.owner, ~pinned * 1.0, count)
    # Near an inflection, a slope within tol leaves a curvature of about its square root.
    margin = 3 * np.sqrt(scatter_max(program.owner, point.imbalance * ~pinned, count)) + 1e-9
    strict = (free == 0) | (
        (free == 1) & (scatter(program.owner[hessian.row], hessian.value, count) > margin)
    )
    for part in np.flatnonzero(
        ~strict
        & ~doubtful
        & (free <= _LARGEST_PART)
        & ((free > 1) | marked(program.owner[rows.col], count))
    ):
        mine = (program.owner == part) & ~pinned
        place, n = renumber(mine), int(free[part])
        h, a = hessian.where(mine[hessian.row]), rows.where(mine[rows.col])
        basis = np.eye(n)
        if len(a.row):
            listed, row = np.unique(a.row, return_inverse=True)
            normals = Entries(row, place[a.col], a.value).dense(len(listed), n)
            basis = null_space(normals / np.maximum(np.abs(normals).max(1, keepdims=True), 1e-300))
        reduced = basis.T @ Entries(place[h.row], place[h.col], h.value).dense(n, n) @ basis
        strict[part] = not len(reduced) or np.linalg.eigvalsh(reduced)[0] > margin[part]
    return strict & ~doubtful


def _pinned(point: Point) -> Mask:
    """The variables that are held, or that a clear marginal loss keeps at a bound."""
    clear = np.abs(point.reduced) > 1e2 * point.tol * point.level
    return clear | (point.game.lb == point.game.ub)
