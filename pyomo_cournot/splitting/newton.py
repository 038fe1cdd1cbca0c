"""Newton's method on the firms' KKT system. It reaches saddles as readily as minima."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Mask, Vector, renumber, scatter_max
from pyomo_cournot.game.point import Point
from pyomo_cournot.subsolvers.factor import factorise
from pyomo_cournot.subsolvers.qp import with_links

_REGULARISATION = 1e-10  # tied plants and redundant constraints make the system singular


class ActiveSet(NamedTuple):
    """-1, 0 or +1 for each variable and constraint: at its lower bound, free, or at its upper."""

    variables: Vector
    rows: Vector


def active_set(point: Point) -> ActiveSet:
    """The bounds and constraints that bind at this point, or that it has crossed."""
    game, x = point.game, point.x
    force = game.collapse(point.gradient + point.jacobian.transposed().dot(point.y, game.width))
    near = 1e-12 * game.scale.size[: game.size]
    lower = (x - game.lb <= near) & (force >= 0) | (game.lb == game.ub)
    upper = (game.ub - x <= near) & (force <= 0)
    if not len(point.y):
        return ActiveSet(np.where(lower, -1, upper * 1), point.y)
    near = 1e-10 * point.row_size
    below = (point.values < game.row_low - near) | ((point.y < 0) & (game.row_low > -np.inf))
    above = (point.values > game.row_high + near) | ((point.y > 0) & (game.row_high < np.inf))
    below = (below & ~(point.values > game.row_high)) | (game.row_low == game.row_high)
    return ActiveSet(np.where(lower, -1, upper * 1), np.where(below, -1, above * 1))


def linearise(
    point: Point, held: Mask, binding: Mask
) -> Callable[[Vector, Vector, Vector], tuple[Vector, Vector]]:
    """The linearised KKT system with `held` variables given and `binding` rows as equations.

    The solver takes a force by coordinate, the step of the held variables, and the change wanted
    in each row. It returns the step by coordinate and the multipliers that cancel the force.
    """
    game, width = point.game, point.game.width
    jacobian = Entries.join([point.curvature, *game.price_response(point.z)])
    jacobian = jacobian.where(np.isfinite(jacobian.value))  # as in a market where nobody sells
    rows = with_links(game, point.jacobian, point.y, point.y)[0]
    on = np.concatenate([np.ones(len(game.links), bool), binding])
    rows = rows.where(on[rows.row]).moved(width)
    matrix = Entries.join([jacobian, rows, rows.transposed()])
    total = width + len(on)
    unknown = np.concatenate([~held, np.ones(len(game.links), bool), on])

    unit = np.concatenate([1 / np.sqrt(point.natural), np.zeros(len(on))])
    largest = scatter_max(rows.row, np.abs(rows.value) * unit[rows.col], total)
    unit[width:] = 1 / np.where(largest > 0, largest, 1.0)[width:]
    inner, place, size = (
        matrix.where(unknown[matrix.row] & unknown[matrix.col]),
        renumber(unknown),
        int(unknown.sum()),
    )
    inner = Entries(
        place[inner.row], place[inner.col], inner.value * unit[inner.row] * unit[inner.col]
    )
    shift = np.where(np.arange(total) < width, _REGULARISATION, -_REGULARISATION)[unknown]
    factors = factorise(
        Entries.join([inner, Entries.diagonal(shift)]), size, int(unknown[:width].sum())
    )

    def solve(force: Vector, given: Vector, change: Vector) -> tuple[Vector, Vector]:
        found = np.zeros(total)
        found[: game.size] = np.where(held, given, 0.0)
        known = matrix.where(found[matrix.col] != 0).dot(found, total)
        b = ((np.concatenate([-force, np.zeros(len(game.links)), change]) - known) * unit)[unknown]
        step = factors(b)
        for _ in range(2):
            step += factors(b - inner.dot(step, size))
        found[unknown] = step * unit[unknown]
        return found[:width], found[width + len(game.links) :]

    return solve


def newton(point: Point, steps: int, first: ActiveSet | None = None, patience: int = 2) -> Point:
    """The point of least residual within so many steps, from the active set `first` if given."""
    game, best, idle, changes = point.game, point, 0, np.inf
    variables, rows = first or active_set(point)
    for _ in range(steps):
        solve = linearise(point, variables != 0, rows != 0)
        to_bound = np.where(variables < 0, game.lb, game.ub) - point.x
        to_side = np.where(rows < 0, game.row_low, game.row_high) - point.values
        pull = point.jacobian.transposed().dot(np.where(rows != 0, point.y, 0.0), game.width)
        d, dy = solve(point.gradient + pull, to_bound, to_side)
        y = np.where(rows != 0, point.y + dy, 0.0)
        y = np.where((y * rows < 0) & (game.row_low < game.row_high), 0.0, y)
        if not (np.isfinite(d).all() and np.isfinite(y).all()):
            break
        after = point.step(d, y)
        crossed = np.sign(point.x + d[: game.size] - after.x) * (variables == 0)
        if not np.isfinite(after.gradient).all():  # such as a price that is undefined at zero
            after, crossed = point.step(0.9 * (after.x - point.x), y), 0 * crossed
        point, before = after, variables
        variables, rows = active_set(point)
        variables = np.where(crossed != 0, crossed, variables)
        # The residual may rise while the active set settles, so that counts as progress too.
        last, changes = changes, (variables != before).sum()
        idle = 0 if point.residual < best.residual or 0 < changes < last else idle + 1
        best = min(best, point, key=lambda p: p.residual)
        if best.residual <= 1e-3 * point.tol or idle >= patience:
            break
    return best
